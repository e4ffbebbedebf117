"""Every public name says what its arguments are, and has an example that runs."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
from pathlib import Path

import jax
import pytest
from flax import nnx

import aircomp_jax

PACKAGE = Path(aircomp_jax.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
PUBLIC = [name for name, text in SOURCES.items() if "._" not in name and "__all__" in text]


def unexplained(thing, text):
    """The arguments that `text` neither lists nor quotes."""
    if getattr(thing, "_is_protocol", False):
        return []
    is_module = inspect.isclass(thing) and issubclass(thing, nnx.Module)  # Its metaclass hides the signature.
    try:
        arguments = set(inspect.signature(thing.__init__ if is_module else thing).parameters) - {
            "self",
            "cls",
        }
    except ValueError:
        return []
    listed = {
        name.strip() for names in re.findall(r"^ +([\w, *]+):", text, re.M) for name in names.split(",")
    }
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
    return sorted(name for name in arguments - {n.lstrip("*") for n in listed} - quoted if name[0] != "_")


def faults(name, thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    if ">>> " not in text:
        yield f"{name} has no example"
    takes_arguments = not (inspect.isclass(thing) and issubclass(thing, enum.Enum))
    if takes_arguments and (missing := unexplained(thing, text)):
        yield f"{name} does not explain {missing}"
    for member in dir(thing) if inspect.isclass(thing) else ():
        method = getattr(thing, member)
        ours = inspect.isroutine(method) and (getattr(method, "__module__", None) or "").startswith(
            "aircomp_jax"
        )
        is_field = dataclasses.is_dataclass(thing) and member in thing.__dataclass_fields__
        if ours and member[0] != "_" and not is_field:
            if not (text := inspect.getdoc(method)):
                yield f"{name}.{member} has no docstring"
            elif missing := unexplained(method, text):
                yield f"{name}.{member} does not explain {missing}"


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_explain_every_argument_and_have_an_example(name):
    module = importlib.import_module(name)
    things = {each: getattr(module, each) for each in module.__all__}
    found = [
        fault
        for each, thing in things.items()
        if callable(thing) and hasattr(thing, "__name__")
        for fault in faults(each, thing)
    ]
    assert not found, "\n".join(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, text in SOURCES.items() if ">>> " in text])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        failed, tried = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert (failed, tried) == (0, SOURCES[name].count(">>> "))
