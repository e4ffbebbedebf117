"""`--stages`, `--combine`, the other flags that give way to a plug-in's, and the plug-ins' own."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import Setting, define_setting, early_values, of_link, setting_of, value_of
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._names import named
from aircomp_jax.cli._parsing import last_value
from aircomp_jax.cli._plugins import load_plugin
from aircomp_jax.fl.rules import RULES
from aircomp_jax.link._fields import names_to_keep, prefixed, stage_fields
from aircomp_jax.link._groups import ROBUST_RULES
from aircomp_jax.report._train_terms import TARGET_HELP, target_from_text
from aircomp_jax.stages import Attack, ErrorFeedback, Mask, Rotate, Stage, Stale, TopK
from aircomp_jax.training._rules import rule_fields
from aircomp_jax.training._settings import RULE_FLAGS

_GROUP = "Your stages"
_BUILT_IN = {
    "error_feedback": ErrorFeedback,
    "mask": Mask,
    "rotate": Rotate,
    "top_k": TopK,
    "stale": Stale,
    "attack": Attack,
}
_HELP = {
    "stages": "Processing steps (stages) that each device applies to its update before it sends. Join "
    "several with +. Give your own subclass of air.Stage as file.py:Name, or a built-in stage: "
    f"{', '.join(_BUILT_IN)}. In a list of values, none means no stage.",
    "combine": "How the server combines the means of the groups of --users devices into one mean: "
    f"{', '.join(ROBUST_RULES)}, or your own function as file.py:name. In a list of values, none means the "
    "plain mean.",
}
_METRICS = (
    "Your own function that computes further metrics, as file.py:name. It returns a dict of numbers, which "
    "become columns of metrics.csv."
)
_COSTS = {
    "control_mbps": Setting(
        float,
        "The rate of the error-free control link, in Mb/s. If you give it, the side bits (signalling "
        "overhead) cost airtime and energy. By default they cost nothing.",
        "The run",
    ),
    "target_accuracy": Setting(str, TARGET_HELP, "The run", takes_list=False),
}
_FROM_FILE = re.compile(r"(.+?\.py):\w+(?=\+|$)")


class PluginFlags:
    """Defines the flags, for which it loads the classes that `words` name.

    A user's scheme, channel or rule keeps a flag `stages` or `combine` of its own, and they and a stage keep
    `metrics`, `control_mbps` and `target_accuracy`. Ours is then `link_NAME`.
    """

    def __init__(self, flags: absl.FlagValues, words: Sequence[str], trains: bool = True) -> None:
        self._flags, taken = flags, set(of_link(flags))
        self._types: dict[str, type] = {}
        for rule in early_values(flags, "rule", words) if trains else ():
            if isinstance(rule, type):
                self._define_rule(rule)
        self._names = {name: prefixed("link", name, {*taken, *self._types}) for name in _HELP}
        for name, text in _HELP.items():
            define_setting(flags, self._names[name], Setting(str, text, _GROUP))
        self._chains = chains_of(self._names["stages"], words)
        for chain in self._chains:
            for kind, fields in zip(chain, stage_fields(chain, taken), strict=True):
                for name, field in fields.items():
                    self._define(kind, name, setting_of(field, _GROUP))
                    if (
                        name != field.name
                        and field.name in taken - names_to_keep(kind)
                        and last_value(field.name, words)
                    ):
                        message = f"--{field.name} does not set {kind.__name__}'s field; --{name} does."
                        warnings.warn(message, stacklevel=2)
        if not trains:
            return
        self._names["metrics"] = prefixed("link", "metrics", list(flags))
        define_setting(flags, self._names["metrics"], Setting(str, _METRICS, "The run", takes_list=False))
        for name, setting in _COSTS.items():
            self._names[name] = prefixed("link", name, list(flags))
            define_setting(flags, self._names[name], setting)

    def _define_rule(self, rule: type) -> None:
        """The flags of the built-in rules serve it too."""
        built_in = [field for kind in RULES.values() for field in rule_fields(kind).values()]
        for name, field in rule_fields(rule).items():
            setting = setting_of(field, "The rule")
            if name in RULE_FLAGS:
                self._flags[name].help += "" if field in built_in else f"\n[{rule.__name__}] {setting.text}"
            elif name not in of_link(self._flags):  # The grid refuses that, with both owners.
                self._define(rule, name, setting)

    def _define(self, kind: type, name: str, setting: Setting) -> None:
        text = f"[{kind.__name__}] {setting.text}"
        if name not in self._flags:
            define_setting(self._flags, name, setting._replace(text=text))
            self._types[name] = setting.kind
        elif name not in self._types:
            raise UsageError(
                f"{kind.__name__} has a field {name}, but --{name} is already a flag of this command; rename "
                "the field."
            )
        elif self._types[name] is not setting.kind:
            raise UsageError(
                f"{kind.__name__} and another stage or rule have a field {name}, of different types; rename "
                "one of them."
            )
        elif text not in self._flags[name].help:
            self._flags[name].help += f"\n{text}"

    def lists(self) -> dict[str, list[Any]]:
        """The values that were given, as lists of a grid."""
        given = {name: value_of(self._flags, name) for name in self._types}
        lists = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
        lists = {name: values for name, values in lists.items() if values != [None]}
        combine = [_combine(text) for text in value_of(self._flags, self._names["combine"]) or ()]
        lists |= {self._names["stages"]: self._chains, self._names["combine"]: combine}
        if _COSTS.keys() <= self._names.keys():  # A sweep has flags of its own for costs.
            control, target = (self._names[name] for name in _COSTS)
            lists[control], text = value_of(self._flags, control), value_of(self._flags, target)
            lists[target] = [] if text is None else [target_from_text(text)]
        return {name: values for name, values in lists.items() if values}

    def metrics(self) -> Any:
        """The function that was named, or None."""
        text = value_of(self._flags, self._names["metrics"])
        return None if text is None else _function(self._names["metrics"], text)


def chains_of(flag: str, words: Sequence[str], only_files: bool = False) -> list[list[type]]:
    """The lists of stages that `words` give this `flag`; or only those that name code of a user's."""
    given = last_value(flag, words)
    if given is None or (only_files and ":" not in given):
        return []
    return [list(_classes(text)) for text in parse_list("stages", given, str)]


def _classes(text: str) -> Iterator[type]:
    """A bare name is a built-in stage, or another class of the file before it."""
    home = None
    for part in () if text.lower() == "none" else _parts(text):
        if part in _BUILT_IN:
            yield _BUILT_IN[part]
            continue
        reference = f"{home}:{part}" if home and part.isidentifier() else part
        if (kind := load_plugin("stages", reference, Stage)) is None:
            raise UsageError(
                f"--stages accepts file.py:Name or one of {', '.join(_BUILT_IN)}, joined by +, not {part!r}."
            )
        home = reference.rpartition(":")[0]
        yield kind


def _parts(text: str) -> Iterator[str]:
    """A file's path may itself have a +."""
    match = _FROM_FILE.match(text)
    first = match[0] if match and os.path.exists(os.path.expanduser(match[1])) else text.partition("+")[0]
    yield first.strip()
    if first != text:
        yield from _parts(text[len(first) + 1 :])


def _combine(text: str) -> Any:
    if (name := named(text, tuple(ROBUST_RULES))) in ROBUST_RULES:
        return name
    if ":" not in text and text.lower() != "none":
        raise UsageError(
            f"--combine accepts a function as file.py:name, or one of {', '.join(ROBUST_RULES)}, not "
            f"{text!r}."
        )
    return _function("combine", text)


def _function(flag: str, text: str) -> Any:
    if text.lower() == "none":
        return None
    if (function := load_plugin(flag, text, None)) is None:
        raise UsageError(f"--{flag} accepts a function as file.py:name, not {text!r}.")
    return function
