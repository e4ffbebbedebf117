"""The multi-user uplink frame of You et al., section VI-A, built from parts of 802.11a at 10 Msps.

Device k sends the 802.11a preamble in slot k and is silent in the other slots. Then all devices send
their data symbols at once. Each pilot of each symbol belongs to one device.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.frames import _training as training
from aircomp_jax.modem.ofdm import Ofdm

SAMPLE_RATE_HZ = 10e6
MAX_SYMBOLS = 500
SLOT_SAMPLES = 2 * training.FIELD_SAMPLES

OFDM = Ofdm(training.FFT_SIZE, training.PREFIX, SAMPLE_RATE_HZ, training.USED_SUBCARRIERS)
DATA_OFDM = Ofdm(training.FFT_SIZE, training.PREFIX, SAMPLE_RATE_HZ, training.DATA_SUBCARRIERS)
DATA_SUBCARRIERS = len(training.DATA_SUBCARRIERS)

PREAMBLE = np.concatenate(
    [training.training_field(training.SHORT_TRAINING), training.training_field(training.LONG_TRAINING)]
)


class Layout(NamedTuple):
    """What a frame of OFDM symbols holds beside its data.

    Attributes:
        ofdm: its subcarriers are those of the data, and then those of the pilots.
        pilots: [users, rows, pilots].
        preamble: the samples of a slot. All slots come before the rows.
        slots: [users, slots]: the factor with which each device sends the preamble in each.
        fill: from the data symbols to all rows, without the pilots.
    """

    ofdm: Ofdm
    pilots: np.ndarray
    preamble: np.ndarray
    slots: np.ndarray
    fill: Callable[[Array], Array] = lambda data: data

    @property
    def samples(self) -> int:
        return self.slots.shape[1] * len(self.preamble) + self.pilots.shape[1] * self.ofdm.symbol_samples

    def transmit(self, data: Complex[Array, "users symbols subcarriers"]) -> Complex[Array, "users samples"]:
        rows = jnp.concatenate([self.fill(data), self.pilots], axis=2)
        return jnp.concatenate([np.kron(self.slots, self.preamble), self.ofdm.modulate(rows)], axis=1)


def pilots(users: int, symbols: int, scattered: bool = False) -> np.ndarray:
    """[users, symbols, 4]: pilot j of symbol s is device (j + s) mod users's, and zero for the others.

    Hopping keeps one faded subcarrier from hiding a device, and shares the pilots beyond four devices.
    But a device's pilots then recur every `users` symbols, so carrier offsets 125 kHz / `users` apart look
    alike. If `scattered`, each run of `users` pilots goes to the devices in a pseudo-random order.
    """
    owner = (np.arange(symbols)[:, None] + np.arange(len(training.PILOT_COLUMNS))) % users
    if scattered:
        words = shared_words("pilots", -(-owner.size // users) * users).reshape(-1, users)
        owner = np.argsort(words, axis=1, kind="stable").ravel()[: owner.size].reshape(owner.shape)
    return training.pilot_values(symbols) * (owner == np.arange(users)[:, None, None])


def training_energy(users: int, symbols: int) -> float:
    """A device's preamble and its share of the pilots, in data symbols of unit power."""
    preamble = len(OFDM.subcarriers) * SLOT_SAMPLES / OFDM.symbol_samples
    return (preamble + len(training.PILOT_COLUMNS) * symbols / users) / DATA_SUBCARRIERS


def require_symbols(symbols: int) -> None:
    if symbols > MAX_SYMBOLS:
        raise UsageError(f"A frame holds at most {MAX_SYMBOLS} data symbols, not {symbols}.")


def layout(users: int, symbols: int, scattered: bool = False) -> Layout:
    """What surrounds so many data `symbols` of these `users`. The pilots may be `scattered`."""
    require_symbols(symbols)
    both = dataclasses.replace(OFDM, subcarriers=DATA_OFDM.subcarriers + training.PILOT_SUBCARRIERS)
    return Layout(both, pilots(users, symbols, scattered), PREAMBLE, np.eye(users, dtype=np.float32))


def transmit(
    data: Complex[Array, "users symbols 48"], scattered: bool = False
) -> Complex[Array, "users samples"]:
    """Each device's frame: `users` slots, then the data symbols, whose `pilots` may be `scattered`."""
    return layout(len(data), data.shape[1], scattered).transmit(data)
