"""What every channel model offers."""

import contextvars
import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Named, check_shape, is_traced, overrides, pin_untraceable
from aircomp_jax._core.pytree import Scalar, pytree, static
from aircomp_jax.modem.ofdm import Ofdm

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

MAX_DELAY_S = 1e-3
_TRIAL_OFDM = Ofdm(64, 16, 20e6, tuple(range(-26, 27)))
_IN_FOR_DEVICES = contextvars.ContextVar("in_for_devices", default=False)

PathGains = Complex[Array, "devices antennas paths"]
Paths = tuple[PathGains, Float[np.ndarray, " paths"]]


class HeldFading(NamedTuple):
    """Fading that lasts for a round.

    Attributes:
        measured: the gains that the devices know of, if those are older.
        error_seeds: of the error in what each knows.
        interferer_seeds: of the interferers' gains, if there are any. All rows are alike.
    """

    gains: PathGains
    measured: PathGains | None
    error_seeds: UInt32[Array, "devices 2"]
    interferer_seeds: UInt32[Array, "devices 2"] | None = None


@pytree
class Devices:
    """The devices that a `Fading` is about to draw for, with one row for each. The arrays may be traced.

    Attributes:
        numbers: each row's number in the population or the cell.
        places_m: positions, with the server at the origin; None unless the cell has them.
        ofdm: the scheme's subcarriers. The delays of the paths may depend on this, and on nothing else here.
        amplitudes: √(g P), from each device's path gain and power; 1 outside a cell. It is zero for a
            device that does not send, and for all devices while a scheduler reads the channel.

    >>> import aircomp_jax as air
    >>> air.Devices.first(3, air.Analog().ofdm).numbers.tolist()
    [0, 1, 2]
    """

    numbers: Int[ArrayLike, " devices"]
    places_m: Float[ArrayLike, "devices 2"] | None
    ofdm: Ofdm = static()
    amplitudes: Float[ArrayLike, " devices"]

    @classmethod
    def first(cls, count: int, ofdm: Ofdm) -> "Devices":
        """Devices 0 to `count` - 1, which all send on `ofdm`, outside a cell."""
        return cls(np.arange(count), None, ofdm, np.ones(count))

    def _sending(self, active: Bool[ArrayLike, " devices"]) -> "Devices":
        return dataclasses.replace(self, amplitudes=jnp.where(active, self.amplitudes, 0))


class Fading(Named):
    """A channel model. A subclass gives `paths`, or `grid_gains` if it changes with every symbol.

    Its annotated fields are its parameters. A float is an array leaf, unless the delays depend on it.
    The SNR assumes a mean power gain of 1.

    Attributes:
        name: what results call it; by default the class's name.
        memoryless: whether no two blocks of a frame share anything random, so that a sweep may count each
            block as a realisation of its own.
        iid_across_devices: whether devices fade independently and by one law, so that a round of a large
            population may draw only its own devices.
        arrives_aligned: whether devices take their gain to be 1, and so have nothing to invert.
        has_unit_power: whether the mean power gain is 1. If not, schemes that add up energies warn.
        pilot_symbols: the OFDM symbols that the senders spend on each draw, beside the scheme's frames. It is
            read on the result of `for_devices`, and charged to a round's airtime and energy.
        rms_delay_s: the RMS delay spread, against which a scheme may check its guard times and its training;
            0 if unknown.
        independent_antennas: whether a device's gains to different antennas are independent. If not, a
            receiver that assumes so warns.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.channel.noise import complex_normal
    >>> class Echo(air.Fading):
    ...     def paths(self, key, devices, antennas):
    ...         return complex_normal(key, (devices, antennas, 2)) * 0.5**0.5, [0.0, 3e-7]
    >>> air.Link(air.Ldpc(), Echo()).channel.name
    'Echo'
    """

    memoryless: ClassVar[bool] = False
    iid_across_devices: ClassVar[bool] = False
    arrives_aligned: ClassVar[bool] = False
    has_unit_power: ClassVar[bool] = True
    _impairments: ClassVar[Mapping[str, float]] = {}
    """Defaults for the fields of a `Channel` that has this fading."""

    # A subclass may make each a property or a field. A property here would block the field.
    if TYPE_CHECKING:

        @property
        def pilot_symbols(self) -> int: ...

        @property
        def rms_delay_s(self) -> float: ...

        @property
        def independent_antennas(self) -> bool: ...

    else:
        pilot_symbols, rms_delay_s, independent_antennas = 0, 0.0, False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._pin_delays()

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        """One frame's multipath, drawn with `key`, from so many `devices` to so many `antennas`.

        Returns:
            The paths' gains, and their delays in seconds. The delays size filters, so they are not random.
        """
        raise UsageError(f"{type(self).__name__} needs a method paths(key, devices, antennas).")

    def grid_gains(
        self, key: PRNGKeyArray, devices: int, antennas: int, symbols: int, subcarriers: int
    ) -> Complex[Array, "devices antennas #symbols #subcarriers"]:
        """In place of `paths`: one frame's gains on the grid, drawn with `key`. They have no samples.

        The axes are `devices`, `antennas`, `symbols` and `subcarriers`; the last two may have length 1.
        """
        raise UsageError(f"{type(self).__name__} has no method grid_gains.")

    def evolve(self, key: PRNGKeyArray, gains: PathGains, correlation: Scalar) -> PathGains:
        """The next round's path gains, drawn with `key`, given this round's `gains` and their `correlation`.

        A model without this method refuses a correlation.
        """
        raise UsageError(
            f"The {self.name} channel has no model of how it evolves from round to round; leave correlation "
            "out."
        )

    def for_devices(self, devices: Devices) -> "Fading":
        """The model for these `devices`. It is called before every `paths`, `evolve` and `grid_gains`.

        Override it if a row's channel depends on which device it is, where it stands or whether it sends.
        """
        return self

    def check_channel(self, channel: "Channel") -> None:
        """Raises a `UsageError` if the model cannot have the antennas or the impairments of `channel`.

        It is called as the channel is built. A link calls it again on the result of `for_devices`.
        """

    def doppler_shifts(self, key: PRNGKeyArray, devices: int) -> Float[ArrayLike, "devices rays"] | None:
        """For so many `devices`, the Doppler shifts of the first paths over `doppler_hz`, drawn with `key`.

        Each of those paths is a single ray, which rotates and does not fade. All later paths follow
        Clarke's model. Of more than 32 rays, all but the first are rounded to 32 even steps from -1 to 1.
        """
        return None

    @property
    def grid_only(self) -> bool:
        """Whether it has no form on samples, and so cannot be estimated."""
        return overrides(self, Fading, "grid_gains")

    def for_numerology(self, ofdm: Ofdm) -> "Fading":
        """The model whose `paths` a scheme on the subcarriers of `ofdm` draws."""
        return self

    def _on_band(self, gains: PathGains, delays: np.ndarray, ofdm: Ofdm) -> PathGains:
        """Paths as a scheme on these subcarriers meets them. Here `delays` are in samples."""
        return gains

    def _specular(self, paths: int) -> np.ndarray:
        """Which paths are a single ray, which motion turns and does not fade."""
        return np.zeros(paths, bool)

    def _pin_delays(self) -> None:
        # What `for_devices` returns is used at once, and trying it out would call `for_devices` again.
        if self.grid_only or _IN_FOR_DEVICES.get():
            return
        # A model with an entry for each device, or for each antenna too, may draw for no other sizes.
        shapes = [value.shape for value in vars(self).values() if getattr(value, "ndim", 0)]
        shapes += [(len(value),) for value in vars(self).values() if isinstance(value, list | tuple)]
        own_sizes = (sizes for shape in shapes for sizes in ((shape[0], 1), (2, shape[0]), (*shape, 1)[:2]))
        for sizes in dict.fromkeys([(2, 1), *own_sizes]):
            if pin_untraceable(self, functools.partial(_trial_gains, sizes)):
                return


def _trial_gains(sizes: tuple[int, ...], fading: Fading) -> PathGains:
    devices = dataclasses.replace(Devices.first(sizes[0], _TRIAL_OFDM), places_m=np.ones((sizes[0], 2)))
    return draw_paths(with_devices(fading, devices), jax.random.key(0), *sizes)[0]


def knows_devices(fading: Fading) -> bool:
    """Whether it asks who its rows are. No other model's compiled program carries that."""
    return overrides(fading, Fading, "for_devices")


def with_devices(fading: Fading, devices: Devices | None) -> Fading:
    """`fading.for_devices`, checked."""
    if devices is None:
        return fading
    token = _IN_FOR_DEVICES.set(True)
    try:
        found: Any = fading.for_devices(devices)
    finally:
        _IN_FOR_DEVICES.reset(token)
    if not isinstance(found, Fading):
        raise UsageError(f"{type(fading).__name__}.for_devices must return a Fading, not {found!r:.40}.")
    return found


def draw_paths(fading: Fading, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
    """`fading.paths`, checked."""
    drawn: Any = fading.paths(key, devices, antennas)
    who = f"{type(fading).__name__}.paths"
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise UsageError(f"{who} must return two things: the gains, and the delays in seconds.")
    gains, delays = drawn
    if is_traced(delays):
        # Under `jit` even a constant is traced if `jax.numpy` made it.
        with jax.ensure_compile_time_eval():
            delays = fading.paths(key, devices, antennas)[1]
    if is_traced(delays):
        raise UsageError(
            f"The delays of {who} set the lengths of filters, so they cannot be random or traced. Return "
            "fixed numbers."
        )
    delays = np.atleast_1d(np.asarray(delays, float))
    if delays.ndim != 1 or not delays.size or not ((delays >= 0) & (delays <= MAX_DELAY_S)).all():
        raise UsageError(
            f"{who} must give a list of delays in seconds, from 0 to {MAX_DELAY_S}, not {delays}."
        )
    check_shape(fading, "paths' gains", gains, devices=devices, antennas=antennas, paths=len(delays))
    return jnp.asarray(gains, complex), delays


def gauss_markov(gains: PathGains, fresh: PathGains, correlation: Scalar) -> PathGains:
    """ρ h + √(1 - ρ²) w, which keeps the law of Gaussian gains."""
    return correlation * gains + jnp.sqrt(1 - correlation**2) * fresh
