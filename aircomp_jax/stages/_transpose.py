"""The order of values for a vector quantiser, whose vectors should run along each kernel's input axis."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._joined import Joined


class Transpose(Stage):
    """Reverses the axes of every tensor. A kernel [inputs, outputs] is then read one output at a time."""

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        sent = _transposed(Joined.of(updates))
        return sent, (sent, updates)

    def decode(self, context: Any, received: Received) -> Received:
        return received.replace(mean=self.from_rows(_transposed(received.mean).rows, context[1]))

    def echo(
        self, context: Any, delivered: Float[Array, "devices values"], memory: PyTree
    ) -> tuple[Float[Array, "devices values"], PyTree]:
        return self.in_first_order(context, delivered), memory

    def in_first_order(self, context: Any, rows: Float[Array, "rows values"]) -> Float[Array, "rows values"]:
        """`rows` with an entry for each value as it was sent, in the order that `encode` got."""
        return _transposed(Joined.holding(rows, context[0])).rows


def _transposed(joined: Joined) -> Joined:
    if all(len(shape) < 2 for shape in joined.shapes):
        return joined
    ends = np.cumsum(joined.segments.sizes)
    places = np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1])
    order = [own.reshape(shape).T.ravel() for own, shape in zip(places, joined.shapes, strict=True)]
    shapes = tuple(shape[::-1] for shape in joined.shapes)
    return dataclasses.replace(joined, rows=joined.rows[..., np.concatenate(order)], shapes=shapes)
