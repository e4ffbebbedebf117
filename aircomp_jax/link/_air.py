"""What carries one frame: the simulated air, or a scheme's own emulation of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_real, check_shape
from aircomp_jax._core.fusion import power
from aircomp_jax.channel._amplifier import amplify, amplify_grid, bussgang_gain
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.link._round import Channels
from aircomp_jax.schemes.interface import EmulatedScheme, Load, RadioScheme, Reception, Scheme, Transmission
from aircomp_jax.sources._packing import Packing

# The random streams of a frame.
_CHANNEL, _DEVICES, _NOISE, _START = range(4)

Symbols = Num[Array, "users blocks block_size"]
Active = Bool[Array, " users"]


@dataclasses.dataclass(frozen=True)
class Emulation:
    scheme: EmulatedScheme
    total_snr_db: Float[Array, ""]

    def send(self, key: PRNGKeyArray, symbols: Symbols, active: Active, *_: Any) -> Reception:
        reception = _checked(
            self.scheme, self.scheme.emulate(key, symbols, active, self.total_snr_db), symbols
        )
        return dataclasses.replace(reception, _energy=jnp.zeros(len(active)))


@dataclasses.dataclass(frozen=True)
class Air:
    """y = Σ h x + n, on samples or, with perfect CSI, on the grid. A key gives both the same channel.

    In a cell a scheme works in units of each device's power, which the air then applies.
    """

    scheme: RadioScheme
    channel: Any
    noise_power: Float[Array, ""]
    perfect_csi: bool
    held: Channels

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
        load = place and _load_of(scheme, *place)
        transmission, realisation = self.modulate(key, symbols, active, load)
        if self.perfect_csi:
            grid, gains, noise_power = self._on_grid(key, transmission, realisation, active)
            announced = scheme._with_perfect_csi(transmission.announced, self._knowledge(realisation))
            if len(grid) == 1:
                reception = scheme.receive_grid(grid[0], gains[:, 0], noise_power, blocks, announced)
            else:
                reception = scheme.receive_array(grid, gains, noise_power, blocks, announced)
        else:
            samples = self.capture(key, self.radiate(transmission, active), realisation)
            reception = scheme.receive(samples, blocks, transmission.announced)
        energy = self._energy(transmission, active, blocks, load)
        reception = dataclasses.replace(_checked(scheme, reception, symbols), _energy=energy)
        return (
            scheme.ask_genie(reception, scheme.source.truth(symbols, active)) if scheme.genie else reception
        )

    def modulate(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active, load: Load | None = None
    ) -> tuple[Transmission, Realisation]:
        """The devices' grid, and the channel that it was prepared for."""
        scheme, channel, rows = self.scheme, self.channel, self.scheme.data_symbols(symbols.shape[1])
        frame = jax.random.fold_in(key, _CHANNEL), scheme.users, scheme.ofdm, rows
        fading, levels = self.held
        devices = (scheme if levels is None else scheme._with_edge(levels.at_edge)).at_noise(self.noise_power)
        realisation = channel.draw(*frame) if fading is None else channel._draw(*frame, fading)
        realisation = realisation if levels is None else realisation._scaled(levels.path)
        devices = devices._knowing(realisation._known_bands, levels and levels.drive**2, load)
        knowledge = self._knowledge(realisation) if scheme.device_csi else None
        sent = devices.modulate(jax.random.fold_in(key, _DEVICES), symbols, active, knowledge)
        if not isinstance(sent, Transmission):
            raise UsageError(f"{type(scheme).__name__}.modulate must return a Transmission.")
        axes = {"users": scheme.users, "data_symbols": rows, "subcarriers": len(scheme.ofdm.subcarriers)}
        check_shape(scheme, "modulate's grid", sent.grid, **axes)
        return sent, realisation

    def radiate(self, transmission: Transmission, active: Active) -> Complex[Array, "users samples"]:
        """Each device's frame at its antenna."""
        channel, sent = self.channel, self.scheme.waveforms(transmission, active)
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
            # The second half of the search is left for the channel's own delay.
            start = jax.random.randint(jax.random.fold_in(key, _START), (), 0, search // 2)
            padded = jnp.pad(arriving, [(0, 0)] * (arriving.ndim - 1) + [(search, 0)])
            arriving = jax.lax.dynamic_slice_in_dim(padded, search - start, arriving.shape[-1], axis=-1)
        return self._with_noise(key, arriving)

    def _on_grid(
        self, key: PRNGKeyArray, transmission: Transmission, realisation: Realisation, active: Active
    ) -> tuple[
        Complex[Array, "antennas symbols columns"], Complex[Array, "users antennas symbols columns"], Array
    ]:
        """The received grid, and what perfect CSI knows: the gains and N0."""
        scheme, channel, sent = self.scheme, self.channel, transmission.grid
        start = scheme.preamble_samples - scheme._early_samples
        gains = self.driven(realisation.response(scheme.ofdm, sent.shape[1], start))
        gains = jnp.where(active[:, None, None, None], gains if channel.antennas > 1 else gains[:, None], 0)
        if channel.backoff_db is None:
            return self._with_noise(key, _superposed(gains, sent)), gains, self.noise_power
        # Pilots would show an amplifier as a lower gain and more noise, so perfect CSI includes both.
        amplified = amplify_grid(sent, scheme.ofdm, channel.backoff_db, channel.rapp_smoothness)
        arriving, gains = _superposed(gains, amplified), gains * bussgang_gain(sent, amplified)[:, None]
        distortion = power(arriving - _superposed(gains, sent)).mean()
        return self._with_noise(key, arriving), gains, self.noise_power + distortion

    def _knowledge(self, realisation: Realisation) -> Complex[Array, "users #symbols subcarriers"]:
        return self.driven(
            realisation.knowledge[:, 0] if self.channel.antennas > 1 else realisation.knowledge
        )

    def _energy(
        self, transmission: Transmission, active: Active, blocks: int, load: Load | None
    ) -> Float[Array, " users"]:
        """In seconds at a power of 1, before any amplifier."""
        scheme, ofdm, powers = self.scheme, self.scheme.ofdm, self.scheme._symbol_energies(transmission.grid)
        # Real values are padded with zeros, which have no energy wherever a scheme puts them.
        if load is not None and load.rows is not None and scheme.source.discrete:
            powers = jnp.where(load.rows[None], powers, 0)
        ofdm_symbols = powers.sum(1) + (scheme._training_energy(blocks) if load is None else load.training)
        seconds = jnp.where(active, ofdm_symbols, 0) * (ofdm.symbol_samples / ofdm.sample_rate_hz)
        return self.driven(self.driven(seconds))

    def _with_noise(self, key: PRNGKeyArray, signal: Array) -> Array:
        return signal + jnp.sqrt(self.noise_power) * complex_normal(
            jax.random.fold_in(key, _NOISE), signal.shape
        )


def _load_of(scheme: RadioScheme, packing: Packing, frame: Int[Array, ""]) -> Load | None:
    """None if the round has no padding at all."""
    if packing.values == packing.frames * packing.blocks * packing.block_values:
        return None
    vectors = packing.pack(jnp.ones(packing.values, bool))[frame, :, :: packing.vector_size]
    symbols = packing.fill(vectors[..., None].repeat(packing.symbols_per_value, 2))
    last, sizes = frame == packing.frames - 1, (packing.last_blocks, packing.blocks)
    rows = None if packing.last_blocks == packing.blocks else scheme._rows_of(*sizes) | ~last
    short, whole = map(scheme._training_energy, sizes)
    return Load(symbols, rows, jnp.where(last, short, whole))


def _superposed(
    gains: Complex[Array, "users antennas symbols columns"], sent: Complex[Array, "users symbols columns"]
) -> Complex[Array, "antennas symbols columns"]:
    """Σ h x. Antennas take turns, since the products for all of them would be as large as the gains."""
    if gains.shape[1] == 1:
        return (gains * sent[:, None]).sum(0)
    return jax.lax.map(lambda antenna: (gains[:, antenna] * sent).sum(0), jnp.arange(gains.shape[1]))


def _checked(scheme: Scheme, reception: Any, symbols: Symbols) -> Reception:
    if not isinstance(reception, Reception):
        raise UsageError(f"The receiver of {type(scheme).__name__} must return a Reception.")
    users, blocks, block_size = symbols.shape
    check_shape(scheme, "Reception.sums", reception.sums, blocks=blocks, block_size=block_size)
    check_shape(scheme, "Reception.senders", reception.senders, users=users)
    check_shape(scheme, "Reception.trusted", reception.trusted, blocks=blocks)
    check_real(scheme, "Reception.sums", reception.sums)
    return reception
