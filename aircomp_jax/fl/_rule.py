"""What every learning rule offers, and what it is told."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._compat import known_to_jax
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Frozen
from aircomp_jax._core.pytree import check_options, marked, option, options_of, pytree
from aircomp_jax.schemes.interface import Scheme

MAX_LOCAL_STEPS = 100_000
MAX_BATCH_SIZE = 100_000


def rate_option(default: float | None, help: str = "The learning rate.") -> Any:
    """A number, or a function of the rounds done so far."""
    return marked(option(help, default=default, leaf=True, low=0.0, high=1e3), takes_schedule=True)


def batch_size_option(default: int) -> Any:
    return option("The number of examples in each mini-batch.", default=default, low=1, high=MAX_BATCH_SIZE)


@pytree
class Device:
    """What one device knows while it trains.

    Attributes:
        key: new for each local step, and for `after_training`.
        index: which device it is, from 0.
        examples: how many it holds.
        global_params: the model with which the round began.
        memory: its own, from `init_device` or from its last `after_training`.
        server_memory: what the server's last `after_aggregation` left.

    >>> import jax
    >>> Device(jax.random.key(0), index=3, examples=100.0, global_params={"w": 1.0}).memory is None
    True
    """

    key: PRNGKeyArray
    index: Int[Array, ""] | int
    examples: Float[Array, ""] | float
    global_params: PyTree
    memory: PyTree = None
    server_memory: PyTree = None


@pytree
class Server:
    """What the server knows when the mean has arrived.

    Attributes:
        params: the model with which the round began.
        data_fraction: the part of all examples that this round's senders hold, from 0 to 1.
        memory: its own, from `init_server` or from the last `after_aggregation`.

    >>> Server(params={"w": 1.0}, data_fraction=0.1).memory is None
    True
    """

    params: PyTree
    data_fraction: Float[Array, ""] | float
    memory: PyTree = None


@pytree
class Rule(Frozen):
    """A learning algorithm: how devices train, what they send, and what the server does with the mean.

    As it stands it is federated averaging with plain SGD, so a subclass gives only what differs. Annotated
    fields are its settings, and become flags. An *update* is the global model minus a device's trained one.
    The server treats the mean update as a gradient (Reddi et al., ICLR 2021).

    Attributes:
        learning_rate: a number, or an Optax schedule over the rounds. Methods see this round's number.
        local_steps: optimiser steps per device and round.
        batch_size: the examples behind each step's gradient.
        sends_values: whether the server wants a mean, weighted by data. If not, devices send `ballots`.
        needs_unbiased_mean: whether it fails if the link shortens the updates. `clip` then prints a warning.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> class Proximal(air.Rule):
    ...     pull: float = 2.0
    ...     def local_loss(self, loss, params, batch, device):
    ...         return loss(params, batch) + self.pull / 2 * (params - device.global_params) ** 2
    >>> federation = air.Federation(lambda w, batch: ((w - batch) ** 2).mean(), Proximal(learning_rate=0.25))
    >>> data, shards = np.full(8, 3.0), air.partition(np.zeros(8, int), devices=4)
    >>> link, state = air.Link(air.Ideal()), federation.init(0.0)
    >>> round(federation.round(jax.random.key(0), state, link, data, shards)[0].params.item(), 5)
    1.5
    """

    sends_values: ClassVar[bool] = True
    needs_unbiased_mean: ClassVar[bool] = False
    _where_state_belongs: ClassVar[str] = (
        "Keep any lasting state in its memory (see init_device and init_server)"
    )

    learning_rate: float = rate_option(0.1)
    local_steps: int = option(
        "The number of local gradient steps that a device takes in each round.",
        default=20,
        low=1,
        high=MAX_LOCAL_STEPS,
    )
    batch_size: int = batch_size_option(20)

    def __post_init__(self) -> None:
        check_options(self)
        # A Partial is a pytree without leaves, so the rule can still be an argument of `jit`.
        schedules = schedules_of(self).items()
        vars(self).update({name: Partial(rate) for name, rate in schedules if not isinstance(rate, Partial)})

    @classmethod
    def _become_pytree(cls) -> None:
        if not known_to_jax(cls):
            super()._become_pytree()

    def init_device(self, params: PyTree) -> PyTree:
        """One device's memory before the first round, for a model with these `params`; None for no memory."""
        return None

    def init_server(self, params: PyTree) -> PyTree:
        """The server's memory before the first round, for a model with these `params`; None for no memory."""
        return None

    def local_loss(
        self,
        loss: Callable[[PyTree, PyTree], Float[Array, ""]],
        params: PyTree,
        batch: PyTree,
        device: Device,
    ) -> Float[Array, ""]:
        """On a device: the number that each local step lowers.

        Args:
            loss: the task's, as `loss(params, batch)`. That is what a round reports as its `train_loss`.
            params: the device's model as it stands.
            batch: this step's examples.
            device: the global model, and the memories.
        """
        return loss(params, batch)

    def after_training(self, update: PyTree, device: Device) -> tuple[PyTree, PyTree]:
        """On a `device`: what it sends for its `update`, and its new memory.

        It may send any pytree of real arrays, if `after_aggregation` turns their mean into an update.
        """
        return update, device.memory

    def after_aggregation(self, mean: PyTree, server: Server) -> tuple[PyTree, PyTree]:
        """On the `server`: the update that it takes for the `mean` of what was sent, and its new memory."""
        return mean, server.memory

    def side_bits(self, devices: int, params: PyTree) -> int:
        """What it puts on the control link in a round of so many `devices`, for a model with these `params`.

        By default that is the server's memory, which devices can read. Return 0 if yours never do.
        """
        memory = jax.eval_shape(self.init_server, params)
        return sum(8 * leaf.dtype.itemsize * leaf.size for leaf in jax.tree.leaves(memory))

    def on_device(self) -> optax.GradientTransformation:
        """The optimiser of the local steps. It starts afresh in every round."""
        return optax.sgd(self.learning_rate)

    def on_server(self) -> optax.GradientTransformation:
        """The optimiser that takes the aggregate. Its state lasts from round to round."""
        return optax.sgd(1.0)

    def exchange(self, params: PyTree, values: PyTree) -> PyTree:
        """Turns updates to `params` into payloads, and a mean of payloads back into an update.

        `values` is either of them. By default it comes back unchanged.
        """
        return values

    def ballots(self, gradients: PyTree) -> PyTree:
        """Votes of -1, 0 or 1, shaped like `gradients`, for a scheme that sums values.

        They are cast only if `sends_values` is false. A vote scheme takes signs by itself.
        """
        return jax.tree.map(jnp.sign, gradients)

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuses a `scheme` that cannot carry what this rule sends."""
        if scheme.source.majority and self.sends_values:
            raise UsageError(
                f"{scheme.name} carries only signs, and {self.name} needs values; use rule signsgd, or a "
                "subclass of SignSGD."
            )

    def _after(self, rounds: Int[Array, ""] | int) -> Self:
        """The rule with the rates that hold once so many rounds are done."""
        rule = copy.copy(self)
        vars(rule).update({name: schedule(rounds) for name, schedule in schedules_of(self).items()})
        return rule


def schedules_of(rule: Rule) -> dict[str, Callable[[Any], Any]]:
    """Those of its rates that are functions of the rounds."""
    rates = [name for name, field in options_of(rule).items() if "takes_schedule" in field.metadata]
    return {name: getattr(rule, name) for name in rates if callable(getattr(rule, name))}
