"""A link from flat settings, either anew or by changing another link."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Cell, Ring
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._interference import reset_interference
from aircomp_jax.channel._names import is_named, named_fading
from aircomp_jax.link._fields import (
    CELL_FIELDS,
    Fields,
    Settings,
    chosen_settings,
    class_of,
    fading_fields,
    link_names,
    needs_other_channel,
    option_type,
    scheme_fields,
    stage_fields,
)
from aircomp_jax.link._file_cell import require_file_antennas, with_file_gains
from aircomp_jax.link._link import Link
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.stages import Stage


def build_link(settings: Mapping[str, Any], template: Link | None = None) -> Link:
    """The link that has these `settings`, and the defaults of all others.

    Without a `template` the values are as flags and stored files have them. With one they are as the
    constructors take them, and what is no setting, such as a subclass, stays as in the template.
    """
    left = {name: value for name, value in settings.items() if value is not None}
    parse = template is None
    scheme = checked_scheme(left.pop("scheme", DEFAULT_SCHEME))
    scheme = template.scheme if template and type(template.scheme) is scheme else scheme
    scheme_options = take(scheme_fields(scheme), left, parse)
    link_options, channel, cell_options = take(options_of(Link), left, parse), None, {}
    if scheme.default_channel is not None:
        left.setdefault("channel", scheme.default_channel)
        channel = take_channel(left, scheme, template=template)
        require_file_antennas(channel, settings.get("antennas"))
        cell_options = with_file_gains(channel, take(CELL_FIELDS, left, parse))
    link_options |= _take_stages(left, scheme, channel)
    if channel is not None and (refusal := needs_other_channel(left)):
        raise UsageError(refusal)
    if left:
        names = ", ".join(f"--{name}" for name in left)
        raise UsageError(
            f"--scheme={scheme.name} has no use for {names}; leave it out or choose another scheme."
        )
    scheme = _with_only(scheme, scheme_fields(scheme), scheme_options)
    cell = _cell(cell_options, scheme.users, template.cell if template else None)
    parts = {"scheme": scheme, "channel": channel, "cell": cell}
    return _with_only(template or Link, options_of(Link), link_options | parts)


def checked_scheme(given: Any) -> Any:
    """A scheme or its class, which may be given by a built-in's name."""
    return given if isinstance(given, Scheme) else scheme_class(given)


class ChosenStages(NamedTuple):
    """Stages, or their classes, and the fields of each by the names of their settings."""

    stages: Sequence[Any]
    fields: Sequence[Fields]

    @classmethod
    def of(cls, given: Any, taken: Collection[str]) -> "ChosenStages":
        """From one stage, a list of them or None. `taken` are the names of all other settings."""
        stages = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        if not all(issubclass(class_of(stage), Stage) for stage in stages):
            raise UsageError(f"stages must be a list of stages, such as [air.Rotate()], not {given!r:.60}.")
        return cls(stages, stage_fields(stages, taken))

    @property
    def names(self) -> list[str]:
        return [name for fields in self.fields for name in fields]

    def built(self, settings: Settings) -> list[Stage]:
        """Takes their fields out of `settings`."""
        return [
            with_options(stage, fields, take(fields, settings, parse=isinstance(stage, type)))
            for stage, fields in zip(self.stages, self.fields, strict=True)
        ]


def take(fields: Fields, settings: Settings, parse: bool) -> Settings:
    """Takes the values of `fields` out of `settings`, and returns them by the fields' own names."""
    given = [(field, settings.pop(name)) for name, field in fields.items() if name in settings]
    return {field.name: _parsed(field, value) if parse else value for field, value in given}


def with_options(part: Any, fields: Fields, options: Settings) -> Any:
    """An instance with these `options`, from its class or from another instance."""
    if not isinstance(part, type):
        return dataclasses.replace(part, **options) if options else part
    flags = {field.name: f"--{name}" for name, field in fields.items()}
    for field in dataclasses.fields(part):
        if field.name not in options and field.default is field.default_factory is dataclasses.MISSING:
            raise UsageError(f"{part.__name__} needs {flags.get(field.name, f'a default for {field.name}')}.")
    return part(**options)


def _with_only(part: Any, fields: Fields, options: Settings) -> Any:
    """As `with_options`, but an instance's other `fields` go back to their defaults."""
    changed = [] if isinstance(part, type) else [fields[name] for name in chosen_settings(part, fields)]
    defaults = {field.name: field.default for field in changed if field.default is not dataclasses.MISSING}
    return with_options(part, fields, defaults | options)


def take_channel(settings: Settings, *schemes: Any, template: Link | None = None) -> Channel:
    """Takes what describes the channel out of `settings`. A recording of packets has no scheme."""
    model, parse = settings.pop("channel"), template is None
    fields = fading_fields(model, *schemes)
    if isinstance(model, type):
        model = with_options(model, fields, take(fields, settings, parse))
    options = take(options_of(Channel), settings, parse)
    is_whole = isinstance(model, Channel)
    changes = take(fields, settings, parse)
    if isinstance(model, str | os.PathLike):
        options["name"] = named_fading(os.fspath(model), **changes) if changes else model
        if template and template.channel and template.channel._unnamed is None:
            options["_own"] = None  # What a name's fields should keep is among the settings.
    elif not is_whole:
        options["name"] = with_options(model, fields, changes)
    elif template and model is template.channel and fields and is_named(model._own):
        options["name"] = _with_only(model._own, fields, changes)
    elif changes:
        options["name"] = with_options(model._model, fields, changes)
    if not is_whole:
        options |= reset_interference(template.channel, options) if template and template.channel else {}
        return _with_only((template and template.channel) or Channel, options_of(Channel), options)
    # A grid lists the settings of a template's channel, but not those of a scheme's default channel.
    is_listed = template is not None and not any(model is scheme.default_channel for scheme in schemes)
    options |= reset_interference(model, options) if is_listed else {}
    return (_with_only if is_listed else with_options)(model, options_of(Channel), options)


def _take_stages(settings: Settings, scheme: Any, channel: Channel | None) -> Settings:
    """Takes `stages`, their fields and `combine` out of `settings`, after the scheme and the channel."""
    stages, combine = (
        settings.pop(f"link_{name}", settings.pop(name, None)) for name in ("stages", "combine")
    )
    for name in ("stages", "combine", "link_stages", "link_combine"):
        settings.pop(f"{name}_source", None)
    options = {} if combine is None else {"combine": combine}
    if stages is not None:
        taken = link_names([scheme], [channel and channel.fading])
        options["stages"] = ChosenStages.of(stages, taken).built(settings)
    return options


def _cell(given: Settings, users: int, template: Cell | None) -> Cell | None:
    if "gain_db" in given:
        if others := [name for name in given if name not in options_of(Cell)]:
            raise UsageError(f"--gain_db sets the devices' gains directly; leave out --{others[0]}.")
        return _with_only(
            template if template and template.annulus is None else Cell, options_of(Cell), given
        )
    if "cell_radius_m" in given:
        max_power = given.pop("max_power", 1.0)
        devices = max(users, template.devices if template else 0)
        devices = devices if np.size(max_power) == 1 else np.size(max_power)
        return Ring(**given).place(jax.random.key(0), devices, max_power)
    if given:
        raise UsageError(f"--{next(iter(given))} needs a cell: give --cell_radius_m.")
    return None


def _parsed(field: dataclasses.Field[Any], value: Any) -> Any:
    option, kind = field.metadata["option"], option_type(field)
    if option.load:
        return option.load(value)
    if callable(value) and field.metadata.get("takes_function"):
        return value
    if option.leaf and isinstance(value, list):
        try:
            return np.array(value, np.float32)
        except (TypeError, ValueError):
            raise UsageError(f"{field.name} must be a list of numbers.") from None
    if kind is float and isinstance(value, int):
        return float(value)
    if not isinstance(value, kind):
        raise UsageError(f"{field.name} must be of type {kind.__name__}, not {value!r}.")
    return value
