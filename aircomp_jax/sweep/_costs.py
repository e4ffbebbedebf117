"""What a point costs, and the warnings of a sweep whose curves are not on equal terms."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._core.pytree import options_of
from aircomp_jax.fairness._spending import Spending, power_over_limit
from aircomp_jax.fairness._warnings import Entrant, warn_of_unfairness
from aircomp_jax.link._link import Link
from aircomp_jax.link._radiated import placed, symbol_energy
from aircomp_jax.sweep._plan import Curve, SweepPlan
from aircomp_jax.sweep._value_point import ValuePoint
from aircomp_jax.sweep._values import DEFAULT_LENGTH
from aircomp_jax.sweep.point import Point

_SYMBOL_FRAMES = 16
_GOOD_NMSE = 0.5


def costs(spending: Spending, link: Link, radiated: float, over_limit: float) -> dict[str, Any]:
    """The fields of a `Point`, for a device that has `radiated` so much in a round. None is not known."""
    found = {
        "uses_per_value": spending.channel_uses / spending.values,
        "airtime_s": spending.airtime_s,
        "side_bits": spending.side_bits,
        "bandwidth_hz": spending.bandwidth_hz,
        "mean_power": spending.mean_power(radiated),
        "value_snr_db": spending.value_snr_db(radiated, float(link.noise_power)),
        "_over_limit": over_limit,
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
        shape = (self._link.scheme.users, DEFAULT_LENGTH)
        return Spending.of(self._whole, jax.ShapeDtypeStruct(shape, np.float32))

    def at(self, snr_db: float) -> dict[str, Any]:
        link, measured = dataclasses.replace(self._whole, snr_db=snr_db), [0.0, math.nan]
        if link.channel is not None:
            measured = _transmitter()(link, self.spending.sending_s).tolist()
        return costs(self.spending, link, *measured)


@functools.cache
def _transmitter() -> Any:
    def measure(link: Link, sending_s: Float[Array, ""]) -> Float[Array, "2"]:
        def frame(index: Array) -> Array:
            key = jax.random.fold_in(jax.random.key(0), index)
            here, devices = placed(link, key, link.scheme.users)
            energy = symbol_energy(here, key, devices, DEFAULT_LENGTH)
            return jnp.stack([energy.mean(), power_over_limit(here, energy, sending_s, devices)])

        return jax.lax.map(frame, jnp.arange(_SYMBOL_FRAMES)).mean(0)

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
            measured = (math.nan if each is None else each for each in (point.mean_power, point._over_limit))
            entrants.append(Entrant(link, spending, next(measured), next(measured), plan.chosen))
            if isinstance(point, ValuePoint) and (note := _of_control_link(link, spending, point)):
                notes[link.scheme.name] = note
    warn_of_unfairness(entrants, plan.level)
    for note in notes.values():
        warnings.warn(note, stacklevel=3)


def _of_control_link(link: Link, spending: Spending, point: ValuePoint) -> str | None:
    if point._nmse_without_air is None or point._nmse_without_air > _GOOD_NMSE:
        return None
    sends_means = "subtract_mean" in options_of(link.scheme) and getattr(link.scheme, "subtract_mean", False)
    remedies = {
        " Give --nosubtract_mean to send the means over the air.": sends_means,
        " Those bits cost no airtime until you give --control_mbps.": spending.control_mbps is None,
    }
    carried = "each device's mean" if sends_means else "the answer"
    return (
        f"{link.scheme.name} has an NMSE of {point._nmse_without_air:.2g} on these values even when noise "
        f"drowns all that is on the air, since side bits on the error-free control link carry {carried}."
        + "".join(remedy for remedy, helps in remedies.items() if helps)
    )
