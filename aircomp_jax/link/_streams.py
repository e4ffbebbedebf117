"""The random streams of a round, beside those of its frames."""

import enum

import jax
from jaxtyping import PRNGKeyArray


class Stream(enum.IntEnum):
    """Numbers beyond those of the frames, which are folded into the same key."""

    FADING = 2**31 + 1
    ROTATION = enum.auto()
    SOURCE = enum.auto()
    CSI_ERROR = enum.auto()
    PLACES = enum.auto()
    DITHER = enum.auto()

    def __call__(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.fold_in(key, self.value)
