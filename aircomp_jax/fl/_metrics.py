"""A user's own measures of a model in training."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._state import Report
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import Examples

_COUNTS = ("senders", "diverged")
# Tables are read back whatever their letter case, spaces and hyphens.
_NAME = re.compile(r"[a-z][a-z0-9_]*")


@dataclasses.dataclass(frozen=True)
class Metrics:
    """Calls `function(model, test, report)` outside any `jit`, so that it may use any library.

    Attributes:
        test: with its inputs as the model takes them.
        names: of the numbers that the function returns.
    """

    function: Callable[..., Any]
    classifier: Classifier
    test: Examples
    names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, function: Callable[..., Any], classifier: Classifier, test: Examples, taken: Collection[str]
    ) -> "Metrics":
        """Tries the function on an untrained model, so that a mistake shows before anything is stored."""
        try:
            inspect.signature(function).bind(None, None, None)
        except (TypeError, ValueError):
            raise UsageError("metrics must be a function of three arguments: model, test, report.") from None
        trial = cls(function, classifier, Examples(np.asarray(classifier._scale(test.inputs)), test.labels))
        names = tuple(trial._numbers(classifier.init(jax.random.key(0)), dict.fromkeys(Report._fields, 0.0)))
        for name in names:
            if not (isinstance(name, str) and _NAME.fullmatch(name)):
                raise UsageError(
                    f"metrics returned the name {name!r}; begin it with a small letter, and use only those, "
                    "digits and underscores."
                )
            if name in taken or name in Report._fields:
                raise UsageError(
                    f"metrics returned {name}, which is a built-in column or setting; rename it."
                )
        return dataclasses.replace(trial, names=names)

    def measure(self, model: tuple[PyTree, PyTree], measures: Mapping[str, float]) -> list[float]:
        """In the order of `names`, from parameters and statistics, and the round's built-in `measures`."""
        numbers = self._numbers(model, measures)
        if numbers.keys() != set(self.names):
            raise UsageError(
                f"metrics must always return the same names, and gave {list(self.names)} at first and "
                f"{list(numbers)} now. Return nan where there is no value."
            )
        return [numbers[name] for name in self.names]

    def _numbers(self, model: tuple[PyTree, PyTree], measures: Mapping[str, float]) -> dict[str, float]:
        module = self.classifier._merge(*jax.tree.map(jnp.asarray, model))
        module.eval()
        report = Report(*(jnp.asarray(measures[n], int if n in _COUNTS else float) for n in Report._fields))
        numbers = self.function(module, self.test, report)
        if not (isinstance(numbers, Mapping) and numbers):
            raise UsageError(
                f"metrics must return a dict of numbers, such as {{'recall': 0.9}}, not {numbers!r:.60}."
            )
        for name, value in numbers.items():
            is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
            if not (
                isinstance(value, int | float) or (is_array and not value.ndim and value.dtype.kind in "biuf")
            ):
                found = f"an array of shape {value.shape}" if is_array and value.ndim else f"{value!r:.60}"
                raise UsageError(f"metrics must return one real number for {name}, not {found}.")
        return {name: float(value) for name, value in numbers.items()}
