"""What the benchmark's sections share: result rows, clocks, and fresh processes on chosen cores."""

import dataclasses
import functools
import importlib
import importlib.util
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
QUICK_VARIABLE = "AIRCOMP_BENCHMARK_QUICK"
BEFORE_VARIABLE = "AIRCOMP_BENCHMARK_BEFORE"
FIRST_VARIABLE = "AIRCOMP_BENCHMARK_FIRST"
_WORKER = f"from {__name__} import serve; serve()"


@dataclasses.dataclass(frozen=True)
class Row:
    """One measured figure, or with `value=None` one that was skipped, for the reason in `note`.

    Attributes:
        at_most, at_least: the target, if there is one.
    """

    measure: str
    value: float | None
    unit: str = ""
    note: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def verdict(self) -> str:
        """ "holds" or "MISSES" if there is a target, "skipped" if there is no value."""
        if self.value is None:
            return "skipped"
        if self.at_most is not None:
            return "holds" if self.value <= self.at_most else "MISSES"
        if self.at_least is not None:
            return "holds" if self.value >= self.at_least else "MISSES"
        return ""


def quick() -> bool:
    """Whether `--quick` asked for small sizes, which check that a section runs and measure little."""
    return os.environ.get(QUICK_VARIABLE) == "1"


def installed(package: str) -> bool:
    """Whether a peer can be imported."""
    return importlib.util.find_spec(package) is not None


def allowed_cores() -> list[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def best_seconds(call: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest wall time of `call()`, after one call to warm up."""
    return min([timer(call)() for _ in range(1 + (1 if quick() else repeats))][1:]) / 1e6


def timer(call: Callable[[], Any], count: int = 1) -> Callable[[], float]:
    """Each call of the result runs `call` once, and gives the microseconds for one of its `count` parts."""

    def measure() -> float:
        start, result = time.perf_counter(), call()
        if "jax" in sys.modules:
            sys.modules["jax"].block_until_ready(result)
        return (time.perf_counter() - start) / count * 1e6

    return measure


def on_all_devices(function: Callable[[Any], Any], blocks: Any) -> Callable[[], Any]:
    """A call of `function` on `blocks`, which are split among the JAX devices as a sweep splits its own."""
    import jax

    from aircomp_jax import compiler_options

    mesh, split = jax.sharding.Mesh(jax.devices(), ("devices",)), jax.P("devices")
    sharded = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
    placed = jax.device_put(blocks, jax.NamedSharding(mesh, split))
    return functools.partial(jax.jit(sharded, compiler_options=compiler_options()), placed)


def compile_timed(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """`function` compiled for `arguments`, and the seconds that tracing and compiling took."""
    import jax

    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled, time.perf_counter() - start


def peak_memory_mb() -> float:
    """The most resident memory that this process has held. Measure in a `pinned` one."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's size.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def pinned(function: Callable[..., Any], *arguments: Any, cores: int = 1, devices: int = 1) -> Any:
    """Calls a module-level `function` in a new process on `cores` cores, with `devices` JAX CPU devices.

    Arguments and result pass as JSON. There is no compile cache, so compile times are cold.
    """
    request = json.dumps([function.__module__, function.__name__, arguments])
    output = run_python(["-c", _WORKER, request], cores, {"JAX_NUM_CPU_DEVICES": str(devices)})
    return json.loads(output.splitlines()[-1])


class Side:
    """One side of a comparison: a process that measures whenever it is called, and else sleeps.

    `function(*arguments)` sets up and returns the measurement. With `before` it imports the earlier release,
    and with `checkout` the one in that folder.
    """

    def __init__(
        self,
        function: Callable[..., Callable[[], float]],
        *arguments: Any,
        cores: int = 1,
        devices: int = 1,
        before: bool = False,
        checkout: str | None = None,
        variables: Mapping[str, str] | None = None,
    ) -> None:
        request = json.dumps([function.__module__, function.__name__, arguments])
        checkout = os.environ[BEFORE_VARIABLE] if before else checkout
        words = ["-c", _WORKER, request, *([os.path.abspath(checkout)] if checkout else [])]
        self.process = start_python(words, cores, {"JAX_NUM_CPU_DEVICES": str(devices), **(variables or {})})

    def __call__(self) -> float:
        print(file=self.process.stdin, flush=True)
        return float(next(line for line in self.process.stdout if line.startswith("measured")).split()[1])


def alternate(first: Side, second: Side, turns: int = 9) -> tuple[float, float, float]:
    """Each side's median, and the median of the first over the second. It ends both.

    Taking turns cancels a shared machine's changes of speed. The first turn warms up.
    """
    with first.process, second.process:
        pairs = [(first(), second()) for _ in range(1 + (1 if quick() else turns))][1:]
    return (*map(statistics.median, zip(*pairs, strict=True)), statistics.median(a / b for a, b in pairs))


def serve() -> None:
    """The far end of `pinned` and of a `Side`."""
    module, name, arguments = json.loads(sys.argv[1])
    sys.path[:0] = sys.argv[2:]
    result = getattr(importlib.import_module(module), name)(*arguments)
    if not callable(result):
        return print("\n" + json.dumps(result, default=lambda value: value.tolist()))
    for _ in sys.stdin:
        print("\nmeasured", result(), flush=True)


def start_python(
    arguments: Sequence[str], cores: int, variables: Mapping[str, str] | None = None
) -> subprocess.Popen[str]:
    """Starts Python on the CPU, pinned to `cores` cores where the system can do that."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": str(cores), **(variables or {})}
    mine = allowed_cores()
    pin = getattr(os, "sched_setaffinity", lambda process, chosen: None)
    pin(0, mine[-cores:])  # The child inherits this thread's cores.
    try:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment, **pipes)
    finally:
        pin(0, mine)


def run_python(arguments: Sequence[str], cores: int, variables: Mapping[str, str] | None = None) -> str:
    """The standard output of `start_python`, which must succeed."""
    with start_python(arguments, cores, variables) as process:
        output, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args, output)
    return output
