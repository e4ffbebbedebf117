"""Joint belief propagation as one CUDA kernel, built on request and used once it has checked itself."""

import contextlib
import functools
import os
import subprocess
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from aircomp_jax.decoders import _native
from aircomp_jax.decoders._bp import Propagation
from aircomp_jax.decoders._cuda import _kernel
from aircomp_jax.decoders._cuda._self_check import Card, verdict_on
from aircomp_jax.decoders._native._cache import BuildError

SWITCH = "AIRCOMP_CUDA"


class Status(NamedTuple):
    """By users, the `rows` for `_kernel.decode` on this `platform`; or the `obstacle` to any."""

    rows: dict[int, int]
    obstacle: str | None = None
    platform: str = "cuda"

    def describe(self) -> str:
        if self.obstacle:
            return f"not in use, since {self.obstacle}"
        places = (f"{users} in {'device' if rows else 'shared'} memory" for users, rows in self.rows.items())
        return f"passed its self-check; users and their messages: {', '.join(places) or 'none fit'}"


def is_requested() -> bool:
    return os.environ.get(SWITCH, "").strip().lower() in ("1", "true", "yes", "on")


def status() -> Status:
    """On request, the first call builds and checks the kernel, unless the cache has both results."""
    if not is_requested():
        return Status({}, f"{SWITCH}=1 is not set")
    if obstacle := _native.status().obstacle:
        return Status({}, f"it is checked against the C++ kernels, and {obstacle}")
    return _load()


def gpu_forms(decoder: Propagation) -> dict[str, _native.Decode]:
    """The kernel as a form of `decoder`, by platform, for `_native.fastest`. It is often empty."""
    if not is_requested() or not _kernel.serves(decoder):
        return {}
    (rows, obstacle, platform), users = status(), decoder.for_kernel()[1]["users"]
    if users not in rows:
        _warn_once(obstacle or f"the GPU has too little shared memory for {users} users")
        return {}
    return {platform: functools.partial(_kernel.decode, decoder, rows[users])}


@functools.cache
def _load() -> Status:
    try:
        card = _card()
        library = _kernel.build(card.capability)
        rows, obstacle = verdict_on(library, card)
        if not obstacle:
            _kernel.register(library, card.platform)
    except BuildError as error:
        return Status({}, str(error))
    except (OSError, AttributeError, RuntimeError) as error:
        return Status({}, f"it does not load ({error})")
    return Status(rows, obstacle, card.platform)


def _card() -> Card:
    try:
        first, *others = jax.local_devices(backend="cuda")
    except RuntimeError:
        raise BuildError('JAX sees no NVIDIA GPU; if there is one, run `pip install ".[cuda13]"`') from None
    if any(other.device_kind != first.device_kind for other in others):
        raise BuildError("the GPUs are of several kinds; choose one kind with CUDA_VISIBLE_DEVICES")
    facts = first.local_hardware_id, first.device_kind, first.compute_capability, int(first.core_count)
    return Card("cuda", *facts, _driver())


def _driver() -> str:
    """Its version, or nothing if that is unknown."""
    with contextlib.suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text(errors="replace")
    with contextlib.suppress(OSError, subprocess.SubprocessError):  # Linux under Windows has no such file.
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return subprocess.check_output(query, text=True, timeout=30)
    return ""


@functools.cache
def _warn_once(obstacle: str) -> None:
    warnings.warn(f"The CUDA kernel is not used, since {obstacle}.", stacklevel=2)
