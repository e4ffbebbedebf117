"""The CUDA kernel's check on first use: it must give the C++ decoder's very bits.

A fault would spoil the CUDA context of the user's program, so the check runs in a child process.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from aircomp_jax._io.files import atomic_write
from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders._bp import Outcome, Propagation
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders._cuda import _kernel
from aircomp_jax.decoders._native._cache import cached_path, first_error
from aircomp_jax.modem._constellations import combination_bits

SNR_DB = {1: 0.0, 2: 3.5, 3: 6.0, 4: 9.0}
"""By users: where a block takes about four iterations under random phases."""
# Across the waterfall. Easy blocks are no test: they end with the same bits when a barrier is missing.
_EXCESS_DB = np.linspace(-3, 1, 8)
# By users: the blocks of threads that fit on a multiprocessor if their messages are in device memory.
_RESIDENT = {1: 12, 2: 5, 3: 3, 4: 1}
_TIME_LIMIT_S = 180
_CHILD = f"from {__name__} import child; child()"
_BEGUN, _ENDED = "The kernel is next.", "Verdict: "


class Card(NamedTuple):
    """A GPU. Its `ordinal` is CUDA's number for it, and its `cores` are multiprocessors."""

    platform: str
    ordinal: int
    name: str
    capability: str
    cores: int
    driver: str


class Verdict(NamedTuple):
    """By users, the `rows` with which `_kernel.decode` was right and fastest; or the `obstacle` to any."""

    rows: dict[int, int]
    obstacle: str | None = None


def verdict_on(library: Path, card: Card) -> Verdict:
    """It is kept for this library, driver and model of card. A library's name depends on its source."""
    path = cached_path("verdict.json", library.name, card._replace(ordinal=0), Path(__file__).read_bytes())
    try:
        verdict = _parsed(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError, AttributeError):
        verdict, is_final = _ask_child(library, card)
        if not (is_final and card.driver):
            return verdict
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(json.dumps(verdict).encode())
    return Verdict({}, f"{verdict.obstacle}; delete {path} to check again") if verdict.obstacle else verdict


def _parsed(text: str) -> Verdict:
    rows, obstacle = json.loads(text)
    return Verdict({int(users): int(count) for users, count in rows.items()}, obstacle)


def _ask_child(library: Path, card: Card) -> tuple[Verdict, bool]:
    """The verdict, and whether it is on the kernel. A GPU that was busy, say, deserves another try."""
    variables = os.environ | {
        "JAX_PLATFORMS": ",".join(dict.fromkeys([card.platform, "cpu"])),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
    }
    command = [sys.executable, "-c", _CHILD, str(library), json.dumps(card)]
    try:
        run = subprocess.run(
            command, env=variables, capture_output=True, text=True, errors="replace", timeout=_TIME_LIMIT_S
        )
    except subprocess.TimeoutExpired as late:
        obstacle = f"its self-check did not end within {_TIME_LIMIT_S} s"
        return Verdict({}, obstacle), _BEGUN in str(late.stdout)
    if run.returncode or _ENDED not in run.stdout:
        return Verdict({}, f"its self-check did not run ({first_error(run)})"), _BEGUN in run.stdout
    return _parsed(run.stdout.partition(_ENDED)[2].splitlines()[0]), True


def child() -> None:
    library, card = Path(sys.argv[1]), Card(*json.loads(sys.argv[2]))
    jax.config.update("jax_cuda_visible_devices", str(card.ordinal))
    jax.local_devices(backend=card.platform)
    known = {users: known_answers(users) for users in SNR_DB}
    print(_BEGUN, flush=True)
    _kernel.register(library, card.platform)
    print(_ENDED + json.dumps(examine(card, known)), flush=True)


def examine(card: Card, known: dict[int, tuple[np.ndarray, Outcome]]) -> Verdict:
    """Tries both places for the messages. One wrong bit in either refuses the whole kernel."""
    device, chosen = jax.local_devices(backend=card.platform)[0], {}
    for users, (logs, expected) in known.items():
        # Enough copies to fill the GPU, and for each block of threads to go on to another codeword.
        resident, seconds = card.cores * _RESIDENT[users], {}
        which = np.arange(max(2 * resident, len(logs))) % len(logs)
        given = jax.device_put(logs[which], device)
        for rows in (0, resident):
            decode = jax.jit(functools.partial(_kernel.decode, _decoder(users), rows))
            try:
                for _ in range(2):
                    began, outcome = time.perf_counter(), jax.block_until_ready(decode(given))
                    seconds[rows] = time.perf_counter() - began
                    if wrong := differing(outcome, [part[which] for part in expected]):
                        share = f"{wrong} of {len(which)} known blocks with users={users}"
                        return Verdict({}, f"it failed its self-check: {share} differ from the CPU's")
            except (RuntimeError, ValueError) as error:
                if "too little shared memory" not in str(error):
                    raise
        if seconds:
            chosen[users] = min(seconds, key=seconds.__getitem__)
    return Verdict(chosen)


def differing(one: Any, other: Any) -> int:
    """How many blocks differ in any bit of any result."""
    pairs = ([np.ascontiguousarray(x).view(np.uint8) for x in pair] for pair in zip(one, other, strict=True))
    return int(np.any([(a != b).reshape(len(one[0]), -1).any(1) for a, b in pairs], 0).sum())


def known_answers(users: int) -> tuple[np.ndarray, Outcome]:
    """Eight blocks' log-likelihoods, and what the C++ decoder makes of them."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        logs = received(users, SNR_DB[users] + _EXCESS_DB)
        return logs, jax.device_get(jax.jit(_decoder(users).native)(logs))


def received(users: int, snrs_db: np.ndarray) -> Float[np.ndarray, "blocks size n"]:
    """Log-likelihoods of codewords under random phases, a block for each SNR."""
    random, words = np.random.default_rng(0), _codewords()
    signs = 2 * words[random.integers(len(words), size=(len(snrs_db), users))] - 1
    gains = np.exp(2j * np.pi * random.random(signs.shape))
    noise_power = users / 10 ** (snrs_db[:, None, None] / 10)
    noise = np.sqrt(noise_power / 2) * (random.normal(size=(len(signs), 1, words.shape[1], 2)) @ [1, 1j])
    misses = (gains * signs).sum(1, keepdims=True) + noise - (2 * combination_bits(users) - 1) @ gains
    return (-(np.abs(misses) ** 2) / noise_power).astype(np.float32)


@functools.cache
def _codewords() -> np.ndarray:
    code = wifi_code()
    source = jax.device_put(np.random.default_rng(0).integers(0, 2, (32, code.k)))
    return np.asarray(code.encode(source), int)


def _decoder(users: int) -> Propagation:
    return Propagation(wifi_code(), BitVectors(users), flooding=False, iterations=20, stop_early=True)
