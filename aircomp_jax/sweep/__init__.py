"""Monte-Carlo error rates."""

from aircomp_jax._moved import moved_names as _moved_names

__getattr__ = _moved_names(__name__)
