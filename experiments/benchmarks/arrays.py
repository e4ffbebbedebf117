"""The iterative decoder's chain against the C kernel, and its memory with many devices and antennas."""

import tempfile
from collections.abc import Iterator

from experiments.benchmarks import yardstick
from experiments.benchmarks.kernels import sweep_timer
from experiments.benchmarks.sweep import run_command
from experiments.benchmarks.timing import Row, Side, allowed_cores, alternate, pinned, quick

_CHAIN = {"decoder": "iterative", "users": 16, "antennas": 4, "csi": "perfect", "snr_db": 11.0}


def run() -> list[Row]:
    if len(allowed_cores()) < 2:
        return [Row("arrays", None, note="needs two cores")]
    return [_chain(), *_memory()]


def _chain() -> Row:
    name = "whole chain, 16 users on 4 antennas, testbed at 11 dB, two cores"
    if not yardstick.available():
        return Row(name, None, note=yardstick.NO_COMPILER)
    ours = Side(sweep_timer, _CHAIN, 36 if quick() else 576, cores=2, devices=2)
    micros, unit, ratio = alternate(ours, Side(yardstick.bp_timer, 4))
    return Row(name, ratio, "C iterations", f"{micros:,.0f} µs a block; one takes {unit:.1f}", at_most=50)


def _memory() -> Iterator[Row]:
    """Of a sweep of whole frames, one on each core at a time."""
    users, antennas = (8, 4) if quick() else (64, 32)
    link = ["--decoder=iterative", f"--users={users}", f"--antennas={antennas}", "--snr_db=10"]
    for csi in ("perfect", "estimated"):
        flags = [*link, f"--csi={csi}", "--max_blocks=72", "--min_errors=0", "--plot=none"]
        with tempfile.TemporaryDirectory() as cache:
            result = pinned(run_command, cache, flags, cores=2, devices=2)
        note = f"{result['block_errors']} of {result['blocks']} wrong, {result['us'] / 1e3:.0f} ms a block"
        name = f"peak memory, {users} users on {antennas} antennas, {csi} CSI"
        yield Row(name, result["memory_mb"], "MB", note, at_most=2000)
