"""The links that a tuned design is compared with, and the measures that a sweep does not take."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import stats

from aircomp_jax.design._designs import Design, Options
from aircomp_jax.link._link import Link
from aircomp_jax.link.peaks import frame_pmepr_db

PEAK_SHARE = 1e-3
_PEAK_FRAME_BLOCKS = 16


def rivals(design: Design, seed: int, tuned: Options) -> dict[str, Link]:
    """The start, the hand designs and the result, with hard decisions. One compiled program serves them."""
    choices = {"start": design.options(jnp.asarray(design.start(seed))), **design.by_hand(), "tuned": tuned}
    return {
        name: dataclasses.replace(design.applied(options), aggregation="hard")
        for name, options in choices.items()
    }


def peaks_db(link: Link, seed: int, symbols: int) -> Float[np.ndarray, " symbols"]:
    """The PMEPR of at least so many symbols of random votes, in rising order."""
    frames = -(-symbols // (link.scheme.users * _PEAK_FRAME_BLOCKS))
    # Tuning splits this key in two, and so never meets these streams.
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2), frames)
    return np.sort(
        np.ravel(_frames_pmepr_db(dataclasses.replace(link, frame_blocks=_PEAK_FRAME_BLOCKS), keys))
    )


def peak_point_db(peaks: Float[np.ndarray, " symbols"]) -> tuple[float, float, float]:
    """The level that `PEAK_SHARE` of the sorted `peaks` exceed, and the ends of its 95% interval."""
    ranks = stats.binom.ppf([0.5, 0.025, 0.975], len(peaks), 1 - PEAK_SHARE).astype(int) - (0, 1, 0)
    level, low, high = np.append(peaks, np.inf)[ranks].tolist()
    return level, low, high


@jax.jit
def _frames_pmepr_db(link: Link, keys: jax.Array) -> jax.Array:
    return jax.lax.map(lambda key: frame_pmepr_db(link, key), keys)
