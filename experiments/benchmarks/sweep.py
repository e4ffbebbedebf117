"""`aircomp sweep` on the LDPC chain, as real commands: scaling, start-up and memory."""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments.benchmarks import yardstick
from experiments.benchmarks.timing import Row, allowed_cores, peak_memory_mb, pinned, quick, start_python

_BLOCKS = {2: 20_000, 4: 5_000}
_TESTBED = ["--users=4", "--channel=testbed", "--snr_db=12"]
_TESTBED_BLOCKS = 18 * 256
_FIRST_BLOCKS = 18 * 8


def run() -> list[Row]:
    """Every figure comes from a fresh process. They share one compile cache, which starts empty."""
    if len(allowed_cores()) < 2:
        return [Row("sweeps", None, note="needs two cores")]
    with tempfile.TemporaryDirectory() as cache:
        rows = [*_first_result(cache, "2 users, random_phase", _on_grid(2))]
        if not quick():
            rows += _first_result(cache, "4 users, testbed, estimated CSI", _TESTBED)
        for users in (2,) if quick() else _BLOCKS:
            rows.append(_scaling(cache, users))
        return [*rows, *_memory(cache), *_estimation(cache)]


def _on_grid(users: int) -> list[str]:
    return [f"--users={users}", "--channel=random_phase", f"--snr_db={yardstick.SNR_DB[users]}"]


def _scaling(cache: str, users: int) -> Row:
    one, both = (_measure(cache, _on_grid(users), cores * _BLOCKS[users], cores) for cores in (1, 2))
    name = f"{users} users, two cores against one"
    return Row(name, one["us"] / both["us"], "times", _outcome(both), at_least=1.6)


def _estimation(cache: str) -> Iterator[Row]:
    grid, samples = (
        _measure(cache, [*_TESTBED, f"--csi={csi}"], _TESTBED_BLOCKS) for csi in ("perfect", "estimated")
    )
    yield Row("4 users, testbed, 12 dB, on the grid", grid["us"], "µs a block", _outcome(grid))
    yield Row("  estimated CSI on samples", samples["us"], "µs a block", _outcome(samples))
    yield Row("  samples against the grid", samples["us"] / grid["us"], "times", at_most=2)


def _memory(cache: str) -> Iterator[Row]:
    few, many = (_measure(cache, _on_grid(2), blocks) for blocks in (5_000, 50_000))
    yield Row(f"peak memory, {many['blocks']:,} blocks", many["memory_mb"], "MB", at_most=2048)
    yield Row("  against a tenth of the blocks", many["memory_mb"] / few["memory_mb"], "times", at_most=1.05)


def _first_result(cache: str, name: str, flags: list[str]) -> Iterator[Row]:
    """From the start of the process to a finished point in results.csv."""
    for state, limit in (("cold", 15), ("with the compile cache", 4)):
        with tempfile.TemporaryDirectory() as folder:
            command = [
                "-m",
                "aircomp_jax",
                "sweep",
                *flags,
                f"--max_blocks={_FIRST_BLOCKS}",
                f"--workdir={folder}",
            ]
            results, began = Path(folder, "results.csv"), time.perf_counter()
            with start_python(command, 2, {"JAX_COMPILATION_CACHE_DIR": cache}) as process:
                while process.poll() is None and not (
                    results.exists() and ",max_blocks," in results.read_text()
                ):
                    time.sleep(0.02)
                first = time.perf_counter() - began
                process.communicate()
            assert process.returncode == 0, "the sweep failed"
            note = f"{time.perf_counter() - began:.1f} s with the plot"
            yield Row(f"first result, {name}, {state}", first, "s", note, at_most=limit)


def _outcome(result: dict[str, Any]) -> str:
    return (
        f"{result['block_errors']} of {result['blocks']:,} wrong, {result['iterations']:.1f} iterations each"
    )


def _measure(cache: str, flags: list[str], blocks: int, cores: int = 2) -> dict[str, Any]:
    flags = [*flags, f"--max_blocks={blocks // 20 if quick() else blocks}", "--min_errors=0", "--plot=none"]
    return pinned(run_command, cache, flags, cores=cores, devices=cores)


def run_command(cache: str, flags: list[str]) -> dict[str, Any]:
    """The row of a one-point `aircomp sweep` in this process, with its µs a block and its peak memory."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache  # JAX reads it on import.
    from aircomp_jax.cli.main import main

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as errors:
        assert main(["sweep", *flags, f"--workdir={folder}"]) == 0, errors.getvalue()
        from aircomp_jax.report.sweep_folder import load_sweep

        (point,) = load_sweep(folder)
    return point.row() | {"us": point.seconds / point.blocks * 1e6, "memory_mb": peak_memory_mb()}
