"""A fading model, with the antennas and the impairments that any of them can have."""

import copy
import dataclasses
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.extensible import check_shape, overrides
from aircomp_jax._core.pytree import Scalar, check_options, marked, option, pytree, static
from aircomp_jax.channel._fading import Fading, PathGains, Paths, draw_paths
from aircomp_jax.channel._filters import PRECURSOR, delay_taps, frequency_response
from aircomp_jax.channel._flat import Unfaded
from aircomp_jax.channel._names import ALIASES, CHANNELS, FADINGS, recorded_fading
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.modem.ofdm import Ofdm

MAX_ANTENNAS = 256
FADING_PARAMETERS = {
    "phase_deg": "the aligned channel",
    "delay_spread_ns": "the tdl channels",
    "rician_k_db": "the flat channel",
}
"""Fields that a `Channel` hands on to a fading that has them."""
_DELAY_ROOM_STEP_NS = 200


@pytree
class Channel(HasDefaults):
    """Fading that is drawn anew and independently for each device and frame, and what else the air does.

    An impairment left at None is absent, except on `testbed`, which has its own. A device's delay, carrier
    offset and power error are common to all antennas.

    Attributes:
        name: one of `names()`, the path of a `channels.npz`, or a `Fading`. It reads back as text.
        phase_deg, delay_spread_ns, rician_k_db: parameters of the `aligned`, `tdl` and `flat` models.
        cfo_hz, delay_ns, power_spread_db: bounds on each device's errors in carrier, timing and power.
        device_csi_error_db: the power of the error in what devices know of their channels (CSIT).
        backoff_db, rapp_smoothness: each device's power amplifier.
        delay_room_ns: the longest timing error that the filters have room for. It follows `delay_ns`;
            set it yourself when `delay_ns` is traced, since the room then stays as it was.
        antennas: at the server. Each has its own fading and noise, and the SNR is that of one.
        correlation: of a device's fading from one round to the next. With it, fading lasts for a whole
            round and lives in the link's state.

    >>> import aircomp_jax as air
    >>> channel = air.Channel("flat", rician_k_db=6, cfo_hz=500, antennas=4)
    >>> channel.fading
    BlockFading(rician_k_db=6)
    """

    name: Any = static(default="testbed")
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
    rician_k_db: Scalar | None = marked(
        option(
            "On the flat channel, the power of the line of sight over the rest. By default it has none.",
            default=None,
            leaf=True,
            low=-100,
            high=100,
        ),
        added=True,
    )
    antennas: int = marked(
        option("Antennas at the server. The SNR is that of one.", default=1, low=1, high=MAX_ANTENNAS),
        added=True,
    )
    correlation: Scalar | None = marked(
        option(
            "Of a device's fading from round to round. By default every frame has fading of its own.",
            default=None,
            leaf=True,
            low=0,
            high=1,
        ),
        added=True,
        only="train",
    )
    _own: Fading | None = dataclasses.field(default=None, kw_only=True, repr=False)
    """A fading that is not in the table of names."""

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        self._settle_name(defaults)
        check_options(self)
        fading = self._model
        for name, home in FADING_PARAMETERS.items():
            if getattr(self, name) is not None and not hasattr(fading, name):
                raise UsageError(f"{name} applies only to {home}, not to {self.name}.")
            if self._own is None and getattr(fading, name, None) is not None:
                defaults.fill(**{name: getattr(fading, name)})
        if self.correlation is not None and (fading.grid_only or not overrides(fading, Fading, "evolve")):
            raise UsageError(f"The {self.name} channel does not say how it evolves; leave correlation out.")
        if self.backoff_db is not None:
            defaults.fill(rapp_smoothness=2.0)
        elif self.rapp_smoothness is not None:
            raise UsageError("rapp_smoothness needs backoff_db, which switches the amplifier on.")
        defaults.fill(**fading._impairments)
        self._settle_delay_room(defaults)

    def _settle_name(self, defaults: Defaults) -> None:
        name: Any = os.fspath(self.name) if isinstance(self.name, os.PathLike) else self.name
        own: Any = self._own
        if isinstance(name, type):
            raise UsageError(f"A channel needs an instance, such as {name.__name__}(), and not its class.")
        if isinstance(name, Fading):
            name._pin_delays()
            name, own = name.name, name
        elif own is None or own.name != name:  # Otherwise `replace` has copied both.
            own = recorded_fading(name) if isinstance(name, str) and name not in self.names() else None
        vars(self).update(name=name, _own=own)
        if own is None:
            require_choice("channel", name, self.names())
        if own is None and name in ALIASES:
            if self.phase_deg is not None and (isinstance(self.phase_deg, jax.core.Tracer) or self.phase_deg):
                raise UsageError(f"{name} is {ALIASES[name]} at 0°; choose {ALIASES[name]} for a phase_deg.")
            defaults.put("name", ALIASES[name])

    def _settle_delay_room(self, defaults: Defaults) -> None:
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
        """The names of the built-in models."""
        return CHANNELS

    @property
    def fading(self) -> Fading:
        """The model, with this channel's parameters."""
        fading = copy.copy(self._model)
        given = {name: getattr(self, name) for name in FADING_PARAMETERS}
        vars(fading).update({name: value for name, value in given.items() if value is not None})
        return fading

    @property
    def _model(self) -> Fading:
        # A subclass with `names` and `paths` of its own has no model.
        return FADINGS.get(self.name, Unfaded)() if self._own is None else self._own

    @property
    def grid_only(self) -> bool:
        """Whether it changes with every symbol, so that it has no form on samples and cannot be estimated."""
        return self._model.grid_only

    @property
    def memoryless(self) -> bool:
        """Whether the blocks of a frame share nothing random."""
        impairments = (self.cfo_hz, self.delay_ns, self.power_spread_db, self.device_csi_error_db)
        return self._model.memoryless and all(value is None for value in impairments)

    def paths(
        self, key: PRNGKeyArray, users: int, ofdm: Ofdm
    ) -> tuple[Complex[Array, "users paths"], np.ndarray] | None:
        """The multipath that `key` draws from `users` devices to the first antenna, on the band of `ofdm`.

        Returns:
            Each path's gain, and its delay in samples; or None on a channel without delay spread.
        """
        paths = self._fade(key, users, ofdm, 1, None)[1]
        return paths and (paths[0][:, 0], paths[1])

    def draw(self, key: PRNGKeyArray, users: int, ofdm: Ofdm, symbols: int) -> Realisation:
        """The channels that `key` draws for `users` devices, on `symbols` data symbols of `ofdm`."""
        return self._draw(key, users, ofdm, symbols, None)

    def _draw(
        self, key: PRNGKeyArray, users: int, ofdm: Ofdm, symbols: int, held: Array | None
    ) -> Realisation:
        """`held` are path gains from the link's state, which stand in for new ones."""
        fading_key, offset_key, error_key = jax.random.split(key, 3)
        gains, paths = self._fade(fading_key, users, ofdm, symbols, held)
        if overrides(self, Channel, "paths"):
            if self.antennas > 1 or held is not None:
                raise UsageError("antennas and correlation need a subclass of Fading, not one of Channel.")
            paths = (own := self.paths(fading_key, users, ofdm)) and (own[0][:, None], own[1])

        knowledge = jnp.ones_like(gains) if self._model._aligned else gains
        if paths is not None:
            knowledge = frequency_response(_filters(*paths, jnp.zeros(users), 0), ofdm.frequencies)[
                :, :, None
            ]
        knowledge = jnp.broadcast_to(knowledge, (*knowledge.shape[:3], len(ofdm.subcarriers)))
        if self.device_csi_error_db is not None:
            knowledge += 10 ** (self.device_csi_error_db / 20) * complex_normal(error_key, knowledge.shape)

        timing, frequency, power = jax.random.uniform(offset_key, (3, users))
        taps = cfo = None
        if paths is not None or self.delay_ns is not None:
            samples_per_ns = 1e-9 * ofdm.sample_rate_hz
            late = timing * (0 if self.delay_ns is None else self.delay_ns * samples_per_ns)
            path_gains, delays = paths or Unfaded().paths(key, users, self.antennas)
            taps = _filters(path_gains, delays, late, self.delay_room_ns * samples_per_ns)
        if self.cfo_hz is not None:
            cfo = (2 * frequency - 1) * self.cfo_hz / ofdm.sample_rate_hz
        if self.power_spread_db is not None:
            gains = gains * 10 ** ((2 * power[:, None, None, None] - 1) * self.power_spread_db / 20)
        if self.antennas == 1:
            gains, taps, knowledge = jax.tree.map(lambda part: part[:, 0], (gains, taps, knowledge))
        return Realisation(gains, taps, cfo, knowledge)

    def _fade(
        self, key: PRNGKeyArray, users: int, ofdm: Ofdm, symbols: int, held: Array | None
    ) -> tuple[Complex[Array, "users antennas #symbols #subcarriers"], Paths | None]:
        """Gains on the grid, and the multipath that they multiply, with its delays in samples."""
        fading, subcarriers = self.fading, len(ofdm.subcarriers)
        if fading.grid_only:
            gains = fading.grid_gains(key, users, self.antennas, symbols, subcarriers)
            grid = {"symbols": {1, symbols}, "subcarriers": {1, subcarriers}}
            check_shape(fading, "grid_gains' result", gains, devices=users, antennas=self.antennas, **grid)
            return jnp.asarray(gains, complex), None
        gains, delays_s = draw_paths(fading, key, users, self.antennas)
        delays = delays_s * ofdm.sample_rate_hz
        gains = fading._on_band(gains if held is None else held, delays, ofdm)
        if not delays.any():
            return gains.sum(2)[..., None, None], None
        return jnp.ones((users, self.antennas, 1, 1), complex), (gains, delays)


def _filters(
    gains: PathGains, delays: np.ndarray, late: Float[Array, " devices"], room: float
) -> Complex[Array, "devices antennas taps"]:
    """Paths as filter taps, each device `late` by at most `room` samples."""
    length = 2 * PRECURSOR + math.ceil(delays.max() + room) + 1
    return (gains[..., None] * delay_taps(delays[None] + late[:, None], length)[:, None]).sum(2)
