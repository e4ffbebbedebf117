"""What devices send, and what the server does with the aggregate.

Under both rules an update is the negative of a device's local steps, and the server hands the aggregate to an
Optax optimiser as if it were a gradient (Reddi et al., "Adaptive federated optimization", ICLR 2021).
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from aircomp_jax.errors import UsageError, require_choice
from aircomp_jax.pytree import check_options, option, pytree, static
from aircomp_jax.schemes.interface import Scheme

MAX_LOCAL_STEPS = 100_000
MAX_BATCH_SIZE = 100_000

# Makes an optimiser from a learning rate, as `optax.sgd` and `optax.adam` do.
Optimizer = Callable[[Any], optax.GradientTransformation]


def _learning_rate(default: float) -> Any:
    return option("Size of a step.", default=default, leaf=True, low=0.0, high=1e3)


def _batch_size(default: int) -> Any:
    return option("Examples behind each gradient.", default=default, low=1, high=MAX_BATCH_SIZE)


@pytree
class FedAvg:
    """Federated averaging (McMahan et al., AISTATS 2017): local steps, and a mean weighted by data.

    Devices keep no optimiser state between rounds; the server does.
    """

    learning_rate: float = _learning_rate(0.1)
    local_steps: int = option("Steps that a device takes a round.", default=20, low=1, high=MAX_LOCAL_STEPS)
    batch_size: int = _batch_size(20)
    server_learning_rate: float = option(
        "Factor on the mean update at the server.", default=1.0, leaf=True, low=0.0, high=1e3
    )
    optimizer: Optimizer = static(default=optax.sgd)
    server_optimizer: Optimizer = static(default=optax.sgd)
    payload: str = option(
        "What a device sends: updates, or its new weights, which errors hurt far more.", default="updates"
    )

    def __post_init__(self) -> None:
        check_options(self)
        require_choice("payload", self.payload, ("updates", "weights"))

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a scheme that cannot carry a mean."""
        if scheme.source.majority:
            raise UsageError(f"{scheme.name} carries only signs, and fedavg needs values; use rule signsgd.")

    def exchange(self, params: PyTree, values: PyTree) -> PyTree:
        """Turns updates to `params` into payloads, and a mean of payloads back into an update."""
        return jax.tree.map(jnp.subtract, params, values) if self.payload == "weights" else values

    def on_device(self) -> optax.GradientTransformation:
        """The optimiser of the local steps."""
        return self.optimizer(self.learning_rate)

    def on_server(self) -> optax.GradientTransformation:
        """The optimiser that takes the aggregate."""
        return self.server_optimizer(self.server_learning_rate)


@pytree
class SignSGD:
    """signSGD with majority vote (Bernstein et al., ICML 2018): w ← w - η sign(Σ sign(g_k)).

    Each device has one vote, whatever its data.
    """

    learning_rate: float = _learning_rate(0.001)
    batch_size: int = _batch_size(100)
    absentee_threshold: float = option(
        "A device casts no vote where its gradient is smaller than this.", default=0.0, low=0.0
    )

    local_steps: ClassVar[int] = 1

    def __post_init__(self) -> None:
        check_options(self)

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a threshold that the scheme would not see."""
        if scheme.source.majority and self.absentee_threshold:
            raise UsageError(f"{scheme.name} casts its own votes; set absentee_threshold on the scheme.")

    def on_device(self) -> optax.GradientTransformation:
        """One step of size 1, whose negative is the gradient."""
        return optax.sgd(1.0)

    def on_server(self) -> optax.GradientTransformation:
        """A step against the majority; none on a tie."""
        return optax.sign_sgd(self.learning_rate)

    def ballots(self, gradients: PyTree) -> PyTree:
        """Votes of -1, 0 or 1 for a scheme that sums values; a vote scheme takes signs by itself."""
        return jax.tree.map(lambda each: jnp.sign(each) * (abs(each) >= self.absentee_threshold), gradients)


Rule = FedAvg | SignSGD
RULES: dict[str, type[Rule]] = {"fedavg": FedAvg, "signsgd": SignSGD}
