"""Seeded rounds of release 0.3.0, which no change to the code's structure may move.

`python -m tests.link.pinned_links FILE` stores them again, for when a result is changed on purpose.
"""

import dataclasses
import sys
import warnings

import jax
import numpy as np

import aircomp_jax as air
from aircomp_jax.radio._emulated_network import emulated_network
from tests.laws.choices import Sign
from tests.quick_jit import quick_jit

ROUNDS, POPULATION = 3, 7
_ROTATED = {"users": 2, "quantiser": "rotated"}
_SMALL_OFDM = {"subcarriers": 48, "fft_size": 64, "prefix": 16}
_LDPC = {"users": 2, "block_length": 648}
_ON_GRID = {"snr_db": 25, "csi": "perfect"}

LINKS = {
    "exact": lambda: air.Link(air.Ideal(users=2)),
    "uniform": lambda: air.Link(air.Ideal(users=2, bits=3)),
    "uniform feedback": lambda: air.Link(air.Ideal(users=2, bits=3), error_feedback=True),
    "one bit feedback": lambda: air.Link(air.Ideal(users=2, bits=1), error_feedback=True),
    "own quantiser feedback": lambda: air.Link(air.Ideal(users=2, quantiser=Sign()), error_feedback=True),
    "rotated": lambda: air.Link(air.Ideal(**_ROTATED, bits=4)),
    "rotated keep": lambda: air.Link(air.Ideal(**_ROTATED, bits=1), keep=0.4),
    "rotated keep feedback": lambda: air.Link(air.Ideal(**_ROTATED, bits=2), keep=0.4, error_feedback=True),
    "table": lambda: air.Link(air.Table(users=2, error_rate=0.05)),
    "analog": lambda: air.Link(air.Analog(users=2, repeats=2), "rayleigh", **_ON_GRID),
    "analog folded": lambda: air.Link(
        air.Analog(users=2, repeats=5, truncation=0.3), air.Channel("epa", delay_ns=100), **_ON_GRID
    ),
    "analog cell": lambda: air.Link(
        air.Analog(users=2, repeats=1),
        air.Channel("flat", correlation=0.9),
        cell=air.Cell(np.arange(POPULATION)),
        **_ON_GRID,
    ),
    "sumcomp rotated": lambda: air.Link(air.SumComp(**_ROTATED, bits=4), "rayleigh", keep=0.5, **_ON_GRID),
    "balanced feedback": lambda: air.Link(air.Balanced(users=2), "flat", error_feedback=True, **_ON_GRID),
    "md_aircomp": lambda: air.Link(
        air.MdAirComp(users=2, vector_size=2, centroids=8, sequence_length=24, iterations=12), snr_db=25
    ),
    "ldpc": lambda: air.Link(air.Ldpc(**_LDPC), "flat", **_ON_GRID),
    "orthogonal rotated": lambda: air.Link(
        air.Orthogonal(**_LDPC | _ROTATED, bits=2), "flat", error_feedback=True, **_ON_GRID
    ),
    "fsk_vote": lambda: air.Link(air.FskVote(users=3), "flat", **_ON_GRID),
    "obda": lambda: air.Link(air.Obda(users=3, **_SMALL_OFDM), "flat", **_ON_GRID),
    "ppm_vote": lambda: air.Link(air.PpmVote(users=3, gap_size=3, **_SMALL_OFDM), "flat", **_ON_GRID),
    "radios ldpc": lambda: air.Link(air.Ldpc(**_LDPC | _ROTATED, bits=4), snr_db=25, keep=0.5),
    "radios fsk_vote": lambda: air.Link(air.FskVote(users=3), snr_db=25),
}


def _updates(number, rows):
    random = np.random.default_rng(number)
    sizes = np.array([1, 0.02, 1, 2, 1])[:rows, None]
    return {
        "w": np.float32(random.normal(size=(rows, 20)) * sizes).reshape(rows, 4, 5),
        "b": np.float32(0.1 * random.normal(size=(rows, 7))),
    }


def _flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def outcome(name):
    """The means of all rounds, the last residuals and the cost."""
    with warnings.catch_warnings(action="ignore"):
        link, keys, found = LINKS[name](), jax.random.split(jax.random.key(1), ROUNDS), {}
        if name.startswith("radios"):
            radios, users = emulated_network(link), link.scheme.users
            means = [radios.aggregate(key, _updates(at, users)).mean for at, key in enumerate(keys)]
        else:
            weights = None if link.scheme.source.majority else np.float32([1, 2, 3, 1, 5])
            state, means = link.init(keys[0], _updates(0, 5), population=POPULATION), []
            step = quick_jit(lambda link, *given, **named: link.step(*given, **named))
            for at, key in enumerate(keys):
                active, devices = np.arange(5) != at - 1, np.roll(np.arange(POPULATION), at)[:5]
                result, state = step(
                    link, key, state, _updates(at, 5), active, weights=weights, devices=devices
                )
                means.append(result.mean)
            if getattr(state, "residuals", None) is not None:
                found["residuals"] = np.asarray(state.residuals)
        cost = np.array(dataclasses.astuple(link.cost(_updates(0, 5))), float)
    return found | {"means": np.stack([_flat(mean) for mean in means]), "cost": cost}


if __name__ == "__main__":
    np.savez_compressed(
        sys.argv[1], **{f"{name}: {part}": each for name in LINKS for part, each in outcome(name).items()}
    )
