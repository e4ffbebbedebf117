"""A scheme on a channel: aggregation, the simulated air, and what is built on one sum."""

from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link
from aircomp_jax.link._trial import Trial

__all__ = ["Aggregate", "Link", "Trial"]
