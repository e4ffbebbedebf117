"""Loads what a flag names as `file.py:Name` or `module:Name`. Nothing else imports users' code."""

import ast
import contextlib
import hashlib
import importlib
import os
import re
import sys
import traceback
from collections.abc import Hashable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text
from aircomp_jax.link.settings import _LOADED_NAMES, _SOURCE_DIGESTS

_REFERENCE = re.compile(r"(?P<home>.+\.py|\w+(?:\.\w+)*):(?P<name>\w+)")
_MAX_SOURCE_BYTES = 16 << 20


def load_plugin(flag: str, text: str, base: type | None) -> Any:
    """What `--flag=text` names, or None if `text` is no such reference.

    It is a subclass of `base`, or without a `base` anything that can be called.
    """
    if text.endswith(".py"):
        what = "class" if base else "class or function"
        raise UsageError(f"--{flag}={text} needs the name of a {what} too, as in {text}:Name.")
    if not (match := _REFERENCE.fullmatch(text)) or os.path.exists(text):
        return None
    home, name = match["home"], match["name"]
    module = _run_file(Path(home).expanduser().resolve()) if home.endswith(".py") else _import(home)
    kind: Any = getattr(module, name, None)
    own = [each for each in vars(module).values() if getattr(each, "__module__", None) == module.__name__]
    if base is None:
        if not (callable(kind) and isinstance(kind, Hashable)):
            fitting = ", ".join(each.__name__ for each in own if callable(each) and hasattr(each, "__name__"))
            raise UsageError(f"{home} has no function or class called {name}; it has {fitting or 'none'}.")
        _SOURCE_DIGESTS[kind], _LOADED_NAMES[kind] = _digest({module}), name
        return kind
    if not (isinstance(kind, type) and issubclass(kind, base)):
        fitting = ", ".join(
            each.__name__ for each in own if isinstance(each, type) and issubclass(each, base)
        )
        raise UsageError(
            f"{home} has no subclass of {base.__name__} called {name}; it has {fitting or 'none'}."
        )
    if missing := sorted(getattr(kind, "__abstractmethods__", ())):
        raise UsageError(
            f"{name} in {home} still needs {', '.join(missing)}. Add what is missing to the class."
        )
    if homes := {sys.modules[each.__module__] for each in kind.__mro__ if _is_users(each)}:
        # Under a built-in name, its recordings would be decoded by the wrong receiver.
        kind.name = vars(kind).get("name", kind.__name__)  # type: ignore[attr-defined]
        _SOURCE_DIGESTS[kind] = _digest({module, *homes})
    return kind


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in {"aircomp_jax", *sys.stdlib_module_names}


def _run_file(path: Path) -> ModuleType:
    """From the text as it is now: cached bytecode can miss an edit that keeps the size and the second."""
    source = read_text(path, _MAX_SOURCE_BYTES)
    name = "_aircomp_plugin_" + hashlib.sha256(f"{path}{source}".encode(errors="replace")).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            with _importing_from(path.parent, path.name):
                exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except UsageError:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _import(name: str) -> ModuleType:
    with _importing_from(Path.cwd(), name):
        return importlib.import_module(name)


@contextlib.contextmanager
def _importing_from(folder: Path, what: str) -> Iterator[None]:
    """Lets code import its neighbours, and turns its failure into a line that says where."""
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    except (Exception, SystemExit) as error:
        own = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if folder in Path(frame.filename).parents
        ]
        place = (
            f" in line {own[-1].lineno} of {Path(own[-1].filename).name}"
            if own and own[-1].name == "<module>"
            else ""
        )
        raise UsageError(f"Cannot load {what}: {type(error).__name__}{place}: {error}") from None
    finally:
        sys.path.remove(str(folder))


def _digest(modules: set[ModuleType]) -> str:
    """Of their text, and that of the modules which they import from their own folder or package."""
    texts: dict[Path, str] = {}
    files = (getattr(module, "__file__", None) or "" for module in modules)
    waiting = [Path(file) for file in files if file.endswith(".py")]
    while waiting:
        if (path := waiting.pop().resolve()) not in texts:
            texts[path] = "\n".join(read_text(path, _MAX_SOURCE_BYTES).splitlines())
            waiting += _neighbours(path, texts[path])
    return hashlib.sha256(repr(sorted(texts.values())).encode()).hexdigest()[:16]


def _neighbours(path: Path, text: str) -> Iterator[Path]:
    root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    with contextlib.suppress(SyntaxError):  # In an import that never ran.
        for node in ast.walk(ast.parse(text)):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            level, module = getattr(node, "level", 0), getattr(node, "module", None) or ""
            dotted = [module, *(f"{module}.{alias.name}" for alias in node.names)]
            for folder in path.parents[level - 1 : level] if level else {root, path.parent}:
                stems = [folder.joinpath(*name.split(".")) for name in dotted if name]
                files = [file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py")]
                yield from (file for file in files if file.is_file() and _may_be_edited(file, path))


def _may_be_edited(file: Path, importer: Path) -> bool:
    """Other installed packages, and this one, are no part of a plug-in."""
    installed = [part for part in (importer, file) if "site-packages" in part.parts]
    packages = {part.parts[part.parts.index("site-packages") + 1] for part in installed}
    return len(packages) <= 1 and Path(__file__).parents[1] not in file.parents
