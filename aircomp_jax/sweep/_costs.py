"""What a point costs, and the warnings of a sweep whose curves are not on equal terms."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.fusion import compiler_options
from aircomp_jax.fairness._spending import Spending, power_over_limit
from aircomp_jax.fairness._warnings import Entrant, Terms, sure_excess, warn_of_unfairness
from aircomp_jax.link._link import Link
from aircomp_jax.link._radiated import placed, symbol_energy
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.sweep._kernel import structure_of
from aircomp_jax.sweep._plan import Curve, SweepPlan
from aircomp_jax.sweep._value_point import BY_CONTROL, ValuePoint
from aircomp_jax.sweep._values import DEFAULT_LENGTH
from aircomp_jax.sweep.point import Point

_SYMBOL_FRAMES = 16


def costs(spending: Spending, link: Link, radiated: float, over_limit: np.ndarray) -> dict[str, Any]:
    """The fields of a `Point`, for a device that has `radiated` so much in a round. None is not known.

    `over_limit` has the `power_over_limit` of several rounds, or of several batches of them.
    """
    found = {
        "uses_per_value": spending.channel_uses / spending.values,
        "airtime_s": spending.airtime_s,
        "side_bits": spending.side_bits,
        "bandwidth_hz": spending.bandwidth_hz,
        "mean_power": spending.mean_power(radiated),
        "value_snr_db": spending.value_snr_db(radiated, float(link.noise_power)),
        "_over_limit": sure_excess(over_limit),
    }
    return {name: value if math.isfinite(value) else None for name, value in found.items()}


class SymbolCosts:
    """Those of a round of `DEFAULT_LENGTH` values on each device, so that schemes can be compared."""

    def __init__(self, link: Link) -> None:
        self._link = link

    @functools.cached_property
    def _whole(self) -> Link:
        return self._link if self._link.keep == 1 else dataclasses.replace(self._link, keep=1.0)

    @functools.cached_property
    def spending(self) -> Spending:
        return _spending_of(_Alike(structure_of(self._whole), self._whole))

    def at(self, snr_db: float) -> dict[str, Any]:
        link, measured = dataclasses.replace(self._whole, snr_db=snr_db), np.zeros((1, 2))
        if link.channel is not None:
            measured = np.asarray(_transmitter()(link, self.spending.sending_s), float)
        return costs(self.spending, link, float(measured[:, 0].mean()), measured[:, 1])


@dataclasses.dataclass(frozen=True)
class _Alike:
    """Links of one structure have rounds of the same size."""

    structure: Any
    link: Link = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=256)
def _spending_of(alike: _Alike) -> Spending:
    shape = (alike.link.scheme.users, DEFAULT_LENGTH)
    return Spending.of(alike.link, jax.ShapeDtypeStruct(shape, np.float32))


@functools.cache
def _transmitter() -> Any:
    def measure(link: Link, sending_s: Float[Array, ""]) -> Float[Array, "frames 2"]:
        def frame(index: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            here, devices = placed(link, key, link.scheme.users)
            energy = symbol_energy(here, key, devices, DEFAULT_LENGTH)
            return jnp.stack([energy.mean(), power_over_limit(here, energy, sending_s, devices)])

        return jax.lax.map(frame, jnp.arange(_SYMBOL_FRAMES))

    return jax.jit(measure, compiler_options=compiler_options())


def warn_of_terms(plan: SweepPlan, points: Iterable[Point]) -> None:
    """Once for a sweep, from what its `points` have stored."""
    by_curve: dict[Curve, list[Point]] = {}
    for point in points:
        by_curve.setdefault(point.curve, []).append(point)
    entrants, notes = [], {}
    for number, (curve, link) in enumerate(plan.links.items()):
        if link.channel is None or curve not in by_curve:
            continue
        if plan.values:
            spending = plan.values[number].spending(link)
        else:  # The size of that round is not the user's choice, so its side bits are no fault.
            spending = dataclasses.replace(SymbolCosts(link).spending, side_bits=0)
        for point in by_curve[curve]:
            measured = point.mean_power or math.nan, point._over_limit or math.nan
            entrants.append(Entrant(link, spending, *measured, plan.chosen))
            if isinstance(point, ValuePoint) and (note := _of_control_link(link, spending, point)):
                notes[link.scheme.name] = note
    others = (
        point for curve in by_curve if curve.channel and curve not in plan.links for point in by_curve[curve]
    )
    warn_of_unfairness(entrants, plan.level, [_stored_terms(point, plan.chosen) for point in others])
    for note in notes.values():
        warnings.warn(note, stacklevel=3)


def _stored_terms(point: Point, chosen: Collection[str]) -> Terms:
    """Of a curve that an earlier command has put in the same table."""
    curve = point.curve
    return Terms(
        curve.scheme,
        curve.channel,
        antennas=None,
        bandwidth_hz=point.bandwidth_hz,
        devices=curve.varied.get("selected") or curve.users,
        population=None,
        sharing=curve.users if curve.snr_per == "total" else 1,
        csi=curve.csi,
        mean_power=point.mean_power or math.nan,
        chosen=chosen,
    )


def _of_control_link(link: Link, spending: Spending, point: ValuePoint) -> str | None:
    if BY_CONTROL not in point.note:
        return None
    scheme = as_radio_scheme(link.scheme)
    sends_means = scheme.needs_gain_reports and getattr(scheme, "subtract_mean", False) is True
    remedies = {
        " Give --nosubtract_mean to send the means over the air.": sends_means,
        " Those bits cost no airtime until you give --control_mbps.": spending.control_mbps is None,
    }
    carried = "each device's mean" if sends_means else "the answer"
    return (
        f"{link.scheme.name} has an NMSE of {point._nmse_without_air:.2g} on these values even when noise "
        "drowns everything that is sent over the air. The reason is that side bits on the error-free control "
        f"link carry {carried}." + "".join(remedy for remedy, helps in remedies.items() if helps)
    )
