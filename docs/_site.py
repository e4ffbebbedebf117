"""MkDocs hooks: the site gets the files that the manual links to, and a reference made from the code.

The docstrings are rendered here and not by mkdocstrings, which misreads an entry for several arguments.
"""

import doctest
import html
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags as absl
from mkdocs.structure.files import File, Files

from aircomp_jax.cli._help import help_text
from aircomp_jax.cli.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE_DOCS = (
    *("README.md", "BUILD.md", "examples/*.ipynb"),
    *("aircomp_jax/iq/aircomp.sigmf-ext.md", "aircomp_jax/fl/data/mnist5k.txt"),
)


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in OUTSIDE_DOCS for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for name, parts in {"flags.md": flags_page(), "reference.md": reference_page()}.items():
        files.append(File.generated(config, name, content="\n\n".join(parts)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """On the site, the repository's root and docs/ are one folder."""
    return re.sub(r"\]\((\.\./|docs/)", "](", markdown)


def flags_page() -> Iterator[str]:
    yield "# All flags"
    for name in COMMANDS:
        command = importlib.import_module(f"aircomp_jax.cli._{name}")
        command.define_flags(flags := absl.FlagValues())
        if hasattr(command, "define_plugin_flags"):
            command.define_plugin_flags(flags, [])
        yield f"## aircomp {name}\n\n```text\n{help_text(command, flags, f'aircomp {name}', None)}\n```"


def reference_page() -> Iterator[str]:
    yield "# All public names"
    modules = {path.relative_to(ROOT).with_suffix("").parts for path in ROOT.glob("aircomp_jax/**/*.py")}
    names = {".".join(parts).removesuffix(".__init__") for parts in modules}
    shown = set()
    for module in (importlib.import_module(name) for name in sorted(names) if "._" not in name):
        members = {name: getattr(module, name) for name in getattr(module, "__all__", ())}
        if members := {
            name: each for name, each in members.items() if callable(each) and id(each) not in shown
        }:
            yield f"## {module.__name__}\n\n{as_markdown(module.__doc__ or '')}"
        for name, member in members.items():
            shown.add(id(member))
            yield from entry(name, member, "###")


def entry(name: str, thing: Any, heading: str) -> Iterator[str]:
    yield f"{heading} {name}"
    if callable(thing) and not (isinstance(thing, type) and issubclass(thing, Exception)):
        yield f"```python\n{name}{bare_signature(thing)}\n```"
    yield as_markdown(thing.__doc__ or "")
    for own, member in vars(thing).items() if isinstance(thing, type) else ():
        if not own.startswith("_") and inspect.isroutine(member) and member.__doc__:
            yield from entry(f"{name}.{own}", getattr(thing, own), "####")


def bare_signature(thing: Any) -> str:
    """Without annotations, whose shapes would fill the page."""
    every = inspect.signature(thing).parameters.values()
    public = (each for each in every if each.name != "self" and not each.name.startswith("_"))
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in public])
    text = re.sub(r"<function (\S+) at 0x\w+>", r"\1", str(bare))
    return textwrap.fill(text, 72, subsequent_indent="    ", break_long_words=False)


def as_markdown(docstring: str) -> str:
    """Google's sections become lists, and doctests code blocks."""
    text = inspect.cleandoc(docstring)
    paragraphs = []
    for paragraph in text.split("\n\n"):
        if doctest.DocTestParser().get_examples(paragraph):
            paragraphs.append(f"```pycon\n{paragraph}\n```")
        elif re.match(r"\w+:\n {4}", paragraph):
            title, body = paragraph.split("\n", 1)
            entries = re.sub(r"^ {4}(?=\S)(?:([\w, *]+): )?", item, plain(body), flags=re.M)
            paragraphs.append(f"**{title}**\n\n{entries}")
        else:
            paragraphs.append(plain(paragraph))
    return "\n\n".join(paragraphs)


def item(start: re.Match[str]) -> str:
    return f"- `{start[1]}`: " if start[1] else "- "


def plain(text: str) -> str:
    """Outside backticks, * and < are mathematics."""
    parts = text.split("`")
    parts[::2] = [html.escape(part, quote=False).replace("*", "&ast;") for part in parts[::2]]
    return "`".join(parts)
