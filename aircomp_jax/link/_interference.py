"""What a channel's `Interference` does to a frame, and what the server can do about it."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_real, check_shape, is_traced, overrides
from aircomp_jax._core.fusion import power
from aircomp_jax.channel._interference import Interference, interference_of, refuse_interference
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.modem.ofdm import Ofdm
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._problem import root
from aircomp_jax.transceiver._whitening import WhitenedCsit, Whitening

if TYPE_CHECKING:
    from aircomp_jax.link._air import Air
    from aircomp_jax.link._link import Link

_GAINS, _SYMBOLS, _TIMING, _ROUND = range(2**31 + 130, 2**31 + 134)
"""Random streams: three of a frame, and one of a round."""

Grid = Complex[Array, "antennas symbols columns"]
Gains = Complex[Array, "users antennas #symbols columns"]


@dataclasses.dataclass(frozen=True)
class _Interferers:
    """Those of one frame. `amplitudes` are √p on each subcarrier, or on all if they are alike."""

    model: Interference
    ofdm: Ofdm
    realisation: Realisation
    amplitudes: Float[Array, " #columns"]

    @classmethod
    def of(cls, air: "Air", key: PRNGKeyArray, symbols: int = 1) -> "_Interferers | None":
        if (model := interference_of(air.channel)) is None:
            return None
        channel, ofdm, held = model._channel(air.channel.antennas), air.scheme.ofdm, air.held.fading
        if held is not None and held.interferer_seeds is not None and not channel.grid_only:
            key = jax.random.wrap_key_data(held.interferer_seeds[0], impl="threefry2x32")
        realisation = channel.draw(jax.random.fold_in(key, _GAINS), model.interferers, ofdm, symbols)
        each = air.signal_power * 10 ** (-jnp.asarray(model.sir_db, float) / 10) / model.interferers
        return cls(model, ofdm, realisation, root(each * _spectrum(model, ofdm)))

    def response(self, symbols: int) -> Complex[Array, "interferers antennas symbols columns"]:
        gains = self.realisation.response(self.ofdm, symbols)
        return gains if gains.ndim == 4 else gains[:, None]

    @property
    def gains(self) -> Complex[Array, "interferers antennas #symbols #columns"]:
        """√p g, without the axes along which its covariance does not change."""
        rows, columns = self.realisation.gains.shape[-2:]
        gains = self.response(rows)[..., : columns if self.realisation.taps is None else None]
        return gains * self.amplitudes[None, None, None]

    @property
    def power(self) -> Float[Array, ""]:
        """At an antenna, as a mean over the antennas and the grid."""
        return power(self.gains).sum(0).mean()

    def symbols(self, key: PRNGKeyArray, count: int) -> Complex[Array, "interferers symbols columns"]:
        axes = {"interferers": self.model.interferers, "symbols": count}
        axes |= {"subcarriers": len(self.ofdm.subcarriers)}
        points = self.model.symbols(jax.random.fold_in(key, _SYMBOLS), tuple(axes.values()))  # type: ignore[arg-type]
        check_shape(self.model, "symbols' result", points, **axes)
        return jnp.asarray(points, complex) * self.amplitudes[None, None]


def _spectrum(model: Interference, ofdm: Ofdm) -> Float[Array, " #columns"]:
    if not overrides(model, Interference, "spectrum"):
        return jnp.ones(1)
    powers = model.spectrum(ofdm)
    powers = powers if is_traced(powers) else np.asarray(powers)
    check_shape(model, "spectrum's result", powers, subcarriers=len(ofdm.subcarriers))
    check_real(model, "spectrum's result", powers)
    if isinstance(powers, np.ndarray) and not (0 < powers.sum() < np.inf and (powers >= 0).all()):
        raise UsageError(f"{type(model).__name__}.spectrum must give powers of 0 or more, and not all 0.")
    return jnp.asarray(powers, float) / jnp.mean(jnp.asarray(powers, float))


def interferer_seeds(link: "Link", key: PRNGKeyArray, rows: int) -> UInt32[Array, "rows 2"] | None:
    """Of the interferers' gains in the round of `key`. All rows are alike, so every group meets the same."""
    if interference_of(link.channel) is None:
        return None
    return jnp.tile(jax.random.bits(jax.random.fold_in(key, _ROUND), (1, 2), jnp.uint32), (rows, 1))


def csit_with_interference(air: "Air", key: PRNGKeyArray, symbols: int, csit: Csit) -> Csit:
    """Devices that invert learn its power along with N0. A design knows its covariance, or only N0."""
    if (interferers := _Interferers.of(air, key, symbols)) is None:
        return csit
    total = air.noise_power + interferers.power
    if not air.scheme.needs_gain_reports:
        return dataclasses.replace(csit, noise_power=total)
    if not interferers.model.whiten:
        return csit
    whitening = Whitening.of(interferers.gains, air.noise_power)
    return WhitenedCsit(
        **vars(dataclasses.replace(csit, noise_power=total)),
        whitening=(whitening, whitening.noise_power / total),
    )


def whitened_pilots(
    air: "Air", key: PRNGKeyArray, pilots: Complex[Array, "users antennas subcarriers"]
) -> tuple[Complex[Array, "users antennas subcarriers"], Float[Array, ""]]:
    """A handshake's `pilots` behind the filter that a design will use, if any, and the noise power on them.

    Without that filter, the server's search for each device's delay would follow the interferers.
    """
    if (interferers := _Interferers.of(air, key)) is None:
        return pilots, air.noise_power
    if not (interferers.model.whiten and air.scheme.needs_gain_reports):
        return pilots, air.noise_power + interferers.power
    whitening = Whitening.of(interferers.gains, air.noise_power)
    return jax.vmap(whitening.apply)(pilots[:, :, None])[:, :, 0], whitening.noise_power


def grid_with_interference(
    air: "Air", key: PRNGKeyArray, grid: Grid, gains: Gains, noise_power: Float[Array, ""]
) -> tuple[Grid, Gains, Float[Array, ""]]:
    """What a receiver with perfect CSI gets: y + Σ √p g s, with the gains and the noise, whitened or not."""
    if (interferers := _Interferers.of(air, key, rows := grid.shape[1])) is None:
        return grid, gains, noise_power
    grid = grid + (interferers.response(rows) * interferers.symbols(key, rows)[:, None]).sum(0)
    if air.scheme.needs_gain_reports or not (interferers.model.whiten and air.scheme.receives_whitened):
        return grid, gains, noise_power + interferers.power
    whitening = Whitening.of(interferers.gains, noise_power)
    return whitening.apply(grid), jax.vmap(whitening.apply)(gains), whitening.noise_power


def samples_with_interference(
    air: "Air", key: PRNGKeyArray, samples: Complex[Array, "*antennas window"], part: int = 0
) -> Complex[Array, "*antennas window"]:
    """The interferers send OFDM symbols throughout the window, each at a timing of its own.

    Each `part` of the frame that `key` draws has the same gains, and other symbols.
    """
    if (interferers := _Interferers.of(air, key)) is None:
        return samples
    key = jax.random.fold_in(jax.random.fold_in(key, _TIMING), part)
    ofdm, window, taps = interferers.ofdm, samples.shape[-1], interferers.realisation.taps
    margin = 0 if taps is None else taps.shape[-1]  # Their echoes reach into the window from outside.
    length = window + 2 * margin
    sent = ofdm.modulate(interferers.symbols(key, length // ofdm.symbol_samples + 2))
    starts = jax.random.randint(jax.random.fold_in(key, _TIMING), (len(sent),), 0, ofdm.symbol_samples)
    sent = jax.vmap(lambda own, start: jax.lax.dynamic_slice_in_dim(own, start, length))(sent, starts)
    return samples + interferers.realisation.superpose(sent)[..., margin : margin + window]


def over_noise(
    air: "Air", key: PRNGKeyArray, gains: Complex[Array, "devices antennas #bands"]
) -> Complex[Array, "devices antennas #bands"]:
    """`gains` as a scheduler reads them: h / √N0, or W h / √N0."""
    if (interferers := _Interferers.of(air, key)) is None or not interferers.model.whiten:
        return gains * jax.lax.rsqrt(air.noise_power)
    _require_steady(interferers.model, air.channel.antennas, interferers.ofdm, "a scheduler")
    whitening = Whitening.of(interferers.gains, air.noise_power)
    return jax.vmap(whitening.apply)(gains[:, :, None])[:, :, 0] * jax.lax.rsqrt(whitening.noise_power)


def whitened_bands(link: "Link") -> int:
    """The subcarriers on which whitening makes a design differ, even if the devices' channels are flat."""
    if not whitens(link):
        return 1
    return jax.eval_shape(lambda: _Interferers.of(link._air, jax.random.key(0)).gains).shape[3]  # type: ignore[union-attr]


def could_whiten(link: "Link", scheduled: bool = False) -> bool:
    """Whether a link has a use for the covariance. `scheduled`: a scheduler reads the channel."""
    scheme = as_radio_scheme(link.scheme)
    decodes = scheme.receives_whitened and link.csi == "perfect"
    return scheme.needs_gain_reports or decodes or scheduled or link._population is not None


def whitens(link: "Link", scheduled: bool = False) -> bool:
    model = interference_of(link.channel)
    return model is not None and model.whiten and could_whiten(link, scheduled)


def with_covariance(words: str | None, link: "Link", scheduled: bool = False) -> str | None:
    """The `words` for what the devices know, and the label of what the server is given at no cost."""
    return f"{words}, known covariance" if whitens(link, scheduled) else words


def check_interference(link: "Link") -> None:
    if (model := interference_of(link.channel)) is None:
        return
    scheme, channel = as_radio_scheme(link.scheme), model._channel(link.channel.antennas)
    if channel.grid_only and link.csi == "estimated":
        raise UsageError(
            f"interferer_channel={channel.name} exists only on the grid of subcarriers (in the frequency "
            "domain); use csi=perfect."
        )
    if model.whiten and scheme.needs_gain_reports:
        _require_steady(model, channel.antennas, scheme.ofdm, "a design")
    if link.csit != "given" and scheme.device_csi:
        if channel.grid_only:
            raise UsageError(
                f"interferer_channel={channel.name} has no samples in the time domain, which a handshake "
                "needs; choose flat, or csit=given."
            )
        if scheme.needs_gain_reports and whitened_bands(link) > 1:
            raise UsageError(
                "With a handshake, one transceiver design is used for a whole band, but this interference "
                "differs between subcarriers; give interferer_channel=flat, whiten=false or csit=given."
            )
    if not channel.fading.has_unit_power:
        warnings.warn(
            f"The mean power gain of interferer_channel={channel.name} need not be 1. The interference power "
            "that sir_db sets is multiplied by that gain.",
            stacklevel=2,
        )
    if scheme.broadcasts_majority:
        refuse_interference(link.channel, "The downlink")
    if link.csi == "estimated" and getattr(scheme, "_reads_noise", False):
        warnings.warn(
            f"{scheme.name} measures the noise on empty subcarriers, where the interference of sir_db is "
            "about 10 dB too weak. With csi=perfect the receiver knows the true power.",
            stacklevel=2,
        )


def _require_steady(model: Interference, antennas: int, ofdm: Ofdm, who: str) -> None:
    if (channel := model._channel(antennas)).changes_every_symbol(model.interferers, ofdm):
        raise UsageError(
            f"interferer_channel={channel.name} changes with every symbol, so {who} cannot whiten it; "
            "choose flat, or give whiten=false."
        )
