"""A user's own channels, in which each device keeps its row: responses or rays, with antennas and levels."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from aircomp_jax._core.defaults import Defaults
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, pytree, static
from aircomp_jax.channel._axes import Arranged, arranged
from aircomp_jax.channel._channel_file import Contents, about, contents_of, read_contents
from aircomp_jax.channel._fading import Devices, Paths
from aircomp_jax.channel._ray_fit import fit_rays, require_paths_fit
from aircomp_jax.channel._recorded import Recorded, Replayed
from aircomp_jax.channel._response_fit import (
    WARN_ABOVE_DB,
    Fit,
    Frequencies,
    decibels,
    fit_paths,
    stand_in_numerology,
    warn_of_poor_fit,
)
from aircomp_jax.modem.ofdm import Ofdm

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

Axes = str | Sequence[str] | None
_NAME = "imported"


@pytree
class Imported(Replayed):
    """Channels from a ray tracer, another simulator or a measurement. See `responses`, `rays` and `load`.

    Device k gets row k of the data, and one random draw serves all devices for a round. Each device's fading
    has unit mean power, and its level becomes the link's `Cell`. The data also set the channel's `antennas`.

    Attributes:
        name, measured: what results call it, and the arrays. `responses`, `rays` and `load` set both.
        axes: the name of each axis of the gains: draw, device, antenna, subcarrier or path, or _ for a
            length of 1. "sionna" and "deepmimo" stand for the axes of those tools.
        levels: "relative" puts the median device at 0 dB, "absolute" keeps the path gains, and "equal" puts
            all devices at 0 dB. None is "relative", or "absolute" with `power_dbm`.
        timing_advance: removes each device's own first delay, and not only the earliest of all.
        spacing_hz: between the subcarriers of a file without `frequencies_hz`.

    >>> import aircomp_jax as air
    >>> rays = air.Imported.rays([[1, 0], [0.06, 0.08j]], [[0, 0], [1e-7, 3e-7]], "device,path")
    >>> air.Link(air.Analog(users=2), rays).cell.gain_db.round().tolist()
    [10.0, -10.0]
    """

    # A level is a mean over all of the data, and the scheme's band may be only a part.
    has_unit_power: ClassVar[bool] = False

    name: str = static()  # type: ignore[misc]
    measured: Contents = static()
    axes: str | None = marked(
        option(
            "The names of the axes of the gains in a channel file, in order, such as "
            "draw,device,antenna,subcarrier. A file of rays has path in place of subcarrier. Write _ for any "
            "other axis of length 1. For the output of Sionna or DeepMIMO, give sionna or deepmimo.",
            default=None,
        ),
        has_commas=True,
        added=True,
    )
    levels: str | None = marked(
        option(
            "How to scale the devices' mean powers in a channel file. relative: the median device is at 0 "
            "dB. absolute: the powers are used as path gains. equal: every device is at 0 dB. The default is "
            "relative, or absolute with --power_dbm.",
            default=None,
        ),
        choices=("relative", "absolute", "equal"),
        added=True,
    )
    timing_advance: bool = marked(
        option(
            "Remove each device's own first-path delay from a channel file. By default only the earliest "
            "delay among all devices is removed.",
            default=False,
        ),
        added=True,
    )
    spacing_hz: float | None = marked(
        option(
            "The subcarrier spacing of a channel file, in Hz. It is needed if the file has no array "
            "frequencies_hz.",
            default=None,
            low=1,
        ),
        added=True,
    )
    _ofdm: Ofdm | None = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})
    _rows: Int[ArrayLike, " devices"] | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": False}
    )

    def __post_init__(self) -> None:
        if isinstance(self.axes, list | tuple):
            vars(self).update(axes=",".join(map(str, self.axes)))
        super().__post_init__()
        if not self._data.has_true_levels and self.levels == "absolute":
            raise UsageError(
                f"DeepMIMO divides its responses by the square root of its FFT size, so {self.name} has no "
                "absolute levels. levels=absolute needs them, and so does power_dbm. Export rays instead, or "
                "give levels=relative."
            )

    @classmethod
    def responses(
        cls,
        H: Any,
        frequencies_hz: Any,
        axes: Axes = None,
        *,
        levels: str | None = None,
        timing_advance: bool = False,
    ) -> Replayed:
        """From frequency responses `H` at `frequencies_hz`, which may include the carrier.

        Without `axes`, an `H` with two axes is a pool, from which every device and antenna draws a response.
        For `axes`, `levels` and `timing_advance`, see the class.

        >>> import aircomp_jax as air, numpy as np
        >>> H, hz = np.ones((2, 8, 64)), 3.5e9 + 156_250 * np.arange(64)
        >>> air.Channel(air.Imported.responses(H, hz, "device,antenna,subcarrier")).antennas
        8
        """
        contents = contents_of(responses=H, frequencies_hz=frequencies_hz)
        return cls._of(_NAME, contents, axes, levels=levels, timing_advance=timing_advance)

    @classmethod
    def rays(
        cls,
        gains: Any,
        delays_s: Any,
        axes: Axes = None,
        *,
        levels: str | None = None,
        timing_advance: bool = False,
    ) -> Replayed:
        """From rays, whose response is H(f) = Σ gains · exp(-j2πf · delays_s).

        `delays_s` has the draw, device and path axes of `gains`, in their order. Rays with zero gain or a NaN
        delay are padding. For `axes`, `levels` and `timing_advance`, see the class.

        >>> import aircomp_jax as air
        >>> rays = air.Imported.rays([[1], [1j]], [[2e-7], [3e-7]], "device,path")
        >>> print(rays.fit(air.Analog().ofdm).shift_s)
        2e-07
        """
        is_sionnas = axes is None and getattr(gains, "ndim", 0) == 7 and getattr(delays_s, "ndim", 0) == 4
        contents, axes = contents_of(gains=gains, delays_s=delays_s), "sionna" if is_sionnas else axes
        return cls._of(_NAME, contents, axes, levels=levels, timing_advance=timing_advance)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        axes: Axes = None,
        *,
        levels: str | None = None,
        timing_advance: bool = False,
        spacing_hz: float | None = None,
    ) -> Replayed:
        """From the .npy, .npz or .mat file at `path`, which holds at most 2²⁵ gains.

        The gains stand alone, or are named `responses`, `H`, `channel`, `gains` or `a`. Beside them are
        `frequencies_hz`, or delays named `delays_s`, `delay` or `tau`, and perhaps `axes`. Two-axis
        `responses` without axes are a pool. For `axes`, `levels`, `timing_advance` and `spacing_hz`, see the
        class.

        >>> import aircomp_jax as air, numpy as np, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(path := f"{folder}/mine.npy", np.ones((5, 1, 4, 64), complex))
        ...     air.Channel(air.Imported.load(path, "deepmimo", spacing_hz=156_250)).antennas
        4
        """
        name = os.fspath(path)
        options = {"levels": levels, "timing_advance": timing_advance, "spacing_hz": spacing_hz}
        return cls._of(name, read_contents(name), axes, **options)

    @classmethod
    def _of(cls, name: str, contents: Contents, axes: Any, **options: Any) -> Replayed:
        if axes is not None or not contents.may_be_pool:
            return cls(name=name, measured=contents, axes=axes, **options)
        for setting in (setting for setting, value in options.items() if value):
            raise UsageError(
                f"Without axes, {name} is read as a pool of responses from which all devices draw at random, "
                f"so it has no use for {setting}. It holds {contents.listing}. If it has one response for "
                "each device, give --axes=device,subcarrier."
            )
        return Recorded.of(name, contents)

    def fit(self, ofdm: Ofdm) -> Fit:
        """The paths that stand for the data on the band of `ofdm`.

        Its `misfit_db` is their squared error over the data's power. Its `shift_s` is the delay that was
        removed: one number, or [draws, devices] with `timing_advance`.

        >>> import aircomp_jax as air
        >>> air.Imported.rays([1, 0.5], [0, 1.3e-7], "path").fit(air.Analog().ofdm).misfit_db < -60
        True
        """
        return _fitted(self.name, self._data, bool(self.timing_advance), ofdm)

    def for_numerology(self, ofdm: Ofdm) -> "Imported":
        if (frequencies_hz := self._data.frequencies_hz) is not None:
            _require_cover(self.name, frequencies_hz, ofdm)
        return dataclasses.replace(self, _ofdm=ofdm)

    def for_devices(self, devices: Devices) -> "Imported":
        return dataclasses.replace(self.for_numerology(devices.ofdm), _rows=devices.numbers)

    def check_channel(self, channel: "Channel") -> None:
        for name in ("correlation", "doppler_hz"):
            if getattr(channel, name) is not None:
                raise UsageError(
                    f"The draws of {self.name} do not say how the channel changes over time; leave {name} "
                    "out."
                )
        self._require_sizes(antennas=channel.antennas)

    def paths(self, key: PRNGKeyArray, devices: int, antennas: int) -> Paths:
        self._require_sizes(devices, antennas)
        fit = self.fit(self._ofdm or stand_in_numerology(self._data.frequencies_hz))
        draw = jax.random.randint(key, (), 0, len(fit.gains))
        rows = np.arange(devices) if self._rows is None else self._rows
        if isinstance(rows, np.ndarray):  # Only these rows need be part of the compiled program.
            return jnp.asarray(fit.gains[:, rows], complex)[draw], fit.delays_s
        return jnp.asarray(fit.gains, complex)[draw, rows], fit.delays_s

    @property
    def _data(self) -> Arranged:
        with about(self.name):
            return arranged(self.measured, self.axes, self.spacing_hz)

    @property
    def _antennas(self) -> int:
        return self._data.gains.shape[2]

    @property
    def _gain_db(self) -> Float[np.ndarray, " devices"]:
        level_db = self._data.level_db
        has_path = np.isfinite(level_db)
        if self.levels == "equal":
            return np.where(has_path, 0, level_db)
        return level_db if self.levels == "absolute" else level_db - np.median(level_db[has_path])

    def _require_sizes(self, devices: int = 1, antennas: int | None = None) -> None:
        if devices > (held := len(self._data.level_db)):
            raise UsageError(
                f"{self.name} has {held} devices, and {devices} are needed; lower users or devices, or check "
                "its axes."
            )
        if antennas not in (None, self._antennas):
            raise UsageError(
                f"{self.name} sets antennas={self._antennas}, not {antennas}; leave antennas out."
            )

    def _report(self, ofdm: Ofdm) -> str:
        sizes = zip(self._data.gains.shape, ("draw", "device", "antenna"), strict=False)
        level_db = self._data.level_db[np.isfinite(self._data.level_db)]
        blocked = len(self._data.level_db) - len(level_db)
        return (
            f"{super()._report(ofdm)}. It has "
            + ", ".join(f"{size:,} {what}{'s' * (size > 1)}" for size, what in sizes)
            + f" and levels from {level_db.min():.1f} to {level_db.max():.1f} dB"
            + ". In this band the devices' powers differ from their levels by {:+.1f} to {:+.1f} dB".format(
                *_band_offsets_db(self.fit(ofdm), ofdm)
            )
            + f"; devices without a path: {blocked:,}" * bool(blocked)
        )


def _band_offsets_db(fit: Fit, ofdm: Ofdm) -> tuple[float, float]:
    """The least and the greatest mean power of a device's fading on the subcarriers of `ofdm`."""
    waves = np.exp(-2j * np.pi * np.outer(fit.delays_s, ofdm.frequencies * ofdm.sample_rate_hz))
    overlaps = (waves @ waves.conj().T / waves.shape[1]).astype(np.complex64)
    powers = (fit.gains @ overlaps * fit.gains.conj()).real.sum(3).mean((0, 2))
    return decibels(powers[powers > 0].min()), decibels(powers.max())


def settle_antennas(channel: "Channel", defaults: Defaults, most: int) -> None:
    """A channel that was given no antennas gets those of its data, if it has any."""
    if isinstance(fading := channel.custom_fading, Imported) and channel.antennas == 1 != fading._antennas:
        if fading._antennas > most:
            raise UsageError(
                f"{fading.name} has {fading._antennas:,} antennas, and the limit is {most}; check its axes."
            )
        defaults.put("antennas", fading._antennas)


def _require_cover(name: str, frequencies_hz: Frequencies, ofdm: Ofdm) -> None:
    """Beyond one step from its last tone, a response would be made up."""
    band_hz, step_hz = ofdm.frequencies * ofdm.sample_rate_hz, np.median(np.diff(np.sort(frequencies_hz)))
    if max(frequencies_hz.min() - band_hz.min(), band_hz.max() - frequencies_hz.max()) > 1.01 * step_hz:
        covered, used = (
            f"{hz.min() / 1e6:.3g} to {hz.max() / 1e6:.3g} MHz" for hz in (frequencies_hz, band_hz)
        )
        is_wrong_unit = np.ptp(band_hz) > 900 * np.ptp(frequencies_hz)
        raise UsageError(
            f"{name} covers {covered}, but the scheme's band is {used}. "
            + "Give its frequencies in hertz. " * int(is_wrong_unit)
            + "Use a channel of a wider band, or give the scheme a narrower numerology."
        )


@functools.lru_cache(maxsize=8)
def _fitted(name: str, data: Arranged, timing_advance: bool, ofdm: Ofdm) -> Fit:
    """With gains [draws, devices, antennas, paths]. It warns once."""
    (draws, devices, antennas, last), has_path = data.gains.shape, data.gains.any((2, 3)).ravel()
    if data.frequencies_hz is not None:
        _require_cover(name, data.frequencies_hz, ofdm)
        require_paths_fit(name, draws * devices * antennas, 2 * ofdm.prefix + 1)
        groups = data.gains.reshape(draws * devices if timing_advance else 1, -1, last)
        fit = fit_paths(name, groups, data.frequencies_hz, ofdm)
    else:
        assert data.delays_s is not None
        delays_s = data.delays_s.reshape(-1, last)
        first_s = np.fmin.reduce(delays_s, 1)
        shift_s = first_s if timing_advance else np.full(len(first_s), np.nanmin(first_s))
        fit = fit_rays(name, data.gains.reshape(-1, antennas, last), delays_s, shift_s, ofdm)
    if timing_advance:
        shift_s = np.where(has_path, fit.shift_s, fit.shift_s[has_path].min()).reshape(draws, devices)
    else:
        shift_s = fit.shift_s[0, ...]
    gains = fit.gains.astype(np.complex64, copy=False).reshape(draws, devices, antennas, -1)
    fit = dataclasses.replace(fit, gains=gains, shift_s=shift_s)
    _warn_of_misfit(name, fit, timing_advance)
    _warn_of_late_paths(name, fit, timing_advance, ofdm)
    return fit


def _warn_of_misfit(name: str, fit: Fit, timing_advance: bool) -> None:
    """The mean over many devices would hide one that is lost."""
    if fit._misfits is not None:
        misfits = fit._misfits.reshape(fit.gains.shape[:3]).mean((0, 2))
        if (worst_db := decibels(misfits.max())) > WARN_ABOVE_DB:
            warnings.warn(
                f"The paths fitted to {name} miss the responses of device {misfits.argmax()} by "
                f"{worst_db:.1f} dB, and those of all devices by {fit.misfit_db:.1f} dB. Check its axes, and "
                "average noisy responses. If the delays are long, import rays or more closely spaced "
                "subcarriers" + ("." if timing_advance else ", or give timing_advance."),
                stacklevel=2,
            )
            return
    warn_of_poor_fit(name, fit)


def _warn_of_late_paths(name: str, fit: Fit, timing_advance: bool, ofdm: Ofdm) -> None:
    powers, prefix_s = np.sum(np.abs(fit.gains) ** 2, (0, 2)), ofdm.prefix / ofdm.sample_rate_hz
    is_late = fit.delays_s > prefix_s + 1 / ofdm.sample_rate_hz
    shares = powers[:, is_late].sum(1) / np.maximum(powers.sum(1), 1e-30)
    if decibels(shares.max()) > WARN_ABOVE_DB:
        warnings.warn(
            f"In {name}, {shares.max():.0%} of the power of device {shares.argmax()} arrives after the "
            f"cyclic prefix of {prefix_s * 1000000.0:.3g} µs. In the time domain, this causes inter-symbol "
            "interference. Give " + "timing_advance, or " * (not timing_advance) + "a longer prefix.",
            stacklevel=2,
        )
