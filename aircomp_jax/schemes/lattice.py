"""Lattice-modulated LDPC over Z_q (Xie et al.): aligned devices' codewords add up to one codeword."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.defaults import Defaults, HasDefaults, with_default
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax._core.pytree import Scalar, check_options, marked, option, pytree
from aircomp_jax._core.sequences import shared_words
from aircomp_jax.channel._channel import Channel
from aircomp_jax.codes._modular import is_prime, next_prime
from aircomp_jax.codes.ldpc import MAX_MODULUS, QuasiCyclicCode, wifi_code
from aircomp_jax.decoders._digit_prior import PRIORS, log_digit_prior, log_of
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.decoders.nonbinary_bp import nonbinary_bp
from aircomp_jax.frames._aligned import common_gain
from aircomp_jax.frames._uplink_receiver import observe
from aircomp_jax.modem import _lattice as lattice
from aircomp_jax.schemes._precoded import Precoded, precoding_option, truncation_option
from aircomp_jax.schemes._uplink import UplinkScheme
from aircomp_jax.schemes.interface import Reception, Transmission
from aircomp_jax.schemes.ldpc import LdpcOptions
from aircomp_jax.sources import Source
from aircomp_jax.transceiver import Csit
from aircomp_jax.transceiver._precoding import Alignment, precode

__all__ = ["Lattice"]

MAX_USERS = 64
_ERASED_SHARE = 0.15
_WATERFALL_NOISE = 0.1
"""N0 over the lattice's squared spacing, about where blocks begin to decode."""
_MAX_PRECISION = 1e3
"""In lattice units. Points are then 30 standard deviations apart, and priors still outweigh rounding."""


@pytree
class _KnownAlignment(Alignment):
    """What a receiver with perfect CSI knows: also the gains that the devices divided by."""

    knowledge: Complex[Array, "users #symbols subcarriers"] | None

    def equivalent_gains(
        self,
        gains: Complex[Array, "users antennas symbols subcarriers"],
        knowledge: Complex[Array, "users #symbols subcarriers"] | None = None,
    ) -> Complex[Array, "users symbols subcarriers"]:
        return super().equivalent_gains(gains, self.knowledge)


@pytree
class Lattice(Precoded, LdpcOptions, UplinkScheme, HasDefaults):
    """Devices send digits in `base`, coded over Z_modulus. The cost of decoding grows with the modulus.

    Attributes:
        users: devices that transmit at once, up to 64.
        numerology, resource_blocks: another grid; see `RadioScheme`.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
        block_length, code_rate, schedule, iterations, stop_early: the code and its decoder; see
            `LdpcOptions`.
        base: the base p of the digits.
        modulus: the prime q, up to 257; by default the smallest with users (base - 1) < q.
        dimensions: lattice coordinates per subcarrier, 1 or 2.
        coded: use the LDPC code. Without it a block is one OFDM symbol.
        code_seed: picks the code's coefficients.
        decoder: "direct" weighs each sum of points by its probability. "modulo" is the paper's demodulator.
        prior: of digit sums: "learned" from each block, "uniform_digits" as in the paper, or "flat".
        residual_phase_deg: each device's block is rotated by a uniform angle within ± this.
        precoding: "inversion" of the channel, "none", "uniform_forcing", or an unbiased function like that.
            The default inverts, unless the channel is aligned and there is no cell.
        truncation: all devices leave a subcarrier empty where one's power gain |h|² is below this.
            The default is 0.15 / users, and is proportional to N0 above the waterfall.

    >>> import aircomp_jax as air
    >>> scheme = air.Lattice(users=4, base=3)
    >>> scheme.levels, scheme.q, scheme.block_uses  # Sums from 0 to 8, and the next prime.
    (9, 11, 648)
    """

    name: ClassVar[str] = "lattice"
    default_channel: ClassVar[str] = "aligned"
    training_symbols: ClassVar[int] = 1
    _whole_sums: ClassVar[bool] = True
    receives_antenna_samples: ClassVar[bool] = True

    base: int = option("The base p of the digits in which values are sent.", default=2, low=2, high=256)
    modulus: int | None = option(
        "The prime modulus q. The default is the smallest prime above users × (base - 1).",
        default=None,
        low=2,
    )
    dimensions: int = option(
        "The number of lattice coordinates on each subcarrier: 1 or 2.", default=2, low=1, high=2
    )
    coded: bool = option("Use the LDPC code. Without the code, a block is one OFDM symbol.", default=True)
    code_seed: int = option("The random seed of the code's coefficients.", default=0, low=0)
    decoder: str = marked(
        option(
            "The demodulator. direct: it weights each sum of constellation points by its probability. "
            "modulo: the modulo demodulator of the scheme's original paper.",
            default="direct",
        ),
        choices=("direct", "modulo"),
    )
    prior: str = marked(
        option(
            "The prior distribution of the digit sums. learned: fitted to each block. uniform_digits: it "
            "assumes uniform digits, as the scheme's original paper does. flat: all sums are equally likely.",
            default="learned",
        ),
        choices=PRIORS,
    )
    residual_phase_deg: Scalar | None = option(
        "The largest residual phase error, in degrees. Each device's block is rotated by an angle that is "
        "uniform within ± this value.",
        default=None,
        leaf=True,
        low=0,
        high=180,
    )
    precoding: Any = precoding_option(
        "inversion",
        "none",
        "uniform_forcing",
        default=None,
        remark="The default is inversion, except on the aligned channel without a cell.",
    )
    truncation: Scalar | None = truncation_option(
        "All other devices then leave that subcarrier empty too. The default is 0.15 / users. At SNRs above "
        "the waterfall region, the default falls in proportion to N0."
    )

    def __post_init__(self) -> None:
        Defaults(self)  # The precoding that a link chose holds only for that link's channel.
        self._check_precoding()
        self._check_modulus()
        _ = self.block_size  # It refuses a length that no code has.
        super().__post_init__()
        code_settings = [field.name for field in dataclasses.fields(LdpcOptions)] + ["code_seed"]
        if not self.coded and (
            given := [n for n in code_settings if getattr(self, n) != getattr(Lattice, n)]
        ):
            raise UsageError(f"{', '.join(given)} has no use without the code.")
        _ = self.bp_schedule

    def _check_modulus(self) -> None:
        check_options(self)
        if self.users > MAX_USERS or self.levels > MAX_MODULUS:
            raise UsageError(
                f"The lattice scheme supports at most {MAX_USERS} users, and needs users × (base - 1) < "
                f"{MAX_MODULUS}."
            )
        if self.q > MAX_MODULUS or self.q < self.levels or not is_prime(self.q):
            fitting = next_prime(min(max(self.levels, self.q), MAX_MODULUS))
            raise UsageError(
                f"modulus must be a prime from {self.levels} to {MAX_MODULUS} to hold the sums of "
                f"{self.users} digits in base {self.base}. {self.q} is not such a prime, but {fitting} fits."
            )

    @property
    def levels(self) -> int:
        """How many values a sum of digits can take."""
        return self.users * (self.base - 1) + 1

    @property
    def q(self) -> int:
        return self.modulus or next_prime(self.levels)

    @property
    def code(self) -> QuasiCyclicCode:
        return wifi_code(self.block_length, self.code_rate, self.q, self.code_seed)

    @property
    def source(self) -> Source:
        return self._digit_source(self.base)

    @property
    def _base(self) -> int:
        return self.base

    @property
    def block_size(self) -> int:
        return self.code.k if self.coded else self._subcarrier_count * self.dimensions

    @property
    def block_uses(self) -> int:
        return self.block_length // self.dimensions if self.coded else self._subcarrier_count

    def side_bits(self, blocks: int) -> int:
        return self._alignment_bits if self.device_csi else 0

    def on_channel(self, channel: Channel) -> Self:
        inverts = not channel.fading.arrives_aligned or channel.device_csi_error_db is not None
        return with_default(self, "precoding", "inversion" if inverts else "none")

    def unused_settings(self, perfect_csi: bool) -> Iterator[tuple[str, str]]:
        if self.modulus and not self.coded and self.decoder == "direct":
            yield "modulus", "without the code only decoder=modulo reads it"
        if self.code_seed and self.q == 2:
            yield "code_seed", "a binary code has no coefficients to pick"

    def with_cell_defaults(self) -> Self:
        return with_default(self, "precoding", "inversion")

    def _default_truncation(self, noise_power: Float[Array, ""] | None) -> ArrayLike:
        """It spends spare SNR on deeper fades: a fixed truncation erases whole frames of a flat channel."""
        if noise_power is None:
            return _ERASED_SHARE / self.users
        spare = jnp.minimum(noise_power / (_WATERFALL_NOISE * self._spacing**2), 1)
        return spare * _ERASED_SHARE / self.users

    def _modulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks k"],
        active: Bool[Array, " users"],
        csit: Csit,
    ) -> Transmission:
        coordinates = self.scrambled(symbols)
        if self.coded:
            parity = self.code.encode(coordinates)[..., self.block_size :] + self._dither[:, None]
            coordinates = jnp.concatenate([coordinates, lattice.centred(parity, self.q)], axis=2)
        points = lattice.to_points(coordinates * self._spacing, self.dimensions)
        if self.residual_phase_deg is not None:
            angles = jax.random.uniform(key, (*points.shape[:2], 1), minval=-1) * self.residual_phase_deg
            points = points * jnp.exp(1j * jnp.deg2rad(angles))
        grid = jnp.pad(self.to_grid(points), [(0, 0), (self.training_symbols, 0), (0, 0)], constant_values=1)
        grid = grid * _signs(*grid.shape[1:])[None]
        if not self.device_csi:
            return Transmission(grid)
        # Without the server's feedback, no device knows where the others are in a fade.
        if self.needs_gain_reports or (csit._strength is not None and csit._bands is None):
            return Transmission(*self._precode(grid, active, csit))
        served = csit._usable(active, self._threshold(csit)) | ~active[:, None, None]
        heard, limited = served.all(0, keepdims=True) & active[:, None, None], csit.max_power is not None
        return Transmission(
            *precode(grid, active, jnp.asarray(csit.knowledge), heard, limited, csit.sent_rows)
        )

    def receive(
        self, samples: Complex[Array, "*antennas samples"], blocks: int, announced: Alignment | None = None
    ) -> Reception:
        served = self._served(announced)
        seen = observe(
            samples, self.users, self.data_symbols(blocks), announced if self.needs_gain_reports else None
        )
        if self.device_csi and announced is not None:
            # Preambles are not precoded, so a near device's can hide that of a far one which is in the sum.
            seen = seen._replace(senders=jnp.asarray(announced.senders))
        gain = common_gain(seen, _signs(*served[:1].shape)[0] * served[0]) * served
        noise_power = seen.noise_power * self._noise_gain(announced)
        reception = self._decide(seen.data, gain, noise_power, seen.senders, blocks)
        return dataclasses.replace(reception, estimates=seen.estimates)

    def receive_grid(
        self,
        grid: Complex[Array, "symbols subcarriers"],
        gains: Complex[Array, "users symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        return self.receive_array(grid[None], gains[:, None], noise_power, blocks, announced)

    def receive_array(
        self,
        grid: Complex[Array, "antennas symbols subcarriers"],
        gains: Complex[Array, "users antennas symbols subcarriers"],
        noise_power: Float[Array, ""],
        blocks: int,
        announced: Any = None,
    ) -> Reception:
        self.check_antenna_count(len(grid))
        senders, served = (gains[:, :, 0] != 0).any((1, 2)), self._served(announced)
        grid, noise_power = self._combine(grid, announced), noise_power * self._noise_gain(announced)
        gains = announced.equivalent_gains(gains) if self.device_csi else gains[:, 0]
        gain = gains.sum(0) / jnp.maximum(senders.sum(), 1)
        # A device's deviation from the common gain carries its points in as interference.
        strays = power(jnp.where(senders[:, None, None], gains - gain[None], 0)).sum(0)
        return self._decide(grid, gain * served, noise_power + strays * self._variance, senders, blocks)

    def announced_with_perfect_csi(self, announced: Any, csit: Csit) -> Any:
        if self.precoding != "inversion" or announced is None:
            return announced
        return _KnownAlignment(announced.amplitude, announced.heard, announced.senders, csit.knowledge)

    @property
    def _spacing(self) -> float:
        """Between lattice points, for unit mean power on a subcarrier when digits are uniform."""
        return self._over_points(lambda points: np.mean(points**2)) ** -0.5

    @property
    def _variance(self) -> float:
        """The part of that power which varies. The rest, the points' mean, is the same on all devices."""
        return self._over_points(np.var) * self._spacing**2

    def _over_points(self, moment: Callable[[np.ndarray], Any]) -> float:
        """The mean on a subcarrier of a `moment` of the coordinates, which are digits or parity."""
        rate = self.block_size / (self.block_uses * self.dimensions)
        digits, parity = np.arange(self.base), np.arange(self.q) - self.q // 2
        return float(self.dimensions * (rate * moment(digits) + (1 - rate) * moment(parity)))

    @property
    def _dither(self) -> np.ndarray:
        """[users, n - k]: keeps the devices' parity independent, as `direct` assumes, even for equal data."""
        count = self.block_length - self.block_size
        return (
            (shared_words("dither", self.users * count) % self.q).astype(np.int32).reshape(self.users, count)
        )

    def _served(self, announced: Alignment | None) -> Bool[Array, "#symbols subcarriers"]:
        if not self.device_csi:
            return jnp.ones((1, self._subcarrier_count), bool)
        if announced is None:
            raise UsageError(
                "When the devices precode, the lattice receiver must be told which subcarriers were used. "
                "Pass it Transmission.announced."
            )
        return (announced.heard | ~announced.senders[:, None, None]).all(0) & announced.senders.any()

    def _decide(self, grid: Array, gain: Array, noise_power: Array, senders: Array, blocks: int) -> Reception:
        gain = gain * self._spacing * _signs(*grid.shape)
        strength = power(gain)
        points = grid * gain.conj() / jnp.where(strength > 0, strength, 1)
        received, precision = (
            self.from_grid(part[self.training_symbols :], blocks)
            for part in (points, 2 * strength / noise_power)
        )
        received = lattice.to_coordinates(received, self.dimensions)
        precision = jnp.tile(jnp.minimum(precision, _MAX_PRECISION), (1, self.dimensions))
        k, count = self.block_size, senders.sum()
        digits = self._digit_log_likelihoods(received[:, :k], precision[:, :k], count)
        if self.coded:
            parity = self._parity_log_likelihoods(received[:, k:], precision[:, k:], senders)
            digits = jnp.pad(
                digits, [(0, 0), (0, self.q - self.levels), (0, 0)], constant_values=lattice.IMPOSSIBLE
            )
            decision = nonbinary_bp(self.code, jnp.concatenate([digits, parity], axis=2), self.bp_schedule)
        else:
            ones = jnp.ones(blocks, jnp.int32)
            decision = Decision(digits.argmax(1), jax.nn.softmax(digits, axis=1), ones > 0, 0 * ones)
        return self.unscrambled(decision, senders)

    def _digit_log_likelihoods(self, received: Array, precision: Array, senders: Array) -> Array:
        """[blocks, levels, k], the prior included."""
        if self.decoder == "modulo":
            unshifted = jnp.zeros(self.block_size, jnp.int32)
            fit = lattice.residue_log_likelihoods(received, precision, self.q, unshifted)[:, : self.levels]
        else:
            fit = -0.5 * (received[:, None] - np.arange(self.levels)[None, :, None]) ** 2 * precision[:, None]
        return fit + log_digit_prior(self.prior, fit, self.base, senders)

    def _parity_log_likelihoods(self, received: Array, precision: Array, senders: Array) -> Array:
        """[blocks, q, n - k]. Adding each sender's lowest point makes the sums count from zero."""
        lowest = senders.sum() * (self.q // 2)
        shift = jnp.where(senders[:, None], self._dither, 0).sum(0) + lowest
        log_prior = None
        if self.decoder == "direct":
            log_prior = log_of(jnp.asarray(lattice.sum_distributions(self.q, self.users))[senders.sum()])
        return lattice.residue_log_likelihoods(received + lowest, precision, self.q, shift, log_prior)


def _signs(ofdm_symbols: int, subcarriers: int) -> np.ndarray:
    """Signs common to all devices. The digits' mean would make a peak in each symbol."""
    words = shared_words("signs", ofdm_symbols * subcarriers)
    return 1 - 2 * (words & 1).astype(np.float32).reshape(ofdm_symbols, -1)
