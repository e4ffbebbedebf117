"""Cutting a checkpoint's arrays into shares of its runs, and joining those again."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aircomp_jax.fl._checkpoint import Arrays, misfit

_OF_A_RADIO = re.compile(r"radios/(\d+)/(.+)")
"""These have their run in their name. All others have a leading axis of runs."""


def share_of(arrays: Arrays, share: range, runs: int, path: Path) -> Arrays:
    """What a checkpoint of only the runs in `share` would hold. The one at `path` has so many `runs`."""
    own = {}
    for name, array in arrays.items():
        if radio := _OF_A_RADIO.fullmatch(name):
            if (run := int(radio[1])) in share:
                own[f"radios/{run - share.start}/{radio[2]}"] = array
        elif array.shape[:1] == (runs,):
            own[name] = array[share.start : share.stop]
        else:
            raise misfit(path, name)
    return own


def joined(shares: Sequence[Arrays]) -> Arrays:
    """Undoes `share_of`, for shares that follow one another."""
    names = [name for name in shares[0] if not _OF_A_RADIO.fullmatch(name)]
    whole, before = {name: np.concatenate([share[name] for share in shares]) for name in names}, 0
    for share in shares:
        for radio in filter(None, map(_OF_A_RADIO.fullmatch, share)):
            whole[f"radios/{before + int(radio[1])}/{radio[2]}"] = share[radio[0]]
        before += len(share[names[0]])
    return whole
