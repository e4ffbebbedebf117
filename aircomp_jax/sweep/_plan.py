"""What a sweep is to measure: its curves, its points, and the keys of their realisations."""

import dataclasses
import hashlib
import inspect
import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._recorded import digest_settings
from aircomp_jax.fairness._knowledge import csit_words
from aircomp_jax.fairness._warnings import chosen_terms
from aircomp_jax.link._budget import snr_offset_db
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._fields import Lists, Settings, prefixed
from aircomp_jax.link._flag_stages import given_flags
from aircomp_jax.link._grid import LinkGrid, Links, Template, lists_of, templates_of
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import privacy_terms, require_own_power, warn_of_fallbacks
from aircomp_jax.link.settings import settings_of
from aircomp_jax.sources import Source
from aircomp_jax.sweep._ignored import warn_of_ignored
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._value_grid import USE_VALUES, ValueAxes
from aircomp_jax.sweep._values import SYMBOLS, Values
from aircomp_jax.sweep._varied import (
    LEVELS,
    PRIVACY,
    TERMS,
    comparable,
    csit_of,
    setting,
    shared_settings,
    shown_names,
    varied_names,
)

MAX_POINTS = 10_000
MAX_SNR_DB = 200


class _Fields(NamedTuple):
    scheme: str
    decoder: str | None
    users: int
    channel: str | None
    phase_deg: float | None
    csi: str | None
    snr_per: str
    label: str | None = None


class Curve(_Fields):
    """What tells one curve from another. A field is None where it does not apply to the link.

    Attributes:
        varied: the further settings in which the sweep's curves differ. They count when curves are compared,
            but are no fields, since the fields are hashed into the keys of the realisations.
    """

    varied: Mapping[str, Any] = MappingProxyType({})
    _levels: Mapping[str, float] = MappingProxyType({})
    """What to add to ebn0_db or power_dbm to get the SNR, if it was swept."""
    _csit: str | None = None

    @classmethod
    def of(cls, link: Link, label: str | None = None) -> "Curve":
        """The curve of `link`, under a name of the user's if there is one."""
        return curves_of([settings_of(link) | {"label": label, TERMS: {"csit": csit_words(link)}}])[0]

    def _with(self, varied: Mapping[str, Any], levels: Mapping[str, float], csit: str | None) -> "Curve":
        curve = self._replace()
        vars(curve).update(varied=dict(varied), _levels=dict(levels), _csit=csit)
        return curve

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and comparable(self.varied) == comparable(
            getattr(other, "varied", {})
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((*self, varied) if (varied := comparable(self.varied)) else (*self,))

    def __repr__(self) -> str:
        fields = super().__repr__()
        return f"{fields[:-1]}, varied={self.varied})" if self.varied else fields


def curve_to_json(curve: Curve) -> dict[str, Any]:
    return {
        "curve": curve._asdict(),
        "varied": dict(curve.varied),
        LEVELS: dict(curve._levels),
        "csit": curve._csit,
    }


def curve_from_json(entry: Mapping[str, Any]) -> Curve:
    return Curve(**entry["curve"])._with(entry.get("varied", {}), entry.get(LEVELS, {}), entry.get("csit"))


def curves_of(parts: Sequence[Settings], also: Iterable[str] = ()) -> list[Curve]:
    """A curve for each part, with what tells it from the others, and with the settings named in `also`."""
    names = [
        name
        for name in dict.fromkeys([*varied_names(parts, Curve._fields), *shown_names(parts), *also])
        if name not in Curve._fields
    ]

    def curve(part: Settings) -> Curve:
        phase = {} if part.get("phase_deg") is None else {"phase_deg": float(part["phase_deg"]) + 0.0}
        fields = Curve._make(map((part | phase).get, Curve._fields))
        return fields._with(
            {name: setting(part, name) for name in names}, part.get(LEVELS, {}), csit_of(part)
        )

    return list(map(curve, parts))


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """What to measure. Build it with `SweepPlan.of`.

    Attributes:
        snr_db: in rising order. They are values of `level`, which is snr_db or stands in for it.
        parts: each curve's settings.
        values: what each curve sends, or nothing if they send symbols.
        chosen: the terms that the user has set for all curves; see `chosen_terms`.
    """

    links: Mapping[Curve, Link]
    snr_db: tuple[float, ...]
    seed: int
    stopping: Stopping
    parts: Sequence[Settings] = ()
    level: str = "snr_db"
    values: Sequence[Values] = ()
    chosen: Collection[str] = ()

    @classmethod
    def of(
        cls,
        links: Links,
        snr_db: Any,
        seed: int,
        stopping: Stopping,
        *,
        vary: Mapping[str, Any] | None = None,
        level: str = "snr_db",
        **of_values: Any,
    ) -> "SweepPlan":
        """Checks what a user passes; see `run_sweep`."""
        given = {name: value for name, value in of_values.items() if value is not None}
        if isinstance(given.get("values"), str) and given["values"] == SYMBOLS:
            del given["values"]
        given = {name: value if name == "draws" else [value] for name, value in given.items()}
        templates = templates_of(links, "A sweep")
        return cls.of_lists(lists_of(vary, templates), templates, given, snr_db, seed, stopping, level)

    @classmethod
    def of_lists(
        cls,
        lists: Lists,
        templates: list[Template] | None,
        of_values: Mapping[str, Any],
        at: Any,
        seed: int,
        stopping: Stopping,
        level: str,
    ) -> "SweepPlan":
        """A curve for each link of a grid, `at` these values of `level`. See `ValueAxes` for `of_values`."""
        axes = ValueAxes(lists, templates, of_values)
        grid = LinkGrid(axes.of_links, templates)
        require_integer("--seed", seed, 0, 2**64 - 1)
        levels = _levels(at, level)
        _require_size(grid.size * axes.size * len(levels))
        variants, values, parts = list(grid), [], []
        if axes.sends_values:
            _refuse_stopping(stopping)
            variants, values = map(list, zip(*axes.curves(variants), strict=True))
        for number, (label, link, budget) in enumerate(variants):
            budget = {name: value for name, value in budget.items() if name != level}
            if level == "power_dbm":
                warn_of_budget(link, budget | {level: levels})
            if link.channel is not None and np.ndim(link.channel.phase_deg):
                raise UsageError("phase_deg must be one number; give a link for each phase.")
            part = _part(link, values[number] if values else None, level, budget)
            parts.append(part | {"label": label, "seed": int(seed)})
        curves: dict[Curve, Link] = {}
        for curve, (_, link, _) in zip(curves_of(parts), variants, strict=True):
            if curve in curves:
                raise UsageError(
                    f"Two {curve.scheme} links would have the same name in the results; name them, as in "
                    "{'a': link, ...}."
                )
            curves[curve] = link
        chosen = set.intersection(*(chosen_terms(link, lists) for _, link in templates or [Template()]))
        plan = cls(curves, levels, int(seed), stopping, parts, level, values, chosen)
        for curve, link in curves.items():
            ends = plan.snrs_db(curve)
            for end in _levels([ends[0], ends[-1]], "snr_db"):
                dataclasses.replace(link, snr_db=end)  # A link may refuse an SNR: hear it before starting.
        for curve, link in curves.items() if level not in ("power_dbm", "value_snr_db") else ():
            warn_of_budget(link, {"snr_db": plan.snrs_db(curve)})
        if not values:
            warn_of_ignored(curves.values())
        warn_of_fallbacks(part[TERMS].get(PRIVACY) for part in parts)  # type: ignore[union-attr]
        return plan

    def snrs_db(self, curve: Curve) -> list[float]:
        """With value_snr_db they are the levels themselves, since only a calibration finds the SNRs."""
        return [round(level + curve._levels.get(self.level, 0), 5) + 0.0 for level in self.snr_db]

    def key_data(self, curve: Curve, snr_db: float, stream: int) -> UInt32[np.ndarray, "2"]:
        """The key that a point's realisations fold their indices into.

        It follows from the point's own settings, so other points and curves do not change it. Labels and
        further options are left out: curves that differ only in those meet the same channels and noise.
        """
        name = json.dumps([self.seed, *curve[:-1], snr_db, stream])
        return np.frombuffer(hashlib.sha256(name.encode()).digest()[:8], "<u4").astype(np.uint32)

    def settings(self, parts: Sequence[Settings] | None = None) -> dict[str, Any]:
        """Every setting. One that differs between the `parts` is a list, with the curves in a fixed order."""
        parts = self.parts if parts is None else parts
        ordered = sorted(zip(map(str, curves_of(parts)), parts, strict=True), key=lambda pair: pair[0])
        shared = shared_settings([part for _, part in ordered])
        if self.values:
            ends = {prefixed("link", "draws", shared): max(values.draws for values in self.values)}
        else:
            ends = dataclasses.asdict(self.stopping)
        return shared | {self.level: self.snr_db} | ends


def _part(link: Link, values: Values | None, level: str, budget: Settings) -> Settings:
    part, terms = _link_settings(link) | budget, dict[str, Any](csit=csit_words(link))
    if values is not None:
        terms["values"] = values.shown(part)
        terms |= {PRIVACY: privacy} if (privacy := privacy_terms(link)) else {}
        part |= values.settings(part)
    elif link.stages or link.combine:
        raise UsageError(
            f"A sweep sends random symbols, so stages and combine would not act in it; {USE_VALUES}."
        )
    elif names := given_flags(link):
        raise UsageError(f"A sweep sends random symbols, so {names[0]} would not act in it; {USE_VALUES}.")
    if level == "value_snr_db" and values is not None:
        require_own_power(link)
        if link.channel is None and not link.scheme.ignores_snr:
            raise UsageError(
                f"{link.scheme.name} transmits no radio signal, so it has no energy; give --snr_db."
            )
    elif level != "snr_db":
        part[LEVELS] = {level: snr_offset_db(link, level, budget)}
    return part | {TERMS: terms}


def _refuse_stopping(stopping: Stopping) -> None:
    for name, value in dataclasses.asdict(stopping).items():
        if value != getattr(Stopping, name):
            raise UsageError(f"A sweep of values ends after --draws, so it has no use for --{name}.")


def _require_size(points: int) -> None:
    if not 1 <= points <= MAX_POINTS:
        remedy = " Shorten the lists." if points else ""
        raise UsageError(f"A sweep has 1 to {MAX_POINTS:,} points, not {points:,}.{remedy}")


def chosen_level(**levels: Any) -> tuple[Any, str]:
    """The values that were given, and their name."""
    given = [(values, name) for name, values in levels.items() if values is not None]
    if len(given) != 1:
        raise UsageError("A sweep needs either snr_db or ebn0_db, or with values value_snr_db.")
    return given[0]


def _levels(snr_db: Any, name: str) -> tuple[float, ...]:
    try:
        given = [float(level) for level in (snr_db if np.ndim(snr_db) else [snr_db])]
    except (TypeError, ValueError):
        given = [math.nan]
    if not all(abs(level) <= MAX_SNR_DB for level in given):
        raise UsageError(f"--{name} must be numbers from {-MAX_SNR_DB} to {MAX_SNR_DB}.")
    # Rounding makes np.arange's 0.30000000000000004, and float32's 0.3, the point that was meant.
    return tuple(sorted({round(level, 5) + 0.0 for level in given}))


def _link_settings(link: Link) -> dict[str, Any]:
    """`settings_of` but the SNR, and a digest of all else that a user's own parts hold."""
    settings = {name: value for name, value in settings_of(link).items() if name != "snr_db"}
    parts = [
        ("channel", part)
        for part in (link.scheme, link.channel, link.channel and link.channel._unnamed)
        if part
    ]
    for role, part in (*parts, *((f"stage{number}", stage) for number, stage in enumerate(link.stages, 1))):
        known = options_of(part).keys() | {field.name for field in dataclasses.fields(Channel)}
        names = [field.name for field in dataclasses.fields(part)]
        if attributes := hasattr(part, "_attributes") and part._attributes():
            names += [*attributes.leaves, *attributes.constants]
        for name in (name for name in names if name not in known and getattr(part, name) is not None):
            settings[prefixed(role, name, settings)] = _digest(getattr(part, name))
    if inspect.isfunction(link.combine):  # Lambdas all have one name.
        settings.setdefault("combine_source", _digest(_numbers_and_code(link.combine)))
    if digest := digest_settings(link.channel):
        del settings["measured"]
    return settings | digest


def _numbers_and_code(function: Any) -> list[Any]:
    code, enclosed = function.__code__, inspect.getclosurevars(function)
    held = [*code.co_consts, *(function.__defaults__ or ()), *enclosed.nonlocals.values()]
    held += [value for _, value in sorted(enclosed.globals.items())]
    return [code.co_code.hex(), code.co_names, [each for each in held if isinstance(each, int | float)]]


def _digest(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    leaves = [
        leaf.tolist() if hasattr(leaf, "tolist") else getattr(leaf, "__qualname__", leaf)
        for leaf in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Source))
    ]
    return hashlib.sha256(repr(leaves).encode()).hexdigest()[:16]
