"""Sources: how real values become the symbols that devices send, and summed symbols a sum of values."""

from aircomp_jax.sources._interface import Source
from aircomp_jax.sources._quantiser import Quantiser
from aircomp_jax.sources._reals import Reals

__all__ = ["Quantiser", "Reals", "Source"]
