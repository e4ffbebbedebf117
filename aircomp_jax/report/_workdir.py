"""A run's folder: one run at a time, and a record of its settings in `run.json`.

Format 2 adds `parts`: the settings of each curve of a sweep, or of each checkpoint of a training.
"""

import contextlib
import dataclasses
import errno
import json
import math
import os
import platform
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import atomic_write, is_failed_save, read_text, remedy_for
from aircomp_jax._version import VERSION

FORMAT_VERSION = 2
RUN_FILE = "run.json"
_HISTORY = "aircomp_versions"
_RELEASE_WITHOUT_HISTORY = "0.1.0"
_PACKAGES = ("jax", "jaxlib", "flax", "optax", "numpy")
_NAMED_DIFFERENCES = 4
_TABLES = ("results.csv", "metrics.csv")


class ChangedSettingsError(UsageError):
    """A folder holds a run with other settings. `changes` has the stored and the new value of each."""

    def __init__(self, folder: Path, changes: Mapping[str, tuple[Any, Any]]) -> None:
        super().__init__(folder, changes)
        self.folder, self.changes = folder, changes

    def __str__(self) -> str:
        named = [describe_change(name, *values) for name, values in self.changes.items()]
        listed = ", ".join(named[:_NAMED_DIFFERENCES] + list(self.changes)[_NAMED_DIFFERENCES:])
        return f"{self.folder} holds a run with {listed}. Repeat its settings or use another --workdir."


@dataclasses.dataclass(frozen=True)
class Workdir:
    """An open folder.

    Attributes:
        path: where it is.
        previous: the settings of the run whose results it holds, or None if it holds none.
        parts: see `open_workdir`.
    """

    path: Path
    previous: dict[str, Any] | None
    parts: list[dict[str, Any]]


@contextlib.contextmanager
def open_workdir(
    path: str | os.PathLike[str],
    command: str,
    settings: Mapping[str, Any],
    *,
    outputs: Collection[str],
    extendable: Collection[str] = (),
    resumes: bool = True,
    extend: Callable[[Path, dict[str, Any] | None], tuple[Mapping[str, Any], list[dict[str, Any]]]]
    | None = None,
) -> Iterator[Workdir]:
    """Makes or reopens a run's folder, records its settings and locks it until the block ends.

    Args:
        path: the folder. It may hold other files, which are left alone.
        command: the name of what runs there. Another command's results are refused.
        settings: everything that the results depend on, the seed included; see `to_plain`.
        outputs: names or glob patterns of all that the run writes. Such files are refused if no
            run made them, and the settings bind only once one of them exists.
        extendable: the settings that may change between runs, such as a number of rounds.
        resumes: whether the run builds on the results that it finds. If so, those of another
            version of this package bring a warning.
        extend: for a folder that may hold several settings. From the folder and its `run.json`, if it has
            results, it gives the settings and the parts to record, or refuses.
    """
    if not str(path).strip():
        raise UsageError("--workdir is empty; name a folder for the results.")
    folder, plain = Path(path).expanduser(), to_plain(settings)
    _previous_run(folder, command, outputs)  # Refuses a foreign folder before touching it.
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _lock(stack.enter_context(open(folder / ".lock", "a")), folder)
            previous = _previous_run(folder, command, outputs)
            parts: list[dict[str, Any]] = []
            if extend:
                plain, parts = to_plain(extend(folder, previous))
            elif previous:
                require_same_settings(folder, previous["settings"], plain, extendable)
            history = _history(previous) if previous and resumes else [VERSION]
            _warn_of_other_versions(folder, history, "kept and built on")
            for leftover in folder.glob(f".*.{'[0-9a-f]' * 8}.partial"):
                leftover.unlink()
            write_json(
                folder / RUN_FILE,
                _describe_run(command, plain, history) | ({"parts": parts} if parts else {}),
            )
        except OSError as error:
            if is_failed_save(error):
                raise UsageError(error.strerror) from None
            raise UsageError(
                f"Cannot write in {folder}: {error.strerror} ({error.filename}). "
                f"{remedy_for(error)}, or use another --workdir."
            ) from None
        yield Workdir(folder, previous["settings"] if previous else None, parts)


def require_same_settings(
    folder: Path, old: Mapping[str, Any], new: Mapping[str, Any], extendable: Collection[str] = ()
) -> None:
    """Refuses, by name, the settings that differ. One that is absent counts as None."""
    names = (name for name in {**new, **old} if name not in extendable)
    if changes := {name: pair for name in names if (pair := (old.get(name), new.get(name)))[0] != pair[1]}:
        raise ChangedSettingsError(folder, changes)


def describe_change(name: str, old: Any, new: Any) -> str:
    return f"{name}={_brief(old)} (now {_brief(new)})"


def to_plain(value: Any) -> Any:
    """`value` as strict JSON data: dataclasses become dicts, arrays lists, paths and infinities text."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(name): to_plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return to_plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__qualname__", None) or str(value)


def write_json(path: Path, content: Any) -> None:
    """Replaces `path` in one step."""
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def read_json(path: Path, newest_version: int) -> dict[str, Any]:
    """A JSON object that carries a `format_version` of at most `newest_version`."""
    if not os.path.lexists(path):
        raise UsageError(f"{path} is missing. {remedy_for_lost(path)}")
    text = read_text(path)
    try:
        content = json.loads(text)
        newer = content["format_version"] > newest_version
    except (ValueError, KeyError, TypeError, RecursionError):
        raise _unreadable(path) from None
    if newer:
        raise UsageError(f"{path} has format {content['format_version']}; upgrade aircomp_jax to read it.")
    return content


def read_run(folder: Path) -> dict[str, Any]:
    """A folder's `run.json`."""
    run = read_json(folder / RUN_FILE, FORMAT_VERSION)
    parts = run.get("parts", [])
    if not (
        isinstance(parts, list) and all(isinstance(each, dict) for each in (run.get("settings"), *parts))
    ):
        raise _unreadable(folder / RUN_FILE)
    return run


def warn_of_other_versions(folder: Path) -> None:
    """For those who only read a folder's results."""
    with contextlib.suppress(UsageError):
        _warn_of_other_versions(folder, _history(read_run(folder)), "shown as they were stored")


def remedy_for_lost(path: Path) -> str:
    """For a file without which its folder cannot go on."""
    tables = [table for name in _TABLES if (table := path.with_name(name)).is_file()]
    drawn = (
        f" The rows of {tables[0]} are untouched, and `aircomp plot {tables[0]}` draws them."
        if tables
        else ""
    )
    return f"Restore it from a copy, or use another --workdir.{drawn}"


def _unreadable(path: Path) -> UsageError:
    state = "is damaged or cut short, or is not from aircomp" if path.stat().st_size else "is empty"
    return UsageError(f"{path} {state}. {remedy_for_lost(path)}")


def _previous_run(folder: Path, command: str, outputs: Collection[str]) -> dict[str, Any] | None:
    found = sorted(match.name for pattern in outputs for match in folder.glob(pattern))
    if not os.path.exists(folder / RUN_FILE):
        if found:
            raise UsageError(
                f"{folder} has a {found[0]} that would be overwritten, and no {RUN_FILE} that says what made "
                f"it. If {RUN_FILE} was lost, restore it from a copy; otherwise use another --workdir."
            )
        return None
    if (run := read_run(folder)).get("command") != command:
        raise UsageError(f"{folder} belongs to a run of `{run.get('command')}`. Use another --workdir.")
    return run if found else None


def _history(run: Mapping[str, Any]) -> list[str]:
    """The versions that have worked in a folder, from the one that began it to this one."""
    earlier, packages = run.get(_HISTORY), run.get("versions")
    if not (isinstance(earlier, list) and earlier):
        earlier = [_RELEASE_WITHOUT_HISTORY]
    latest = packages.get("aircomp_jax", VERSION) if isinstance(packages, dict) else VERSION
    return list(dict.fromkeys(map(str, [*earlier, latest, VERSION])))


def _warn_of_other_versions(folder: Path, history: list[str], fate: str) -> None:
    if others := [version for version in history if version != VERSION]:
        message = (
            f"{folder} holds results of aircomp_jax {' and '.join(others)}, and this is version {VERSION}. "
            f"They are {fate}, and may contain errors that have been fixed since. Use another --workdir for "
            "numbers that you will publish."
        )
        # `warnings.warn` would show it only once in a process.
        warnings.warn_explicit(message, UserWarning, __file__, 0, module=__name__)


def _lock(file: IO[str], folder: Path) -> None:
    """Takes a lock that the system drops when the process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise UsageError(f"Another run is using {folder}. Wait, or use another --workdir.") from None
        # Some cluster file systems are mounted without locks.
        warnings.warn(
            f"Cannot lock {folder} ({error.strerror}). Do not start a second run in that folder.",
            stacklevel=1,
        )


def _describe_run(command: str, settings: dict[str, Any], history: list[str]) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "aircomp_jax": VERSION}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "seed": settings.get("seed"),
        "settings": settings,
        "versions": versions,
        _HISTORY: history,
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.devices()],
        "processes": jax.process_count(),
        "platform": f"{platform.system()} {platform.machine()}",
    }


def _brief(value: Any) -> str:
    text = "unset" if value is None else " ".join(str(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
