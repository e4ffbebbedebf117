"""The frames in which a coded uplink can send its data symbols, behind one interface."""

import abc
import dataclasses
from typing import Any

from jaxtyping import Array, Complex

from aircomp_jax.frames import _any_grid as any_grid
from aircomp_jax.frames import _shared_training as shared_training
from aircomp_jax.frames import _uplink as uplink
from aircomp_jax.frames._reestimation import reestimated
from aircomp_jax.frames._shared_receiver import SharedObservation, observe_shared, reestimated_shared
from aircomp_jax.frames._uplink_receiver import ArrayObservation, observe_array
from aircomp_jax.modem.ofdm import Ofdm

Seen = ArrayObservation | SharedObservation


@dataclasses.dataclass(frozen=True)
class UplinkFrame(abc.ABC):
    """What so many `users` send beside their data, and how the server learns their channels from it."""

    users: int

    @property
    @abc.abstractmethod
    def preamble_samples(self) -> int:
        """Those before the first OFDM symbol that may hold data."""

    @property
    def symbols_among_data(self) -> int:
        """OFDM symbols after the preamble that hold no data."""
        return 0

    @abc.abstractmethod
    def training_energy(self, symbols: int) -> float:
        """What a device spends beside so many data `symbols`, in data symbols of unit power."""

    @abc.abstractmethod
    def transmit(self, data: Complex[Array, "users symbols subcarriers"]) -> Complex[Array, "users samples"]:
        """Each device's whole frame."""

    def layout(self, symbols: int) -> uplink.Layout | None:
        """What `transmit` puts around so many data `symbols`, if a `Layout` can say that."""
        return None

    def observe(self, samples: Complex[Array, "*antennas samples"], symbols: int) -> Seen:
        """The data and the channels, from a window that holds a frame of so many data `symbols`."""
        raise NotImplementedError

    def reestimated(self, seen: Any, points: Complex[Array, "users symbols 48"]) -> Seen:
        """What it has `seen`, improved by the expected `points` that each device sent."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class SlottedFrame(UplinkFrame):
    """Each device trains in a slot of its own; see `_uplink.py`."""

    scattered: bool = False

    @property
    def preamble_samples(self) -> int:
        return self.users * uplink.SLOT_SAMPLES

    def training_energy(self, symbols: int) -> float:
        return uplink.training_energy(self.users, symbols)

    def transmit(self, data: Complex[Array, "users symbols subcarriers"]) -> Complex[Array, "users samples"]:
        return uplink.transmit(data, self.scattered)

    def layout(self, symbols: int) -> uplink.Layout:
        return uplink.layout(self.users, symbols, self.scattered)

    def observe(self, samples: Complex[Array, "*antennas samples"], symbols: int) -> Seen:
        return observe_array(samples, self.users, symbols, self.scattered)

    def reestimated(self, seen: Any, points: Complex[Array, "users symbols 48"]) -> Seen:
        return reestimated(seen, points)


@dataclasses.dataclass(frozen=True)
class SharedFrame(UplinkFrame):
    """All devices train at once, on so many `training` symbols; see `_shared_training.py`."""

    training: int

    @property
    def preamble_samples(self) -> int:
        return uplink.SLOT_SAMPLES

    @property
    def symbols_among_data(self) -> int:
        return self.training

    def training_energy(self, symbols: int) -> float:
        return uplink.SLOT_SAMPLES / uplink.OFDM.symbol_samples + self.training

    def transmit(self, data: Complex[Array, "users symbols subcarriers"]) -> Complex[Array, "users samples"]:
        return self.layout(data.shape[1]).transmit(data)

    def layout(self, symbols: int) -> uplink.Layout:
        return shared_training.layout(self.users, symbols, self.training)

    def observe(self, samples: Complex[Array, "*antennas samples"], symbols: int) -> Seen:
        return observe_shared(samples, self.users, symbols, self.training)

    def reestimated(self, seen: Any, points: Complex[Array, "users symbols 48"]) -> Seen:
        return reestimated_shared(seen, points)


@dataclasses.dataclass(frozen=True)
class AnyGridFrame(UplinkFrame):
    """On a numerology of the user's choice, where no receiver estimates the channels; see `_any_grid.py`."""

    ofdm: Ofdm

    @property
    def preamble_samples(self) -> int:
        return any_grid.training_symbols(self.users, self.ofdm) * self.ofdm.symbol_samples

    def training_energy(self, symbols: int) -> float:
        return any_grid.TRAINING_ENERGY

    def transmit(self, data: Complex[Array, "users symbols subcarriers"]) -> Complex[Array, "users samples"]:
        return any_grid.transmit(data, self.ofdm)
