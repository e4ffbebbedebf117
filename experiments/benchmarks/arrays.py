"""The iterative decoder: against the C kernel, one detector against the other, and its memory."""

import tempfile
from collections.abc import Iterator
from typing import Any

from experiments.benchmarks import yardstick
from experiments.benchmarks.kernels import sweep_timer
from experiments.benchmarks.sweep import run_command
from experiments.benchmarks.timing import Row, Side, allowed_cores, alternate, pinned, quick

_CHAIN = {"decoder": "iterative", "users": 16, "antennas": 4, "csi": "perfect", "snr_db": 11.0}


def run() -> list[Row]:
    if len(allowed_cores()) < 2:
        return [Row("arrays", None, note="needs two cores")]
    return [_chain(), *_memory(), *_hundreds()]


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
    for csi in ("perfect", "estimated"):
        result = _sweep(users, antennas, f"--csi={csi}", "--snr_db=10", "--max_blocks=72", cores=2)
        name = f"peak memory, {users} users on {antennas} antennas, {csi} CSI"
        yield Row(name, result["memory_mb"], "MB", _outcome(result), at_most=2000)


def _hundreds() -> Iterator[Row]:
    """One whole frame on one core, at an SNR at which both detectors succeed."""
    users, antennas = (16, 8) if quick() else (256, 64)
    frame, size = ("--snr_db=10.5", "--max_blocks=18"), f"{users} users on {antennas} antennas"
    mmse, amp = (
        _sweep(users, antennas, *frame, "--csi=perfect", f"--detector={name}") for name in ("mmse", "amp")
    )
    note = f"mmse: {_outcome(mmse)}; amp: {_outcome(amp)}"
    yield Row(
        f"amp against mmse, {size}, perfect CSI", mmse["us"] / amp["us"], "times as fast", note, at_least=15
    )
    result = _sweep(users, antennas, *frame, "--detector=amp", f"--shared_training={max(users // 2, 32)}")
    name = f"peak memory on one core, {size}, amp and shared training"
    yield Row(name, result["memory_mb"], "MB", _outcome(result), at_most=2500)


def _sweep(users: int, antennas: int, *flags: str, cores: int = 1) -> dict[str, Any]:
    link = ["--decoder=iterative", f"--users={users}", f"--antennas={antennas}"]
    with tempfile.TemporaryDirectory() as cache:
        words = [*link, *flags, "--min_errors=0", "--plot=none"]
        return pinned(run_command, cache, words, cores=cores, devices=cores)


def _outcome(result: dict[str, Any]) -> str:
    return f"{result['block_errors']} of {result['blocks']} wrong, {result['us'] / 1e3:.0f} ms a block"
