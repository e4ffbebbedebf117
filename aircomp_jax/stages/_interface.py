"""What every stage offers, and what it is told."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Frozen, overrides
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.stages._updates import count_values, device_rows, like_one_update


@pytree
class Round:
    """What a stage is told of a round. Each array has an entry for each row of the updates.

    Attributes:
        key: this stage's own, and new in every round.
        active: who takes part. The others' updates are zero, and what a stage makes of them is ignored.
        devices: who each row is.
        weights: each device's weight in the mean: 1 unless the caller gave others, and 0 if it sits out.
        server_memory: what this stage's `decode` left in the last round.
        majority: whether the link finds a majority of signs, and not a mean.
        feeds_back: whether an earlier stage sends later what this one leaves out. Its result must then not
            be scaled up to make good the loss.

    >>> import jax, jax.numpy as jnp
    >>> round = Round(jax.random.key(0), jnp.array([True, False]), jnp.arange(2), jnp.array([1.0, 0.0]))
    >>> round.active.sum().item()
    1
    """

    key: PRNGKeyArray
    active: Bool[Array, " devices"]
    devices: Int[Array, " devices"]
    weights: Float[Array, " devices"]
    server_memory: PyTree = None
    majority: bool = static(default=False)
    feeds_back: bool = static(default=False)


@pytree
class Received:
    """What the server has of a round when a stage decodes it.

    Attributes:
        mean: of what that stage sent, and shaped like one device's part of that.
        shares: how much each device counts in the mean: 1 if all of it arrived, and 0 if nothing did. Under
            truncation it may exceed 1, since those who are heard stand in for the others.
        server_memory: that stage's. What `decode` returns here is kept for the next round.
        arrived: for each value of the mean, in the order of `to_rows`, whether anything of it was received.
            The others are 0. A link always gives it.

    >>> import jax.numpy as jnp
    >>> Received(mean=jnp.array([1.0, 2.0]), shares=jnp.ones(3)).replace(mean=jnp.zeros(2)).mean.tolist()
    [0.0, 0.0]
    """

    mean: PyTree
    shares: Float[Array, " devices"]
    server_memory: PyTree = None
    arrived: Bool[Array, " values"] | None = None

    def replace(self, **changes: Any) -> "Received":
        """A copy with these `changes`, such as a new `mean`."""
        return dataclasses.replace(self, **changes)


class Stage(Frozen):
    """Something that devices do to their updates before the quantiser, such as clipping or compression.

    A link calls `encode` on its stages in order, and after the air `decode` and `echo` in reverse order.
    The simplest stage gives only `encode`. Annotated fields are its settings, and become flags.

    Attributes:
        feeds_back: whether it sends later what the stages after it and the quantiser leave out.
        ends_feedback: whether error feedback before it stops here. Its `echo` is then told that all it sent
            was delivered, and the stages after it work as they do without feedback.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> class Cap(air.Stage):
    ...     most: float = 1.0
    ...     def encode(self, round, updates, memory):
    ...         return self.from_rows(self.to_rows(updates).clip(max=self.most), updates), None
    >>> link = air.Link(air.Ideal(), stages=[Cap(most=2.0)])
    >>> link.aggregate(jax.random.key(0), np.array([1.0, 9.0])).mean.item()
    1.5
    """

    feeds_back: ClassVar[bool] = False
    ends_feedback: ClassVar[bool] = False
    _where_state_belongs: ClassVar[str] = "Keep any lasting state in its memory (see init and echo)"

    @property
    def has_memory(self) -> bool:
        """Whether its link needs a state. By default it does if the stage has `init` or `init_server`."""
        return overrides(self, Stage, "init") or overrides(self, Stage, "init_server")

    def init(self, values: int) -> PyTree:
        """One device's memory before the first round, for updates of so many `values`; None for no memory."""
        return None

    def init_server(self, values: int) -> PyTree:
        """The server's memory before the first round, for updates of so many `values`; None for no memory."""
        return None

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        """On the devices: what they send on, and a context that `decode` and `echo` will get.

        Args:
            round: the key, and who takes part.
            updates: a pytree with a leading axis of devices. They are not yet weighted.
            memory: what `init` or the last `echo` gave, with a leading axis of devices.
        """
        return updates, None

    def decode(self, context: Any, received: Received) -> Received:
        """On the server: undoes `encode`, whose `context` it gets, on what was `received`.

        The new mean must be shaped like one of the updates that `encode` got.
        """
        return received

    def echo(
        self, context: Any, delivered: Float[Array, "devices sent"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        """On the devices: `delivered` in terms of the updates that `encode` got, and the new memory.

        Args:
            context: from `encode`.
            delivered: a row for each device, with what the later stages and its own quantiser have left of
                what it sent. A device does not know what the air has lost.
            memory: as `encode` got it. A device that sits out keeps its old one.
        """
        return delivered, memory

    def side_bits(self, devices: int, values: int) -> int:
        """What it puts on the control link in a round of so many `devices`, each with so many `values`.

        Count whatever passes between devices and server in a context, or in the server's memory.
        """
        return 0

    @staticmethod
    def to_rows(updates: PyTree) -> Float[Array, "devices values"]:
        """Each device's part of `updates` as one flat row."""
        return jnp.concatenate(device_rows(updates), axis=1)

    @staticmethod
    def from_rows(rows: Float[Array, "*devices values"], like: PyTree) -> PyTree:
        """Undoes `to_rows` on `rows`, for updates shaped `like` these. A single flat row gives one update."""
        values = count_values(like)[1]
        if jnp.ndim(rows) not in (1, 2) or rows.shape[-1] != values:
            raise UsageError(
                f"from_rows needs [devices, values={values}] or [values], not shape {jnp.shape(rows)}."
            )
        if rows.ndim == 1:
            return like_one_update(rows, like)
        return jax.vmap(lambda row: like_one_update(row, like))(rows)
