"""Every combination of the flags' lists. A flag that only some combinations can use goes to those alone."""

from collections.abc import Iterator, Mapping
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import link_options
from aircomp_jax.link._idle import (
    Settings,
    idle_in_link,
    unclaimed,
    usable,
    warn_of_lone_antennas,
    without_idle,
)
from aircomp_jax.link._vary import combinations, grid_size
from aircomp_jax.link.settings import _link_from
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class


class LinkGrid:
    """The links that `settings` ask for. A list is an axis, unless its setting is a vector."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        vectors = {name for name, option in link_options().items() if not option.takes_list}
        lists = {
            name: value if isinstance(value, list) and name not in vectors else [value]
            for name, value in settings.items()
        }
        schemes = list(dict.fromkeys(map(scheme_class, lists.pop("scheme", [DEFAULT_SCHEME]))))
        # A lone scheme has its own words for what it cannot use.
        claims = [usable(kind, lists) if len(schemes) > 1 else lists for kind in schemes]
        if left := unclaimed(lists, claims):
            names = ", ".join(kind.name for kind in schemes)
            raise UsageError(f"None of {names} has a use for --{left}; leave it out.")
        self._lists = [{"scheme": [kind], **own} for kind, own in zip(schemes, claims, strict=True)]

    @property
    def size(self) -> int:
        """At most so many, known before any is built."""
        return sum(map(grid_size, self._lists))

    def __iter__(self) -> Iterator[Settings]:
        every = [each for lists in self._lists for each in combinations(lists)]
        if len(every) == 1:
            return iter(every)
        kept = without_idle(every, [idle_in_link(each, _link_from) for each in every])
        warn_of_lone_antennas(every, kept)
        return iter(kept.values())
