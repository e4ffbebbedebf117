"""`jax.jit` for tests on small arrays, where compiling is nearly all the cost."""

from aircomp_jax.testing import _quick_jit as quick_jit

__all__ = ["quick_jit"]
