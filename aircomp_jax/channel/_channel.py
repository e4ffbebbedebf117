"""A fading model, with the antennas and the impairments that any of them can have."""

import copy
import dataclasses
import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from aircomp_jax._compat import with_subclass_paths
from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.extensible import check_shape, is_traced, overrides
from aircomp_jax._core.pytree import Scalar, check_options, marked, option, options_of, pytree, static
from aircomp_jax._released_members import KeepsUsersMembers
from aircomp_jax.channel._doppler import rays_of
from aircomp_jax.channel._fading import (
    Devices,
    Fading,
    HeldFading,
    PathGains,
    Paths,
    draw_paths,
    with_devices,
)
from aircomp_jax.channel._filters import PRECURSOR, delay_taps, frequency_response
from aircomp_jax.channel._flat import Unfaded
from aircomp_jax.channel._imported import settle_antennas
from aircomp_jax.channel._interference import (
    Interference,
    interference_of,
    interference_option,
    settle_interference,
)
from aircomp_jax.channel._names import ALIASES, CHANNELS, FADINGS, is_file, is_named, named_fading
from aircomp_jax.channel._oscillators import PhaseNoise
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.modem.ofdm import Ofdm

MAX_ANTENNAS = 256
FADING_PARAMETERS = {
    "phase_deg": "the aligned channel",
    "delay_spread_ns": "the tdl and cdl channels",
    "rician_k_db": "the flat channel",
    "keep_levels": "a pool of measured channels",
}
"""Fields that a `Channel` hands on to a fading that has them."""
_DELAY_ROOM_STEP_NS = 200
_RAY_STREAM = 2**31

_Faded = tuple[Complex[Array, "users antennas #symbols #subcarriers"], Paths | None]
"""Gains on the grid, and the multipath that they multiply, with its delays in samples."""


@pytree
class Channel(HasDefaults, KeepsUsersMembers):
    """The wireless channel between the devices and the server: a fading model, and hardware impairments.

    By default the fading is independent for each device and each frame. An impairment that is left at None is
    absent, except on `testbed`, which has its own defaults. A device's delay, carrier frequency offset and
    power error are the same at all antennas.

    Attributes:
        name: the fading model. It is one of `names()`, the path of a channel file, or a `Fading`. Reading the
            attribute always returns text.
        phase_deg: on `aligned`, the signal of device k is rotated by k times this angle.
        delay_spread_ns: the RMS delay spread of the `tdl` and `cdl` channels.
        rician_k_db: the Rician K-factor of `flat`.
        cfo_hz, delay_ns, power_spread_db: the largest carrier frequency offset, timing error and error in
            received power. Each device draws its own errors uniformly within these bounds.
        device_csi_error_db: the power of the error in the devices' channel knowledge (CSIT), relative to the
            channel's mean power.
        backoff_db, rapp_smoothness: the back-off and the smoothness of each device's power amplifier (Rapp
            model).
        delay_room_ns: the longest timing error that the delay filters can represent. It normally follows
            `delay_ns`. Set it yourself when JAX traces `delay_ns`, because it cannot follow a traced value.
        antennas: the number of antennas at the server. Each has its own fading and noise. The SNR is measured
            at one antenna.
        correlation: the correlation coefficient of a device's fading from one round to the next. If it is
            given, the fading is constant during a round, and is stored in the link's state.
        csi_age: with `correlation`, the number of rounds since the devices measured their channels.
        doppler_hz: the maximum Doppler shift f_D. Within a frame each path then has the autocorrelation J₀(2π
            f_D t), unless the model has its own Doppler shifts. The devices know only the channel at the
            start of the frame.
        keep_levels: whether measured channels keep their relative powers.
        linewidth_hz: the linewidth of every oscillator, including the server's. In one second, the variance
            of an oscillator's phase grows by 2π times this value. On a link with a handshake the default is
            0.2.
        interference: other transmitters in the same band; see `Interference`.
        sir_db, interferers, interferer_channel, whiten: shortcuts that set `interference`. Reading these
            attributes returns None.

    >>> import aircomp_jax as air
    >>> channel = air.Channel("flat", rician_k_db=6, cfo_hz=500, antennas=4)
    >>> channel.fading
    BlockFading(rician_k_db=6)
    """

    name: Any = static(default="testbed")
    phase_deg: Scalar | None = option(
        "On the aligned channel, the signal of device k is rotated by k times this angle, in degrees.",
        default=None,
        leaf=True,
    )
    cfo_hz: Scalar | None = option(
        "The largest carrier frequency offset, in Hz. Each device's offset is uniform within ± this value. "
        "The testbed channel has 2000 by default.",
        default=None,
        leaf=True,
        low=0,
    )
    delay_ns: Scalar | None = option(
        "The largest timing error, in ns. Each device's error is uniform between 0 and this value. The "
        "testbed channel has 200 by default.",
        default=None,
        leaf=True,
        low=0,
        high=100_000,
    )
    power_spread_db: Scalar | None = option(
        "The largest error in received power, in dB. Each device's error is uniform within ± this value. The "
        "testbed channel has 1 by default.",
        default=None,
        leaf=True,
        low=0,
        high=100,
    )
    device_csi_error_db: Scalar | None = option(
        "The power of the error in the devices' channel knowledge (CSIT), in dB relative to the channel's "
        "mean power.",
        default=None,
        leaf=True,
        high=100,
    )
    backoff_db: Scalar | None = option(
        "Give each device a nonlinear power amplifier (Rapp model). It saturates this many dB above the "
        "device's mean power.",
        default=None,
        leaf=True,
        low=0,
        high=60,
    )
    rapp_smoothness: Scalar | None = option(
        "The smoothness exponent p of the Rapp amplifier that --backoff_db switches on. Default: 2.",
        default=None,
        leaf=True,
        low=0.5,
        high=20,
    )
    delay_spread_ns: float | None = option(
        "The RMS delay spread of the tdl and cdl channels, in ns. Default: 100.",
        default=None,
        low=0,
        high=10_000,
    )
    delay_room_ns: int = static(default=0)
    rician_k_db: Scalar | None = marked(
        option(
            "The Rician K-factor of the flat channel, in dB: the power of the line of sight over that of the "
            "scattered paths. By default there is no line of sight.",
            default=None,
            leaf=True,
            low=-100,
            high=100,
        ),
        added=True,
    )
    antennas: int = marked(
        option(
            "The number of antennas at the server. The SNR is measured at one antenna.",
            default=1,
            low=1,
            high=MAX_ANTENNAS,
        ),
        added=True,
    )
    correlation: Scalar | None = marked(
        option(
            "The correlation coefficient of a device's fading from one round to the next (Gauss-Markov "
            "model). By default the fading of every frame is independent.",
            default=None,
            leaf=True,
            low=0,
            high=1,
        ),
        added=True,
        only="train",
    )
    csi_age: int = marked(
        option(
            "The age of the devices' channel knowledge (CSIT), in rounds. It needs --correlation.",
            default=0,
            low=0,
            high=64,
        ),
        added=True,
        only="train",
    )
    doppler_hz: Scalar | None = marked(
        option(
            "The maximum Doppler shift, in Hz. The channel then changes within a frame, and the devices know "
            "only the channel at the start of the frame.",
            default=None,
            leaf=True,
            low=0,
            high=1_000_000,
        ),
        added=True,
    )
    keep_levels: bool | None = marked(
        option(
            "Keep the relative powers of measured channels. By default each measured channel is scaled to "
            "unit power.",
            default=None,
        ),
        added=True,
    )
    linewidth_hz: Scalar | None = marked(
        option(
            "The linewidth of every oscillator, in Hz, which sets its phase noise. The default is 0.2 with a "
            "handshake (see --csit). Otherwise there is no phase noise by default.",
            default=None,
            leaf=True,
            low=0,
            high=1_000_000,
        ),
        added=True,
    )
    interference: Interference | None = dataclasses.field(default=None, kw_only=True)
    sir_db: Scalar | None = interference_option("sir_db")
    interferers: int | None = interference_option("interferers")
    interferer_channel: str | None = interference_option("interferer_channel")
    whiten: bool | None = interference_option("whiten")
    _own: Fading | None = dataclasses.field(default=None, kw_only=True, repr=False)
    """A fading that was given as an object, or read from a file."""
    _newer_fields = ("linewidth_hz",)

    def __post_init__(self) -> None:
        defaults = Defaults(self)
        self._settle_name(defaults)
        check_options(self)
        settle_antennas(self, defaults, MAX_ANTENNAS)
        settle_interference(self)
        fading = self._model
        for name, home in FADING_PARAMETERS.items():
            if getattr(self, name) is not None and not hasattr(fading, name):
                raise UsageError(f"{name} applies only to {home}, not to {self.name}.")
            if self._own is None and getattr(fading, name, None) is not None:
                defaults.fill(**{name: getattr(fading, name)})
        # A user's model may hold it as a leaf, and then shows the tracer.
        if is_traced(self.delay_spread_ns) and not is_traced(self.fading):
            raise UsageError("delay_spread_ns sets the lengths of filters, so it cannot be traced.")
        self.fading.check_channel(self)
        if self.correlation is not None and (fading.grid_only or not overrides(fading, Fading, "evolve")):
            raise UsageError(
                f"The {self.name} channel has no model of how it evolves from round to round; leave "
                "correlation out."
            )
        if self.csi_age and self.correlation is None:
            raise UsageError(
                "csi_age needs correlation, which sets how fast the channel changes from round to round."
            )
        if self.doppler_hz is not None and fading.grid_only:
            raise UsageError(
                f"The {self.name} channel has no paths to which a Doppler shift could apply. To use "
                "doppler_hz, choose flat."
            )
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
            own = named_fading(name) if is_file(name) and name not in self.names() else None
        vars(self).update(name=name, _own=own)
        if own is None:
            require_choice("channel", name, self.names())
        if own is None and name in ALIASES:
            if self.phase_deg is not None and (isinstance(self.phase_deg, jax.core.Tracer) or self.phase_deg):
                raise UsageError(
                    f"{name} is the {ALIASES[name]} channel at 0°. To set phase_deg, choose {ALIASES[name]}."
                )
            defaults.put("name", ALIASES[name])

    def _settle_delay_room(self, defaults: Defaults) -> None:
        if isinstance(self.delay_ns, jax.core.Tracer):
            defaults.keep("delay_room_ns")
            if not self.delay_room_ns:
                raise UsageError(
                    "When JAX traces delay_ns (under jit, vmap or grad), the channel needs delay_room_ns. "
                    "Set it to the largest value of delay_ns."
                )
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
    def custom_fading(self) -> Fading | None:
        """The `Fading` as it was given or read from a file; None for one of `names()`."""
        return self._own

    @property
    def _unnamed(self) -> Fading | None:
        """The fading, if it may hold more than its name and its options say."""
        return None if is_named(self._own) and options_of(self._own) else self._own

    @property
    def profile_delay_spread_s(self) -> float:
        """The RMS delay spread of a model that states one, as the built-in delay profiles do; or 0."""
        return self.fading.rms_delay_s

    @property
    def _model(self) -> Fading:
        # A subclass with `names` and `paths` of its own has no model.
        return FADINGS.get(self.name, Unfaded)() if self._own is None else self._own

    @property
    def grid_only(self) -> bool:
        """Whether it changes with every symbol, so that it has no form on samples and cannot be estimated."""
        return self._model.grid_only

    def changes_every_symbol(self, users: int, ofdm: Ofdm) -> bool:
        """Whether the gains of `users` devices change with every symbol of `ofdm`, Doppler aside."""
        if not self.grid_only:
            return False
        gains = jax.eval_shape(lambda: self._fade(jax.random.key(0), users, ofdm, 2, None)[0])
        return gains.shape[2] > 1

    @property
    def memoryless(self) -> bool:
        """Whether the blocks of a frame share nothing random."""
        if (interference := interference_of(self)) and not interference._memoryless:
            return False
        impairments = (self.cfo_hz, self.delay_ns, self.power_spread_db, self.device_csi_error_db)
        in_time = self.doppler_hz, self.linewidth_hz
        return self._model.memoryless and all(value is None for value in (*impairments, *in_time))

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
        self,
        key: PRNGKeyArray,
        users: int,
        ofdm: Ofdm,
        symbols: int,
        held: HeldFading | None,
        devices: Devices | None = None,
    ) -> Realisation:
        """`held` is the round's fading, which replaces the frame's own. None means the first `devices`."""
        fading_key, offset_key, error_key = jax.random.split(key, 3)
        faded = self._fade(fading_key, users, ofdm, symbols, held and held.gains, devices)
        faded = with_subclass_paths(self, faded, fading_key, users, ofdm, held is not None)
        measured = faded
        if held is not None and held.measured is not None:
            measured = self._fade(fading_key, users, ofdm, symbols, held.measured, devices)
        knowledge = self._knowledge(error_key, measured, ofdm, held)

        timing, frequency, power = jax.random.uniform(offset_key, (3, users))
        cfo = None if self.cfo_hz is None else (2 * frequency - 1) * self.cfo_hz / ofdm.sample_rate_hz
        impaired, rays = functools.partial(self._impaired, ofdm=ofdm, timing=timing, power=power), None
        if self.doppler_hz is not None:
            gains, delays, shifts = self._rays(fading_key, users, ofdm, held and held.gains, devices)
            shifts = shifts if cfo is None else shifts + cfo[None]
            rays = *jax.vmap(lambda ray: impaired(_flattened(ray, delays)))(gains), shifts
        flat = faded[0].shape[3] == 1 and faded[1] is None and self.device_csi_error_db is None
        clocks = {"_timing": timing, "_phase_noise": PhaseNoise.of(self.linewidth_hz, key, users, ofdm)}
        return Realisation(*impaired(faded), cfo, self._squeezed(knowledge), _rays=rays, _flat=flat, **clocks)

    def _knowledge(
        self, key: PRNGKeyArray, measured: _Faded, ofdm: Ofdm, held: HeldFading | None
    ) -> Complex[Array, "users antennas #symbols subcarriers"]:
        gains, paths = measured
        knowledge = jnp.ones_like(gains) if self._model.arrives_aligned else gains
        if paths is not None:
            taps = _filters(*paths, jnp.zeros(len(gains)), 0)
            knowledge = frequency_response(taps, ofdm.frequencies)[:, :, None]
        shape = (*knowledge.shape[:3], len(ofdm.subcarriers))
        if self.device_csi_error_db is None:
            return jnp.broadcast_to(knowledge, shape)
        if held is None:
            errors = complex_normal(key, shape)
        else:
            keys = jax.random.wrap_key_data(held.error_seeds, impl="threefry2x32")
            errors = jax.vmap(lambda own: complex_normal(own, shape[1:]))(keys)
        return knowledge + 10 ** (self.device_csi_error_db / 20) * errors

    def _impaired(
        self, faded: _Faded, ofdm: Ofdm, timing: Float[Array, " users"], power: Float[Array, " users"]
    ) -> tuple[Array, Array | None]:
        """A realisation's gains and taps. `timing` and `power` are uniform from 0 to 1."""
        (gains, paths), taps = faded, None
        if paths is not None or self.delay_ns is not None:
            samples_per_ns = 1e-9 * ofdm.sample_rate_hz
            late = timing * (0 if self.delay_ns is None else self.delay_ns * samples_per_ns)
            path_gains, delays = paths or (jnp.ones((len(gains), self.antennas, 1), complex), np.zeros(1))
            taps = _filters(path_gains, delays, late, self.delay_room_ns * samples_per_ns)
        if self.power_spread_db is not None:
            gains = gains * 10 ** ((2 * power[:, None, None, None] - 1) * self.power_spread_db / 20)
        return self._squeezed((gains, taps))

    def _squeezed(self, parts: Any) -> Any:
        """Without the axis of antennas, if there is one antenna."""
        return jax.tree.map(lambda part: part[:, 0], parts) if self.antennas == 1 else parts

    def _rays(
        self, key: PRNGKeyArray, users: int, ofdm: Ofdm, held: Array | None, devices: Devices | None
    ) -> tuple[Complex[Array, "rays users antennas paths"], np.ndarray, Float[Array, "rays users"]]:
        """The paths as rays, their delays in samples, and their Doppler shifts in cycles a sample."""
        fading = self._fading_for(users, ofdm, devices)
        rays, delays, shifts = rays_of(
            fading,
            jax.random.fold_in(key, _RAY_STREAM),
            self._on_band(fading, key, users, ofdm, held),
            lambda key: self._on_band(fading, key, users, ofdm, None)[0],
        )
        return rays, delays, shifts * jnp.asarray(self.doppler_hz) / ofdm.sample_rate_hz

    def _fade(
        self,
        key: PRNGKeyArray,
        users: int,
        ofdm: Ofdm,
        symbols: int,
        held: Array | None,
        devices: Devices | None = None,
    ) -> _Faded:
        fading, subcarriers = self._fading_for(users, ofdm, devices), len(ofdm.subcarriers)
        if not self.grid_only:
            return _flattened(*self._on_band(fading, key, users, ofdm, held))
        gains = fading.grid_gains(key, users, self.antennas, symbols, subcarriers)
        grid = {"symbols": {1, symbols}, "subcarriers": {1, subcarriers}}
        check_shape(fading, "grid_gains' result", gains, devices=users, antennas=self.antennas, **grid)
        return jnp.asarray(gains, complex), None

    def _fading_for(self, users: int, ofdm: Ofdm, devices: Devices | None) -> Fading:
        fading = self.fading if self.grid_only else self.fading.for_numerology(ofdm)
        return with_devices(fading, devices or Devices.first(users, ofdm))

    def _on_band(
        self, fading: Fading, key: PRNGKeyArray, users: int, ofdm: Ofdm, held: Array | None
    ) -> Paths:
        """With delays in samples."""
        gains, delays_s = draw_paths(fading, key, users, self.antennas)
        delays = delays_s * ofdm.sample_rate_hz
        return fading._on_band(gains if held is None else held, delays, ofdm), delays


def _flattened(gains: PathGains, delays: np.ndarray) -> _Faded:
    """Paths without delay are one gain."""
    if not delays.any():
        return gains.sum(2)[..., None, None], None
    return jnp.ones((*gains.shape[:2], 1, 1), complex), (gains, delays)


def _filters(
    gains: PathGains, delays: np.ndarray, late: Float[Array, " devices"], room: float
) -> Complex[Array, "devices antennas taps"]:
    """Paths as filter taps, each device `late` by at most `room` samples."""
    distinct, position = np.unique(delays, return_inverse=True)
    if len(distinct) < len(delays):  # The rays of a cluster share one filter.
        merge = np.eye(len(distinct))[position]
        parts = (jnp.matmul(part, merge, precision="highest") for part in (gains.real, gains.imag))
        gains, delays = jax.lax.complex(*parts), distinct
    length = 2 * PRECURSOR + math.ceil(delays.max() + room) + 1
    return (gains[..., None] * delay_taps(delays[None] + late[:, None], length)[:, None]).sum(2)
