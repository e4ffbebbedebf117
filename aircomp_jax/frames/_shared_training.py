"""An uplink frame for many devices, in which all of them train at once.

All devices send the preamble in one slot. Training symbols then lie among the data symbols, and hold each
device's own pseudo-random signs. Those are not orthogonal, so carrier offsets have no orthogonality to break.
Every part of the frame has the power of a data symbol, so a frame of any length keeps a device's power limit.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from aircomp_jax._core.sequences import shared_words
from aircomp_jax.frames._training import DATA_COLUMNS
from aircomp_jax.frames._uplink import DATA_SUBCARRIERS, OFDM, PREAMBLE, Layout, require_symbols

MAX_TRAINING = 1024
_COLUMNS = len(OFDM.subcarriers)
AMPLITUDE = math.sqrt(DATA_SUBCARRIERS / _COLUMNS)
"""Of the preamble and the training, which fill 52 subcarriers where the data fill 48."""


def rows_of(symbols: int, training: int) -> tuple[Int[np.ndarray, " training"], Int[np.ndarray, " symbols"]]:
    """Where the training lies, and where the data do.

    Each of so many equal spans has one training symbol, at a pseudo-random place. At regular intervals,
    carrier offsets that differ by one turn an interval would look alike.
    """
    edges = np.arange(training + 1) * (symbols + training) // training
    rows = edges[:-1] + shared_words("training rows", training) % np.diff(edges)
    return rows, np.setdiff1d(np.arange(symbols + training), rows)


def sequences(users: int, training: int) -> Float[Array, "users training 52"]:
    """What each device sends in the training symbols. It does not depend on the number of `users`."""
    words = shared_words("shared training", 2 * users * training).reshape(users, training, 2, 1)
    # XLA would otherwise unpack the bits as it compiles, slowly, and store them all in the program.
    bits = (
        jax.lax.optimization_barrier(jnp.asarray(words)) >> np.arange(32, dtype=np.uint32)[None, None, None]
    )
    return jnp.where(bits.reshape(users, training, 64)[..., :_COLUMNS] & 1, -AMPLITUDE, AMPLITUDE)


def with_training(data: Complex[Array, "users symbols 48"], training: int) -> Complex[Array, "users rows 52"]:
    """All that follows the preamble. The data symbols have no pilots."""
    users, symbols, _ = data.shape
    wide = jnp.zeros_like(data, shape=(users, symbols, _COLUMNS)).at[..., DATA_COLUMNS].set(data)
    order = np.argsort(np.concatenate(rows_of(symbols, training)))
    return jnp.concatenate([sequences(users, training), wide], axis=1)[:, order]


def layout(users: int, symbols: int, training: int) -> Layout:
    """Each preamble has a phase of its own, so that devices with equal gains neither add up nor cancel."""
    require_symbols(symbols)
    phases = np.exp(2j * np.pi * (shared_words("preamble phases", users) / 2**32))
    return Layout(
        OFDM,
        pilots=np.zeros((users, symbols + training, 0), np.float32),
        preamble=PREAMBLE,
        slots=(AMPLITUDE * phases[:, None]).astype(np.complex64),
        fill=functools.partial(with_training, training=training),
    )
