"""The order of values for a vector quantiser, whose vectors should run along each kernel's input axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax.stages._interface import Received, Round, Stage


class Transpose(Stage):
    """Reverses the axes of every tensor. A kernel [inputs, outputs] is then read one output at a time."""

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        sent = _transposed(updates)
        return sent, sent

    def decode(self, context: Any, received: Received) -> Received:
        return received.replace(mean=jax.tree.map(jnp.transpose, received.mean))

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        return self.in_first_order(context, delivered), memory

    def in_first_order(self, context: Any, rows: Float[Array, "rows values"]) -> Float[Array, "rows values"]:
        """`rows` with an entry for each value as it was sent, in the order that `encode` got."""
        return self.to_rows(_transposed(self.from_rows(rows, context)))


def _transposed(updates: PyTree) -> PyTree:
    return jax.tree.map(lambda tensor: jax.vmap(jnp.transpose)(jnp.asarray(tensor)), updates)
