"""`Aggregator` on four updates of ResNet-18's size: its memory, and whether its time is linear."""

import time
from collections.abc import Iterator

import numpy as np

from experiments.benchmarks.timing import Row, allowed_cores, installed, peak_memory_mb, pinned, quick

_SMALLER = 8


def run() -> list[Row]:
    return [row for scheme in ("analog", "ldpc") for row in _rows(scheme)]


def _rows(scheme: str) -> Iterator[Row]:
    whole, cores = 512 if quick() else 1, min(len(allowed_cores()), 2)
    large, small = (pinned(measure, scheme, whole * each, cores=cores) for each in (1, _SMALLER))
    note = f"{large['values']:,} values each, as {large['kind']}; NMSE {large['nmse']:.1e}"
    yield Row(f"peak memory, four updates over {scheme}", large["memory_mb"], "MB", note, at_most=4000)
    ratio = (large["seconds"] / large["values"]) / (small["seconds"] / small["values"])
    note = f"{large['seconds']:.1f} s against {small['seconds']:.1f} s"
    yield Row(
        f"time a value over that at 1/{_SMALLER} of the size, {scheme}", ratio, "times", note, at_most=1.25
    )


def measure(scheme: str, divisor: int) -> dict[str, float | str]:
    """Of a second round, with every tensor of the model shortened by `divisor`."""
    import jax
    from flax import nnx

    import aircomp_jax as air
    from aircomp_jax.fl.models import resnet18
    from aircomp_jax.link.settings import link_from_settings

    shapes = nnx.state(nnx.eval_shape(lambda: resnet18((32, 32, 3), 10, nnx.Rngs(0))), nnx.Param)
    sizes, random = [-(-leaf.size // divisor) for leaf in jax.tree.leaves(shapes)], np.random.default_rng(0)
    models = [
        {str(at): random.standard_normal(size, np.float32) for at, size in enumerate(sizes)} for _ in range(5)
    ]
    if installed("torch"):
        import torch

        models = jax.tree.map(torch.from_numpy, models)
    aggregator = air.Aggregator(link_from_settings({"scheme": scheme}))
    for _ in range(2):
        start = time.perf_counter()
        aggregator.average(models[1:], reference=models[0])
    return {
        "seconds": time.perf_counter() - start,
        "memory_mb": peak_memory_mb(),
        "values": sum(sizes),
        "kind": type(models[0]["0"]).__name__,
        "nmse": aggregator.diagnostics.nmse,
    }
