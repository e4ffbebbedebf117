"""Random words in one pass. On a CPU, JAX loops over the generator's rounds, a large share of a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from aircomp_jax._core.fusion import without_fusion

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LAYOUT = "jax_threefry_partitionable"
_KEY_PARITY = np.uint32(0x1BD11BDA)


def is_threefry(key: PRNGKeyArray) -> bool:
    """Whether word i of `key` is Threefry-2x32 of the counter i, as it is by default."""
    return str(jax.random.key_impl(key)) == "threefry2x32" and jax.config.values.get(_LAYOUT, True)


def random_words(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """What `jax.random.bits` gives, by default from Threefry-2x32 (Salmon et al.)."""
    if jax.default_backend() != "cpu" or not is_threefry(key):
        return jax.random.bits(key, (count,), jnp.uint32)

    def threefry(words: UInt32[Array, "2"]) -> Array:
        keys = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
        left, right = keys[0], jnp.arange(count, dtype=jnp.uint32) + keys[1]
        for group in range(1, 6):
            for rotation in _ROTATIONS[(group - 1) % 2]:
                left = left + right
                right = left ^ (right << rotation | right >> 32 - rotation)
            left, right = left + keys[group % 3], right + (keys[(group + 1) % 3] + group)
        return left ^ right

    return without_fusion(threefry, jax.random.key_data(key))
