"""Federated learning: data, models and the round."""

from aircomp_jax._moved import moved_names as _moved_names

__getattr__ = _moved_names(__name__)
