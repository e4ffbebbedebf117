"""What devices send, and what the server does with the aggregate.

Under both rules an update is the negative of a device's local steps, and the server hands the aggregate to an
Optax optimiser as if it were a gradient (Reddi et al., "Adaptive federated optimization", ICLR 2021).
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Int, PyTree

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import check_options, marked, option, options_of, pytree, static
from aircomp_jax.link.nomographic import weighted_mean
from aircomp_jax.schemes.interface import Scheme
from aircomp_jax.stages._updates import device_rows

__all__ = ["FedAvg", "SignSGD"]

MAX_LOCAL_STEPS = 100_000
MAX_BATCH_SIZE = 100_000

# Makes an optimiser from a learning rate, as `optax.sgd` and `optax.adam` do.
Optimizer = Callable[[Any], optax.GradientTransformation]


def _rate(default: float, help: str = "Size of a step.") -> Any:
    """A number, or a function of the rounds done so far."""
    return marked(option(help, default=default, leaf=True, low=0.0, high=1e3), takes_schedule=True)


def _batch_size(default: int) -> Any:
    return option("Examples behind each gradient.", default=default, low=1, high=MAX_BATCH_SIZE)


class _Rates:
    """What both rules share. `_sends_values` is false for one that sends signs, which have no weights."""

    _sends_values: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_options(self)
        # A Partial is a pytree without leaves, so the rule can still be an argument of `jit`.
        schedules = self._schedules.items()
        vars(self).update({name: Partial(rate) for name, rate in schedules if not isinstance(rate, Partial)})

    @property
    def _schedules(self) -> dict[str, Callable[[Any], Any]]:
        rates = [name for name, field in options_of(self).items() if "takes_schedule" in field.metadata]
        return {name: getattr(self, name) for name in rates if callable(getattr(self, name))}

    def _warn_of_restarts(self, params: PyTree) -> None:
        """Of a schedule that would start again in every round."""

    def _sent(self, params: PyTree, update: PyTree) -> PyTree:
        """What a device makes of its own update."""
        return update

    def _unheard(self, mean: PyTree, arrived: PyTree, params: PyTree) -> PyTree:
        """`mean`, with what stands for no change wherever nothing `arrived`."""
        return mean

    def _after(self, rounds: Int[Array, ""] | int) -> Self:
        """The rule with the rates that hold once so many rounds are done."""
        rule = copy.copy(self)
        vars(rule).update({name: schedule(rounds) for name, schedule in self._schedules.items()})
        return rule


@pytree
class FedAvg(_Rates):
    """Federated averaging (McMahan et al., AISTATS 2017): local steps, and a mean weighted by data.

    Devices keep no optimiser state between rounds; the server does.

    Attributes:
        learning_rate, server_learning_rate: a number, or an Optax schedule over the rounds.
        local_steps: optimiser steps per device and round.
        batch_size: the examples behind each step's gradient.
        optimizer, server_optimizer: a function of the rate, such as `optax.adam`, or an optimiser that is
            built and has its own rate, such as `optax.adam(1e-3)`.
        payload: what a device sends: "updates", or its new "weights", which errors hurt far more.

    >>> import aircomp_jax as air, numpy as np
    >>> rule = air.FedAvg(local_steps=5, payload="weights")
    >>> rule.exchange(params=np.array([1.0, 2.0]), values=np.array([0.25, -1.0])).tolist()
    [0.75, 3.0]
    """

    _sends_values: ClassVar[bool] = True

    learning_rate: float = _rate(0.1)
    local_steps: int = option("Steps that a device takes per round.", default=20, low=1, high=MAX_LOCAL_STEPS)
    batch_size: int = _batch_size(20)
    server_learning_rate: float = _rate(1.0, "Factor on the mean update at the server.")
    optimizer: Optimizer | optax.GradientTransformation = static(default=optax.sgd)
    server_optimizer: Optimizer | optax.GradientTransformation = static(default=optax.sgd)
    payload: str = option(
        "What a device sends: updates, or its new weights, which errors hurt far more.", default="updates"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("payload", self.payload, ("updates", "weights"))
        for name, rate_name in (("optimizer", "learning_rate"), ("server_optimizer", "server_learning_rate")):
            optimizer, rate = getattr(self, name), getattr(self, rate_name)
            if callable(optimizer):
                continue
            if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
                raise UsageError(
                    f"{name} must be optax.adam, optax.adam(1e-3) or the like, not {optimizer!r}."
                )
            if callable(rate) or (
                not isinstance(rate, jax.core.Tracer) and _differs(rate, getattr(FedAvg, rate_name))
            ):
                raise UsageError(
                    f"This {name} is built and has its own rate, so {rate_name} would do nothing. "
                    "Leave that out, or pass the function, as in optax.adam."
                )

    def _warn_of_restarts(self, params: PyTree) -> None:
        if callable(self.optimizer):
            return
        memory = jax.eval_shape(self.optimizer.init, params)
        nodes = jax.tree.leaves(memory, is_leaf=_follows_schedule)
        if any(map(_follows_schedule, nodes)):
            warnings.warn(
                "The schedule inside optimizer starts again in every round, since devices keep no optimiser "
                "state. For one over the rounds, give it as learning_rate.",
                stacklevel=3,
            )

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a `scheme` that cannot carry a mean."""
        if scheme.source.majority:
            raise UsageError(f"{scheme.name} carries only signs, and fedavg needs values; use rule signsgd.")
        if scheme.source._rotates and self.payload == "weights":
            raise UsageError(
                "quantiser=rotated has no use with payload=weights: a lost block would shrink the whole "
                "model. Send updates."
            )

    def exchange(self, params: PyTree, values: PyTree) -> PyTree:
        """Turns updates to `params` into payloads, and a mean of payloads back into an update.

        `values` is either, shaped like `params`. It comes back unchanged unless `payload` is "weights".
        """
        return jax.tree.map(jnp.subtract, params, values) if self.payload == "weights" else values

    def _sent(self, params: PyTree, update: PyTree) -> PyTree:
        return self.exchange(params, update)

    def _payload(self, sent: PyTree, sizes: Array, active: Array, majority: bool) -> PyTree:
        return weighted_mean(sizes).prepare(sent, active)

    def _unheard(self, mean: PyTree, arrived: PyTree, params: PyTree) -> PyTree:
        return jax.tree.map(jnp.where, arrived, mean, params) if self.payload == "weights" else mean

    def _update(self, params: PyTree, mean: PyTree, local: Any) -> PyTree:
        """What the server's optimiser gets for a plain `mean` of the `LocalUpdates`."""
        return self.exchange(params, weighted_mean(local.sizes).finish(mean, local.active))

    def on_device(self) -> optax.GradientTransformation:
        """The optimiser of the local steps."""
        return _built(self.optimizer, self.learning_rate)

    def on_server(self) -> optax.GradientTransformation:
        """The optimiser that takes the aggregate."""
        return _built(self.server_optimizer, self.server_learning_rate)


@pytree
class SignSGD(_Rates):
    """signSGD with majority vote (Bernstein et al., ICML 2018): w ← w - η sign(Σ sign(g_k)).

    Each device has one vote, whatever its data.

    Attributes:
        learning_rate: η, a number or an Optax schedule over the rounds.
        batch_size: the examples behind each device's gradient g_k.
        absentee_threshold: a device casts no vote where its gradient's magnitude is below this.

    >>> import aircomp_jax as air, numpy as np
    >>> air.SignSGD(absentee_threshold=0.1).ballots(np.array([-3.0, 0.05, 0.2])).tolist()
    [-1.0, 0.0, 1.0]
    """

    learning_rate: float = _rate(0.001)
    batch_size: int = _batch_size(100)
    absentee_threshold: float = option(
        "A device casts no vote where its gradient is smaller than this.", default=0.0, low=0.0
    )

    local_steps: ClassVar[int] = 1

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a threshold that `scheme` would not see."""
        if scheme.source.majority and self.absentee_threshold:
            raise UsageError(f"{scheme.name} casts its own votes; set absentee_threshold on the scheme.")

    def on_device(self) -> optax.GradientTransformation:
        """One step of size 1, whose negative is the gradient."""
        return optax.sgd(1.0)

    def on_server(self) -> optax.GradientTransformation:
        """A step against the majority; none on a tie."""
        return optax.sign_sgd(self.learning_rate)

    def ballots(self, gradients: PyTree) -> PyTree:
        """Votes of -1, 0 or 1, shaped like `gradients`, for a scheme that sums values.

        A vote scheme takes signs by itself.
        """
        return jax.tree.map(lambda each: jnp.sign(each) * (abs(each) >= self.absentee_threshold), gradients)

    def _payload(self, sent: PyTree, sizes: Array, active: Array, majority: bool) -> PyTree:
        return sent if majority else self.ballots(sent)

    def _update(self, params: PyTree, mean: PyTree, local: Any) -> PyTree:
        """A mean of ballots, with margins of less than half a vote set to zero: they are the link's error."""
        rows, active = jnp.concatenate(device_rows(local.payload), axis=1), local.active
        are_ballots, voters = ((jnp.sign(rows) == rows) | ~active[:, None]).all(), active.sum()
        return jax.tree.map(lambda each: jnp.where(are_ballots & (abs(each) * voters < 0.5), 0, each), mean)


def _built(optimizer: Any, rate: Any) -> optax.GradientTransformation:
    return optimizer(rate) if callable(optimizer) else optimizer


def _differs(rate: Any, default: float) -> bool:
    """Beyond what single precision does to it."""
    return not np.allclose(rate, default, rtol=1e-6, atol=0)


def _follows_schedule(node: Any) -> bool:
    return isinstance(node, optax.ScaleByScheduleState) or bool(getattr(node, "hyperparams_states", None))


Rule = FedAvg | SignSGD
RULES: dict[str, type[Rule]] = {"fedavg": FedAvg, "signsgd": SignSGD}
