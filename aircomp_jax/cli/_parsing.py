"""Command lines and flag files."""

import difflib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text
from aircomp_jax.cli._names import folded, named

HIDDEN = "hidden"
"""The module name of flags that help leaves out."""

_ELSEWHERE = {
    "lr": "learning_rate",
    "epochs": "rounds",
    "num_rounds": "rounds",
    "local_epochs": "local_steps",
    "clients": "devices",
    "num_clients": "devices",
    "num_users": "devices",
    "bs": "batch_size",
    "snr": "snr_db",
    "ebn0": "ebn0_db",
    "alpha": "concentration",
}
"""What other programs call our flags."""
_MAX_FLAGFILE_BYTES = 1 << 20
_MAX_FLAGFILE_DEPTH = 8
_MAX_FLAGFILES = 100
# Within a quoted value nothing begins a comment or another flag.
_MARK = re.compile(
    r"""(?<=[=\s])(?P<quoted>"[^"]*"|'[^']*')(?!\S)|(?<!\S)(?:(?P<comment>#)|(?P<flag>--[A-Za-z]))"""
)
_NAME_AND_VALUE = re.compile(r"(-{1,2}\w[\w-]*)(?:\s*=\s*|\s+)(.*)")


def parse(flags: absl.FlagValues, words: Sequence[str], passes_on: bool = False) -> list[str]:
    """Sets `flags` from `words`, flag files included, and returns the words that are not flags.

    With `passes_on` it also returns the flags that are not defined, and does not refuse them.
    """
    try:
        arguments = flags(["", *_respelt(flags, expanded(words))], known_only=passes_on)[1:]
    except absl.UnrecognizedFlagError as error:
        name = folded(error.flagname)
        close = (
            [_ELSEWHERE[name]]
            if _ELSEWHERE.get(name, "") in flags
            else difflib.get_close_matches(name, list(flags), n=1)
        )
        hint = f"did you mean --{close[0]}?" if close else "see --help."
        raise UsageError(f"There is no flag --{error.flagname}; {hint}") from None
    except absl.Error as error:
        raise UsageError(str(error)) from None
    for flag in (flags[name] for name in flags if "choices" in vars(flags[name])):
        flag.value = named(flag.value, vars(flag)["choices"])
    return arguments


def with_choices(flags: absl.FlagValues, name: str, choices: Iterable[str]) -> None:
    """Lets a flag's value match one of `choices` in any letter case."""
    vars(flags[name])["choices"] = tuple(choices)


def _respelt(flags: absl.FlagValues, words: Sequence[str]) -> Iterator[str]:
    """`words` with each flag under its own name, whatever its letter case and hyphens."""
    known = {folded(name): name for name in flags}
    known |= {
        no + name: "no" + own
        for name, own in list(known.items())
        if flags[own].boolean
        for no in ("no", "no_")
    }
    remaining = iter(words)
    for word in remaining:
        typed, equals, value = word.partition("=")
        if word == "--":
            yield from (word, *remaining)
        elif word.startswith("-") and (name := typed.lstrip("-")) and folded(name) in known:
            name = name if name in flags else known[folded(name)]
            yield f"--{name}{equals}{value}"
            if not equals and name in flags and not flags[name].boolean:
                yield from itertools.islice(remaining, 1)
        else:
            yield word


def expanded(words: Sequence[str]) -> list[str]:
    """`words` with each --flagfile replaced by its flags."""
    return _expand(words, 0, itertools.count(1))


def last_value(name: str, words: Sequence[str]) -> str | None:
    """What `parse` will take as a flag's text, found before all flags are defined."""
    value, words = None, list(itertools.takewhile(lambda word: word != "--", words))
    for word, following in itertools.zip_longest(words, words[1:]):
        flag, equals, text = word.partition("=")
        if flag.startswith("-") and folded(flag.lstrip("-")) == folded(name):
            value = text if equals else following
    return value


def _expand(words: Sequence[str], depth: int, opened: Iterator[int]) -> list[str]:
    """`words` with each --flagfile replaced by its flags. absl's reader fails on files saved by Windows."""
    found, remaining = [], iter(words)
    for word in remaining:
        name, equals, path = word.partition("=")
        if name.lower() not in ("--flagfile", "-flagfile"):
            found.append(word)
            continue
        path = path if equals else next(remaining, "")
        if not path or depth == _MAX_FLAGFILE_DEPTH:
            raise UsageError("--flagfile needs the name of a file that does not include itself.")
        if next(opened) > _MAX_FLAGFILES:
            raise UsageError(f"A command reads at most {_MAX_FLAGFILES} flag files; merge them.")
        found += _expand(_read_flagfile(Path(path)), depth + 1, opened)
    return found


def _items(line: str) -> list[str]:
    """A line's flags, each with its value, without a comment or a shell's closing backslash."""
    starts, end = [0], 0 if line.lstrip().startswith("//") else len(line)
    for mark in _MARK.finditer(line, 0, end):
        if mark["comment"]:
            end = mark.start()
            break
        starts += [mark.start()] if mark["flag"] else []
    line = re.sub(r"(?<!\S)\\$", "", line[:end].rstrip())
    return [item for start, stop in itertools.pairwise([*starts, end]) if (item := line[start:stop].strip())]


def _read_flagfile(path: Path) -> list[str]:
    words = []
    for number, line in enumerate(read_text(path, _MAX_FLAGFILE_BYTES).splitlines(), 1):
        for item in _items(line):
            if "\ufffd" in item or "\0" in item:
                raise UsageError(
                    f"Line {number} of {path} has binary data or a character that is not UTF-8, in "
                    f"{item[:60]!r}; save it as UTF-8."
                )
            if match := _NAME_AND_VALUE.fullmatch(item):
                name, value = match.groups()
                quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
                item = f"{name}={value[1:-1] if quoted else value}"
            words.append(item)
    return words
