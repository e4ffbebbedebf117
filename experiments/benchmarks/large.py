"""Large updates over `analog` with perfect CSI, and models of many tensors.

The far end of each `Side` uses only names that every release with an `Aggregator` has.
"""

import os
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np

from experiments.benchmarks.timing import (
    BEFORE_VARIABLE,
    Row,
    Side,
    allowed_cores,
    alternate,
    pinned,
    quick,
    timer,
)

_DEVICES = 4
_RESNET_18 = [1728, 5120, 8192, 32768, 73728, 131072, 294912, 1179648, 10]
_RESNET_18 += [36864] * 4 + [147456, 589824, 2359296] * 3 + [64, 128, 256, 512] * 10
"""The sizes of its tensors."""


def run() -> list[Row]:
    rows = [_flat_rows(), *_many_tensors()]
    if not os.environ.get(BEFORE_VARIABLE):
        return [*rows, Row("four ResNet-18 updates, against an earlier release", None, note="needs --before")]
    return [*rows, *_resnet()]


def _resnet() -> Iterator[Row]:
    """A round of the earlier release takes long, so the three sides share their turns."""
    arguments, cores = (64 if quick() else 1,), min(len(allowed_cores()), 2)
    sides = [
        Side(resnet_timer, csi, *arguments, cores=cores, before=before)
        for csi, before in (("perfect", False), ("perfect", True), ("estimated", True))
    ]
    with sides[0].process, sides[1].process, sides[2].process:
        now, *earlier = (
            np.transpose([[side() for side in sides] for _ in range(2 if quick() else 3)][1:]) / 1e6
        )
    for before, name, target in zip(earlier, ("the same link", "the default link"), (6, 15), strict=True):
        note = f"{np.median(now):.2f} s a round; before, {np.median(before):.2f}"
        measure = f"four ResNet-18 updates over analog with csi=perfect, against {name} before"
        yield Row(measure, statistics.median(before / now), "times as fast", note, at_least=target)


def _flat_rows() -> Row:
    values = 2**17 if quick() else 2**22
    ours, plain, ratio = alternate(Side(link_timer, values), Side(numpy_timer, values))
    note = f"{1e3 * ours:.0f} ns a value on one core; NumPy, {1e3 * plain:.0f}"
    return Row(
        "jit(link.aggregate) on four flat rows, over NumPy's mean plus noise", ratio, "times", note, at_most=4
    )


def _many_tensors() -> Iterator[Row]:
    for route in ("Aggregator", "Link"):
        many, few = (pinned(first_round, route, tensors) for tensors in (300, 10))
        measure = f"the first round of 300 tensors over that of 10, through {route}"
        yield Row(measure, many / few, "times", f"{many:.1f} s against {few:.1f} s, on one core", at_most=2)


def resnet_timer(csi: str, divisor: int) -> Callable[[], float]:
    """With every tensor shortened by `divisor`."""
    import aircomp_jax as air

    random = np.random.default_rng(0)
    reference, *clients = (
        {
            str(at): random.standard_normal(-(-size // divisor), np.float32)
            for at, size in enumerate(_RESNET_18)
        }
        for _ in range(1 + _DEVICES)
    )
    aggregator = air.Aggregator(air.Link(air.Analog(users=_DEVICES), csi=csi))
    return timer(lambda: aggregator.average(clients, reference=reference))


def link_timer(values: int) -> Callable[[], float]:
    import jax

    import aircomp_jax as air

    aggregate = jax.jit(air.Link(air.Analog(users=_DEVICES), "flat", csi="perfect").aggregate)
    key, rows = jax.random.key(0), jax.device_put(_rows(values))
    return timer(lambda: aggregate(key, rows), values)


def numpy_timer(values: int) -> Callable[[], float]:
    rows, random = _rows(values), np.random.default_rng(1)
    return timer(lambda: rows.mean(0) + 0.1 * random.standard_normal(values, np.float32), values)


def _rows(values: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_DEVICES, values), np.float32)


def first_round(route: str, tensors: int) -> float:
    """Seconds, with tracing and compiling. As in a deep model, ten sizes of tensor take turns."""
    import jax

    import aircomp_jax as air

    sizes = np.resize(np.arange(1, 11), tensors) * (60_000 // tensors)
    updates = dict(enumerate(np.split(_rows(sizes.sum()), np.cumsum(sizes)[:-1], axis=1)))
    link, key = air.Link(air.Analog(users=_DEVICES), csi="perfect"), jax.random.key(0)
    start = time.perf_counter()
    if route == "Link":
        jax.block_until_ready(jax.jit(link.aggregate)(key, updates))
    else:
        air.Aggregator(link).average([{at: rows[k] for at, rows in updates.items()} for k in range(_DEVICES)])
    return time.perf_counter() - start
