"""Settings that have no effect on a link. Released programs give them, so they are not refused."""

import warnings
from typing import TYPE_CHECKING

from aircomp_jax.channel._interference import interference_of
from aircomp_jax.link._interference import could_whiten
from aircomp_jax.schemes.interface import as_radio_scheme

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link


def warn_of_idle(link: "Link") -> None:
    """Of what no use of a `link` on the air would read."""
    scheme = as_radio_scheme(link.scheme)
    for name, reason in scheme.unused_settings(link.csi == "perfect"):
        _warn(name, reason)
    if link.aggregation != "soft" and not scheme.checks_blocks:
        _warn(
            "aggregation", f"this {scheme.name} receiver has no check that could mark a block as not trusted"
        )


def warn_of_idle_in_round(link: "Link") -> None:
    """Of what a round does not read, though a sweep or a scheduler would."""
    scheme, channel = link.scheme, link.channel
    if getattr(scheme.source, "votes_for", None) is not None:
        _warn("votes_for", "it sets the votes of a sweep, but here the devices vote on their updates")
    if (
        channel is not None
        and channel.csi_age
        and not as_radio_scheme(scheme).device_csi
        and link._population is None
    ):
        _warn(
            "csi_age", f"these {scheme.name} devices use no channel knowledge, and neither does a scheduler"
        )
    if (interference := interference_of(channel)) and not (interference.whiten or could_whiten(link)):
        _warn("whiten", f"this {scheme.name} receiver treats interference as noise in any case")


def _warn(name: str, reason: str) -> None:
    warnings.warn(f"{name} has no effect: {reason}. Leave it out.", stacklevel=2)
