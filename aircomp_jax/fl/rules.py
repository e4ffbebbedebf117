"""The built-in learning rules, and the base of a user's own."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from aircomp_jax._compat import keep_constant, replaces, sets_itself
from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.extensible import Extensible
from aircomp_jax._core.pytree import marked, option, pytree, static
from aircomp_jax.fl._rule import MAX_BATCH_SIZE as MAX_BATCH_SIZE
from aircomp_jax.fl._rule import MAX_LOCAL_STEPS as MAX_LOCAL_STEPS
from aircomp_jax.fl._rule import Device, Rule, Server, batch_size_option, rate_option
from aircomp_jax.fl._scaffold import Scaffold
from aircomp_jax.schemes.interface import Scheme

__all__ = ["Device", "FedAvg", "Rule", "Scaffold", "Server", "SignSGD"]

# Makes an optimiser from a learning rate, as `optax.sgd` and `optax.adam` do.
Optimizer = Callable[[Any], optax.GradientTransformation]


@pytree
class FedAvg(Rule):
    """Federated averaging (McMahan et al., AISTATS 2017): local steps, and a mean weighted by data.

    Devices keep no optimiser state between rounds; the server does.

    Attributes:
        learning_rate, server_learning_rate: a number, or an Optax schedule over the rounds.
        local_steps: optimiser steps per device and round.
        batch_size: the examples behind each step's gradient.
        optimizer, server_optimizer: a function of the rate, such as `optax.adam`, or an optimiser that is
            built and has its own rate, such as `optax.adam(1e-3)`.
        payload: what a device sends: "updates", or its new "weights", which errors hurt far more.
        prox: λ of FedProx (Li et al., MLSys 2020). A device adds λ (w - w_global) to each gradient, before
            its optimiser sees that.

    >>> import aircomp_jax as air, numpy as np
    >>> rule = air.FedAvg(local_steps=5, payload="weights")
    >>> rule.exchange(params=np.array([1.0, 2.0]), values=np.array([0.25, -1.0])).tolist()
    [0.75, 3.0]
    """

    name = "fedavg"
    _object_to_assignment = Extensible._object_to_assignment  # Its subclasses were free to assign.

    server_learning_rate: float = rate_option(
        1.0, "The server's learning rate: the factor by which it multiplies the mean update."
    )
    optimizer: Optimizer | optax.GradientTransformation = static(default=optax.sgd)
    server_optimizer: Optimizer | optax.GradientTransformation = static(default=optax.sgd)
    payload: str = option(
        "What each device sends. updates: the change of its model. weights: its new model, which "
        "transmission errors harm far more.",
        default="updates",
    )
    prox: float | None = marked(
        option(
            "The weight of FedProx's proximal term, which pulls each local step towards the global model. By "
            "default there is no such term.",
            default=None,
            leaf=True,
            low=0.0,
            high=1e6,
        ),
        added=True,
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
                    f"This {name} is already built and has its own rate, so {rate_name} would do nothing. "
                    "Leave that setting out, or pass the optimiser's function without calling it, as in "
                    "optax.adam."
                )

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a `scheme` that cannot carry a mean."""
        super().check_scheme(scheme)
        if scheme.source.rotated_distortion is not None and self.payload == "weights":
            raise UsageError(
                "quantiser=rotated has no use with payload=weights: a lost block would shrink the whole "
                "model. Give payload=updates."
            )

    def exchange(self, params: PyTree, values: PyTree) -> PyTree:
        """Turns updates to `params` into payloads, and a mean of payloads back into an update.

        `values` is either, shaped like `params`. It comes back unchanged unless `payload` is "weights".
        """
        return jax.tree.map(jnp.subtract, params, values) if self.payload == "weights" else values

    def on_device(self) -> optax.GradientTransformation:
        """The optimiser of the local steps."""
        optimizer = _built(self.optimizer, self.learning_rate)
        # A subclass that is older than the field may have a proximal term of its own under that name.
        is_own = sets_itself(self, FedAvg, "prox") and replaces(self, "local_loss", "on_device")
        return optimizer if self.prox is None or is_own else optax.chain(_proximal(self.prox), optimizer)

    def on_server(self) -> optax.GradientTransformation:
        """The optimiser that takes the aggregate."""
        return _built(self.server_optimizer, self.server_learning_rate)


@pytree
class SignSGD(Rule):
    """signSGD with majority vote (Bernstein et al., ICML 2018): w ← w - η sign(Σ sign(g_k)).

    Each device has one vote, whatever its data. After several local steps, its update takes the place of g_k.

    Attributes:
        learning_rate: η, a number or an Optax schedule over the rounds.
        batch_size: the examples behind each device's gradient g_k.
        absentee_threshold: a device casts no vote where its gradient's magnitude is below this.
        local_steps: steps of SGD that a device takes before it votes.
        local_learning_rate: their size. The default is 0.1, and 1 for a lone step, which gives the gradient.

    >>> import aircomp_jax as air, numpy as np
    >>> air.SignSGD(absentee_threshold=0.1).ballots(np.array([-3.0, 0.05, 0.2])).tolist()
    [-1.0, 0.0, 1.0]
    """

    name = "signsgd"
    sends_values: ClassVar[bool] = False
    _object_to_assignment = Extensible._object_to_assignment  # Its subclasses were free to assign.

    learning_rate: float = rate_option(0.001)
    batch_size: int = batch_size_option(100)
    absentee_threshold: float = option(
        "A device abstains from a vote if the magnitude of that gradient entry is below this threshold.",
        default=0.0,
        low=0.0,
    )

    local_steps: int = marked(
        option(
            "The number of local steps that a device takes before it votes.",
            default=1,
            low=1,
            high=MAX_LOCAL_STEPS,
        ),
        added=True,
    )
    local_learning_rate: float | None = marked(
        rate_option(
            None,
            "The learning rate of a device's local steps, if it takes several before it votes. The default "
            "is 0.1.",
        ),
        added=True,
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        keep_constant(cls, "local_steps", annotated=False)

    @classmethod
    def _become_pytree(cls) -> None:
        keep_constant(cls, "local_steps", annotated=True)
        super()._become_pytree()

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a threshold that `scheme` would not see."""
        if scheme.source.majority and self.absentee_threshold:
            raise UsageError(f"{scheme.name} casts its own votes; set absentee_threshold on the scheme.")

    def on_device(self) -> optax.GradientTransformation:
        """SGD. The negative of a lone step of size 1 is the gradient."""
        if self.local_learning_rate is not None:
            return optax.sgd(self.local_learning_rate)
        is_plain = self.local_steps == 1 or sets_itself(self, SignSGD, "local_steps")
        return optax.sgd(1.0 if is_plain else Rule.learning_rate)

    def on_server(self) -> optax.GradientTransformation:
        """A step against the majority; none on a tie."""
        return optax.sign_sgd(self.learning_rate)

    def ballots(self, gradients: PyTree) -> PyTree:
        """Votes of -1, 0 or 1, shaped like `gradients`, for a scheme that sums values.

        A vote scheme takes signs by itself.
        """
        return jax.tree.map(lambda each: jnp.sign(each) * (abs(each) >= self.absentee_threshold), gradients)


def _warn_of_restarts(rule: Rule, params: PyTree) -> None:
    optimizer = rule.optimizer if isinstance(rule, FedAvg) else None
    if optimizer is None or callable(optimizer):
        return
    nodes = jax.tree.leaves(jax.eval_shape(optimizer.init, params), is_leaf=_follows_schedule)
    if any(map(_follows_schedule, nodes)):
        warnings.warn(
            "The schedule inside optimizer starts again in every round, because devices keep no optimiser "
            "state. For a schedule that runs over the rounds, give it as learning_rate.",
            stacklevel=3,
        )


def _proximal(weight: Any) -> optax.GradientTransformation:
    """Its state is the global model, since a device's optimiser starts from that in every round."""

    def update(gradients: PyTree, start: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        def pulled(gradient: Array, now: Array, first: Array) -> Array:
            return (gradient + weight * (now - first)).astype(gradient.dtype)

        return jax.tree.map(pulled, gradients, params, start), start

    return optax.GradientTransformation(lambda params: params, update)


def _built(optimizer: Any, rate: Any) -> optax.GradientTransformation:
    return optimizer(rate) if callable(optimizer) else optimizer


def _differs(rate: Any, default: float) -> bool:
    """Beyond what single precision does to it."""
    return not np.allclose(rate, default, rtol=1e-6, atol=0)


def _follows_schedule(node: Any) -> bool:
    return isinstance(node, optax.ScaleByScheduleState) or bool(getattr(node, "hyperparams_states", None))


RULES: dict[str, type[Rule]] = {"fedavg": FedAvg, "signsgd": SignSGD, "scaffold": Scaffold}
