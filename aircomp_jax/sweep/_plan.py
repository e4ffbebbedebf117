"""What a sweep is to measure: its curves, its points, and the keys of their realisations."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import settings_of
from aircomp_jax.sources import Source
from aircomp_jax.sweep._stopping import Stopping

MAX_POINTS = 10_000
MAX_SNR_DB = 200

Links = Link | Iterable[Link] | Mapping[str, Link]


class Curve(NamedTuple):
    """What tells one curve from another. A field is None where it does not apply to the link."""

    scheme: str
    decoder: str | None
    users: int
    channel: str | None
    phase_deg: float | None
    csi: str | None
    snr_per: str
    label: str | None = None

    @classmethod
    def of(cls, link: Link, label: str | None = None) -> "Curve":
        """The curve of `link`, under a name of the user's if there is one."""
        settings = settings_of(link)
        if settings.get("phase_deg") is not None:
            settings["phase_deg"] = float(settings["phase_deg"]) + 0.0
        return cls._make([*map(settings.get, cls._fields[:-1]), label])


@dataclasses.dataclass(frozen=True)
class SweepPlan:
    """Each curve's link, the SNRs in rising order, and the rules. Build it with `SweepPlan.of`."""

    links: Mapping[Curve, Link]
    snr_db: tuple[float, ...]
    seed: int
    stopping: Stopping

    @classmethod
    def of(cls, links: Links, snr_db: Any, seed: int, stopping: Stopping) -> "SweepPlan":
        """Checks what a user passes; see `run_sweep`."""
        require_integer("--seed", seed, 0, 2**64 - 1)
        curves, levels = _curves(links), _levels(snr_db)
        if not 1 <= len(curves) * len(levels) <= MAX_POINTS:
            raise UsageError(f"A sweep has 1 to {MAX_POINTS:,} points, not {len(curves) * len(levels):,}.")
        for link in curves.values():
            for level in (levels[0], levels[-1]):
                dataclasses.replace(link, snr_db=level)  # A link may refuse an SNR: hear it before starting.
        return cls(curves, levels, int(seed), stopping)

    def key_data(self, curve: Curve, snr_db: float, stream: int) -> UInt32[np.ndarray, "2"]:
        """The key that a point's realisations fold their indices into.

        It follows from the point's own settings, so other points and curves do not change it. Labels and
        further options are left out: curves that differ only in those meet the same channels and noise.
        """
        name = json.dumps([self.seed, *curve[:-1], snr_db, stream])
        return np.frombuffer(hashlib.sha256(name.encode()).digest()[:8], "<u4").astype(np.uint32)

    def settings(self) -> dict[str, Any]:
        """Every setting. One that differs between curves is a list, with the curves in a fixed order."""
        curves = sorted(self.links, key=str)
        each = [_link_settings(self.links[curve]) | {"label": curve.label} for curve in curves]
        columns = {name: [settings.get(name) for settings in each] for settings in each for name in settings}
        shared = {name: row[0] if row.count(row[0]) == len(row) else row for name, row in columns.items()}
        return shared | {"snr_db": self.snr_db, "seed": self.seed} | dataclasses.asdict(self.stopping)


def _curves(links: Links) -> dict[Curve, Link]:
    links = [links] if isinstance(links, Link) else links
    if not isinstance(links, Iterable):
        raise UsageError(f"A sweep needs a Link, or a list or dict of them, not {type(links).__name__}.")
    curves: dict[Curve, Link] = {}
    for label, link in links.items() if isinstance(links, Mapping) else ((None, link) for link in links):
        if not isinstance(link, Link):
            raise UsageError(f"A sweep needs links, such as Link(Ldpc(users=2)), not {type(link).__name__}.")
        if link.channel is not None and np.ndim(link.channel.phase_deg):
            raise UsageError("phase_deg must be one number; give a link for each phase.")
        curve = Curve.of(link, None if label is None else str(label))
        if curve in curves:
            raise UsageError(
                f"Two {curve.scheme} links would share rows; name them, as in {{'a': link, ...}}."
            )
        curves[curve] = link
    return curves


def _levels(snr_db: Any) -> tuple[float, ...]:
    try:
        given = [float(level) for level in (snr_db if np.ndim(snr_db) else [snr_db])]
    except (TypeError, ValueError):
        given = [math.nan]
    if not all(abs(level) <= MAX_SNR_DB for level in given):
        raise UsageError(f"--snr_db must be numbers from {-MAX_SNR_DB} to {MAX_SNR_DB}.")
    # Rounding makes np.arange's 0.30000000000000004, and float32's 0.3, the point that was meant.
    return tuple(sorted({round(level, 5) + 0.0 for level in given}))


def _link_settings(link: Link) -> dict[str, Any]:
    """`settings_of`, and a digest of all else that a user's own scheme, channel or fading holds."""
    settings = settings_of(link)
    for part in filter(None, (link.scheme, link.channel, link.channel and link.channel._own)):
        known = options_of(part).keys() | {field.name for field in dataclasses.fields(Channel)}
        names = [field.name for field in dataclasses.fields(part)]
        if attributes := hasattr(part, "_attributes") and part._attributes():
            names += [*attributes.leaves, *attributes.constants]
        for name in (name for name in names if name not in known and getattr(part, name) is not None):
            settings["channel_" * (name in settings) + name] = _digest(getattr(part, name))
    return settings


def _digest(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    leaves = [
        leaf.tolist() if hasattr(leaf, "tolist") else getattr(leaf, "__qualname__", leaf)
        for leaf in jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Source))
    ]
    return hashlib.sha256(repr(leaves).encode()).hexdigest()[:16]
