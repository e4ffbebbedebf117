"""Several processes on one sweep or one grid of training runs, through `jax.distributed`.

Realisations and runs are independent, so each process computes on its own devices, and the results pass
through the coordinator. No collective library is needed, and so no port but the coordinator's.
"""

import contextlib
import hashlib
import ipaddress
import json
import socket
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError, require_integer

PATIENCE_MS = 24 * 3600 * 1000  # A dead process is found by its heartbeat, long before this.
_HEARTBEAT_SECONDS = 30
_exchanges = 0


def join_cluster(coordinator: str, processes: int, process_id: int) -> None:
    """Connects to the other processes, without probing for a cluster. Call it before any other use of JAX.

    Args:
        coordinator: "host:port", where process 0 listens.
        processes: how many take part.
        process_id: this one's number, from 0.
    """
    require_integer("--processes", processes, 1, 1 << 16)
    require_integer("--process_id", process_id, 0, processes - 1)
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 1 << 16:
        raise UsageError(f"--coordinator={coordinator} is not HOST:PORT, such as node01:47000.")
    if process_id == 0:
        _require_free_port(host, int(port))
    _require_unused_jax()
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if _is_loopback(host) else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )


def exchange(message: Any) -> list[Any]:
    """Every process's JSON `message`, in their order. All must call this, equally often."""
    if jax.process_count() == 1:
        return [message]
    letters = _post({"message": message})
    for process, letter in enumerate(letters):
        if "failure" in letter:
            raise _PeerStopped(f"Process {process} stopped: {letter['failure']}")
    return [letter["message"] for letter in letters]


@contextlib.contextmanager
def stopping_together() -> Iterator[None]:
    """Tells the other processes of an error or a Ctrl-C in the block, so that they do not wait for ever."""
    try:
        yield
        exchange(None)
    except (Exception, KeyboardInterrupt) as error:
        if jax.process_count() > 1 and not isinstance(error, _PeerStopped):
            _post({"failure": str(error) or "it was interrupted."}, wait=False)
        raise


def require_agreement(settings: Mapping[str, Any]) -> None:
    """Refuses, in all processes and by name, the `settings` in which they differ."""
    first, *others = exchange({name: _short(value) for name, value in settings.items()})
    if names := sorted(
        {name for other in others for name in first | other if first.get(name) != other.get(name)}
    ):
        raise UsageError(f"The processes differ in {', '.join(names)}; start them all with the same flags.")


def shared_store() -> Any:
    """The coordinator's key-value store, which JAX offers under no public name."""
    from jax._src.distributed import global_state

    return global_state.client


def next_exchange() -> int:
    """Its number, which is the same in all processes."""
    return _exchanges


def arrived_at(number: int) -> set[int]:
    """The processes that have come to that exchange, or have stopped with an error just before it."""
    return {int(key.rpartition("/")[2]) for key, _ in shared_store().key_value_dir_get(f"aircomp/{number}/")}


class _PeerStopped(UsageError):
    """Another process has said that it will not go on."""


def _post(letter: dict[str, Any], wait: bool = True) -> list[dict[str, Any]]:
    global _exchanges
    store, number, me = shared_store(), _exchanges, jax.process_index()
    _exchanges += 1
    store.key_value_set(f"aircomp/{number}/{me}", json.dumps(letter, default=np.generic.item))
    if not wait:
        return []
    keys = [f"aircomp/{number}/{process}" for process in range(jax.process_count())]
    letters = [json.loads(store.blocking_key_value_get(key, PATIENCE_MS)) for key in keys]
    store.key_value_delete(f"aircomp/{number - 1}/{me}")  # All have read it, or they would not have posted.
    return letters


def _short(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()[:16]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def _require_unused_jax() -> None:
    # JAX says this under no public name.
    from jax._src.xla_bridge import backends_are_initialized

    if backends_are_initialized():
        raise UsageError(
            "Several processes must connect before JAX computes anything, and it already has. If a file of "
            "yours makes JAX arrays or keys as it is loaded, make them inside its functions, or use NumPy."
        )


def _require_free_port(host: str, port: int) -> None:
    """JAX crashes if its coordinator cannot listen."""
    address = host.strip("[]") if _is_loopback(host) else ""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        socket.create_server((address, port), family=family).close()
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise UsageError(f"Cannot listen on port {port}: {reason}. Choose another --coordinator.") from None
