"""What is done to updates before the quantiser and undone at the server."""

from aircomp_jax.stages._error_feedback import ErrorFeedback
from aircomp_jax.stages._interface import Received, Round, Stage
from aircomp_jax.stages._mask import Mask
from aircomp_jax.stages._rotate import Rotate

__all__ = ["ErrorFeedback", "Mask", "Received", "Rotate", "Round", "Stage"]
