"""Analog aggregation: values go on I and Q as they are, and the air adds them."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, Num, PRNGKeyArray

from aircomp_jax._compat import sets_itself
from aircomp_jax._core.pytree import Scalar, marked, option, pytree
from aircomp_jax.channel.noise import random_phasors
from aircomp_jax.frames._uplink import MAX_SYMBOLS
from aircomp_jax.modem._constellations import from_iq, to_iq
from aircomp_jax.schemes._folding import folded_reception
from aircomp_jax.schemes._precoded import Precoded, precoding_option, truncation_option
from aircomp_jax.schemes._uncoded import UncodedScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.sources._reals import FixedScale, NormScaled
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._precoding import NUMBER_BITS, inverse_gains, power_control_bits, usable

__all__ = ["Analog", "NormScaled", "equal_airtime_repeats"]

_VALUES_PER_USE = 2
_MAX_CHOSEN_TRUNCATION = 0.5


def equal_airtime_repeats(bits: int = 8, code_rate: float = 0.5) -> int:
    """The repeats with which a value takes as many channel uses as its `bits` do in BPSK at `code_rate`.

    >>> equal_airtime_repeats(bits=8, code_rate=0.5)  # 16 uses, and each carries two analog values.
    32
    """
    return round(_VALUES_PER_USE * bits / code_rate)


@pytree
class Analog(Precoded, UncodedScheme):
    """Broadband analog aggregation with the power scaled to the updates' norm, on the uplink's numerology.

    A block's repeats follow one another, each moved along the band so that it meets other gains.

    Attributes:
        users: devices that transmit at once.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        repeats: how often each value is sent. The default takes the airtime of 8 bits at rate 1/2.
        decoder: "average" combines the repeats. "genie" takes each frame's repeat that is nearest the true
            sum, as You et al. do and no receiver can.
        precoding: "inversion" of the channel, "none", or a "random" phase on each subcarrier; or a design
            of powers and a receive beam: "uniform_forcing", "minimum_mse", or a function like them.
        truncation: with inversion, a device is silent where its power gain |h|² is below this.
            The default is N0 / (users × repeats), and at most 0.5.
        subtract_mean: under a design, each device takes off the mean of its values in a frame and reports
            it on the control link, as the designs' papers assume. Without it, the air carries everything.
        scale: the RMS that values are taken to have. It replaces every range, mean and measured power, so
            that nothing about the values crosses the control link. Larger values exceed the power limit.

    >>> import aircomp_jax as air
    >>> scheme = air.Analog(users=10, repeats=4)
    >>> scheme.block_size, scheme.data_symbols(blocks=3), scheme.device_csi
    (96, 12, True)
    """

    name: ClassVar[str] = "analog"

    repeats: int = option(
        "The number of times that each value is sent. The default uses the same airtime as 8 bits with a "
        "code of rate 1/2. You et al. use 8 or 16.",
        default=equal_airtime_repeats(),
        low=1,
        high=MAX_SYMBOLS,
    )
    decoder: str = marked(
        option(
            "How the receiver uses the repetitions. average: it combines them. genie: in each frame it picks "
            "the repetition that is nearest to the true sum. You et al. use this genie-aided receiver, which "
            "cannot be built in practice.",
            default="average",
        ),
        choices=("average", "genie"),
    )
    precoding: Any = precoding_option("inversion", "none", "random", "uniform_forcing", "minimum_mse")
    truncation: Scalar | None = truncation_option("The default depends on the SNR.")
    subtract_mean: bool = marked(
        option(
            "With a transceiver design, each device reports the mean of its values on the control link, and "
            "subtracts that mean before it sends over the air.",
            default=True,
        ),
        added=True,
    )
    scale: Scalar | None = marked(
        option(
            "A fixed RMS value that is assumed for scaling. The devices then report nothing about their "
            "values on the control link. --clip sets it automatically.",
            default=None,
            leaf=True,
            low=1e-18,
            high=1e18,
        ),
        added=True,
        only="train",
    )
    # Under a fixed scale, the factor on all amplitudes by which a frame keeps a privacy target.
    _backoff: Scalar | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_precoding()

    @property
    def source(self) -> NormScaled | FixedScale:
        return NormScaled() if self._fixed_backoff is None else FixedScale(self.scale)  # type: ignore[arg-type]

    @property
    def block_size(self) -> int:
        return _VALUES_PER_USE * len(self.ofdm.subcarriers)

    @property
    def genie(self) -> bool:
        return self.decoder == "genie"

    def data_symbols(self, blocks: int) -> int:
        return blocks * self.repeats

    def side_bits(self, blocks: int) -> int:
        if self.device_csi:
            means = NUMBER_BITS * self.users if self._reports_means else 0
            return self._alignment_bits + means
        return power_control_bits(self.users) + self.users

    def unused_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        """Its settings that have no effect, with or without `perfect_csi`, each with the reason."""
        if not self.subtract_mean and self._fixed_backoff is not None:
            yield "subtract_mean", "under a fixed scale the means go over the air in any case"
        elif not (self.subtract_mean or self.needs_gain_reports):
            yield "subtract_mean", f"with precoding={self.precoding} the means go over the air in any case"

    @property
    def _reports_means(self) -> bool:
        return self.subtract_mean and self.needs_gain_reports and self._fixed_backoff is None

    @property
    def _fixed_backoff(self) -> Scalar | None:
        """None unless the scale is fixed. A released subclass may mean something else by `scale`."""
        if self.scale is None or sets_itself(self, Analog, "scale"):
            return None
        return 1.0 if self._backoff is None else self._backoff

    @property
    def _averaged_repeats(self) -> int:
        return 1 if self.genie else self.repeats

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        """On Rayleigh fading the NMSE is about g + E1(g) / SNR, which is least near g = 1 / SNR."""
        if noise_power is None:
            return 0.0
        return jnp.minimum(noise_power / (self.users * self._averaged_repeats), _MAX_CHOSEN_TRUNCATION)

    def _modulate(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        if (backoff := self._fixed_backoff) is not None:
            precoders, alignment = self._fixed_precoders(key, active, csit, backoff)
            return Transmission(self._grid(symbols) * precoders, alignment)
        if self.needs_gain_reports:
            real = None if csit.real_symbols is None else csit.real_symbols[None]
            means = jnp.mean(symbols, (1, 2), keepdims=True, where=real)
            means = means if self.subtract_mean else jnp.zeros_like(means)
            centred = symbols - means if real is None else jnp.where(real, symbols - means, 0)
            grid, design = self._precode(self._grid(centred), active, csit)
            # A design's MSE is that of wᴴy as it stands, so the sum is not scaled up for a silent device.
            heard = jnp.broadcast_to(active[:, None, None], design.heard.shape)
            offset = jnp.where(active, means[:, 0, 0], 0).sum()
            return Transmission(grid, dataclasses.replace(design, heard=heard, offset=offset))
        csit, threshold = self._inverted(key, csit)
        return Transmission(*csit.invert(self._grid(symbols), active, threshold))

    def _fixed_precoders(
        self, key: PRNGKeyArray, active: Bool[Array, " users"], csit: Csit, backoff: Scalar
    ) -> tuple[Complex[Array, "users #symbols subcarriers"], Any]:
        """What points are multiplied by if I and Q both have unit power, and what is announced of that."""
        rows, rms = 1 if csit.knowledge is None else csit.knowledge.shape[1], _VALUES_PER_USE**0.5
        csit = csit if rows > 1 else dataclasses.replace(csit, sent_rows=None)
        usual = jnp.full((self.users, rows, len(self.ofdm.subcarriers)), rms, complex)
        if self.needs_gain_reports:
            sent, found = self._precode(usual, active, csit)
            heard = jnp.broadcast_to(active[:, None, None], found.heard.shape)
            found = dataclasses.replace(found, heard=heard, precoders=found.precoders * backoff)
        else:
            csit, threshold = self._inverted(key, csit)
            sent, found = csit.invert(usual, active, threshold)
        return sent * (backoff / rms), dataclasses.replace(found, amplitude=found.amplitude * backoff)

    def _inverted(self, key: PRNGKeyArray, csit: Csit) -> tuple[Csit, ArrayLike]:
        """`csit` with the gains that the devices invert, and the power gain below which they are silent."""
        if self.device_csi:
            return csit, self._threshold(csit)
        # Inverting a unit gain only sets the power, and rotates the phase.
        shape = (self.users, 1, len(self.ofdm.subcarriers))
        phases = random_phasors(key, shape) if self.precoding == "random" else jnp.ones(shape, complex)
        return dataclasses.replace(csit, knowledge=phases), 0.0

    def send_folded(
        self,
        key: PRNGKeyArray,
        symbols: Num[Array, "users blocks block_size"],
        active: Bool[Array, " users"],
        csit: Csit,
        gains: Complex[Array, "users subcarriers"],
        noise_key: PRNGKeyArray,
    ) -> Reception | None:
        """Adds up the repeats before the air, so that their number costs no time. A design takes the grid.

        Args:
            key, symbols, active, csit, gains, noise_key: see `RadioScheme.send_folded`.
        """
        if self.needs_gain_reports:
            return None
        csit, threshold = self._inverted(key, csit)
        heard = usable(csit.knowledge, active, threshold)
        precoders = inverse_gains(jnp.asarray(csit.knowledge), heard)[:, 0]
        places, symbol_s = np.argsort(self._columns()), self.ofdm.symbol_samples / self.ofdm.sample_rate_hz
        symbols = jnp.asarray(symbols, float)
        reception = folded_reception(
            noise_key, symbols, active, csit, gains, precoders, places, symbol_s, self._fixed_backoff
        )
        if self.precoding == "random":
            reception = dataclasses.replace(reception, gains=None, noise_variance=None)
        return reception if self.device_csi else dataclasses.replace(reception, shares=None)

    def _grid(
        self, symbols: Num[Array, "users blocks block_size"]
    ) -> Complex[Array, "users symbols subcarriers"]:
        return to_iq(symbols)[..., self._columns()].reshape(self.users, -1, len(self.ofdm.subcarriers))

    def detect(self, grid: Complex[Array, "symbols subcarriers"], announced: Any) -> Reception:
        """The sums in the received `grid`, scaled by the amplitude and the senders that were `announced`.

        `Reception.estimates` holds the sums as each repeat alone has them: [repeats, blocks, symbols].
        """
        self._alignment(announced)
        heard = jnp.broadcast_to(announced.heard.sum(0), grid.shape)
        copies, heard = self._by_repeat(grid / announced.amplitude), self._by_repeat(heard)

        def scale_to_all(partial: Array, heard: Array) -> Array:
            # On each subcarrier, the sum is scaled by K over the number of devices above the threshold.
            sums = from_iq(partial * jnp.where(heard > 0, announced.senders.sum() / jnp.maximum(heard, 1), 0))
            return sums + announced.offset if self.needs_gain_reports else sums

        sums = scale_to_all(jnp.where(heard > 0, copies, 0).sum(0), heard.sum(0))
        trusted = heard.any((0, 2))
        alone, shares = scale_to_all(copies, heard), self._shares(announced, sums.shape)
        return Reception(sums, announced.senders, trusted, estimates=alone, shares=shares)

    def _shares(self, announced: Any, shape: tuple[int, ...]) -> Float[Array, "users blocks symbols"] | None:
        """A device counts in a sum by the repeats on which it was not truncated."""
        if self.genie or self.needs_gain_reports or not self.device_csi:
            return None
        users, ofdm_symbols, subcarriers = announced.heard.shape
        heard = jnp.broadcast_to(announced.heard, (users, max(ofdm_symbols, self.repeats), subcarriers))
        copies = jax.vmap(self._by_repeat)(heard).sum(1)
        shares = copies * announced.senders.sum() / jnp.maximum(copies.sum(0, keepdims=True), 1)
        return jnp.broadcast_to(shares.repeat(_VALUES_PER_USE, axis=2), (users, *shape))

    def report_effective_channel(
        self, gains: Complex[Array, "users antennas #symbols subcarriers"], announced: Any, csit: Csit
    ) -> tuple[Float[Array, "users #blocks block_size"], Float[Array, "#blocks block_size"]] | None:
        """What the true `gains` make of each value over its repeats, given `announced` and `csit`.

        A phase error also mixes the two values of a subcarrier, which neither result counts. Under a design
        with `subtract_mean`, a device's gain applies to its values less their mean.
        """
        if self.genie or self.precoding == "random":
            return None
        knowledge = (
            jnp.ones((self.users, 1, len(self.ofdm.subcarriers)))
            if csit.knowledge is None
            else csit.knowledge
        )
        arriving = announced.equivalent_gains(gains, knowledge).real / announced.amplitude
        noise = csit.noise_power * announced.noise_gain / (_VALUES_PER_USE * announced.amplitude**2)
        heard = announced.heard.sum(0)
        shape = max(arriving.shape[1], self.repeats), len(self.ofdm.subcarriers)

        def over_repeats(part: Array) -> Array:
            part = jnp.broadcast_to(jnp.where(heard > 0, part, 0), shape)
            return self._by_repeat(part).sum(0).repeat(_VALUES_PER_USE, axis=1)

        scale = announced.senders.sum() / jnp.maximum(over_repeats(heard), 1)
        return jax.vmap(over_repeats)(arriving) * scale[None], over_repeats(noise) * scale**2

    def _accounted_settings(self) -> frozenset[str]:
        """Those with which `_looks` is known to be all that the server gets."""
        known = self.precoding in ("inversion", "none", "random", "uniform_forcing", "minimum_mse")
        precoding = ["precoding"] if known or callable(self.precoding) else []
        return frozenset({"users", "repeats", "truncation", "subtract_mean", "scale", "_backoff", *precoding})

    def _with_scale(self, scale: Scalar, backoff: Scalar | None = None) -> "Analog":
        """A scale that the user has given stays."""
        return dataclasses.replace(self, scale=scale if self.scale is None else self.scale, _backoff=backoff)

    def _looks(
        self, gains: Complex[Array, "users antennas #symbols subcarriers"], probe: Transmission
    ) -> tuple[
        Complex[Array, "pairs users looks"], Complex[Array, "pairs looks"], Int[np.ndarray, "#blocks columns"]
    ]:
        """How a pair of values reaches each antenna in each repeat, and the receiver's weights on those.

        Pairs that meet the same subcarriers are listed once, and the last result says which is which.

        Args:
            gains: the true channel.
            probe: what the devices make of points that are all 1, under a fixed scale.
        """
        announced, rows = probe.announced, gains.shape[2]
        beams = announced.beams if self.needs_gain_reports else jnp.ones((1, 1, 1), complex)
        beams = jnp.broadcast_to(beams * announced.heard.any(0)[None], gains.shape[1:])
        both = jnp.concatenate([gains * probe.grid[:, None, :rows], beams[None]])
        # Where each pair lies in the flattened grid in each repeat: [blocks, columns, repeats].
        places = np.argsort(self._columns()).T[None]
        if rows > 1:
            places = places + gains.shape[3] * np.arange(rows).reshape(-1, 1, self.repeats)
        distinct, pair_of = np.unique(np.sort(places).reshape(-1, self.repeats), axis=0, return_inverse=True)
        both = jnp.moveaxis(both.reshape(*both.shape[:2], -1)[:, :, distinct], 2, 0)
        both = both.reshape(len(distinct), self.users + 1, -1)
        return both[:, :-1], both[:, -1], pair_of.reshape(-1, gains.shape[3])

    def ask_genie(self, reception: Reception, truth: Num[Array, "blocks symbols"]) -> Reception:
        errors = jnp.sum((reception.estimates - truth[None]) ** 2, (1, 2))
        return dataclasses.replace(reception, sums=reception.estimates[jnp.argmin(errors)])

    def _columns(self) -> np.ndarray:
        """[repeats, subcarriers]: which column of a block each repeat puts on each subcarrier."""
        shifts = np.arange(self.repeats) * len(self.ofdm.subcarriers) // self.repeats
        return (np.arange(len(self.ofdm.subcarriers))[None] + shifts[:, None]) % len(self.ofdm.subcarriers)

    def _by_repeat(self, grid: Num[Array, "symbols subcarriers"]) -> Num[Array, "repeats blocks subcarriers"]:
        """Undoes the layout of `modulate`."""
        columns = self._columns()
        order = np.argsort(columns, axis=1) + columns.shape[1] * np.arange(self.repeats)[:, None]
        return grid.reshape(-1, columns.size)[:, order].swapaxes(0, 1)
