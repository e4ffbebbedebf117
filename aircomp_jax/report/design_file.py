"""design.json: the settings of a tuned scheme, and a record of how they were found."""

import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text
from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.report._workdir import to_plain, write_json

__all__ = ["load_design", "read_design", "save_design"]

DESIGN_FILE = "design.json"
DESIGN_VERSION = 1
_MAX_BYTES = 64 << 20


def save_design(path: Path, settings: Mapping[str, Any], **record: Any) -> None:
    """Writes `settings`, a link's flags by name, to the file `path` for `load_design`.

    The `record` is for people: each further keyword is saved beside the settings.

    >>> import json, pathlib
    >>> from aircomp_jax.report.design_file import save_design
    >>> path = pathlib.Path("design.json")
    >>> save_design(path, {"scheme": "conv"}, steps=200)
    >>> json.loads(path.read_text())
    {'format_version': 1, 'settings': {'scheme': 'conv'}, 'steps': 200}
    """
    write_json(path, to_plain({"format_version": DESIGN_VERSION, "settings": settings, **record}))


def load_design(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a design.json, without those that are None, for `link_from_settings`.

    `path` is the file, or the folder that holds it.

    >>> from pathlib import Path
    >>> from aircomp_jax.report.design_file import load_design, save_design
    >>> save_design(Path("design.json"), {"scheme": "conv", "users": 3, "decoder": None})
    >>> load_design(".")
    {'scheme': 'conv', 'users': 3}
    """
    return {name: value for name, value in read_design(path)["settings"].items() if value is not None}


def read_design(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The whole file, once its settings are known to describe a link.

    `path` is a design.json, or the folder that holds one.

    >>> from pathlib import Path
    >>> from aircomp_jax.report.design_file import read_design, save_design
    >>> save_design(Path("design.json"), {"scheme": "conv"}, losses=[0.5, 0.25])
    >>> read_design("design.json")["losses"]
    [0.5, 0.25]
    """
    path = Path(path).expanduser()
    path = path / DESIGN_FILE if path.is_dir() else path
    text = read_text(path, _MAX_BYTES)
    try:
        content = _parse(text)
        _check_link(content["settings"])
    except UsageError as error:
        raise UsageError(f"In {path}: {error}") from None
    return content


def _check_link(settings: Mapping[str, Any]) -> None:
    """Also blames a setting that passes the link's own checks, and then breaks its arithmetic."""

    def failure(without: str | None = None) -> Exception | None:
        try:
            link_from_settings({name: value for name, value in settings.items() if name != without})
        except (ValueError, ArithmeticError, OSError) as error:
            return error
        return None

    if isinstance(error := failure(), UsageError):
        raise error
    if error:
        suspects = (f"{name} = {value!r:.40}" for name, value in settings.items() if not failure(name))
        raise UsageError(f"No link can have {next(suspects, 'these settings')} ({error!s:.80}).")


def _parse(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats)
    except UsageError:
        raise
    except json.JSONDecodeError as error:
        raise UsageError(f"{_json_fault(error)}.") from None
    except (ValueError, RecursionError):
        raise UsageError(
            "This is not JSON that can be read: it nests too deeply, or has a huge number."
        ) from None
    if fault := _why_no_design(content):
        raise UsageError(f"This is not a design: {fault}. Give the design.json that `aircomp design` wrote.")
    for name, value in content["settings"].items():
        if name == "scheme" and not isinstance(value, str | None):
            raise UsageError(f"scheme must be a name in quotes, not {value!r:.40}.")
        if not _is_plain(value, depth=4):
            raise UsageError(f"{name} holds too large a number, or lists that nest too deeply.")
    return content


def _json_fault(error: json.JSONDecodeError) -> str:
    if not error.doc.strip():
        return "The file is empty, which is not JSON"
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].strip()
    if not after:
        return "The file is cut short or lacks a closing bracket, so it is not JSON"
    if before.endswith(",") and after[0] in "]}":
        return f"The last comma in line {len(before.splitlines())} is not JSON; remove it"
    place = f"Line {error.lineno}, column {error.colno}"
    return f"{place} is not JSON, from {after.splitlines()[0][:30]!r} on: {error.msg.removesuffix(' at')}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    for name, value in pairs:
        if value is not content[name] and value != content[name]:
            raise UsageError(f"{name} is given twice, with different values; remove one.")
    return content


def _why_no_design(content: Any) -> str | None:
    if not isinstance(content, dict):
        return 'it is not an object with "format_version" and "settings"'
    if "command" in content:
        return f"it is the record of a run of `aircomp {content['command']!s:.20}`"
    version = content.get("format_version")
    if isinstance(version, int | float) and version > DESIGN_VERSION:
        raise UsageError(f"The format is {version}; upgrade aircomp_jax to read it.")
    if version != DESIGN_VERSION:
        found = "missing" if version is None else f"{version!r:.20}"
        return f'its "format_version" is {found}, and must be the number {DESIGN_VERSION}'
    if "settings" not in content:
        return 'it has no "settings"'
    return None if isinstance(content["settings"], dict) else 'its "settings" are not an object of flags'


def _is_plain(value: Any, depth: int) -> bool:
    if isinstance(value, list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(part, depth - 1) for part in parts)
    return not isinstance(value, int) or abs(value) <= sys.maxsize
