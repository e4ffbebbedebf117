"""A command's help: its common flags first, and then the others in groups."""

import textwrap
from collections.abc import Collection
from types import ModuleType
from typing import Any

from absl import flags as absl

from aircomp_jax.cli._parsing import HIDDEN

LINK_GROUPS = ("scheme", "link", "channel", "cell")
_WIDTH = 100


def help_text(
    command: ModuleType, flags: absl.FlagValues, program: str, schemes: Collection[str] | None
) -> str:
    """Of the schemes' own flags it has those of `schemes`, or all if that is None."""
    arguments, common = getattr(command, "ARGUMENTS", ""), getattr(command, "COMMON", ())
    lines = [" ".join(filter(None, ["usage:", program, arguments, "[--flags] [--flagfile=FILE]"]))]
    lines += ["", (command.__doc__ or "").strip()]
    modules = flags.flags_by_module_dict()
    order = [*(name for name in modules if name not in (*LINK_GROUPS, HIDDEN)), *LINK_GROUPS]
    groups = {"Common flags": [flags[name] for name in common]}
    for module in order:
        defined = [
            flag for flag in modules.get(module, ()) if flag.name not in common and flags[flag.name] is flag
        ]
        groups.setdefault(_heading(module, schemes, bool(common)), []).extend(defined)
    for heading, defined in groups.items():
        if entries := [entry for flag in defined if (entry := _entry(flag, schemes))]:
            lines += ["", f"{heading}:", *entries]
    if schemes is not None and "scheme" in modules:
        lines += [
            "",
            "To list the flags of another scheme, give --scheme=NAME --help. To list those of all schemes, "
            "give --helpfull.",
        ]
    return "\n".join(lines)


def _heading(module: str, schemes: Collection[str] | None, has_common: bool) -> str:
    if module == "scheme":
        return (
            "The schemes ([...] lists the schemes that accept a flag)"
            if schemes is None
            else f"The scheme ({', '.join(schemes)})"
        )
    if module in LINK_GROUPS:
        return f"The {module}"
    return module if module[0].isupper() else "More flags" if has_common else "Flags"


def _entry(flag: absl.Flag[Any], schemes: Collection[str] | None) -> str:
    shown = str(flag.default_as_str).strip("'")
    text = flag.help.partition(";\n    repeat this option")[0]  # What absl adds to a repeated flag.
    paragraphs = (text + ("" if flag.default in (None, "", []) else f" Default: {shown}.")).splitlines()
    paragraphs = [
        paragraph for paragraph in paragraphs if _is_for(paragraph, vars(flag).get("owners", {}), schemes)
    ]
    if schemes is not None:
        paragraphs = [_retagged(paragraph, vars(flag).get("owners", {}), schemes) for paragraph in paragraphs]
    body = "\n".join(textwrap.fill(paragraph, _WIDTH - 6) for paragraph in paragraphs)
    return body and f"  --{'[no]' if flag.boolean else ''}{flag.name}\n{textwrap.indent(body, ' ' * 6)}"


def _is_for(paragraph: str, owners: dict[str, list[str]], schemes: Collection[str] | None) -> bool:
    """`owners` has the schemes of each paragraph that is not everybody's."""
    return schemes is None or paragraph not in owners or bool(set(owners[paragraph]) & set(schemes))


def _retagged(paragraph: str, owners: dict[str, list[str]], schemes: Collection[str]) -> str:
    if paragraph not in owners:
        return paragraph
    takers = [scheme for scheme in schemes if scheme in owners[paragraph]]
    text = paragraph.partition("] ")[2]
    return f"[{', '.join(takers)}] {text}" if len(takers) < len(schemes) else text
