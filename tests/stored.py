"""What `aircomp plot` would draw."""

from aircomp_jax.report._stored import stored_results


def stored_samples(paths, labels, x):
    return [sample for *_, sample in stored_results(paths, labels, x)]
