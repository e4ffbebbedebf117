"""What a link may have, and a sweep cannot measure."""

import warnings
from collections.abc import Iterable

from aircomp_jax._core.extensible import overrides
from aircomp_jax._core.pytree import options_of
from aircomp_jax.link._fields import chosen_settings
from aircomp_jax.link._link import Link

_ACCEPTED = ("kmeans_steps",)
"""These act only on updates too. They lack the mark, with which the command would begin to refuse them."""


def warn_of_ignored(links: Iterable[Link]) -> None:
    """Names the settings and methods that act only on updates, or from one round to the next."""
    names: dict[str, None] = {}
    calls: dict[str, None] = {}
    for link in links:
        for part in filter(None, (link, link.scheme, link.channel)):
            fields = {
                name: field
                for name, field in options_of(part).items()
                if field.metadata.get("only") == "train" or name in _ACCEPTED
            }
            names |= dict.fromkeys(chosen_settings(part, fields))
        own = [name for name in ("aggregate", "step") if overrides(link, Link, name)]
        if not overrides(link, Link, "trial"):
            names |= dict.fromkeys(f"{type(link).__name__}.{name}" for name in own)
            calls |= dict.fromkeys(own)
    if names:
        warnings.warn(
            f"A sweep sends random symbols through independent frames, so it ignores {', '.join(names)}. "
            f'To measure that, give values="gaussian" (--values), or call its {" or ".join(calls) or "step"} '
            "over several rounds.",
            stacklevel=4,
        )
