"""The table of channel names."""

import functools
import os
from collections.abc import Callable

from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel._flat import Aligned, BlockFading, FastRayleigh, RandomPhase
from aircomp_jax.channel._multipath import LTE_PROFILES, TDL_PROFILES, Multipath, ScaledMultipath, Testbed
from aircomp_jax.channel._recorded import Recorded

FADINGS: dict[str, Callable[[], Fading]] = {
    "aligned": Aligned,
    "flat": BlockFading,
    "random_phase": RandomPhase,
    "rayleigh": FastRayleigh,
    "testbed": Testbed,
    **{name: functools.partial(Multipath, name, *profile) for name, profile in LTE_PROFILES.items()},
    **{name: functools.partial(ScaledMultipath, name, *profile) for name, profile in TDL_PROFILES.items()},
}
ALIASES = {"awgn": "aligned"}
"""Other names for a model with its parameters at their defaults."""
CHANNELS = (*ALIASES, *FADINGS)


def recorded_fading(name: str) -> Fading | None:
    """The measured channels in a file or folder of that name, if it is no model's."""
    is_path = name.endswith(".npz") or os.path.exists(os.path.expanduser(name))
    return Recorded.load(name) if is_path and name not in CHANNELS else None
