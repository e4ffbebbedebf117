"""Which settings tell the parts of a work folder apart.

A part, as `run.json` calls it, is the flat settings of one curve of a sweep, or of one checkpoint.
"""

import contextlib
import functools
import json
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._names import CHANNELS
from aircomp_jax.channel._recorded import CHANNEL_DIGEST
from aircomp_jax.fairness._knowledge import csit_words
from aircomp_jax.link._build import build_link
from aircomp_jax.link._fields import Settings, prefixed
from aircomp_jax.link._link import Link
from aircomp_jax.schemes._names import SCHEMES, scheme_class

LEVELS = "snr_db_over"
"""A part's entry that holds what to add to ebn0_db or power_dbm to get the SNR."""
TERMS = "terms_of_link"
"""A part's entry with facts that follow from its settings, such as `csit`, which readers cannot work out."""
PRIVACY = "privacy"
"""Among a private link's `TERMS`; see `privacy_terms`."""
NOTES = (LEVELS, TERMS)
"""The entries that are no settings, and tell no parts apart."""
_LEADERS = ("scheme", "channel", "model", "dataset", "rule")
_DECIDE_CSIT = (
    "scheme",
    "precoding",
    "channel",
    "device_csi_error_db",
    "correlation",
    "csi_age",
    "doppler_hz",
)
_FOLLOWS = {
    "selected": ("users",),
    "devices": ("users", "selected"),
    "states": ("users",),
    "shared_training": ("users",),
    "pulse": ("pulse_size",),
    "rapp_smoothness": ("backoff_db",),
    "dp_rounds": ("dp_epsilon",),
}
"""Numbers whose defaults follow other numbers."""


def comparable(value: Any) -> Any:
    """Hashable, and equal for equal JSON."""
    if isinstance(value, Mapping):
        return frozenset((name, comparable(each)) for name, each in value.items() if each is not None)
    return tuple(map(comparable, value)) if isinstance(value, list | tuple) else value


def identity(part: Settings, free: Collection[str] = ()) -> Any:
    """Equal for parts that differ only in `free` settings. One that is None counts as absent."""
    return comparable({name: value for name, value in part.items() if name not in free and name not in NOTES})


def setting(part: Settings, name: str) -> Any:
    """Its value, also if it is one of those that are left out of stored settings at their defaults."""
    if (value := part.get(name)) is not None:
        return value
    scheme = str(part.get("scheme"))
    other, fitting = _needs(scheme).get(name, (None, ()))
    if part.get(str(other)) not in (None, *fitting):
        return None
    return _left_out(scheme, part.get("channel") is not None, "rule" in part).get(name)


@functools.cache
def _needs(scheme: str) -> dict[str, tuple[str, tuple[Any, ...]]]:
    """The settings that have a use only with some values of another."""
    fields = options_of(scheme_class(scheme)) if scheme in SCHEMES else {}
    return {name: field.metadata["needs"] for name, field in fields.items() if "needs" in field.metadata}


@functools.cache
def _left_out(scheme: str, on_air: bool, trains: bool) -> Settings:
    own = [scheme_class(scheme)] if scheme in SCHEMES else []
    fields = (
        field for kind in (Link, *([Channel] if on_air else []), *own) for field in options_of(kind).values()
    )
    defaults = {field.name: field.default for field in fields if field.metadata.get("added")}
    defaults |= {"error_feedback": any(kind.uses_error_feedback for kind in own), "keep_levels": False}
    return defaults | (
        {"scheduler": "uniform", "augment": False, "stages": "none", "combine": "none"} if trains else {}
    )


def csit_of(part: Settings) -> str | None:
    """What the devices know. Folders of earlier releases do not say, so there the link is built again."""
    if TERMS in part:
        return part[TERMS].get("csit")
    # Reading results must not open a file that they name.
    if part.get("scheme") not in SCHEMES or part.get("channel") not in CHANNELS:
        return None
    with contextlib.suppress(UsageError), warnings.catch_warnings(action="ignore"):
        return csit_words(build_link({name: part.get(name) for name in _DECIDE_CSIT}))
    return None


def shown_names(parts: Sequence[Settings]) -> list[str]:
    """The settings that say what a sweep of values sent, which are named even where all curves share them."""
    return list(dict.fromkeys(name for part in parts for name in part.get(TERMS, {}).get("values", ())))


def digested(name: str) -> str | None:
    """The setting whose file or data a setting is the digest of."""
    if name.endswith("_source"):
        return name.removesuffix("_source")
    return {"data": "dataset", CHANNEL_DIGEST: "channel"}.get(name)


def varied_names(
    parts: Sequence[Settings], given: Iterable[str] = (), free: Collection[str] = ()
) -> list[str]:
    """The settings, beside the `given` ones, that it takes to tell `parts` apart.

    Choices such as the scheme come first, and a default that only follows them is left out.
    """
    columns = {
        name: [comparable(setting(part, name)) for part in parts]
        for name in dict.fromkeys([*_LEADERS, *(name for part in parts for name in part)])
        if name not in free and name not in NOTES and not digested(name)
    }
    groups: list[Any] = [tuple(comparable(part.get(name)) for name in given) for part in parts]
    chosen = []

    def splits(name: str) -> bool:
        known = list(
            zip(groups, *(columns[each] for each in _FOLLOWS.get(name, ()) if each in columns), strict=True)
        )
        return len(set(zip(known, columns[name], strict=True))) > len(set(known))

    for name, column in columns.items():
        if any(isinstance(value, str) for value in column) and splits(name):
            chosen.append(name)
            groups = list(zip(groups, column, strict=True))
    return chosen + list(filter(splits, columns))


def shared_settings(parts: Sequence[Settings]) -> dict[str, Any]:
    """Every setting. One that differs between `parts` is a list, with an entry for each."""
    columns = {
        name: [part.get(name) for part in parts] for part in parts for name in part if name not in NOTES
    }
    return {name: row[0] if row.count(row[0]) == len(row) else row for name, row in columns.items()}


def levels_at(snr_db: float, offsets: Mapping[str, float]) -> dict[str, float]:
    """The ebn0_db or power_dbm that gives this SNR. `offsets` is an entry `LEVELS`."""
    return {name: round(snr_db - offset, 4) + 0.0 for name, offset in offsets.items()}


def as_cell(value: Any) -> Any:
    """A setting as one cell of a table."""
    return json.dumps(value) if isinstance(value, list | tuple | Mapping) else value


def column_of(name: str, measures: Collection[str]) -> str:
    """A setting's column, in a table that may have a measure of the same name."""
    return prefixed("set", name, measures)
