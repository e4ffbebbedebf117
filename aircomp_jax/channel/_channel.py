"""The named channels, and the impairments that any of them can carry."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import check_options, option, pytree, static
from aircomp_jax.channel._filters import PRECURSOR, delay_taps, frequency_response
from aircomp_jax.channel._multipath import PROFILES, SCALED_PROFILES, delay_profile
from aircomp_jax.channel.noise import complex_normal, random_phasors
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.modem.ofdm import Ofdm

GRID_CHANNELS = ("random_phase", "rayleigh")
CHANNELS = ("aligned", *GRID_CHANNELS, *PROFILES)

Scalar = float | Float[Array, ""]

_OWN_DEFAULTS: dict[str, dict[str, float]] = {
    "aligned": {"phase_deg": 0.0},
    "testbed": {"cfo_hz": 2000.0, "delay_ns": 200.0, "power_spread_db": 1.0},
    **{name: {"delay_spread_ns": 100.0} for name in SCALED_PROFILES},
}
_DELAY_ROOM_STEP_NS = 200


@pytree
class Channel(HasDefaults):
    """A channel model, drawn anew and independently for each device and frame, with unit mean power.

    An impairment left at None is absent, except on `testbed`, which has its own.

    Attributes:
        name: one of `CHANNELS`.
        delay_room_ns: the longest timing error that the filters have room for. It follows `delay_ns`;
            set it yourself when `delay_ns` is traced, since the room then stays as it was.
    """

    name: str = static(default="testbed")
    phase_deg: Scalar | None = option(
        "On the aligned channel, device k is turned by k times this angle.", default=None, leaf=True
    )
    cfo_hz: Scalar | None = option(
        "Each device's carrier offset is uniform within ± this (testbed: 2000).",
        default=None,
        leaf=True,
        low=0,
    )
    delay_ns: Scalar | None = option(
        "Each device's timing error is uniform from 0 to this (testbed: 200).",
        default=None,
        leaf=True,
        low=0,
        high=100_000,
    )
    power_spread_db: Scalar | None = option(
        "Each device's received power is off by a uniform amount within ± this (testbed: 1).",
        default=None,
        leaf=True,
        low=0,
        high=100,
    )
    device_csi_error_db: Scalar | None = option(
        "Power of the error in what devices know of their channels, relative to the channel's mean power.",
        default=None,
        leaf=True,
        high=100,
    )
    backoff_db: Scalar | None = option(
        "Gives each device a Rapp amplifier that saturates this far above its mean power.",
        default=None,
        leaf=True,
        low=0,
        high=60,
    )
    rapp_smoothness: Scalar | None = option(
        "The exponent p of that amplifier (2 unless given).", default=None, leaf=True, low=0.5, high=20
    )
    delay_spread_ns: float | None = option(
        "RMS delay spread of the tdl channels (100 unless given).", default=None, low=0, high=10_000
    )
    delay_room_ns: int = static(default=0)

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        require_choice("channel", self.name, self.names())
        check_options(self)
        own = _OWN_DEFAULTS.get(self.name, {})
        for field, home in (("phase_deg", "the aligned channel"), ("delay_spread_ns", "the tdl channels")):
            if getattr(self, field) is not None and field not in own:
                raise UsageError(f"{field} applies only to {home}, not to {self.name}.")
        if self.backoff_db is not None:
            own = own | {"rapp_smoothness": 2.0}
        elif self.rapp_smoothness is not None:
            raise UsageError("rapp_smoothness needs backoff_db, which switches the amplifier on.")
        defaults.fill(**own)
        if isinstance(self.delay_ns, jax.core.Tracer):
            defaults.keep("delay_room_ns")
            if not self.delay_room_ns:
                raise UsageError("A traced delay_ns needs delay_room_ns, the largest value that it takes.")
        elif self.delay_ns is not None:
            steps = max(float(np.max(self.delay_ns)) / _DELAY_ROOM_STEP_NS, 1)
            room = _DELAY_ROOM_STEP_NS * 2 ** math.ceil(math.log2(steps))
            if room > self.delay_room_ns:
                defaults.put("delay_room_ns", room)

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """The names that this class can draw."""
        return CHANNELS

    @property
    def grid_only(self) -> bool:
        """Whether it changes with every symbol, so that it has no form on samples and cannot be estimated."""
        return self.name in GRID_CHANNELS

    @property
    def memoryless(self) -> bool:
        """Whether the blocks of a frame share nothing random."""
        impairments = (self.cfo_hz, self.delay_ns, self.power_spread_db, self.device_csi_error_db)
        return self.name in ("aligned", *GRID_CHANNELS) and all(value is None for value in impairments)

    def paths(
        self, key: PRNGKeyArray, users: int, ofdm: Ofdm
    ) -> tuple[Complex[Array, "users paths"], np.ndarray] | None:
        """Multipath: each path's gain and its delay in samples. None on a flat channel."""
        if self.name not in PROFILES:
            return None
        delays_ns, powers = delay_profile(self.name, self.delay_spread_ns or 0)
        delays = delays_ns * 1e-9 * ofdm.sample_rate_hz
        gains = complex_normal(key, (users, len(delays))) * np.sqrt(powers)[None]
        if self.name == "testbed":
            waves = np.exp(-2j * np.pi * np.outer(delays, ofdm.frequencies))
            power = jnp.mean(jnp.abs(jnp.matmul(gains, waves, precision="highest")) ** 2, 1, keepdims=True)
            gains = gains * jax.lax.rsqrt(power)
        return gains, delays

    def draw(self, key: PRNGKeyArray, users: int, ofdm: Ofdm, symbols: int) -> Realisation:
        """One frame's channels, for `symbols` data symbols on the subcarriers of `ofdm`."""
        fading_key, offset_key, error_key = jax.random.split(key, 3)
        shape = (users, symbols, len(ofdm.subcarriers))
        gains = self._gains(fading_key, shape)
        paths = self.paths(fading_key, users, ofdm)
        # Devices do not correct the turns of the aligned channel: they are what it is for.
        knowledge = gains if self.grid_only else jnp.ones((users, 1, shape[2]), gains.dtype)
        if paths is not None:
            knowledge = frequency_response(_filters(*paths, jnp.zeros(users), 0), ofdm.frequencies)[:, None]
        if self.device_csi_error_db is not None:
            knowledge += 10 ** (self.device_csi_error_db / 20) * complex_normal(error_key, knowledge.shape)

        timing, frequency, power = jax.random.uniform(offset_key, (3, users))
        taps = cfo = None
        if paths is not None or self.delay_ns is not None:
            samples_per_ns = 1e-9 * ofdm.sample_rate_hz
            late = timing * (0 if self.delay_ns is None else self.delay_ns * samples_per_ns)
            direct = (jnp.ones((users, 1), gains.dtype), np.zeros(1))
            path_gains, delays = paths or direct
            taps = _filters(path_gains, delays, late, self.delay_room_ns * samples_per_ns)
        if self.cfo_hz is not None:
            cfo = (2 * frequency - 1) * self.cfo_hz / ofdm.sample_rate_hz
        if self.power_spread_db is not None:
            gains = gains * 10 ** ((2 * power[:, None, None] - 1) * self.power_spread_db / 20)
        return Realisation(gains, taps, cfo, knowledge)

    def _gains(self, key: PRNGKeyArray, shape: tuple[int, int, int]) -> Array:
        if self.name == "random_phase":
            return random_phasors(key, shape)
        if self.name == "rayleigh":
            return complex_normal(key, shape)
        step = 0.0 if self.phase_deg is None else jnp.deg2rad(self.phase_deg)
        return jnp.exp(1j * step * jnp.arange(shape[0]))[:, None, None]


def _filters(
    gains: Complex[Array, "users paths"], delays: np.ndarray, late: Float[Array, " users"], room: float
) -> Complex[Array, "users taps"]:
    """Paths as filter taps, each device `late` by at most `room` samples."""
    length = 2 * PRECURSOR + math.ceil(delays.max() + room) + 1
    return (gains[..., None] * delay_taps(delays[None] + late[:, None], length)).sum(1)
