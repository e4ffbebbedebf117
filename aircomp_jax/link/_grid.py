"""The links of a grid: every combination of some lists, each with the settings that it has a use for."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import Ring
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel._interference import chosen_interference
from aircomp_jax.link._budget import BUDGET, level_name
from aircomp_jax.link._build import build_link, checked_scheme
from aircomp_jax.link._fields import (
    CELL_FIELDS,
    Lists,
    Settings,
    chosen_settings,
    fading_fields,
    needs_other_channel,
    scheme_fields,
)
from aircomp_jax.link._file_cell import imported_of, with_implied_levels
from aircomp_jax.link._kept_names import KeptNames
from aircomp_jax.link._link import Link
from aircomp_jax.link._unused import unclaimed, unused_in_link, usable, warn_of_lone_antennas, without_unused
from aircomp_jax.schemes._names import DEFAULT_SCHEME
from aircomp_jax.schemes.interface import Scheme

Links = Link | Iterable[Link] | Mapping[str, Link]


class Template(NamedTuple):
    """A user's link, which a grid varies. Flags have none."""

    label: str | None = None
    link: Link | None = None


class Variant(NamedTuple):
    """A link of a grid. `budget` has its settings that no link holds, such as `noise_dbm`."""

    label: str | None
    link: Link
    budget: Settings


class _Combination(NamedTuple):
    """`inherited` are the template's own settings, which count as lists of one value."""

    template: Template
    inherited: Settings
    changes: Settings

    @property
    def settings(self) -> Settings:
        return self.inherited | self.changes


class LinkGrid:
    """Each template with each combination of the `lists` that it has a use for. Later lists change faster.

    Without templates, the links are made of the `lists` alone.
    """

    def __init__(self, lists: Lists, templates: list[Template] | None = None) -> None:
        self._templates = [Template()] if templates is None else templates
        self._lists = dict(lists)
        if templates is None or "scheme" in lists:
            self._lists["scheme"] = list(map(checked_scheme, lists.get("scheme", [DEFAULT_SCHEME])))
        others = {name: values for name, values in lists.items() if name != "scheme"}
        self._claims = [
            (template, {"scheme": [scheme], **self._claim(template.link, scheme, others)})
            for template in self._templates
            for scheme in self._lists.get("scheme", [template.link and template.link.scheme])
        ]
        if self._claims and (left := unclaimed(others, [claim for _, claim in self._claims])):
            if templates:
                raise UsageError(f"None of these links has a setting {left}.")
            names = ", ".join(scheme.name for scheme in self._lists["scheme"])
            raise UsageError(
                needs_other_channel([left]) or f"None of {names} has a use for --{left}; leave it out."
            )

    @property
    def size(self) -> int:
        """At most so many, known before any is built."""
        return sum(grid_size(claim) for _, claim in self._claims)

    def __iter__(self) -> Iterator[Variant]:
        if self._lists.keys() <= {"snr_db", *BUDGET}:  # Nothing changes the templates.
            rows = itertools.product(self._templates, combinations(self._lists))
            return (Variant(label, link, _budget(row)) for (label, link), row in rows if link)
        try:
            return iter(self._built(self._combinations(keeps_options=True)))
        except UsageError:
            if "scheme" in self._lists and self._templates[0].link:
                # Flags would stop here, but releases have let each scheme begin from its defaults.
                with contextlib.suppress(UsageError):
                    return iter(self._built(self._combinations(keeps_options=False)))
            raise

    def _claim(self, link: Link | None, scheme: Any, lists: Lists) -> Lists:
        """The lists that go to this scheme on this template."""
        if link is None:
            # A lone scheme has its own words for what it cannot use.
            return usable(scheme, lists) if len(self._lists["scheme"]) > 1 else lists
        # A cell keeps its kind, and a link gets one only if no other has any.
        if link.cell is None:
            foreign = set(CELL_FIELDS) if any(other and other.cell for _, other in self._templates) else set()
        else:
            foreign = set(options_of(Ring)) if link.cell.annulus is None else {"gain_db"}
        claim = usable(scheme, {"channel": [link.channel], **lists})
        return {name: values for name, values in claim.items() if name in lists and name not in foreign}

    def _combinations(self, keeps_options: bool) -> list[_Combination]:
        """Template by template, in the order of the lists."""
        inherited: dict[Any, Settings] = {}
        found = []
        for template, claim in self._claims:
            for changes in combinations(claim):
                if (
                    key := (id(template), id(changes["scheme"]), id(changes.get("channel")))
                ) not in inherited:
                    settings = _inherited(template.link, changes, keeps_options) if template.link else {}
                    inherited[key] = {name: settings[name] for name in settings if name not in self._lists}
                found.append(_Combination(template, inherited[key], changes))
        axes = [self._templates, *self._lists.values()]
        positions = [{id(value): at for at, value in enumerate(axis)} for axis in axes]

        def position(row: _Combination) -> list[int]:
            values = [row.template, *map(row.changes.get, self._lists)]
            return [axis.get(id(value), 0) for axis, value in zip(positions, values, strict=True)]

        return sorted(found, key=position)

    def _built(self, rows: list[_Combination]) -> list[Variant]:
        unused = [unused_in_link(row.settings, row.template.link) for row in rows]
        # What a template came with is left out wherever it is unused; only a list can be refused for that.
        wanted = [
            {name: value for name, value in row.inherited.items() if name not in names} | row.changes
            for row, names in zip(rows, unused, strict=True)
        ]
        kept = without_unused([row.template for row in rows], wanted, unused)
        variants, used = [], {id(template): {"snr_db", *self._lists} for template in self._templates}
        for position, settings in kept.items():
            template, _, changes = rows[position]
            budget, held = _budget(changes), {name: settings[name] for name in settings if name not in BUDGET}
            built = with_implied_levels(build_link(held, template.link), budget)
            variants.append(Variant(template.label, built, budget))
            used[id(template)].update(settings)
        warn_of_lone_antennas([row.settings for row in rows], kept)
        for (_, link), names in zip(self._templates, used.values(), strict=True):
            settings = _settings(link, link.scheme, link.channel) if link else {}
            if lost := [name for name in settings if name not in names]:
                warnings.warn(
                    f"The link's {', '.join(lost)} does not fit the combinations in vary, and is left out. "
                    "To keep it, give a list of links.",
                    stacklevel=5,
                )
        return variants


def grid_size(lists: Lists) -> int:
    return math.prod(map(len, lists.values()))


def combinations(lists: Lists) -> list[Settings]:
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def templates_of(links: Links, who: str) -> list[Template]:
    """Checks the links that a user has passed to `who`."""
    links = [links] if isinstance(links, Link) else links
    if not isinstance(links, Iterable):
        raise UsageError(f"{who} needs a Link, or a list or dict of them, not {type(links).__name__}.")
    pairs = list(links.items()) if isinstance(links, Mapping) else [(None, link) for link in links]
    for _, link in pairs:
        if not isinstance(link, Link):
            raise UsageError(f"{who} needs links, such as Link(Ldpc(users=2)), not {type(link).__name__}.")
    return [Template(None if label is None else str(label), link) for label, link in pairs]


def lists_of(vary: Mapping[str, Any] | None, templates: Iterable[Template] = ()) -> dict[str, list[Any]]:
    """Checks the `vary` that a user has passed for these `templates`."""
    if not isinstance(vary, Mapping | None):
        raise UsageError("vary must be a dict from settings to lists, such as {'cfo_hz': [0, 100]}.")
    lists = {}
    for name, values in (vary or {}).items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if name in ("snr_db", *BUDGET):
            raise UsageError(
                f"vary does not accept {name}. Give snr_db, ebn0_db or value_snr_db as an argument."
            )
        values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not values:
            raise UsageError(f"vary needs values for {name}.")
        lists[name] = values
    return KeptNames.in_grid(lists, (link for _, link in templates)).inward(lists)


def _budget(changes: Settings) -> Settings:
    level_name(changes)  # Refuses those that do not fit together.
    return {name: changes[name] for name in BUDGET if name in changes}


def _settings(link: Link, scheme: Scheme, channel: Channel | None) -> Settings:
    """What would be given as flags for `link` with these parts, but for the names of the parts."""
    settings = chosen_settings(link, options_of(Link)) | chosen_settings(scheme, scheme_fields(scheme))
    if channel is not None and not (channel is link.channel and "channel" in link._filled):
        settings |= _fading_settings(channel, scheme) | chosen_settings(channel, options_of(Channel))
        settings |= chosen_interference(channel)
    for part in filter(None, () if "cell" in link._filled else (link.cell, link.cell and link.cell.annulus)):
        settings |= chosen_settings(part, options_of(part))
    if link.cell and link.cell.annulus:
        del settings["gain_db"]
    return settings


def _fading_settings(channel: Channel | None, scheme: Any) -> Settings:
    """A built-in model's, which go on to other channels as flags would. A user's model keeps its own."""
    if channel is None or channel._own is None or (channel._unnamed is not None and not imported_of(channel)):
        return {}
    return chosen_settings(channel._own, fading_fields(channel, scheme))


def _inherited(link: Link, changes: Settings, keeps_options: bool) -> Settings:
    """The link's settings, as far as the scheme in `changes` has them. An instance brings its own."""
    scheme, channel = changes["scheme"], changes.get("channel")
    is_whole = isinstance(scheme, Scheme)
    settings = _settings(
        link, scheme if is_whole else link.scheme, channel if isinstance(channel, Channel) else link.channel
    )
    if isinstance(channel, Fading):
        brought = _fading_settings(link.channel, scheme)
        settings = {name: value for name, value in settings.items() if name not in brought}
    if link.channel is not None and "channel" not in link._filled:
        settings["channel"] = link.channel
    claim = usable(scheme, {name: [value] for name, value in settings.items()})
    settings = {name: settings[name] for name in claim}
    if not (is_whole or keeps_options):
        settings = {name: value for name, value in settings.items() if name not in scheme_fields(scheme)}
    return settings if is_whole else settings | {"users": link.scheme.users}
