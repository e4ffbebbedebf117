"""What carries one frame: the simulated air, or a scheme's own emulation of it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_shape, latest_of
from aircomp_jax._core.fusion import power
from aircomp_jax.channel._amplifier import amplify, amplify_grid, bussgang_gain
from aircomp_jax.channel._interference import interference_of
from aircomp_jax.channel._oscillators import Stream
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.link._checked_reception import checked_effective_channel, checked_reception
from aircomp_jax.link._exchange import Exchange
from aircomp_jax.link._folding import may_fold
from aircomp_jax.link._front_end import front_end_for, native_on_cpu
from aircomp_jax.link._interference import (
    csit_with_interference,
    grid_with_interference,
    samples_with_interference,
)
from aircomp_jax.link._leakage import is_leaky, through_samples
from aircomp_jax.link._round import Channels
from aircomp_jax.schemes.interface import (
    EmulatedScheme,
    RadioScheme,
    Reception,
    Transmission,
    takes_separable_gains,
)
from aircomp_jax.sources._packing import Packing
from aircomp_jax.transceiver import Csit

# The random streams of a frame.
_CHANNEL, _DEVICES, _NOISE, _START = range(4)

Symbols = Num[Array, "users blocks block_size"]
Active = Bool[Array, " users"]
Gains = Complex[Array, "users antennas #symbols columns"]
Turns = Complex[Array, "users symbols"] | None

_SIGNAL_PATH = (
    *("modulate", "modulate_with_csit", "transmit", "waveforms"),
    *("receive", "receive_grid", "receive_array", "receive_separable", "detect", "genie"),
)
"""A subclass that replaces one of these does not have its parent's `report_effective_channel`."""


class Padding(NamedTuple):
    """What of a frame is an update's own. The rest keeps a round's frames equal.

    Attributes:
        real_symbols, sent_rows: see `Csit`. Only rows that are sent take airtime.
        training: what a device spends beside them; see `RadioScheme.frame_training_energy`.
        handshakes: how many it pays for, if it stands for several frames.
    """

    real_symbols: Bool[Array, "blocks block_size"] | None = None
    sent_rows: Bool[Array, " symbols"] | None = None
    training: Float[Array, ""] | None = None
    handshakes: float = 1.0


_NO_PADDING = Padding()


@dataclasses.dataclass(frozen=True)
class Emulation:
    scheme: EmulatedScheme
    total_snr_db: Float[Array, ""]

    def send(self, key: PRNGKeyArray, symbols: Symbols, active: Active, *_: Any) -> Reception:
        reception = checked_reception(
            self.scheme, self.scheme.emulate(key, symbols, active, self.total_snr_db), symbols
        )
        return dataclasses.replace(reception, energy=jnp.zeros(len(active)))


@dataclasses.dataclass(frozen=True)
class Air:
    """y = Σ h x + n, on samples or, with perfect CSI, on the grid. A key gives both the same channel.

    In a cell a scheme works in units of each device's power, which the air then applies.
    With an `exchange`, a handshake precedes every frame.
    """

    scheme: RadioScheme
    channel: Any
    noise_power: Float[Array, ""]
    perfect_csi: bool
    held: Channels
    exchange: Exchange | None = None
    signal_power: Any = 1.0
    """What the SNR refers to, in the units of `noise_power`. Interference is relative to it."""

    def send(
        self,
        key: PRNGKeyArray,
        symbols: Symbols,
        active: Active,
        held: Channels | None = None,
        place: tuple[Packing, Int[Array, ""]] | None = None,
    ) -> Reception:
        """One frame.

        Args:
            held: the channels of its devices, if those are not the link's first.
            place: a round's packing, and which of its frames this is.
        """
        self = self if held is None else dataclasses.replace(self, held=held)
        scheme, blocks = self.scheme, symbols.shape[1]
        padding = _NO_PADDING if place is None else _padding_of(scheme, *place)
        if (folded := self._folded(key, symbols, active, padding)) is not None:
            return folded
        transmission, realisation, csit = self._prepare(key, symbols, active, padding)
        if self.perfect_csi:
            grid, gains, turns, noise_power = self._on_grid(key, transmission, realisation, active)
            grid, gains, noise_power = grid_with_interference(self, key, grid, gains, noise_power)
            announced = scheme.announced_with_perfect_csi(transmission.announced, csit)
            if turns is not None:
                reception = scheme.receive_separable(grid, gains, turns, noise_power, blocks, announced)
            elif len(grid) == 1:
                reception = scheme.receive_grid(grid[0], gains[:, 0], noise_power, blocks, announced)
            else:
                reception = scheme.receive_array(grid, gains, noise_power, blocks, announced)
        else:
            samples = self.window(key, transmission, active, realisation)
            reception = scheme.receive(samples, blocks, transmission.announced)
        reception = dataclasses.replace(
            checked_reception(scheme, reception, symbols),
            energy=self._energy(transmission, active, blocks, padding),
            **self._effective_channel(transmission, realisation, active, csit, symbols),
        )
        return (
            scheme.ask_genie(reception, scheme.source.truth(symbols, active)) if scheme.genie else reception
        )

    def _folded(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active, padding: Padding
    ) -> Reception | None:
        """The frame by its scheme's shortcut, on the channel that the grid would meet; or None."""
        scheme = self.scheme
        if self.exchange or not (self.perfect_csi and may_fold(scheme, self.channel, self.held)):
            return None
        realisation = self._draw(key, scheme.data_symbols(symbols.shape[1]), active)
        csit, gains = self._csit(realisation, padding), self._true_gains(realisation, active, 1)[:, 0, 0]
        devices_key, noise_key = (jax.random.fold_in(key, stream) for stream in (_DEVICES, _NOISE))
        reception = scheme.send_folded(devices_key, symbols, active, csit, gains, noise_key)
        if reception is None:
            return None
        reception = checked_reception(scheme, reception, symbols)
        check_shape(scheme, "send_folded's Reception.energy", reception.energy, users=scheme.users)
        return reception

    def modulate(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active
    ) -> tuple[Transmission, Realisation]:
        """The devices' grid, and the channel that it was prepared for."""
        return self._prepare(key, symbols, active, _NO_PADDING)[:2]

    def _prepare(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active, padding: Padding
    ) -> tuple[Transmission, Realisation, Csit]:
        scheme, rows = self.scheme, self.scheme.data_symbols(symbols.shape[1])
        realisation = self._draw(key, rows, active)
        if self.exchange is None:
            csit = self._csit(realisation, padding)
        else:
            realisation, csit = self.exchange.run(self, key, realisation, active, self._blank_csit(padding))
        csit = csit_with_interference(self, key, rows, csit)
        sent = scheme.modulate_with_csit(jax.random.fold_in(key, _DEVICES), symbols, active, csit)
        if not isinstance(sent, Transmission):
            raise UsageError(f"{type(scheme).__name__}.modulate must return a Transmission.")
        axes = {"users": scheme.users, "data_symbols": rows, "subcarriers": len(scheme.ofdm.subcarriers)}
        check_shape(scheme, "modulate's grid", sent.grid, **axes)
        return sent, realisation, csit

    def _draw(self, key: PRNGKeyArray, rows: int, active: Active) -> Realisation:
        channel, levels = self.channel, self.held.levels
        frame = jax.random.fold_in(key, _CHANNEL), self.scheme.users, self.scheme.ofdm, rows
        realisation = self.held.draw(channel, *frame, active)
        return realisation if levels is None else realisation.with_path_loss(levels.path)

    def _csit(self, realisation: Realisation, padding: Padding) -> Csit:
        """Everything that the devices are given of the channel passes through here."""
        csit = self._blank_csit(padding)
        if not self.scheme.device_csi:
            return csit
        first_antenna = realisation.knowledge[:, 0] if self.channel.antennas > 1 else realisation.knowledge
        return dataclasses.replace(csit, knowledge=self.driven(first_antenna), gains=realisation.known_gains)

    def _blank_csit(self, padding: Padding) -> Csit:
        levels = self.held.levels
        return Csit(
            noise_power=self.noise_power,
            max_power=None if levels is None else levels.drive**2,
            edge_power=None if levels is None else levels.at_edge,
            real_symbols=padding.real_symbols,
            sent_rows=padding.sent_rows,
        )

    def radiate(self, transmission: Transmission, active: Active) -> Complex[Array, "users samples"]:
        """Each device's frame at its antenna."""
        return self.amplified(self.scheme.waveforms(transmission, active))

    def amplified(self, sent: Complex[Array, "users samples"]) -> Complex[Array, "users samples"]:
        """Samples of unit power as they leave each device's antenna."""
        channel = self.channel
        if channel.backoff_db is not None:
            sent = amplify(sent, self.scheme.ofdm, channel.backoff_db, channel.rapp_smoothness)
        return self.driven(sent)

    def driven(self, signals: Num[Array, "users *shape"]) -> Num[Array, "users *shape"]:
        """`signals` times the amplitude at which each device sends."""
        levels = self.held.levels
        return signals if levels is None else jax.vmap(jnp.multiply)(signals, levels.drive)

    def capture(
        self, key: PRNGKeyArray, sent: Complex[Array, "users samples"], realisation: Realisation
    ) -> Complex[Array, "*antennas window"]:
        """The window that the server records of one frame."""
        search = self.scheme.search_samples
        arriving = realisation.superpose(jnp.pad(sent, [(0, 0), (0, search)]))
        if search:
            padded = jnp.pad(arriving, [(0, 0)] * (arriving.ndim - 1) + [(search, 0)])
            first = search - self._start(key)
            arriving = jax.lax.dynamic_slice_in_dim(padded, first, arriving.shape[-1], axis=-1)
        return self.at_server(key, arriving)

    def at_server(
        self, key: PRNGKeyArray, arriving: Complex[Array, "*antennas window"], in_slots: bool = False
    ) -> Complex[Array, "*antennas window"]:
        """The server's samples, with all that it receives beside the devices: in a frame, or in its slots."""
        arriving = samples_with_interference(self, key, arriving, part=int(in_slots))
        return self._with_noise(Stream.SLOTS(key) if in_slots else key, arriving)

    def _start(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """Where the frame begins in the window."""
        if not (search := self.scheme.search_samples):
            return jnp.zeros((), int)
        # The second half of the search is left for the channel's own delay.
        return jax.random.randint(jax.random.fold_in(key, _START), (), 0, search // 2)

    def window(
        self, key: PRNGKeyArray, transmission: Transmission, active: Active, realisation: Realisation
    ) -> Complex[Array, "*antennas window"]:
        """`capture` of what the devices `radiate`. A C++ kernel does both at once, where it can."""
        kernel = front_end_for(self.scheme, self.channel, key, transmission.grid, realisation)
        if kernel is None:
            return self.capture(key, self.radiate(transmission, active), realisation)

        def plain(air: Air, key: PRNGKeyArray, grid: Array, active: Active, paths: Realisation) -> Array:
            return air.capture(key, air.radiate(Transmission(grid), active), paths)

        def by_kernel(air: Air, key: PRNGKeyArray, grid: Array, active: Active, paths: Realisation) -> Array:
            paths = dataclasses.replace(paths, gains=air.driven(paths.gains))
            return kernel(
                grid, active, paths, air._start(key), jax.random.fold_in(key, _NOISE), air.noise_power
            )

        def native(air: Air, key: PRNGKeyArray, grid: Array, active: Active, paths: Realisation) -> Array:
            if paths._phase_noise is None:
                return by_kernel(air, key, grid, active, paths)
            forms = (functools.partial(form, air, key, grid, active, paths) for form in (by_kernel, plain))
            return jax.lax.cond(paths._phase_noise.is_steady, *forms)

        def with_arrays(form: Any) -> Any:
            """A gradient sees only a function's arguments, so the air's own arrays must be among them."""
            return lambda noise_power, held, *rest: form(
                dataclasses.replace(self, noise_power=noise_power, held=held), *rest
            )

        fastest = native_on_cpu(with_arrays(native), with_arrays(plain))
        return fastest(self.noise_power, self.held, key, transmission.grid, active, realisation)

    def _on_grid(
        self, key: PRNGKeyArray, transmission: Transmission, realisation: Realisation, active: Active
    ) -> tuple[Complex[Array, "antennas symbols columns"], Gains, Turns, Float[Array, ""]]:
        """The received grid, and what perfect CSI knows: the gains, any turns that they leave out, and N0."""
        scheme, channel, sent = self.scheme, self.channel, transmission.grid
        gains, turns = self._known_gains(realisation, active, sent.shape[1])
        leaky = is_leaky(scheme, channel, realisation)
        if channel.backoff_db is None and not leaky:
            return self._with_noise(key, _superposed(gains, turns, sent)), gains, turns, self.noise_power
        # Pilots would show an amplifier as a lower gain and more noise, so perfect CSI includes both.
        amplified = sent
        if channel.backoff_db is not None:
            amplified = amplify_grid(sent, scheme.ofdm, channel.backoff_db, channel.rapp_smoothness)
        arriving = _superposed(gains, turns, amplified)
        gains = gains * bussgang_gain(sent, amplified)[:, None]
        if leaky:
            radiated = self.driven(jnp.where(active[:, None, None], amplified, 0))
            arriving = through_samples(scheme, realisation, radiated)
        distortion = power(arriving - _superposed(gains, turns, sent)).mean()
        return self._with_noise(key, arriving), gains, turns, self.noise_power + distortion

    def _known_gains(self, realisation: Realisation, active: Active, rows: int) -> tuple[Gains, Turns]:
        if takes_separable_gains(self.scheme) and (
            apart := realisation._separated(self.scheme.ofdm, rows, self._first_window)
        ):
            return self._true_gains(apart[0], active, 1), apart[1]
        return self._true_gains(realisation, active, rows), None

    @property
    def _first_window(self) -> int:
        return self.scheme.preamble_samples - self.scheme.fft_advance_samples

    def _true_gains(
        self, realisation: Realisation, active: Active, rows: int
    ) -> Complex[Array, "users antennas symbols columns"]:
        gains = self.driven(realisation.response(self.scheme.ofdm, rows, self._first_window))
        return jnp.where(
            active[:, None, None, None], gains if self.channel.antennas > 1 else gains[:, None], 0
        )

    def _effective_channel(
        self,
        transmission: Transmission,
        realisation: Realisation,
        active: Active,
        csit: Csit,
        symbols: Symbols,
    ) -> dict[str, Any]:
        """The fields of a `Reception` for it, or none."""
        scheme, channel = self.scheme, self.channel
        impairments = realisation.cfo, realisation._phase_noise, channel.doppler_hz, channel.backoff_db
        leaks = any(each is not None for each in (*impairments, interference_of(channel)))
        if leaks or "report_effective_channel" not in latest_of(
            scheme, "report_effective_channel", *_SIGNAL_PATH
        ):
            return {}
        # One row serves a channel that holds for the frame, which makes this cheap.
        gains = self._true_gains(realisation, active, realisation.gains.shape[-2])
        found = scheme.report_effective_channel(gains, transmission.announced, csit)
        return {} if found is None else checked_effective_channel(scheme, found, symbols)

    def _energy(
        self, transmission: Transmission, active: Active, blocks: int, padding: Padding
    ) -> Float[Array, " users"]:
        """In seconds at a power of 1, before any amplifier."""
        scheme, ofdm, powers = (
            self.scheme,
            self.scheme.ofdm,
            self.scheme.ofdm_symbol_energies(transmission.grid),
        )
        check_shape(
            scheme,
            "ofdm_symbol_energies' result",
            powers,
            users=len(active),
            symbols=transmission.grid.shape[1],
        )
        excess = self._waveform_excess(
            transmission, active, powers.sum(1) + scheme.frame_training_energy(blocks)
        )
        # Real values are padded with zeros, which have no energy wherever a scheme puts them.
        if padding.sent_rows is not None and scheme.source.discrete:
            powers = jnp.where(padding.sent_rows[None], powers, 0)
        training = scheme.frame_training_energy(blocks) if padding.training is None else padding.training
        ofdm_symbols = (powers.sum(1) + training) * excess
        seconds = jnp.where(active, ofdm_symbols, 0) * (ofdm.symbol_samples / ofdm.sample_rate_hz)
        if self.exchange is not None:
            seconds += jnp.where(active, padding.handshakes * self.exchange.slot_energy, 0)
        return self.driven(self.driven(seconds))

    def _waveform_excess(self, transmission: Transmission, active: Active, stated: Array) -> Any:
        """A user's waveform is measured: its energy over the `stated` one, in OFDM symbols of unit power."""
        scheme, ofdm = self.scheme, self.scheme.ofdm
        homes = (method.__module__ for method in (scheme.transmit, scheme.waveforms))
        if self.perfect_csi or all(home.startswith("aircomp_jax.") for home in homes):
            return 1.0
        unit = ofdm.symbol_samples * len(ofdm.subcarriers) / ofdm.fft_size
        return power(scheme.waveforms(transmission, active)).sum(1) / unit / jnp.where(stated > 0, stated, 1)

    def _with_noise(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + jnp.sqrt(self.noise_power) * complex_normal(
            jax.random.fold_in(key, _NOISE), signal.shape
        )


def _padding_of(scheme: RadioScheme, packing: Packing, frame: Int[Array, ""]) -> Padding:
    if packing.values == packing.frames * packing.blocks * packing.block_values:
        return _NO_PADDING
    vectors = packing.is_real(frame)[:, :: packing.vector_size]
    symbols = packing.fill(vectors[..., None].repeat(packing.symbols_per_value, 2))
    last, sizes = frame == packing.frames - 1, (packing.last_blocks, packing.blocks)
    rows = None if packing.last_blocks == packing.blocks else _rows_of(scheme, *sizes) | ~last
    short, whole = map(scheme.frame_training_energy, sizes)
    return Padding(symbols, rows, jnp.where(last, short, whole))


def _rows_of(scheme: RadioScheme, first: int, blocks: int) -> Bool[np.ndarray, " symbols"]:
    """The OFDM symbols that carry the `first` blocks of a frame of so many `blocks`."""
    if scheme.tdma_turn is not None:
        return np.tile(_rows_of(scheme.tdma_turn, first, blocks), scheme.users)
    return np.arange(scheme.data_symbols(blocks)) < scheme.data_symbols(first)


def _superposed(
    gains: Gains, turns: Turns, sent: Complex[Array, "users symbols columns"]
) -> Complex[Array, "antennas symbols columns"]:
    """Σ h x. Antennas take turns, since the products for all of them would be as large as the gains."""
    if turns is not None:
        return jnp.einsum("uaf,usf->asf", gains[:, :, 0], turns[..., None] * sent, precision="highest")
    if gains.shape[1] == 1:
        return (gains * sent[:, None]).sum(0)
    return jax.lax.map(lambda antenna: (gains[:, antenna] * sent).sum(0), jnp.arange(gains.shape[1]))
