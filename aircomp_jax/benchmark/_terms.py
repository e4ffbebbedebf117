"""What makes a scheme's result incomparable with the others, as far as that shows before it trains."""

from collections.abc import Iterator

from aircomp_jax.link._csit_settings import UPLINK_SIZES, has_uplink_numerology
from aircomp_jax.link._link import Link
from aircomp_jax.schemes.interface import as_radio_scheme, is_grid_only

GRID = {name: str(size) for name, size in UPLINK_SIZES.items()}
"""The flags that put a majority vote on the common grid."""
TUNABLE = (
    *("users", "csit", "sounding_symbols", "feedback_bits", "frame_blocks"),
    *("power_control", "aggregation", "error_feedback", "csi"),
)
"""Beside a scheme's own flags, and a vote's `learning_rate`."""


def unequal_terms(link: Link) -> Iterator[str]:
    """A sentence for each advantage that the `link` has over those of the stored results."""
    if link.channel is None:
        yield "It simulates no transmission, so it has no airtime."
        return
    scheme = as_radio_scheme(link.scheme)
    if is_grid_only(scheme):
        yield "It exists only on the grid: it has no method receive, and so is given the true channel."
    elif link.csi == "perfect":
        yield "It runs on the grid, where its receiver is given the true channel (--csi=perfect)."
    if scheme.device_csi and link.csit == "given":
        yield "Its devices are given CSIT at no cost, and not by a handshake."
    if scheme.genie:
        yield "Its receiver is genie-aided: it is given the true sum."
    if not has_uplink_numerology(scheme):
        yield "It does not use the common OFDM numerology, which is that of 802.11a in 10 MHz."
