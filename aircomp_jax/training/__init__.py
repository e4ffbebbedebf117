"""Grids of training runs, for `run_training` and `aircomp train`."""
