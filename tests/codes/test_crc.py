import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax.codes._crc import append_crc8, crc8, crc8_holds


def shift_register(bits):
    register = 0xFF
    for bit in bits:
        register = (register << 1 & 0xFF) ^ (0x07 if (register >> 7) ^ bit else 0)
    return register ^ 0xFF


def test_check_value():
    assert np.packbits(jax.jit(crc8)(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))) == [0x04]


@given(st.lists(st.integers(0, 1), min_size=56, max_size=56))
def test_equals_a_shift_register(bits):
    assert np.packbits(jax.jit(crc8)(np.array(bits))) == [shift_register(bits)]


def test_catches_every_single_and_double_error_in_a_codeword():
    checked = np.asarray(jax.jit(append_crc8)(np.random.default_rng(0).integers(0, 2, 56)))
    single = np.eye(64, dtype=np.uint8)
    errors = (single[:, None] | single[None]).reshape(-1, 64)
    holds = jax.jit(crc8_holds)(np.concatenate([checked[None], checked ^ errors]))
    assert holds[0]
    assert not np.any(holds[1:])
