"""The loop of a sweep: which realisations to run next, and how many of them in one call."""

import dataclasses
import itertools
import time
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any

import jax

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._io.notebook import in_notebook
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.link._grid import Links
from aircomp_jax.link._link import Link
from aircomp_jax.sweep._cluster import exchange, require_agreement, stopping_together
from aircomp_jax.sweep._costs import SymbolCosts, warn_of_terms
from aircomp_jax.sweep._kernel import MAX_PARTS, STREAM_LENGTH, Kernel, next_size, split_range, structure_of
from aircomp_jax.sweep._plan import Curve, SweepPlan, chosen_level
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._totals import MAX_CHUNK, Totals
from aircomp_jax.sweep._value_driver import advance_values
from aircomp_jax.sweep._value_point import ValuePoint, place_of
from aircomp_jax.sweep.point import Point, Points

__all__ = ["advance", "run_sweep"]


def run_sweep(
    links: Links,
    snr_db: Any = None,
    *,
    ebn0_db: Any = None,
    value_snr_db: Any = None,
    values: Any = "symbols",
    length: int | None = None,
    draws: int | None = None,
    value_correlation: float | None = None,
    function: Any = None,
    selected: int | None = None,
    control_mbps: float | None = None,
    vary: Mapping[str, Any] | None = None,
    seed: int = 0,
    min_errors: int = Stopping.min_errors,
    max_blocks: int = Stopping.max_blocks,
    target_error_rate: float | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    earlier: Iterable[Point] = (),
) -> Points:
    """Measures error rates, or the NMSE of real values, against the SNR and any other settings.

    It returns the measured points, curve by curve and in order of increasing SNR.

    Args:
        links: a `Link`, a list of links, or a dict from labels to links. Their own SNRs are not used.
        snr_db: the SNRs to measure, as a number or a sequence.
        ebn0_db: one device's energy per source bit, over N0. Use it in place of `snr_db`.
        value_snr_db: one device's radiated energy per value, over N0. Use it in place of `snr_db`, when
            `values` are real values.
        values: what the devices send. "symbols" sends random source symbols, and measures error rates.
            "gaussian", "uniform", an array or the path of a .npy file send real values through `Link.step`,
            and measure the end-to-end NMSE. Your own array has shape [devices, values] or [draws, devices,
            values]. The next six arguments apply only to real values.
        length: the number of values on each device. The default is 4096.
        draws: the number of rounds at each point. The default is 100, or the number of draws in your array.
        value_correlation: the correlation coefficient between any two devices' Gaussian values, from 0 to 1.
        function: what the server computes in place of the mean. It is "geometric_mean", "euclidean_norm",
            "maximum" or a `Nomographic`.
        selected: the number of devices in a round. They send in groups of the scheme's `users`. The default
            is one group.
        control_mbps: the rate of the control link. If it is given, side bits (signalling overhead) cost
            airtime and energy. By default they cost nothing.
        vary: a dict from the names of settings to lists of values, such as `{"cfo_hz": [0, 100]}`. The names
            are those of the flags. Each link is measured with every combination of the settings that apply to
            it.
        seed: the random seed. Together with the link and the SNR, it determines every realisation.
        min_errors, max_blocks, target_error_rate: when to stop a point or a curve; see `Stopping`.
        chunk_size: the largest number of realisations that one JAX device simulates at once. It affects the
            speed, but not the results.
        devices: the JAX devices (CPU cores or GPUs) to use. The default is all devices of this process.
        earlier: points that an earlier call returned for the same links and seed. The sweep continues from
            them.

    After `jax.distributed.initialize`, every process must make the same call, and all get the result.

    >>> import aircomp_jax as air
    >>> points = air.run_sweep(air.Link(air.Ideal()), snr_db=[10, 0], max_blocks=1, chunk_size=1)
    >>> [(point.snr_db, point.block_errors, point.ended_by) for point in points]
    [(0.0, 0, 'max_blocks'), (10.0, 0, 'max_blocks')]
    >>> (point,) = air.run_sweep(air.Link(air.Ideal(bits=4)), 0, values="uniform", length=500, draws=40)
    >>> 0 < point.nmse_low < point.nmse < point.nmse_high < 0.02
    True
    """
    with stopping_together():
        levels, level = chosen_level(snr_db=snr_db, ebn0_db=ebn0_db, value_snr_db=value_snr_db)
        stopping = Stopping(min_errors, max_blocks, target_error_rate)
        plan = SweepPlan.of(
            links,
            levels,
            seed,
            stopping,
            vary=vary,
            level=level,
            values=values,
            length=length,
            draws=draws,
            value_correlation=value_correlation,
            function=function,
            selected=selected,
            control_mbps=control_mbps,
        )
        steps = _with_notebook_bar(plan, advance(plan, earlier, chunk_size, devices))
        points = Points({place_of(point): point for point in steps}.values())
    warn_of_terms(plan, points)
    return points


def _with_notebook_bar(plan: SweepPlan, steps: Iterable[Point]) -> Generator[Point, None, None]:
    total, seen = len(plan.links) * len(plan.snr_db), set()
    with progress_bar("Sweeping", total, shown=in_notebook()) as update:
        for point in steps:
            seen.add(place_of(point))
            done = f"{point.draws:,} draws" if isinstance(point, ValuePoint) else f"{point.blocks:,} blocks"
            update(len(seen) - (not point.ended_by), f"point {len(seen)} of {total}, {done}")
            yield point


def advance(
    plan: SweepPlan, earlier: Iterable[Point], chunk_size: int | None, devices: Sequence[Any] | None
) -> Generator[Point, None, None]:
    """Yields each point as it stands at first, and again after every call, about twice a second.

    Args:
        plan: the links, the SNRs, the seed and the stopping rules.
        earlier: points from the same links and seed, to go on from.
        chunk_size: the most realisations side by side per JAX device, or None to have it chosen.
        devices: the JAX devices to use, or None for all of this process's.

    >>> import aircomp_jax as air
    >>> plan = SweepPlan.of(air.Link(air.Ideal()), snr_db=0, seed=0, stopping=Stopping(max_blocks=1))
    >>> [(point.blocks, point.ended_by) for point in advance(plan, earlier=(), chunk_size=1, devices=None)]
    [(0, None), (1, 'max_blocks')]
    """
    devices = jax.local_devices() if devices is None else devices
    if not len(devices):
        raise UsageError("A sweep needs at least one device.")
    if chunk_size is not None:
        require_integer("--chunk_size", chunk_size, 1, MAX_CHUNK)
    known = {place_of(point): point for point in earlier}
    _require_agreement(plan, known.values())
    yield from (advance_values if plan.values else _advance_symbols)(plan, known, chunk_size, devices)


def _advance_symbols(
    plan: SweepPlan, known: Mapping[Any, Point], chunk_size: int | None, devices: Sequence[Any]
) -> Generator[Point, None, None]:
    teams: dict[Any, _Team] = {}
    for curve, link in plan.links.items():
        costs = SymbolCosts(link)
        for snr_db in plan.snrs_db(curve):
            point = known.get((curve, "snr_db", snr_db), Point(curve, snr_db))
            measured = costs.at(snr_db) if point.airtime_s is None else {}
            point = _judged(plan, dataclasses.replace(point, curve=curve, **measured))
            yield point
            link = dataclasses.replace(link, snr_db=snr_db)
            size, structure = 0, structure_of(link)
            while not point.ended_by:
                if structure not in teams:  # A finished curve compiles nothing.
                    most = plan.stopping.most_left(Totals(), link.trial_blocks)
                    teams[structure] = _Team(link, devices, chunk_size, most)
                team = teams[structure]
                point, size = _step(plan, team, link, point, size or team.stride)
                yield point
            if plan.stopping.ends_curve(point.totals):
                break


class _Team:
    """The kernels of all processes, as one. A point has at most `most` realisations."""

    def __init__(self, link: Link, devices: Sequence[Any], chunk_size: int | None, most: int) -> None:
        self.weights = exchange(len(devices))
        self.kernel = Kernel(link, devices, chunk_size, -(-most // sum(self.weights)))
        self.grain = max(exchange(self.kernel.chunk))
        self.stride = self.grain * sum(self.weights)

    def run(self, link: Link, key_data: Any, edges: Sequence[int]) -> tuple[list[Totals], float]:
        """The totals from each of `edges` to the next and the slowest process's seconds, alike in all."""
        first, last = split_range(edges[0], edges[-1], self.weights, self.grain)[jax.process_index() :][:2]
        began = time.perf_counter()
        parts = self.kernel(link, key_data, [min(max(edge, first), last) for edge in edges])
        if len(self.weights) == 1:
            return parts, time.perf_counter() - began
        own = [(at, dataclasses.asdict(part)) for at, part in enumerate(parts) if part.realisations]
        everyones, parts = exchange([own, time.perf_counter() - began]), [Totals()] * len(parts)
        for at, part in itertools.chain.from_iterable(own for own, _ in everyones):
            parts[at] += Totals.from_dict(part)
        return parts, max(took for _, took in everyones)


def _step(plan: SweepPlan, team: _Team, link: Link, point: Point, size: int) -> tuple[Point, int]:
    """Runs up to `size` more realisations. Returns the point, and the size that the next call should have.

    A call fills every device's chunk, which takes no longer than filling one. It counts up to each place
    where the point may end, and what lies beyond the end is left out.
    """
    stopping, totals = plan.stopping, point.totals
    stream, start = divmod(totals.realisations, STREAM_LENGTH)
    looks = list(itertools.islice(stopping.looks(totals, link.trial_blocks), MAX_PARTS))
    filling = -(-stopping.safely_left(totals, link.trial_blocks) // team.stride) * team.stride
    count = min(size, filling, looks[-1], STREAM_LENGTH - start)
    edges = [start + offset for offset in (0, *(look for look in looks if look < count), count)]
    parts, seconds = team.run(link, plan.key_data(point.curve, point.snr_db, stream), edges)
    for part in parts:
        if stopping.ended_by(totals := totals + part, link.trial_blocks):
            break
    point = dataclasses.replace(point, totals=totals, seconds=point.seconds + seconds)
    return _judged(plan, point), next_size(count, team.stride, seconds)


def _judged(plan: SweepPlan, point: Point) -> Point:
    blocks_each = plan.links[point.curve].trial_blocks
    return dataclasses.replace(point, ended_by=plan.stopping.ended_by(point.totals, blocks_each))


def _require_agreement(plan: SweepPlan, earlier: Iterable[Point]) -> None:
    """Processes that disagreed would add up the counts of different links."""
    if jax.process_count() == 1:
        return
    order: list[Curve] = list(plan.links)
    mine = plan.settings() | {"order of curves": order, "earlier points": [vars(p.totals) for p in earlier]}
    require_agreement(mine)
