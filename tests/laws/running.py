"""One compiled round for each structure, which all of its links and laws share."""

import dataclasses
import functools

import jax
import numpy as np

from tests.laws.choices import CLEAN
from tests.laws.drawing import build, with_warnings
from tests.quick_jit import quick_jit


def link_of(structure, settings):
    """With leaves of one type, so that no value compiles anew."""
    link = with_warnings(build, settings, structure.population)[0]
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), link)


def changed(link, **numbers):
    """`link` with other values in those of its array leaves that have these names."""
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: np.full_like(leaf, numbers.get(getattr(path[-1], "name", None), leaf)), link
    )


def cleaned(link, **numbers):
    return changed(link, **CLEAN | numbers)


def one_round(link, key, state, updates, active, weights, devices):
    result, state = link.step(key, state, updates, active, weights=weights, devices=devices)
    return dataclasses.replace(result, _heard=None), state


@dataclasses.dataclass(frozen=True)
class Programs:
    init: object
    step: object


@functools.lru_cache(maxsize=1)
def programs(structure):
    jax.clear_caches()  # A long run would otherwise keep every structure's code.
    return Programs(
        quick_jit(lambda link, key, updates: link.init(key, updates, population=structure.population)),
        quick_jit(lambda *arguments: one_round(*arguments)),
    )


@functools.cache
def key_of(seed):
    return jax.random.key(seed)


def arguments_of(structure, drawn, link, updates=None, state=None):
    """Those of `one_round`; by default for the first."""
    updates, key = drawn.updates(structure) if updates is None else updates, key_of(drawn.seed)
    state = programs(structure).init(link, key, updates) if state is None else state
    return link, key, state, updates, drawn.active, drawn.weights, drawn.devices


def run(structure, drawn, link, updates=None, state=None):
    """The result and the next state, on the host."""
    arguments = arguments_of(structure, drawn, link, updates, state)
    return jax.device_get(with_warnings(programs(structure).step, *arguments)[0])


def flat(tree):
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def shares_of(drawn):
    """Each device's share of the weighted mean."""
    weights = drawn.active * (1.0 if drawn.weights is None else drawn.weights.astype(float))
    return weights / weights.sum()


def exact_mean(drawn, updates):
    return {name: np.tensordot(shares_of(drawn), tensor, 1) for name, tensor in updates.items()}


def assert_alike(first, second, exact):
    """Equal, but for the few decisions that rounding may tip: far nearer each other than to the truth."""
    first, second, exact = map(flat, (first, second, exact))
    apart, wrong = np.sum((first - second) ** 2), np.sum((first - exact) ** 2)
    assert apart <= 0.05 * wrong + 1e-7 * np.sum(exact**2), f"{apart:.3g} apart, and {wrong:.3g} wrong"
