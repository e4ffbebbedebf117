"""Functions of the devices' values that one sum over the air can compute (Xie et al., eq. 3)."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from aircomp_jax._compat import take_step
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import finite_if_private
from aircomp_jax.link._weights import checked_weights, weighed
from aircomp_jax.stages._updates import count_values, live_weights, taking_part, warn_of_clients

__all__ = ["Nomographic", "euclidean_norm", "geometric_mean", "histogram", "maximum", "mean", "weighted_mean"]

Mask = Bool[Array, " devices"]


@pytree
class Nomographic:
    """f(s) = post(Σ w_k pre(s_k), Σ w_k), with both sums over the devices that take part.

    The server knows who takes part from the control link, on which they report their ranges.

    Attributes:
        pre: φ, which each device applies to its own array. It may change the shape.
        post: ψ, which the server applies to the sum and the total weight.
        weights: one for each device, known to the server. None gives each device 1.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> sum_of_cubes = Nomographic(pre=lambda value: value**3, post=lambda total, weight: total)
    >>> link = air.Link(air.Ideal(users=2))
    >>> round(jax.jit(sum_of_cubes.compute)(jax.random.key(0), link, np.array([1.0, 2.0])).mean.item(), 3)
    9.0
    """

    pre: Callable[[Array], Array] = static()
    post: Callable[[Array, Array], Array] = static()
    weights: Float[ArrayLike, " devices"] | None = None
    # What a sweep measures against, if `pre` and `post` only approximate it.
    _exact: Any = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.weights is not None:
            vars(self).update(weights=checked_weights(self.weights))

    def compute(self, key: PRNGKeyArray, link: Link, values: PyTree, active: Mask | None = None) -> Aggregate:
        """The function of `values`, a pytree with a leading axis of devices, in the result's `mean`.

        The diagnostics describe the sum underneath, which tends to zero where the receiver is in doubt.
        A device for which `pre` is not finite sits out.

        Args:
            key: for the quantiser, the channel and the noise.
            link: carries the sum. It cannot be one that finds a majority.
            values: each device's s_k.
            active: [devices]: who takes part. None means all.
        """
        if link.scheme.source.majority:
            raise UsageError(
                f"{link.scheme.name} computes a majority vote, not a sum; choose a scheme such as ldpc."
            )
        if active is None:
            warn_of_clients(values, link.scheme.users)
        return step_of(self, key, link._without_own_feedback, None, values, active, None)[0]

    def prepare(self, values: PyTree, active: Mask) -> PyTree:
        """The devices' half of `compute`: what each of the `active` hands to the link for its `values`."""
        return weighed(self._terms(values), self.weights, active)

    def finish(self, mean: PyTree, active: Mask) -> PyTree:
        """The server's half of `compute`, from the `mean` of what `prepare` gave on all `active` devices."""
        total = live_weights(self.weights, active).sum()
        return jax.tree.map(lambda each: self.post(each * total.astype(each.dtype), total), mean)

    def _terms(self, values: PyTree) -> PyTree:
        count_values(values)
        return jax.tree.map(lambda each: jax.vmap(self.pre)(jnp.asarray(each)), values)


def step_of(
    function: Nomographic,
    key: PRNGKeyArray,
    link: Link,
    state: Any,
    values: PyTree,
    active: Mask | None,
    devices: Any,
) -> tuple[Aggregate, Any]:
    """`Link.step`, with `function` in place of the mean."""
    terms = finite_if_private(link, function._terms(values))
    active = taking_part(terms, active)
    # Whole numbers would be taken for ballots, which get a quantiser of their own.
    terms = jax.tree.map(lambda each: each.astype(jnp.result_type(each, float)), terms)
    result, state = take_step(link, key, state, terms, active, weights=function.weights, devices=devices)
    return dataclasses.replace(result, mean=function.finish(result.mean, active)), state


def exact_value(function: Nomographic, values: Float[Array, "devices values"]) -> Array:
    """What `function` stands for, computed without a link."""
    if function._exact is not None:
        return function._exact(values)
    terms = function._terms(values).astype(float)
    active = taking_part(terms, None)
    weights = live_weights(function.weights, active)
    total = jax.vmap(lambda row, weight: jnp.where(weight > 0, weight * row, 0))(terms, weights).sum(0)
    return function.post(total, weights.sum())


def needs_positive(function: Nomographic | None) -> bool:
    return function is not None and (function.pre is jnp.log or function._exact is _largest)


def fingerprint(function: Nomographic, devices: int, length: int) -> str:
    """Its program and constants as text, so that a work folder can tell one of a user's from another."""

    def computed(values: Array) -> Array:
        return exact_value(dataclasses.replace(function, _exact=None), values)

    program = jax.make_jaxpr(computed)(jax.ShapeDtypeStruct((devices, length), np.float32))
    constants = [np.asarray(constant).tolist() for constant in program.consts]
    return re.sub("0x[0-9a-f]+", "", f"{program} {constants}")


def _identity(value: Array) -> Array:
    return value


def _divide(total: Array, weight: Array) -> Array:
    return total / jnp.where(weight > 0, weight, 1).astype(total.dtype)


def _exp_of_mean(total: Array, weight: Array) -> Array:
    return jnp.exp(_divide(total, weight))


def _root(total: Array, weight: Array) -> Array:
    # Quantisation or noise can push a sum of squares below zero.
    return jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1)), 0)


def _square(value: Array) -> Array:
    return jnp.square(value.astype(float))


def _largest(values: Array) -> Array:
    return values.max(0)


def _whole_count(total: Array, weight: Array) -> Array:
    return jnp.clip(jnp.round(total), 0, weight)


def mean() -> Nomographic:
    """The arithmetic mean.

    >>> import jax
    >>> jax.jit(mean().post)(1.0 + 5.0, 2).item()  # From the sum over two devices.
    3.0
    """
    return Nomographic(_identity, _divide)


def weighted_mean(weights: Float[ArrayLike, " devices"]) -> Nomographic:
    """Σ w_k s_k / Σ w_k, with one of the `weights` per device.

    >>> import jax
    >>> jax.jit(weighted_mean([3, 1]).post)(3 * 1.0 + 1 * 5.0, 3 + 1).item()
    2.0
    """
    return Nomographic(_identity, _divide, weights)


def geometric_mean() -> Nomographic:
    """(Π s_k)^(1/K), of positive values: a device that has any other sits out.

    >>> import jax, numpy as np
    >>> round(jax.jit(geometric_mean().post)(np.log(2) + np.log(8), 2).item(), 3)
    4.0
    """
    return Nomographic(jnp.log, _exp_of_mean)


def euclidean_norm() -> Nomographic:
    """√(Σ s_k²), across the devices.

    >>> import jax
    >>> round(jax.jit(euclidean_norm().post)(3.0**2 + 4.0**2, 2).item(), 3)
    5.0
    """
    return Nomographic(_square, _root)


def maximum(power: int = 8) -> Nomographic:
    """The largest of values that are not negative, approximated by their p-norm (Σ s_k^p)^(1/p).

    That is too high by a factor of at most K^(1/p), which K equal values reach. A higher `power` p comes
    closer, but spreads the terms over a wider range, so that noise and rounding hide the small ones.
    A negative value counts as zero.

    >>> import jax, numpy as np
    >>> round(jax.jit(maximum().post)(maximum().pre(np.array([1.0, 2.0, 3.0])).sum(), 3).item(), 2)
    3.01
    """
    require_integer("power", power, 1, 64)
    return _p_norm(power)


@functools.cache  # Equal functions share a compiled program.
def _p_norm(power: int) -> Nomographic:
    def raised(value: Array) -> Array:
        return jnp.maximum(jnp.asarray(value, float), 0) ** power

    def root(total: Array, weight: Array) -> Array:
        return jnp.where(total > 0, jnp.where(total > 0, total, 1) ** (1 / power), 0)

    return Nomographic(raised, root, _exact=_largest)


def histogram(edges: Float[ArrayLike, " bins+1"]) -> Nomographic:
    """How many devices' values fall in each bin, on a new last axis.

    The `edges` increase, and the bins between them are those of `numpy.histogram`.

    >>> import jax, numpy as np
    >>> jax.jit(histogram([0, 1, 2]).pre)(np.array([0.5, 1.5, 1.7])).tolist()  # The air adds the rows.
    [[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]]
    """
    bounds = np.asarray(edges, np.float32)
    if bounds.ndim != 1 or len(bounds) < 2 or not (bounds[1:] > bounds[:-1]).all():
        raise UsageError("A histogram needs two or more edges, in increasing order.")

    def indicate(value: Array) -> Array:
        bins = jnp.searchsorted(bounds, value, side="right") - 1 - (value == bounds[-1])
        return jax.nn.one_hot(bins, len(bounds) - 1)

    return Nomographic(indicate, _whole_count)


FUNCTIONS: dict[str, Callable[[], Nomographic]] = {
    "mean": mean,
    "geometric_mean": geometric_mean,
    "euclidean_norm": euclidean_norm,
    "maximum": maximum,
}
"""Those that a sweep takes by name."""
