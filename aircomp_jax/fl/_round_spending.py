"""What a round of federated learning spends, with the side bits that the link knows nothing of."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from aircomp_jax.fairness._spending import Spending
from aircomp_jax.fl._rule_checks import payload_shapes
from aircomp_jax.fl._schedulers import scheduling_bits
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.federation import Federation
from aircomp_jax.link._link import Link
from aircomp_jax.stages._returned import checked_bits


def round_spending(
    federation: Federation, classifier: Classifier, link: Link, population: int, control_mbps: float | None
) -> Spending:
    """For a `federation` whose `selected` is settled."""
    rule, selected = federation.rule._after(0), federation.selected
    assert selected is not None
    params, statistics = _model_shapes(classifier)
    # Each device reports its statistics in single precision, and the server announces their mean.
    reports = 0 if federation.own_models else selected + 1
    side_bits = (
        32 * count_numbers(statistics) * reports
        + checked_bits(rule, rule.side_bits(selected, params))
        + scheduling_bits(federation.scheduler, link, population)
    )
    return Spending.of(link, payload_shapes(rule, params, selected), control_mbps, side_bits)


def count_parameters(classifier: Classifier) -> int:
    """Without building the model."""
    return count_numbers(_model_shapes(classifier)[0])


def count_numbers(tree: PyTree, leading_axes: int = 0) -> int:
    """In one model's share of `tree`. Random keys follow from the seed."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)]
    return sum(math.prod(leaf.shape[leading_axes:]) for leaf in leaves)


@functools.lru_cache(maxsize=8)
def _model_shapes(classifier: Classifier) -> Any:
    return jax.eval_shape(lambda: classifier.init(jax.random.key(0)))
