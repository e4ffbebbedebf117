"""The LDPC decoder: an iteration against C, single-user decoding against Sionna, and whole frames."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from aircomp_jax.codes.ldpc import wifi_code
from aircomp_jax.decoders.vector_bp import vector_bp
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings
from experiments.benchmarks import yardstick
from experiments.benchmarks.timing import Row, best_seconds, compile_timed, installed, pinned, quick

_FRAME_SNR_DB = {2: 6.0, 3: 10.0, 4: 12.0}
_PAPER_FRAME_MS = {2: 17.2, 3: 24.5, 4: 38.9}
_FRAME_BLOCKS = 18
_WATERFALL_DB = -1.75
_PAPER_ITERATIONS = 40
_SIONNA_BATCH = 128
_ALTERNATIONS = 25


def run() -> list[Row]:
    return [*_iterations(), *_against_sionna(), *_frames()]


def _iterations() -> Iterator[Row]:
    counts = [2] if quick() else list(yardstick.SNR_DB)
    for users, (micros, ratio, compiling) in zip(counts, pinned(time_iterations, counts), strict=True):
        name = f"one iteration, {users} user{'s' * (users > 1)}, one core"
        yield Row(name, micros, "µs a block", f"compiles in {compiling:.1f} s")
        note = f"median of {_ALTERNATIONS} alternating pairs" if ratio else yardstick.NO_COMPILER
        yield Row("  against C", ratio, "C iterations", note, at_most=4)


def time_iterations(counts: list[int]) -> list[tuple[float, float | None, float]]:
    """µs an iteration of the default decoder on very noisy blocks, its ratio to C, and the compile time.

    Set-up and stopping tests are included. Taking turns with C cancels a shared machine's changes of speed.
    """
    code, results = wifi_code(), []
    for users in counts:
        distances = yardstick.distances(np.zeros((16, users, code.n), int), yardstick.SNR_DB[users] - 5)
        inputs = jax.device_put(-distances.transpose(0, 2, 1).astype(np.float32))
        decode, compiling = compile_timed(lambda blocks: vector_bp(code, blocks), inputs)
        iterations, micros, ratios = int(np.sum(np.asarray(decode(inputs).iterations))), [], []
        for _ in range(_ALTERNATIONS):
            micros.append(best_seconds(functools.partial(decode, inputs), 1) / iterations * 1e6)
            if yardstick.available():
                ratios.append(micros[-1] / yardstick.bp_timer(users)())
        results.append((float(np.median(micros)), float(np.median(ratios)) if ratios else None, compiling))
    return results


def _against_sionna() -> Iterator[Row]:
    ours = pinned(time_single_user, cores=2, devices=2)
    note = f"{ours['wrong']} of {len(_log_ratios(0)):,} wrong"
    yield Row("single user at 0 dB, two cores", ours["us"], "µs a block", note)
    if not installed("sionna"):
        yield Row("  against Sionna", None, note="pip install torch==2.13.0 sionna-no-rt")
        return
    peer = pinned(time_sionna, ours["wrong"], cores=2)
    note = f"{peer['iterations']} iterations, the fewest with as few errors in these blocks"
    yield Row(f"  Sionna {peer['version']}", peer["us"], "µs a block", note)
    yield Row("  against Sionna", peer["us"] / ours["us"], "times", at_least=50)
    note = f"at {_WATERFALL_DB} dB it then gets {peer['waterfall']} blocks wrong, and we {ours['waterfall']}"
    yield Row(f"  against its {_PAPER_ITERATIONS} iterations", peer["full_us"] / ours["us"], "times", note)


def _log_ratios(snr_db: float) -> np.ndarray:
    """log P(1) / P(0) for all-zero codewords in white noise: the same blocks for both decoders."""
    blocks = _SIONNA_BATCH * (1 if quick() else 8 if snr_db == 0 else 2)
    noise_power = 10 ** (-snr_db / 10)
    received = np.random.default_rng(0).normal(-1, np.sqrt(noise_power / 2), (blocks, wifi_code().n))
    return (4 * received / noise_power).astype(np.float32)


def time_single_user() -> dict[str, Any]:
    """Our decoder on all devices: µs a block at 0 dB, and the wrong blocks there and in the waterfall."""
    code, split = wifi_code(), PartitionSpec("devices")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))

    def decode(ratios: jax.Array) -> jax.Array:
        return vector_bp(code, jax.numpy.stack([0 * ratios, ratios], 1)).sums

    sharded = jax.jit(jax.shard_map(decode, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    ratios, noisy = jax.device_put(
        (_log_ratios(0), _log_ratios(_WATERFALL_DB)), jax.NamedSharding(mesh, split)
    )
    wrong, waterfall = (int(np.asarray(sharded(blocks)).any(1).sum()) for blocks in (ratios, noisy))
    return {
        "us": best_seconds(lambda: sharded(ratios)) / len(ratios) * 1e6,
        "wrong": wrong,
        "waterfall": waterfall,
    }


def time_sionna(allowed_wrong: int) -> dict[str, Any]:
    """`LDPCBPDecoder` with its defaults. It has no early stop, so it gets the fewest iterations that do."""
    import sionna
    import torch
    from sionna.phy.fec.ldpc import LDPCBPDecoder

    code = wifi_code()
    decoder = LDPCBPDecoder(code.parity_checks().astype(np.float32))
    batches, noisy = (
        torch.from_numpy(_log_ratios(snr_db)).split(_SIONNA_BATCH) for snr_db in (0, _WATERFALL_DB)
    )

    @torch.no_grad()
    def wrong(batch: Any, iterations: int) -> int:
        return int(decoder(batch, num_iter=iterations)[:, : code.k].bool().any(1).sum())

    iterations = 6
    for batch in batches:
        while (found := wrong(batch, iterations)) > allowed_wrong and iterations < _PAPER_ITERATIONS:
            iterations += 1
        allowed_wrong -= found
    micros = best_seconds(lambda: wrong(batches[0], iterations), 3) / _SIONNA_BATCH * 1e6
    began = time.perf_counter()
    waterfall = sum(wrong(batch, _PAPER_ITERATIONS) for batch in noisy)
    full_micros = (time.perf_counter() - began) / (len(noisy) * _SIONNA_BATCH) * 1e6
    results = {"iterations": iterations, "us": micros, "full_us": full_micros, "waterfall": waterfall}
    return results | {"version": sionna.__version__}


def _frames() -> Iterator[Row]:
    counts = [2] if quick() else list(_FRAME_SNR_DB)
    for users, (millis, right, compiling) in zip(counts, pinned(time_frames, counts), strict=True):
        name = f"frame of {_FRAME_BLOCKS} codewords, {users} users at {_FRAME_SNR_DB[users]:g} dB, one core"
        note = f"paper: {_PAPER_FRAME_MS[users]}; {right:.1%} of blocks right; compiles in {compiling:.1f} s"
        yield Row(name, millis, "ms", note)


def time_frames(counts: list[int]) -> list[tuple[float, float, float]]:
    """The mean ms from captured samples to sums on `testbed`, the share of right blocks, and compile time."""
    results = []
    for users in counts:
        link = link_from_settings({"users": users, "channel": "testbed", "snr_db": _FRAME_SNR_DB[users]})
        results.append(_time_receiver(link, 4 if quick() else 40))
    return results


def _time_receiver(link: Link, frames: int) -> tuple[float, float, float]:
    scheme: Any = link.scheme
    bits = np.random.default_rng(0).integers(0, 2, (scheme.users, _FRAME_BLOCKS, scheme.block_size))
    capture = jax.jit(
        lambda seed: link.received_samples(jax.random.key(seed), bits, np.ones(len(bits), bool))[0]
    )
    captures = [capture(seed) for seed in range(frames)]
    receive, compiling = compile_timed(
        lambda samples: scheme.receive(samples, _FRAME_BLOCKS).sums, captures[0]
    )
    seconds = best_seconds(lambda: [receive(samples) for samples in captures], 2)
    right = np.mean([(np.asarray(receive(samples)) == bits.sum(0)).all(1) for samples in captures])
    return seconds / frames * 1e3, float(right), compiling
