"""What may be given in place of the SNR: Eb/N0, a power and the noise in dBm, or the energy per value."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.channel.noise import ebn0_to_snr_db, to_total_db
from aircomp_jax.schemes.interface import as_radio_scheme

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

SNR_ALTERNATIVES = ("ebn0_db", "power_dbm", "value_snr_db")
_LOSS_AT_ONE_METRE_DB = 30.0
BUDGET = {
    "ebn0_db": "Eb/N0 in dB: one device's energy per source bit, over N0. Only data subcarriers are counted. "
    "Use it in place of --snr_db.",
    "value_snr_db": "One device's radiated energy per value, over N0, in dB. It includes preambles, pilots "
    "and cyclic prefixes. Each scheme runs at the SNR at which it radiates this energy. Use it in place of "
    "--snr_db to compare schemes.",
    "power_dbm": "One device's transmit power, in dBm. Use it in place of --snr_db. It needs --noise_dbm, "
    "and implies --snr_per=user.",
    "noise_dbm": "With --power_dbm: the noise power at one antenna, in dBm, over the whole band of the "
    "subcarriers.",
    "reference_loss_db": "With --power_dbm: the reference path loss, in dB. With --cell_radius_m it is the "
    f"path loss at 1 m (default {_LOSS_AT_ONE_METRE_DB:g}). Otherwise it is the path loss of a device whose "
    "gain is 0 dB (default 0).",
}
"""Settings that no link holds, and their help."""


def level_name(settings: Mapping[str, Any]) -> str:
    """Which of snr_db and `SNR_ALTERNATIVES` the `settings` give, if they fit together."""
    given = {name for name, value in settings.items() if value is not None}
    levels = [name for name in ("snr_db", *SNR_ALTERNATIVES) if name in given]
    if len(levels) > 1:
        raise UsageError(f"--{levels[1]} and --{levels[0]} both set the SNR; give one of them.")
    if "power_dbm" not in given:
        if idle := sorted(given & {"noise_dbm", "reference_loss_db"}):
            raise UsageError(f"--{idle[0]} needs --power_dbm.")
    elif "noise_dbm" not in given:
        raise UsageError("--power_dbm needs --noise_dbm.")
    elif settings.get("snr_per") not in (None, "user"):
        raise UsageError(
            "--power_dbm is the power of one device, so it implies --snr_per=user; leave snr_per out."
        )
    return levels[0] if levels else "snr_db"


def snr_offset_db(link: "Link", level: str, budget: Mapping[str, Any]) -> float:
    """What to add to a `level`, which is snr_db or one of `SNR_ALTERNATIVES`, to get the link's SNR."""
    if level == "value_snr_db":
        raise UsageError(
            "--value_snr_db is calibrated on the values that are sent, so only training and sweeps with "
            "--values accept it; give --snr_db."
        )
    if level == "ebn0_db":
        users, bits = link.scheme.users, _bits_per_use(link.scheme)
        # A cell turns a scheme down until its peak keeps the limit, and Eb is what it then radiates.
        turned_down = 1.0 if link.cell is None else float(as_radio_scheme(link.scheme).max_frame_power)
        return float(ebn0_to_snr_db(0, bits * turned_down, users)) - to_total_db(users, link.snr_per)
    if level == "snr_db":
        return 0.0
    ring, loss_db = None if link.cell is None else link.cell.annulus, budget.get("reference_loss_db")
    if ring is None:
        return -(loss_db or 0) - budget["noise_dbm"]
    loss_db = _LOSS_AT_ONE_METRE_DB if loss_db is None else loss_db
    return -loss_db - 10 * ring.path_loss_exponent * math.log10(ring.cell_radius_m) - budget["noise_dbm"]


def _bits_per_use(scheme: Any) -> float:
    """A device's source bits on one data subcarrier."""
    if scheme.default_channel is None or scheme.source.information_bits_per_symbol is None:
        raise UsageError(
            f"This {scheme.name} link sends no bits on the air, so it has no Eb/N0; give snr_db, not ebn0_db."
        )
    blocks = len(scheme.ofdm.subcarriers)  # So many fill whole OFDM symbols.
    ofdm_symbols = scheme.data_symbols(2 * blocks) - scheme.data_symbols(blocks)
    bits = blocks * scheme.block_size * scheme.source.information_bits_per_symbol
    return bits / (ofdm_symbols * len(scheme.ofdm.subcarriers))
