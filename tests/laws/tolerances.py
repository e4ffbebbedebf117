"""What a link may get wrong without noise, from its quantiser's definition, and where nothing is promised."""

import numpy as np

import aircomp_jax as air
from tests.laws.running import shares_of

DISTORTION = {1: 0.3634, 2: 0.1188, 3: 0.03744, 4: 0.01154, 6: 1.04e-3, 8: 8.8e-5}
"""Of the best even levels for a unit Gaussian (Max, 1960, and beyond 36 levels Hui and Neuhoff, 2001)."""
_RARITY = 14
"""A bound that follows from the counts fails by chance with a probability of exp(-14)."""


def scatter(count):
    """The most that a mean of so many squares exceeds its expectation by (Laurent and Massart, 2000)."""
    return 1 + 2 * np.sqrt(_RARITY / count) + 2 * _RARITY / count


def feeds_back(link):
    return link.scheme.uses_error_feedback if link.error_feedback is None else link.error_feedback


def has_own_units(link):
    """Whether a clip or a fixed scale makes the size of the updates matter."""
    return link.clip is not None or getattr(link.scheme, "scale", None) is not None


def is_rotated(link):
    return getattr(link.scheme, "quantiser", None) == "rotated"


def why_not_exact(link):
    """Why the mean need not arrive even without noise and impairments, or None if it must."""
    if has_own_units(link):
        return "Clipping and noise change the mean on purpose, and under a fixed scale some noise is left."
    scheme, channel = link.scheme, link.channel
    if (
        link.stragglers
        or link.attackers
        or link.top_k
        or link.recovery == "amp"
        or isinstance(link.combine, str)
    ):
        return "Stragglers, attackers, sparsity and robust rules change the mean on purpose."
    if link.mask and (scheme.source.discrete or feeds_back(link)) and not scheme.source.majority:
        return "The bounds are for rotated values."
    if channel is None:
        return None
    if link.csit != "given":
        return "A handshake's answer is quantised, and nobody stands in for a device that it silences."
    unfaded = channel.name == "aligned" and not np.any(channel.phase_deg)
    level = link.cell is None or np.ptp(link.cell.gain_db + 10 * np.log10(link.cell.max_power)) < 1e-3
    if channel.name == "aligned" and not unfaded and scheme.device_csi:
        return "The phases of the aligned channel are what precoding has left, so devices do not know them."
    if getattr(scheme, "precoding", None) == "random":
        return "Random phases are a baseline that does not add up."
    if getattr(scheme, "precoding", None) == "none" and not (unfaded and level):
        return "Without precoding the channel weighs the devices."
    if scheme.right_on_average and not level:
        return "An energy detector weighs each device by its path loss."
    if scheme.right_on_average and (channel.keep_levels or channel.rician_k_db is not None):
        return None
    uncoded = not isinstance(scheme, air.CodedScheme | air.Orthogonal)
    multipath = channel.name not in ("aligned", "flat") and not channel.grid_only
    if uncoded and multipath and link.csi == "estimated":
        return "On samples, echoes leak between symbols, and inverting a deep fade magnifies that."
    return None


def must_be_trusted(link):
    """Whether the receiver must also succeed. Otherwise only what it trusts must be right."""
    if not isinstance(link.scheme, air.CodedScheme | air.Orthogonal | air.Lattice):
        return True
    if link.csi == "estimated":  # It misses a device in a deep fade, and has an error floor.
        return False
    if (
        getattr(link.scheme, "decoder", None) == "iterative"
        and link.scheme._streams > 2 * link.channel.antennas
    ):
        return False  # Beyond one stream for each real observation, cancellation can stall on some channels.
    # Devices of one phase cannot be told apart.
    return (
        not isinstance(link.scheme, air.CodedScheme)
        or link.scheme.users == 1
        or link.channel.name != "aligned"
    )


def mean_squared_errors(link, drawn, updates):
    """For each tensor, the most that the quantiser explains; None if it promises nothing."""
    scheme, senders = link.scheme, drawn.active.sum()
    sent = {name: (tensor.T * senders * shares_of(drawn)).T for name, tensor in updates.items()}
    if is_rotated(link) or link.keep < 1:
        bound = _rotated_error(
            link, np.hstack([each.reshape(len(each), -1) for each in sent.values()]), senders
        )
        return bound and {name: bound / each[0].size for name, each in sent.items()}
    bounds = {}
    for name, tensor in sent.items():
        peak = np.abs(tensor).max()
        if not scheme.source.discrete:
            bounds[name] = (1e-3 * peak) ** 2
        elif isinstance(scheme, air.Balanced):
            bounds[name] = (peak / (scheme.base**scheme.digits - 1)) ** 2
        elif getattr(scheme, "quantiser", None) != "uniform":
            return None  # A codebook, or a user's quantiser.
        elif scheme.bits == 1 and feeds_back(link):
            bounds[name] = (1.001 * peak / 2) ** 2
        else:
            bounds[name] = (peak / (2**scheme.bits - 1)) ** 2 / senders * scatter(tensor[0].size)
    return bounds


def _rotated_error(link, rows, senders):
    """The squared error of all values together."""
    scheme, values = link.scheme, rows.shape[1]
    sizes, kept = np.sqrt(np.mean(rows**2, 1)), round(link.keep * values)
    dropping = np.mean(rows.sum(0) ** 2) / senders**2 * (1 - link.keep)
    if not scheme.source.discrete:
        return (dropping + (1e-3 * sizes.max()) ** 2) * scatter(kept) * values / link.keep
    own_sizes = isinstance(scheme, air.Orthogonal) or getattr(scheme, "decoder", None) in (
        "iterative",
        "separate",
    )
    if isinstance(scheme, air.MdAirComp):
        return None  # A codebook.
    distortion = DISTORTION[scheme.bits] if hasattr(scheme, "bits") else scheme.source.rotated_distortion
    if not own_sizes and distortion > 0.1 and np.ptp(sizes[sizes > 0]) > 0.2 * sizes.max():
        return None  # So few levels of one σ erase the devices' sizes; unequal weights draw a warning.
    # Devices that are alike err alike. A light one's dither triples its error, and a rare value is clipped.
    rounding = (sizes.sum() / senders if own_sizes else sizes.max()) ** 2 * 3 * distortion / (1 - distortion)
    clipping = 3 * (sizes.max() / senders) ** 2 * np.sum(sizes > sizes.max() / 2) ** 2 / kept
    return (rounding + clipping + dropping) * scatter(kept) * values / link.keep
