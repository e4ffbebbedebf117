"""Command lines, flag files and help."""

import difflib
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from absl import flags as absl

from aircomp_jax.errors import UsageError
from aircomp_jax.files import read_text

HIDDEN = "hidden"
"""The module name of flags that help leaves out."""

_MAX_FLAGFILE_BYTES = 1 << 20
_MAX_FLAGFILE_DEPTH = 8
_FLAG_START = re.compile(r"\s+(?=--[A-Za-z])")
_NAME_AND_VALUE = re.compile(r"(-{1,2}\w+)(?:\s*=\s*|\s+)(.*)")


def parse(flags: absl.FlagValues, words: Sequence[str]) -> list[str]:
    """Sets `flags` from `words`, flag files included, and returns the words that are not flags."""
    try:
        return flags(["", *_expand(words, depth=0)])[1:]
    except absl.UnrecognizedFlagError as error:
        close = difflib.get_close_matches(error.flagname, list(flags), n=1)
        hint = f"did you mean --{close[0]}?" if close else "see --help."
        raise UsageError(f"There is no flag --{error.flagname}; {hint}") from None
    except absl.Error as error:
        raise UsageError(str(error)) from None


def help_text(command: ModuleType, flags: absl.FlagValues, program: str) -> str:
    """The command's description, its own flags, and then those of the link."""
    arguments = getattr(command, "ARGUMENTS", "")
    lines = [" ".join(filter(None, ["usage:", program, arguments, "[--flags] [--flagfile=FILE]"]))]
    lines += ["", (command.__doc__ or "").strip()]
    for module, defined in sorted(flags.flags_by_module_dict().items(), key=lambda item: item[0] == "link"):
        heading = "The link ([...] names the schemes that take a flag):" if module == "link" else "Flags:"
        lines += [] if module == HIDDEN else ["", heading, *map(_flag_help, defined)]
    return "\n".join(lines)


def _flag_help(flag: absl.Flag[Any]) -> str:
    shown = str(flag.default_as_str).strip("'")
    text = flag.help + ("" if flag.default in (None, "", []) else f" Default: {shown}.")
    body = "\n".join(textwrap.fill(paragraph, 94) for paragraph in text.splitlines())
    return f"  --{'[no]' * flag.boolean}{flag.name}\n{textwrap.indent(body, ' ' * 6)}"


def _expand(words: Sequence[str], depth: int) -> list[str]:
    """`words` with each --flagfile replaced by its flags. absl's reader fails on files saved by Windows."""
    expanded, remaining = [], iter(words)
    for word in remaining:
        name, equals, path = word.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            expanded.append(word)
            continue
        path = path if equals else next(remaining, "")
        if not path or depth == _MAX_FLAGFILE_DEPTH:
            raise UsageError("--flagfile needs the name of a file that does not include itself.")
        expanded += _expand(_read_flagfile(Path(path)), depth + 1)
    return expanded


def _read_flagfile(path: Path) -> list[str]:
    words = []
    for line in read_text(path, _MAX_FLAGFILE_BYTES).splitlines():
        line = re.sub(r"^\s*(#|//).*|\s+#[^\"']*$|\s+\\\s*$", "", line).strip()
        if "\ufffd" in line:
            raise UsageError(f"{path} has a character of an old code page in {line!r}; save it as UTF-8.")
        for item in filter(None, _FLAG_START.split(line)):
            if match := _NAME_AND_VALUE.fullmatch(item):
                name, value = match.groups()
                quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
                item = f"{name}={value[1:-1] if quoted else value}"
            words.append(item)
    return words
