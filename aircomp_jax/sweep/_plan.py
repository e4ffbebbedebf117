"""What a sweep is to measure: its curves, its points, and the keys of their realisations."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._recorded import digest_settings
from aircomp_jax.link._budget import snr_offset_db
from aircomp_jax.link._budget_warnings import warn_of_budget
from aircomp_jax.link._link import Link
from aircomp_jax.link._vary import Variants
from aircomp_jax.link.settings import settings_of
from aircomp_jax.sources import Source
from aircomp_jax.sweep._ignored import warn_of_ignored
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._varied import LEVELS, Part, comparable, setting, shared_settings, varied_names

MAX_POINTS = 10_000
MAX_SNR_DB = 200

Links = Link | Iterable[Link] | Mapping[str, Link]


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
    """For each stand-in for the SNR that was swept, what to add to it."""

    @classmethod
    def of(cls, link: Link, label: str | None = None) -> "Curve":
        """The curve of `link`, under a name of the user's if there is one."""
        return curves_of([settings_of(link) | {"label": label}])[0]

    def _with(self, varied: Mapping[str, Any], levels: Mapping[str, float]) -> "Curve":
        curve = self._replace()
        vars(curve).update(varied=dict(varied), _levels=dict(levels))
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
        return super().__repr__()[:-1] + f", varied={self.varied}" * bool(self.varied) + ")"


def curves_of(parts: Sequence[Part], also: Iterable[str] = ()) -> list[Curve]:
    """A curve for each part, with what tells it from the others, and with the settings named in `also`."""
    names = [
        name
        for name in dict.fromkeys([*varied_names(parts, Curve._fields), *also])
        if name not in Curve._fields
    ]

    def curve(part: Part) -> Curve:
        phase = {} if part.get("phase_deg") is None else {"phase_deg": float(part["phase_deg"]) + 0.0}
        fields = Curve._make(map((part | phase).get, Curve._fields))
        return fields._with({name: setting(part, name) for name in names}, part.get(LEVELS, {}))

    return list(map(curve, parts))


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """What to measure. Build it with `SweepPlan.of`.

    Attributes:
        snr_db: in rising order. They are of the stand-in that `level` names, if it names one.
        parts: each curve's settings.
    """

    links: Mapping[Curve, Link]
    snr_db: tuple[float, ...]
    seed: int
    stopping: Stopping
    parts: Sequence[Part] = ()
    level: str = "snr_db"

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
        budgets: Sequence[Part] | None = None,
    ) -> "SweepPlan":
        """Checks what a user passes; see `run_sweep`. `budgets` has each link's settings beside its own."""
        require_integer("--seed", seed, 0, 2**64 - 1)
        labelled = _labelled(links, "A sweep")
        levels = _levels(snr_db, level)
        grid = Variants(labelled, {} if vary is None else vary)
        require_grid(grid.size * len(levels))
        labelled = list(grid)
        parts = []
        for (label, link), budget in zip(labelled, budgets or [{}] * len(labelled), strict=True):
            if link.channel is not None and np.ndim(link.channel.phase_deg):
                raise UsageError("phase_deg must be one number; give a link for each phase.")
            if link.stages or link.combine:
                raise UsageError("A sweep sends random symbols, so stages and combine would not act in it.")
            offsets = {} if level == "snr_db" else {LEVELS: {level: snr_offset_db(link, level, budget)}}
            parts.append(_link_settings(link) | budget | {"label": label, "seed": int(seed)} | offsets)
        curves: dict[Curve, Link] = {}
        for curve, (_, link) in zip(curves_of(parts), labelled, strict=True):
            if curve in curves:
                raise UsageError(
                    f"Two {curve.scheme} links would share rows; name them, as in {{'a': link, ...}}."
                )
            curves[curve] = link
        plan = cls(curves, levels, int(seed), stopping, parts, level)
        for curve, link in curves.items():
            ends = plan.snrs_db(curve)
            for end in _levels([ends[0], ends[-1]], "snr_db"):
                dataclasses.replace(link, snr_db=end)  # A link may refuse an SNR: hear it before starting.
        for curve, link in curves.items() if level != "power_dbm" else ():
            warn_of_budget(link, {"snr_db": plan.snrs_db(curve)})
        warn_of_ignored(curves.values())
        return plan

    def snrs_db(self, curve: Curve) -> list[float]:
        return [round(level + curve._levels.get(self.level, 0), 5) + 0.0 for level in self.snr_db]

    def key_data(self, curve: Curve, snr_db: float, stream: int) -> UInt32[np.ndarray, "2"]:
        """The key that a point's realisations fold their indices into.

        It follows from the point's own settings, so other points and curves do not change it. Labels and
        further options are left out: curves that differ only in those meet the same channels and noise.
        """
        name = json.dumps([self.seed, *curve[:-1], snr_db, stream])
        return np.frombuffer(hashlib.sha256(name.encode()).digest()[:8], "<u4").astype(np.uint32)

    def settings(self, parts: Sequence[Part] | None = None) -> dict[str, Any]:
        """Every setting. One that differs between the `parts` is a list, with the curves in a fixed order."""
        parts = self.parts if parts is None else parts
        ordered = sorted(zip(map(str, curves_of(parts)), parts, strict=True), key=lambda pair: pair[0])
        shared = shared_settings([part for _, part in ordered])
        return shared | {self.level: self.snr_db} | dataclasses.asdict(self.stopping)


def require_grid(points: int) -> None:
    if not 1 <= points <= MAX_POINTS:
        raise UsageError(
            f"A sweep has 1 to {MAX_POINTS:,} points, not {points:,}." + " Shorten the lists." * (points > 0)
        )


def chosen_level(snr_db: Any, ebn0_db: Any) -> tuple[Any, str]:
    """The values that were given, and their name."""
    if (snr_db is None) == (ebn0_db is None):
        raise UsageError("A sweep needs either snr_db or ebn0_db.")
    return (snr_db, "snr_db") if ebn0_db is None else (ebn0_db, "ebn0_db")


def _labelled(links: Links, who: str) -> list[tuple[str | None, Link]]:
    links = [links] if isinstance(links, Link) else links
    if not isinstance(links, Iterable):
        raise UsageError(f"{who} needs a Link, or a list or dict of them, not {type(links).__name__}.")
    pairs = list(links.items()) if isinstance(links, Mapping) else [(None, link) for link in links]
    for _, link in pairs:
        if not isinstance(link, Link):
            raise UsageError(f"{who} needs links, such as Link(Ldpc(users=2)), not {type(link).__name__}.")
    return [(None if label is None else str(label), link) for label, link in pairs]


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
    """`settings_of` but the SNR, and a digest of all else that a user's own scheme or channel holds."""
    settings = {name: value for name, value in settings_of(link).items() if name != "snr_db"}
    for part in filter(None, (link.scheme, link.channel, link.channel and link.channel._own)):
        known = options_of(part).keys() | {field.name for field in dataclasses.fields(Channel)}
        names = [field.name for field in dataclasses.fields(part)]
        if attributes := hasattr(part, "_attributes") and part._attributes():
            names += [*attributes.leaves, *attributes.constants]
        for name in (name for name in names if name not in known and getattr(part, name) is not None):
            settings["channel_" * (name in settings) + name] = _digest(getattr(part, name))
    if digest := digest_settings(link.channel):
        del settings["measured"]
    return settings | digest


def _digest(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    leaves = [
        leaf.tolist() if hasattr(leaf, "tolist") else getattr(leaf, "__qualname__", leaf)
        for leaf in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Source))
    ]
    return hashlib.sha256(repr(leaves).encode()).hexdigest()[:16]
