"""Which of a model's tensors a user's names stand for, and which are batch statistics."""

import difflib
import fnmatch
import numbers
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._foreign_trees import Path, leaves_by_path, name_of

_VARIANCES = ("var", "variance")
_STATISTICS = re.compile(r"running_.*|moving_(mean|var|variance)|batch_stats")


def as_patterns(names: Any) -> list[Any] | None:
    if names is None:
        return None
    return list(names) if is_several(names) else [names]


def is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, dict | str)


def named(setting: str, patterns: list[Any], numbered: Sequence[Path], known: Collection[Path]) -> set[Path]:
    """Those of the `known` paths that `patterns` name. A number counts in `numbered`."""
    chosen = set()
    for each in patterns:
        if isinstance(each, numbers.Integral) and -len(numbered) <= int(each) < len(numbered):
            chosen.add(numbered[int(each)])
        # NNX keeps each array in a variable's `value`.
        elif found := _matches(str(each), known) or _matches(f"{each}.value", known):
            chosen |= found
        else:
            raise UsageError(
                f"{setting} names {each!r}, which is none of the {len(known)} leaves: {listed(known, 4)}."
                + _suggestion(each, known)
            )
    return chosen


def _matches(pattern: str, paths: Iterable[Path]) -> set[Path]:
    """A pattern may leave out the names of the modules round a leaf."""
    return {
        path
        for path in paths
        if name_of(path) == pattern or fnmatch.fnmatchcase(f".{name_of(path)}", f"*.{pattern}")
    }


def _suggestion(pattern: Any, paths: Collection[Path]) -> str:
    if not isinstance(pattern, str):
        return ""
    close = difflib.get_close_matches(pattern, list(map(name_of, paths)), 1)
    guesses = (f"{pattern}.*", f"*{pattern}*", *close)
    return next((f' Did you mean "{guess}"?' for guess in guesses if _matches(guess, paths)), "")


def listed(paths: Iterable[Path], most: int = 3) -> str:
    """The first few names, for a message."""
    names = [name_of(path) or "the array" for path in paths]
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def statistics(tree: Any, paths: Collection[Path]) -> set[Path]:
    """Those of `paths` that hold running means and variances, as PyTorch, Flax and Keras name them.

    A `mean` counts only beside a variance, since learned parameters have that name too.
    """
    words = {path: _words(path) for path in paths}
    variances = {own[:-1] for own in words.values() if own[-1] in _VARIANCES}
    typed = {path for path, node in leaves_by_path(tree, _is_batch_stat).items() if _is_batch_stat(node)}
    return {
        path
        for path, own in words.items()
        if any(map(_STATISTICS.fullmatch, own))
        or (own[-1] in ("mean", *_VARIANCES) and own[:-1] in variances)
        or path[:-1] in typed
    }


def _words(path: Path) -> tuple[str, ...]:
    """Without the `value` of NNX, or the `:0` of TensorFlow."""
    return tuple(re.split(r"[./]", re.sub(r"(\.value|:\d+)$", "", name_of(path))))


def _is_batch_stat(node: Any) -> bool:
    return any(kind.__name__ == "BatchStat" for kind in type(node).__mro__)
