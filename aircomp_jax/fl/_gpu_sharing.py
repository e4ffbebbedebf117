"""What an `Aggregator` must mind when JAX shares a GPU with a training loop. None of it has run on a GPU."""

import os

import jax

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_VARIABLES = (_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


def leave_memory_to_others() -> None:
    """JAX takes 75% of a GPU at its first computation, unless told otherwise before that or by the user."""
    if not any(name in os.environ for name in _MEMORY_VARIABLES):
        os.environ[_PREALLOCATE] = "false"


def can_call_host() -> bool:
    """A program's callback needs JAX's CPU back end, which `JAX_PLATFORMS=cuda` leaves out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False
