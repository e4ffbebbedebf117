"""Puts a user's gains in the order [draws, devices, antennas, subcarriers or paths]. Nothing is guessed."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float, Num

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._cell import MAX_DEVICES
from aircomp_jax.channel._channel_file import MIN_TONES, Contents, checked_frequencies, measured_tones
from aircomp_jax.channel._fading import MAX_DELAY_S
from aircomp_jax.channel._response_fit import MAX_TONES, Frequencies, at_baseband

_OUTER = ("draw", "device", "antenna")
_INNER = ("subcarrier", "path")
_PRESETS = {
    "sionna": ("draw,_,antenna,device,_,_,subcarrier", "draw,_,antenna,device,_,path,_"),
    "deepmimo": ("device,_,antenna,subcarrier", "device,_,antenna,path"),
}
"""The axes of responses, and of rays."""


@dataclasses.dataclass(frozen=True, eq=False)
class Arranged:
    """Responses at `frequencies_hz`, or rays at `delays_s`.

    Attributes:
        gains: each device's have unit mean power, unless they are all zero.
        level_db: each device's mean power in the file, which is -inf without paths.
        frequencies_hz: at baseband.
        delays_s: NaN where there is no ray.
        has_true_levels: whether the levels are path gains.
    """

    gains: Complex[np.ndarray, "draws devices antennas last"]
    level_db: Float[np.ndarray, " devices"]
    frequencies_hz: Frequencies | None
    delays_s: Float[np.ndarray, "draws devices last"] | None
    has_true_levels: bool


@functools.lru_cache(maxsize=8)
def arranged(contents: Contents, axes: str | None, spacing_hz: float | None) -> Arranged:
    """`axes` replace the file's own."""
    text = _stated_axes(contents, axes)
    has_tones = contents.frequencies_hz is not None or spacing_hz is not None
    are_rays = contents.delays_s is not None and (contents.gains_name == "a" or not has_tones)
    names = _names(contents, _PRESETS[text][are_rays] if text in _PRESETS else text)
    shape = _full_shape(contents, names)
    gains = _in_order(contents.gains.reshape(shape), names)
    if gains.dtype.kind != "c" and gains.size > 1 and (gains < 0).all():
        warnings.warn(
            f"All values of {contents.gains_name} are real and negative, and are taken as amplitudes. If "
            "they are in dB, save 10 ** (gains / 20).",
            stacklevel=2,
        )
    if gains.shape[1] > MAX_DEVICES:
        raise UsageError(f"It has {gains.shape[1]:,} devices, and the limit is {MAX_DEVICES:,}.")
    frequencies_hz = delays_s = None
    if "subcarrier" in names:
        gains, frequencies_hz = _on_tones(contents, gains, spacing_hz)
    elif spacing_hz is not None:
        raise _refusal(contents, "channel_spacing_hz needs an axis named subcarrier")
    elif "path" in names or contents.delays_s is not None:
        gains, delays_s = _without_padding(contents, gains, _delays(contents, names, shape))
    elif has_tones:
        raise _refusal(contents, "There are frequencies_hz, but no axis is named subcarrier")
    else:  # Flat fading is one ray.
        delays_s = np.where(gains.any(2), 0.0, np.nan)
    gains, level_db = _with_unit_power(gains, are_summed=frequencies_hz is None)
    return Arranged(gains, level_db, frequencies_hz, delays_s, text != "deepmimo" or are_rays)


def _stated_axes(contents: Contents, axes: str | None) -> str:
    if axes is None and contents.axes is None:
        if (contents.gains_name, contents.delays_name, np.ndim(contents.delays_s)) == ("a", "tau", 4):  # type: ignore[arg-type]
            return "sionna"
        cause = f"Nothing says what the axes of {contents.gains_name} are"
        raise _refusal(contents, cause, mentions_pool=True)
    return ",".join(re.findall(r"[^\s,]+", str(contents.axes if axes is None else axes).lower()))


def _refusal(contents: Contents, cause: str, mentions_pool: bool = False) -> UsageError:
    shape, has_tones = contents.gains.shape, contents.frequencies_hz is not None
    last = "subcarrier" if contents.delays_s is None else "path"
    count = sum(size > 1 for size in shape)
    fitting = {1: ["device"], 2: ["device", last], 3: ["device", "antenna", last]}.get(count, [*_OUTER, last])
    example = [fitting.pop(0) if size > 1 else "_" for size in shape] if 1 <= count <= 4 else fitting
    spacing = " --channel_spacing_hz=30e3" * ("subcarrier" in example and not has_tones)
    advice = (
        f"{cause}. It holds {contents.listing}. Name each axis of {contents.gains_name} in its order, as "
        f"{', '.join((*_OUTER, *_INNER))}, or _ for a length of 1: for example --axes={','.join(example)}"
        f"{spacing}. The output of Sionna or DeepMIMO needs only --axes={' or --axes='.join(_PRESETS)}."
    )
    if mentions_pool and contents.frequencies_hz is not None:
        advice += (
            " For a pool without devices, move the subcarriers last, call "
            f"reshape(-1, {contents.frequencies_hz.size}), and name the array responses."
        )
    return UsageError(advice)


def _names(contents: Contents, text: str) -> list[str]:
    names = text.split(",")
    for name in names:
        if name not in (*_OUTER, *_INNER, "_"):
            raise _refusal(contents, f"axes has the unknown name {name!r:.40}")
        if name != "_" and names.count(name) > 1:
            raise _refusal(contents, f"axes names {name} twice")
    if set(_INNER) <= set(names):
        raise _refusal(contents, "axes may name subcarrier or path, but not both")
    return names


def _full_shape(contents: Contents, names: Sequence[str]) -> tuple[int, ...]:
    """MATLAB drops trailing axes of length 1, and gives a vector two axes."""
    shape = contents.gains.shape
    if len(names) == 1 and len(shape) == 2 and 1 in shape:
        shape = (max(shape),)
    if math.prod(shape[len(names) :]) > 1:
        cause = f"axes={','.join(names)} names {len(names)} axes, and {contents.gains_name} has {len(shape)}"
        raise _refusal(contents, cause)
    shape = (*shape, *[1] * len(names))[: len(names)]
    for axis, (name, size) in enumerate(zip(names, shape, strict=True)):
        if name == "_" and size > 1:
            raise _refusal(
                contents,
                f"With axes={','.join(names)}, axis {axis} must have length 1, but it has {size}. A link has "
                "one server, one antenna on each device and one time instant in each draw, so save only one "
                "entry along that axis",
            )
    return shape


def _in_order(array: np.ndarray, names: Sequence[str]) -> Num[np.ndarray, "draws devices antennas last"]:
    """Its axes are `names`. Those that it lacks get length 1."""
    sizes = dict(zip(names, array.shape, strict=True))
    order = [names.index(name) for name in (*_OUTER, *_INNER) if name in names]
    moved = np.moveaxis(array, order, range(len(order)))
    return moved.reshape(*(sizes.get(name, 1) for name in _OUTER), -1)


def _on_tones(
    contents: Contents, gains: np.ndarray, spacing_hz: float | None
) -> tuple[np.ndarray, Frequencies]:
    tones = gains.shape[3]
    if contents.frequencies_hz is not None:
        if spacing_hz is not None:
            raise UsageError("The file has its own frequencies_hz; leave channel_spacing_hz out.")
        frequencies_hz = checked_frequencies(contents.frequencies_hz)
        if len(frequencies_hz) != tones:
            cause = f"There are {len(frequencies_hz)} frequencies_hz, but the subcarrier axis has {tones}"
            raise _refusal(contents, cause)
    elif not MIN_TONES <= tones <= MAX_TONES:
        raise _refusal(contents, f"The subcarrier axis has {tones:,}, and needs {MIN_TONES} to {MAX_TONES:,}")
    elif spacing_hz is None:
        raise UsageError(
            f"It holds {contents.listing}, and no frequencies_hz. Save the subcarrier frequencies under that "
            "name, or give the subcarrier spacing, as in --channel_spacing_hz=30e3."
        )
    else:
        frequencies_hz = spacing_hz * np.arange(tones)
    if (used := measured_tones(gains)).sum() < 2:
        raise UsageError(f"{contents.gains_name} must be finite and non-zero on more than one subcarrier.")
    return gains if used.all() else gains[..., used], at_baseband(frequencies_hz[used])


def _delays(
    contents: Contents, names: Sequence[str], shape: Sequence[int]
) -> Float[np.ndarray, "#draws #devices paths"]:
    given = contents.delays_s
    if given is None:
        raise _refusal(contents, "Rays need their delays, in an array named delays_s, delay or tau")
    if given.dtype.kind == "c":
        raise UsageError(f"{contents.delays_name} must be real numbers, in seconds.")
    sizes = dict(zip(names, shape, strict=True))
    own = [name for name in names if name in ("draw", "device", "path")]
    for axes in (own, [name for name in own if name == "path"]):
        wanted = [sizes[name] for name in axes]
        if [size for size in wanted if size > 1] == list(given.squeeze().shape):
            return _in_order(given.reshape(wanted), axes)[:, :, 0].astype(float)
    raise _refusal(
        contents,
        f"{contents.delays_name} must have the axes {','.join(own)} of the gains, and so the shape "
        f"{tuple(sizes[name] for name in own)}",
    )


def _without_padding(
    contents: Contents, gains: np.ndarray, delays_s: np.ndarray
) -> tuple[np.ndarray, Float[np.ndarray, "draws devices paths"]]:
    """Tools pad with zero gains at any delay, or with NaN delays at any gain."""
    is_ray = gains.any(2) & ~np.isnan(delays_s)
    delays_s = np.where(is_ray, delays_s, np.nan)
    real = delays_s[is_ray]
    if real.size and not (np.isfinite(real).all() and np.ptp(real) < 0.99 * MAX_DELAY_S):
        raise UsageError(
            f"Its rays have {contents.delays_name} from {real.min():.3g} to {real.max():.3g}, but the delays "
            f"must lie within {MAX_DELAY_S:g} s of each other. Give the delays in seconds. If some rays are "
            "only padding, set their gains to zero."
        )
    return np.where(is_ray[:, :, None], gains, 0), delays_s


def _with_unit_power(gains: np.ndarray, are_summed: bool) -> tuple[np.ndarray, Float[np.ndarray, " devices"]]:
    """And the levels in dB. The power of rays is their sum, and that of a response its mean."""
    if not (finite := np.isfinite(gains)).all():
        draw, device, *_ = np.unravel_index(finite.argmin(), finite.shape)
        raise UsageError(
            f"Device {device} has gains that are not finite in draw {draw}. Set them to 0 if it is blocked."
        )
    gains = np.ascontiguousarray(gains, complex)
    power = np.mean(gains.real**2 + gains.imag**2, (0, 2, 3)) * (gains.shape[3] if are_summed else 1)
    if not power.any():
        raise UsageError("No device has a path: all gains are zero, or have NaN delays.")
    with np.errstate(divide="ignore"):
        level_db = 10 * np.log10(power)
    amplitude = np.sqrt(np.where(power > 0, power, 1))
    return (gains / amplitude[:, None, None]).astype(np.complex64), level_db
