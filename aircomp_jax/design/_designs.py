"""What `aircomp design` can tune: for each, its parameters, its loss, and the hand designs to beat."""

import abc
import dataclasses
import warnings
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax.design.descent import Tuned, tune
from aircomp_jax.design.losses import aggregate_error, equivocation, soft_peak_db, sum_log_loss
from aircomp_jax.link._link import Link

Options = dict[str, Any]
"""Settings of a scheme, by name."""

_TUNING_ITERATIONS = 12
_NO_LOSS = 1e-6
_WATERFALL_EFFICIENCY = 0.8
"""The share of the Gaussian channel's capacity at which joint decoding of the LDPC codes sets in."""


@dataclasses.dataclass(frozen=True)
class Design(abc.ABC):
    """Some options of `link`'s scheme, as functions of free parameters.

    Attributes:
        schemes: the names of those that it can tune.
        tuned: the names of the options.
        usual: link settings for those that the user leaves out.
        descent: `tune`'s steps, batch_size and learning_rate.
        measure: the column of a sweep that it aims at.
        loss_name: what `loss` gives, for a plot.
        judged_db: where it is judged, relative to the SNR at which it is tuned.
    """

    name: ClassVar[str]
    schemes: ClassVar[tuple[str, ...]]
    tuned: ClassVar[tuple[str, ...]]
    usual: ClassVar[Options]
    descent: ClassVar[Options]
    loss_name: ClassVar[str]
    measure: ClassVar[str] = "error_rate"
    judged_db: ClassVar[tuple[float, ...]]

    link: Link

    @abc.abstractmethod
    def start(self, seed: int) -> Float[np.ndarray, "..."]:
        """The first parameters."""

    @abc.abstractmethod
    def options(self, parameters: Float[Array, "..."]) -> Options:
        """What the parameters stand for."""

    @abc.abstractmethod
    def loss(self, parameters: Float[Array, "..."], key: PRNGKeyArray) -> Float[Array, ""]:
        """Of one realisation."""

    @abc.abstractmethod
    def by_hand(self) -> dict[str, Options]:
        """What one would choose without gradients, by name."""

    @abc.abstractmethod
    def usual_total_snr_db(self) -> float:
        """Where to tune, unless the user says."""

    def run(self, seed: int, **descent: Any) -> Tuned:
        """Tunes. `descent` replaces any of `tune`'s settings."""
        warm_key, key = jax.random.split(jax.random.key(seed))
        result = tune(self.loss, self._warmed(self.start(seed), warm_key), key, **self.descent | descent)
        if np.median(result.losses) < _NO_LOSS:
            warnings.warn(
                "Hardly any block failed, so there was little to learn; lower snr_db.", stacklevel=2
            )
        return result

    def _warmed(self, parameters: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return parameters

    def applied(self, options: Options) -> Link:
        """The link with these options."""
        return dataclasses.replace(self.link, scheme=dataclasses.replace(self.link.scheme, **options))

    def _smooth(self, parameters: Array) -> Link:
        """The link of `parameters` with a decoder that has a gradient, and by default one block a frame."""
        options, scheme = self.options(parameters), self.link.scheme
        if hasattr(scheme, "stop_early"):
            options |= {"stop_early": False, "iterations": scheme.iterations or _TUNING_ITERATIONS}  # type: ignore[attr-defined]
        return dataclasses.replace(self.applied(options), frame_blocks=self.link.frame_blocks or 1)

    def _waterfall_db(self) -> float:
        scheme: Any = self.link.scheme
        bits_a_use = scheme.users * scheme.block_size / scheme.block_uses
        return float(10 * np.log10(2 ** (bits_a_use / _WATERFALL_EFFICIENCY) - 1))


@dataclasses.dataclass(frozen=True)
class Precoder(Design):
    """Each device's phase and power. Parameters: angles in radians, and logarithms of the powers."""

    name = "precoder"
    schemes = ("ldpc", "conv")
    tuned = ("device_phase_deg", "device_power")
    usual: ClassVar[Options] = {"channel": "aligned", "csi": "perfect"}
    descent: ClassVar[Options] = {"steps": 60, "batch_size": 4, "learning_rate": 0.04}
    loss_name = "Log loss of a sum (nats)"
    judged_db = (-0.25, 0.0, 0.25, 0.75, 1.5)

    def __post_init__(self) -> None:
        if self.link.scheme.users < 2:
            raise UsageError(
                "A precoder helps the receiver to tell devices apart, so it needs several; give --users=2 or "
                "more."
            )
        scheme: Any = self.link.scheme
        if not scheme.gives_posterior:
            raise UsageError(f"--decoder={scheme.decoder} has no gradient; give --decoder=bcjr.")

    def start(self, seed: int) -> Float[np.ndarray, "2 users"]:
        """Nearly aligned, so that the decoder can hardly tell the devices apart."""
        return np.random.default_rng(seed).uniform(-0.3, 0.3, (2, self.link.scheme.users))

    def options(self, parameters: Float[Array, "2 users"]) -> Options:
        angles, log_powers = parameters
        powers = len(log_powers) * jax.nn.softmax(log_powers)
        return {"device_phase_deg": jnp.rad2deg(angles - angles[0]), "device_power": powers}

    def loss(self, parameters: Float[Array, "2 users"], key: PRNGKeyArray) -> Float[Array, ""]:
        return sum_log_loss(self._smooth(parameters), key)

    def _warmed(self, parameters: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Spreads the devices first. While the decoder fails, its loss would only align them further."""

        def unknown(parameters: Array, key: PRNGKeyArray) -> Array:
            return equivocation(self.applied(self.options(parameters)), key)

        return tune(unknown, parameters, key, steps=200, batch_size=2, learning_rate=0.1).parameters

    def by_hand(self) -> dict[str, Options]:
        users = self.link.scheme.users
        angles = np.arange(users) * (180 / users - (self.link.channel.phase_deg or 0))
        return {f"steps of {180 / users:g}°": {"device_phase_deg": angles, "device_power": np.ones(users)}}

    def usual_total_snr_db(self) -> float:
        return self._waterfall_db() - 0.5


@dataclasses.dataclass(frozen=True)
class BitPower(Design):
    """Unequal protection of a value's bits. Parameters: the logarithms of the powers."""

    name = "bit_power"
    schemes = ("ldpc",)
    tuned = ("bit_power",)
    usual: ClassVar[Options] = {"channel": "random_phase", "csi": "perfect"}
    descent: ClassVar[Options] = {"steps": 80, "batch_size": 4, "learning_rate": 0.3}
    loss_name = "NMSE"
    measure = "nmse"
    judged_db = (-2.0, 0.0, 2.0)

    def start(self, seed: int) -> Float[np.ndarray, " parts"]:
        return np.zeros(self.link.scheme.source.symbols_per_value + 1)

    def options(self, parameters: Float[Array, " parts"]) -> Options:
        return {"bit_power": jnp.exp(parameters - jnp.max(parameters))}

    def loss(self, parameters: Float[Array, " parts"], key: PRNGKeyArray) -> Float[Array, ""]:
        return aggregate_error(self._smooth(parameters), key)

    def by_hand(self) -> dict[str, Options]:
        """Powers in a geometric series, with silent parity. The start, equal powers, is the paper's."""
        places = np.arange(self.link.scheme.source.symbols_per_value)
        return {
            f"{ratio:g} times a bit": {"bit_power": np.append(ratio ** (places - places[-1]), 0)}
            for ratio in (1.5, 2.0, 3.0)
        }

    def usual_total_snr_db(self) -> float:
        return self._waterfall_db() - 1.5


@dataclasses.dataclass(frozen=True)
class Pulse(Design):
    """The weights of a PPM pulse's bins, which are the parameters too."""

    name = "pulse"
    schemes = ("ppm_vote",)
    tuned = ("pulse",)
    usual: ClassVar[Options] = {"pulse_size": 13, "users": 5, "csi": "perfect"}
    descent: ClassVar[Options] = {"steps": 200, "batch_size": 8, "learning_rate": 0.03}
    loss_name = "Smoothed PMEPR (dB)"
    judged_db = (-10.0, 0.0, 10.0)

    def __post_init__(self) -> None:
        if len(self.start(0)) < 2:
            raise UsageError("A pulse of one bin has no shape; give --pulse_size=2 or more.")

    def start(self, seed: int) -> Float[np.ndarray, " bins"]:
        """The paper's pulse."""
        scheme: Any = self.link.scheme
        return (-1.0) ** np.arange(scheme.pulse_size)

    def options(self, parameters: Float[Array, " bins"]) -> Options:
        return {"pulse": parameters / jnp.max(jnp.abs(parameters))}

    def loss(self, parameters: Float[Array, " bins"], key: PRNGKeyArray) -> Float[Array, ""]:
        return soft_peak_db(self._smooth(parameters), key)

    def by_hand(self) -> dict[str, Options]:
        """The paper's pulse with its two end bins lowered, which calms the overshoot at its edges."""
        paper = self.start(0)
        return {
            f"ends at {end:g}": {"pulse": paper * np.pad(np.ones(len(paper) - 2), 1, constant_values=end)}
            for end in (0.7, 0.8, 0.9)
        }

    def usual_total_snr_db(self) -> float:
        return 0.0


DESIGNS: dict[str, type[Design]] = {kind.name: kind for kind in (Precoder, BitPower, Pulse)}
