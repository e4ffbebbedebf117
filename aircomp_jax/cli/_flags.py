"""The flags that describe a link, made from the options of the schemes, the channel and the link."""

import dataclasses
import functools
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._names import named
from aircomp_jax.cli._parsing import HIDDEN, last_value
from aircomp_jax.cli._plugins import load_plugin
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._fields import (
    CELL_FIELDS,
    built_in_fading_fields,
    fading_fields,
    names_to_keep,
    option_type,
    scheme_fields,
)
from aircomp_jax.link._link import Link
from aircomp_jax.report.design_file import load_design
from aircomp_jax.schemes._names import DEFAULT_SCHEME, SCHEMES, scheme_class
from aircomp_jax.schemes.interface import Scheme

CELL_FLAGS = (*CELL_FIELDS, "power_control")
_PLUGIN = "your own class as file.py:Name or module:Name"
_FUNCTION_FLAGS = ("precoding", "scheduler", "model", "csit")
"""Those that may name anything of a user's that can be called."""
_NEWER_THAN_PLUGINS = "value_snr_db"
DEFINE: dict[type, Any] = {
    bool: absl.DEFINE_boolean,
    int: absl.DEFINE_integer,
    float: absl.DEFINE_float,
    str: absl.DEFINE_string,
}


class Setting(NamedTuple):
    """A flag that results depend on.

    Attributes:
        group: the part of the help that it stands in.
        takes_list: whether it has one value, so that several can be an axis. A vector has not.
        owners: the schemes of each paragraph of `text` that is not everybody's.
        base: it may name a user's subclass of this.
    """

    kind: type
    text: str
    group: str
    takes_list: bool = True
    choices: tuple[Any, ...] = ()
    owners: Mapping[str, list[str]] = MappingProxyType({})
    base: type | None = None


def define_link_flags(
    flags: absl.FlagValues, lists: bool = False, refused: Collection[str] = (), own_snr: str | None = None
) -> None:
    """Defines a flag for every setting of a link.

    Args:
        lists: whether they take several values.
        refused: those that the command refuses, and that therefore stay out of its help.
        own_snr: what the help says of the command's default SNR, if that is not a link's.
    """
    for name, setting in link_options().items():
        if name == "snr_db" and own_snr is not None:
            setting = setting._replace(
                text=f"{options_of(Link)[name].metadata['option'].help} {own_snr}".strip()
            )
        group = HIDDEN if name in refused else setting.group
        define_setting(flags, name, setting._replace(group=group, takes_list=lists and setting.takes_list))
        vars(flags[name])["of_link"] = True
    text = (
        "A design.json file that `aircomp design` wrote. It sets the scheme and its tuned parameters. Other "
        "flags add to these settings or override them."
    )
    absl.DEFINE_string("design", None, text, flag_values=flags, module_name="link")


def define_setting(flags: absl.FlagValues, name: str, setting: Setting) -> None:
    """Its value is None unless it is given; see `value_of`."""
    if setting.takes_list:
        parts = absl.ArgumentParser(), absl.ArgumentSerializer(), name, None, setting.text  # type: ignore[var-annotated]
        absl.DEFINE_flag(absl.Flag(*parts, boolean=setting.kind is bool), flags, setting.group)
    else:
        DEFINE[setting.kind](name, None, setting.text, flag_values=flags, module_name=setting.group)
    vars(flags[name]).update(setting=setting, owners=setting.owners)


def value_of(flags: absl.FlagValues, name: str) -> Any:
    """A setting's value, or the list of them if it takes one, with any code that it names loaded; or None."""
    value = flags[name].value
    return value if value is None else _parsed(name, vars(flags[name])["setting"], value)


def _parsed(name: str, setting: Setting, value: Any) -> Any:
    def resolved(value: Any) -> Any:
        value = named(value, setting.choices)
        if name in ("attack", "mask") and setting.choices and named(value, ["none"]) == "none":
            return None
        loads = setting.base or name in _FUNCTION_FLAGS
        return (value and loads and load_plugin(name, value, setting.base)) or value

    if not setting.takes_list:
        return resolved(value)
    optional = name not in ("snr_db", *BUDGET)
    return list(dict.fromkeys(map(resolved, parse_list(name, value, setting.kind, optional=optional))))


def early_values(flags: absl.FlagValues, name: str, words: Sequence[str]) -> list[Any]:
    """The values that `words` give a setting, found before all flags are defined."""
    value = (text := last_value(name, words)) and _parsed(name, vars(flags[name])["setting"], text)
    return value if isinstance(value, list) else [value] if value else []


def of_link(flags: absl.FlagValues) -> dict[str, Setting]:
    """The flags that describe a link, those of a user's scheme and channel included."""
    return {name: vars(flags[name])["setting"] for name in flags if "of_link" in vars(flags[name])}


def define_plugin_flags(flags: absl.FlagValues, words: Sequence[str]) -> list[str]:
    """Loads the classes that `words` give as --scheme and --channel, and defines flags for their fields.

    It returns the names of the chosen schemes.
    """
    if "scheme" not in (settings := of_link(flags)):
        return []

    schemes = early_values(flags, "scheme", words) or [DEFAULT_SCHEME]
    own = [kind for kind in schemes if isinstance(kind, type)]
    fadings = [(kind, fading_fields(kind, *own), "channel") for kind in early_values(flags, "channel", words)]
    for kind, fields, group in [*((kind, scheme_fields(kind), "scheme") for kind in own), *fadings]:
        for name, field in fields.items():
            if isinstance(kind, str) and name in settings:  # A built-in's flag, unless a scheme has taken it.
                continue
            title = getattr(kind, "__name__", kind)
            if field.name == _NEWER_THAN_PLUGINS:
                name = _give_way(flags, name)
            if name in flags and name not in of_link(flags):
                raise UsageError(
                    f"{title} has a field {name}, but --{name} is already a flag of this command; rename the "
                    "field."
                )
            is_given = last_value(field.name, words) is not None
            if name != field.name and is_given and field.name not in names_to_keep(kind):
                warnings.warn(f"--{field.name} does not set {title}'s field; --{name} does.", stacklevel=2)
            setting = setting_of(field, group)
            takes_list = settings["scheme"].takes_list and not field.metadata["option"].load
            _add_field(flags, name, setting._replace(text=f"[{title}] {setting.text}", takes_list=takes_list))
    return [getattr(kind, "name", kind) for kind in schemes]


def _give_way(flags: absl.FlagValues, plugins_setting: str) -> str:
    """A plug-in's field keeps the flag that it had in a release, and ours becomes `link_NAME`."""
    name, ours = _NEWER_THAN_PLUGINS, f"link_{_NEWER_THAN_PLUGINS}"
    if ours not in flags:
        define_setting(flags, ours, of_link(flags)[name])
        vars(flags[ours])["of_link"] = True
        delattr(flags, name)
        vars(flags)["setting_names"] = {ours: name, name: plugins_setting}
    return name


def _add_field(flags: absl.FlagValues, name: str, setting: Setting) -> None:
    if (known := of_link(flags).get(name)) and known.kind is setting.kind:
        flags[name].help += f"\n{setting.text}"
        return
    if known:
        delattr(flags, name)
    define_setting(flags, name, setting)
    vars(flags[name])["of_link"] = True


def link_settings(flags: absl.FlagValues) -> dict[str, Any]:
    """The link flags that were given, over the settings of `--design`, for `link_from_settings`.

    A flag that takes a list gives one.
    """
    settings, design = {}, {} if flags.design is None else load_design(flags.design)
    design = vars(flags)["kept_names"].inward(design) if "kept_names" in vars(flags) else design
    for name, setting in of_link(flags).items():
        if (value := value_of(flags, name)) is not None:
            settings[vars(flags).get("setting_names", {}).get(name, name)] = value
        elif name in design:
            settings[name] = [design[name]] if setting.takes_list else design[name]
    return settings


def as_lists(settings: Mapping[str, Any]) -> dict[str, list[Any]]:
    """`link_settings` as a grid's lists, with the scheme first. A vector is one value."""
    vectors = {name for name, setting in link_options().items() if not setting.takes_list}
    return {
        name: value if isinstance(value, list) and name not in vectors else [value]
        for name, value in ({"scheme": DEFAULT_SCHEME} | dict(settings)).items()
    }


def only_for(*commands: str) -> tuple[str, ...]:
    """The link's flags that nothing but one of these `commands` has a use for."""
    kinds = Link, Channel, *map(scheme_class, SCHEMES)
    fields = (field for kind in kinds for field in options_of(kind).values())
    return tuple(dict.fromkeys(field.name for field in fields if field.metadata.get("only") in commands))


def refuse_unused(names: Iterable[str], who: str) -> None:
    """Stops if there are any `names`: flags that `who` has no use for."""
    if listed := ", ".join(f"--{name}" for name in names):
        raise UsageError(f"{who} has no use for {listed}; leave it out.")


def warn_of_unused_snr(schemes: Iterable[Scheme]) -> None:
    for name in dict.fromkeys(scheme.name for scheme in schemes if scheme.ignores_snr):
        warnings.warn(f"--snr_db has no effect on this {name} link, which has no noise.", stacklevel=2)


@functools.cache
def link_options() -> dict[str, Setting]:
    """The flags of the built-in parts of a link."""
    measured = "a .npy, .npz or .mat file of channels (your own, or the channels.npz that `decode` wrote)"
    channels = f"The channel model. Give one of {', '.join(Channel.names())}; {measured}; or {_PLUGIN}."
    schemes = (
        f"The AirComp scheme, that is, the transmitter and the receiver. Give one of {', '.join(SCHEMES)} "
        f"(default {DEFAULT_SCHEME}), or {_PLUGIN}."
    )
    described = {
        "scheme": Setting(str, schemes, "link", choices=tuple(SCHEMES), base=Scheme),
        "channel": Setting(
            str,
            f"{channels} Each scheme has its own default.",
            "channel",
            choices=Channel.names(),
            base=Fading,
        ),
    }
    for group, fields in (
        ("link", options_of(Link)),
        ("channel", options_of(Channel)),
        ("cell", CELL_FIELDS),
    ):
        described |= {
            name: setting_of(field, "cell" if name == "power_control" else group)
            for name, field in fields.items()
        }
    for name, (field, takers) in built_in_fading_fields().items():
        own = setting_of(field, "channel")
        described[name] = own._replace(text=f"[{', '.join(takers)}] {own.text}")
    described |= {name: Setting(float, text, "link") for name, text in BUDGET.items()}
    owners: dict[str, dict[str, list[str]]] = {}
    for scheme in SCHEMES:
        for name, field in options_of(scheme_class(scheme)).items():
            own = setting_of(field, "scheme")
            owners.setdefault(name, {}).setdefault(own.text, []).append(scheme)
            described[name] = own._replace(choices=(*described.get(name, own).choices, *own.choices))
    for name, texts in owners.items():
        tagged = {f"[{', '.join(schemes)}] {text}": schemes for text, schemes in texts.items()}
        described[name] = described[name]._replace(text="\n".join(tagged), owners=tagged)
    return described


def setting_of(field: dataclasses.Field[Any], group: str) -> Setting:
    option = field.metadata["option"]
    is_vector = field.metadata.get("has_commas") or (option.load and option.leaf)
    return Setting(
        option_type(field), _describe(field), group, not is_vector, field.metadata.get("choices", ())
    )


def _describe(field: dataclasses.Field[Any]) -> str:
    text = field.metadata["option"].help
    return (
        text if field.default in (None, False, dataclasses.MISSING) else f"{text} Default: {field.default}."
    )
