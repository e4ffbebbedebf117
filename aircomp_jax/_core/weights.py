"""Options that hold a list of weights, as designs tune them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import option

_LARGEST = 1e30
"""Single precision must hold a weight."""


def weights_option(name: str, help: str, low: float = -_LARGEST) -> Any:
    """The field `name`: None, or an array leaf. Its flag takes numbers with commas between them."""
    return option(help, default=None, leaf=True, load=load_numbers(name), low=low, high=_LARGEST)


def settle_weights(owner: Any, name: str, count: int, meaning: str) -> None:
    """Makes `owner`'s option `name` one array, and refuses it unless it has `count` numbers."""
    weights = getattr(owner, name)
    if weights is None:
        return
    if not isinstance(weights, jax.core.Tracer):
        vars(owner)[name] = weights = load_numbers(name)(weights)
        if name.endswith("_power") and not (np.abs(weights) > 1 / _LARGEST).any():
            raise UsageError(f"{name} needs a power that is not zero.")
    if weights.shape != (count,):
        raise UsageError(f"{name} needs {count} numbers, {meaning}; it has {weights.size}.")


def load_numbers(name: str) -> Callable[[Any], np.ndarray]:
    """The `load` of an option `name` that holds a vector."""

    def load(weights: Any) -> np.ndarray:
        listed = weights.strip("[] ").replace("−", "-").split(",") if isinstance(weights, str) else weights
        try:
            return np.array(listed, float)
        except (TypeError, ValueError, OverflowError):
            raise UsageError(f"{name} must be real numbers such as 1,0.5,2, not {weights!s:.60}.") from None

    return load
