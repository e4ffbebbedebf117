"""A folder whose results are of several settings, and that later runs may add to."""

from collections.abc import Collection, Sequence
from pathlib import Path

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel._recorded import CHANNEL_DIGEST
from aircomp_jax.link._fields import Settings
from aircomp_jax.report._workdir import require_same_settings
from aircomp_jax.sweep._varied import NOTES, comparable, digested


def with_channel_digests(folder: Path, old: Sequence[Settings], new: Sequence[Settings]) -> list[Settings]:
    """Refuses a file of channels that has changed. Parts older than the digests take today's."""
    digests: dict[str, list[str]] = {}
    for part in (part for part in new if CHANNEL_DIGEST in part):
        digests.setdefault(part["channel"], []).append(part[CHANNEL_DIGEST])
    parts = [dict(part) for part in old]
    for part in (part for part in parts if str(part.get("channel")) in digests):
        now = digests[part["channel"]]
        part.pop("measured", None)  # Release 0.2.0 hashed the fitted paths, which are not today's.
        if (before := part.setdefault(CHANNEL_DIGEST, now[0])) not in now:
            raise UsageError(
                f"{part['channel']} has changed: {folder} holds a run with {CHANNEL_DIGEST}={before} "
                f"(now {now[0]}). Restore the file or use another --workdir."
            )
    return parts


def require_extension(
    folder: Path, old: Sequence[Settings], new: Sequence[Settings], free: Collection[str] = ()
) -> None:
    """Refuses, by name, a setting that has one value in the folder and one other now.

    One that has several values on either side is an axis, and may get more. A label, a file of code or a
    data set must still mean what it meant.
    """
    if not old:
        return
    names = dict.fromkeys(
        name for part in (*new, *old) for name in part if name not in (*NOTES, CHANNEL_DIGEST)
    )
    fixed = [name for name in names if _is_fixed(old, name) and _is_fixed(new, name)]
    if any(map(_has_corrected_default, old)):
        fixed = [name for name in fixed if name != "precoding"]
    require_same_settings(folder, *({name: side[0].get(name) for name in fixed} for side in (old, new)), free)  # type: ignore[arg-type,call-arg]
    for name in names:
        if role := digested(name):
            before = {part.get(role): part.get(name) for part in old}
            for part in (part for part in new if part.get(role) in before):
                require_same_settings(folder, {name: before[part.get(role)]}, {name: part.get(name)})
    for label in {part.get("label") for part in old} & {part.get("label") for part in new} - {None}:
        if len(old) + len(new) > 2:
            sides = (
                [{**part, "label": None} for part in side if part.get("label") == label]
                for side in (old, new)
            )
            require_extension(folder, *sides, free)  # type: ignore[arg-type,call-arg]


def _has_corrected_default(part: Settings) -> bool:
    """Release 0.2.0 did not let the lattice invert in a cell. The same command now adds a curve that does."""
    in_cell = "gain_db" in part or "cell_radius_m" in part
    return in_cell and (part.get("scheme"), part.get("precoding")) == ("lattice", "none")


def _is_fixed(parts: Sequence[Settings], name: str) -> bool:
    return len({comparable(part.get(name)) for part in parts}) == 1
