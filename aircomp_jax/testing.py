"""The suites that every built-in scheme and stage passes, for one of your own, and an audit of privacy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.fusion import quickly
from aircomp_jax._fold_check import folding_faults
from aircomp_jax._privacy_audit import audit_privacy
from aircomp_jax._stage_check import check_stage
from aircomp_jax.link import Aggregate, Link
from aircomp_jax.link._aggregation import nmse_of
from aircomp_jax.schemes.interface import Scheme, as_radio_scheme
from aircomp_jax.stages._updates import active_rows, taking_part

__all__ = ["audit_privacy", "check_scheme", "check_stage"]

_CASES = ("everybody", "first absent", "nobody", "not finite", "noisy")
_CLEAN_DB, _NOISY_DB = 80.0, -25.0
_BLOCKS, _FRAMES = 2, 12
_AVERAGED_ROUNDS = 1024


def check_scheme(
    scheme: Scheme, channel: Any = None, *, csi: str | None = None, tolerance: float = 0.05
) -> None:
    """Raises an `AssertionError` that names the first thing that a scheme gets wrong.

    It must recover the aggregate without noise, for odd sizes and with absent devices, under `jit` and
    `vmap`; suffer from noise and stay finite, in its gradient too; send at unit power, on which the SNR
    rests; and take the airtime that it states. Its source's symbols must add as the values do.
    One that is only `right_on_average` must recover the aggregate in the mean of 1024 rounds.
    A `send_folded` must give the grid's sums, energy and amount of noise.

    Args:
        scheme: an instance.
        channel: one on which it should work without noise; by default its own. Votes are made unanimous.
        csi: the receiver to check; by default each that it has.
        tolerance: the error rate that it may have without noise, or the NMSE if its symbols are real.

    >>> import aircomp_jax as air
    >>> check_scheme(air.Ideal(users=2))
    """
    blocks = (
        min(_BLOCKS, getattr(scheme, "max_frame_blocks", _BLOCKS)) if isinstance(scheme, Scheme) else None
    )
    links = [Link(scheme, channel, csi=csi, frame_blocks=blocks)]
    if csi is None and links[0].csi == "estimated":
        links.append(dataclasses.replace(links[0], csi="perfect"))
    _check_source(links[0])
    if links[0].channel is not None:
        _check_frames(links[0])
    for link in links:
        _check_cases(link, _aggregate_cases(link)[1], tolerance)
        for fault in folding_faults(link):
            _require(False, link, fault)


def _require(condition: Any, link: Link, fault: str) -> None:
    if not condition:
        csi = f" with {link.csi} CSI" if link.csi else ""
        raise AssertionError(f"{link.scheme.name}{csi}: {fault}.")


def _quick_jit(function: Callable[..., Any], **keywords: Any) -> Any:
    """Compiles about six times faster, to slower code. It must be the outermost `jit`."""
    return jax.jit(function, compiler_options=quickly(0), **keywords)


def _check_source(link: Link) -> None:
    source, packing = link.scheme.source, link.packing(1)
    values = np.random.default_rng(0).uniform(-1, 1, (2, 8, packing.block_values)).astype(np.float32)

    def decoded() -> tuple[Any, ...]:
        symbols = packing.split(packing.encode(source, jax.random.key(0), jnp.asarray(values)))
        alone = [source.decode(own, jnp.asarray(1)) for own in symbols]
        return *alone, source.decode(symbols.sum(0), jnp.asarray(2))

    first, second, both = jax.device_get(_quick_jit(decoded)())
    _require(np.sum(first * values[0]) > 0, link, "its source does not decode to what it encoded")
    adds = source.majority or np.allclose(both, first + second, atol=1e-4)
    _require(adds, link, "its source does not decode a sum of symbols to the sum of their values")


def _check_frames(link: Link) -> None:
    scheme, blocks = as_radio_scheme(link.scheme), link.trial_blocks
    everybody = jnp.ones(scheme.users, bool)

    def frame(key: Any) -> tuple[Any, Any]:
        symbols = scheme.source.draw(jax.random.fold_in(key, 9), (scheme.users, blocks, scheme.block_size))
        transmission, _ = link.modulated(key, symbols, everybody)
        return jnp.abs(transmission.grid) ** 2, scheme.waveforms(transmission, everybody)

    keys = jax.random.split(jax.random.key(1), _FRAMES)
    powers, samples = jax.device_get(_quick_jit(functools.partial(jax.lax.map, frame))(keys))
    stated = scheme.frame_samples(blocks)
    _require(
        samples.shape[1:] == (scheme.users, stated),
        link,
        f"it states {stated} samples, and sends {samples.shape[-1]}",
    )
    spread = max(powers.std() / np.sqrt(powers.size), powers.mean((1, 2, 3)).std() / np.sqrt(_FRAMES))
    if scheme.power_is_limit:
        most = powers.mean((0, 2, 3)).max()
        fault = f"a device sends at a mean power of {most:.3g}, above its limit of 1; scale the grid"
        return _require(most < 1.01 + 4 * spread * np.sqrt(scheme.users), link, fault)
    _require(
        abs(powers.mean() - 1) < 4 * spread + 0.01,
        link,
        f"its devices send at a mean power of {powers.mean():.3g}, and the SNR assumes 1; scale the grid",
    )


def _aggregate_cases(link: Link) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Updates with a short last group, frame and block, and each case's result and slope from one `vmap`."""
    devices, random = link.scheme.users + 1, np.random.default_rng(0)
    shapes = {"matrix": (3, 5), "scalar": (), "vector": (2 * link.packing(1).block_values + 1,)}
    updates = {
        name: random.uniform(-1, 1, (devices, *shape)).astype(np.float32) for name, shape in shapes.items()
    }
    if link.scheme.source.majority:
        updates = {name: np.abs(tensor) * np.sign(tensor[:1]) for name, tensor in updates.items()}
    batch = jax.tree.map(lambda tensor: np.stack([tensor] * len(_CASES)), updates)
    batch["matrix"][_CASES.index("not finite"), 0, 1, 2] = np.nan
    active = np.ones(batch["scalar"].shape, bool)
    active[_CASES.index("first absent"), 0] = active[_CASES.index("nobody")] = False
    snr_db = np.where(np.array(_CASES) == "noisy", _NOISY_DB, _CLEAN_DB)

    def case(updates: Any, link: Link, snr_db: Any, active: Any) -> tuple[Any, Any]:
        link, key = dataclasses.replace(link, snr_db=snr_db), jax.random.key(0)

        def aggregate(key: Any, updates: Any) -> Aggregate:
            return link.step(key, link.init(key, updates), updates, active)[0]

        result = aggregate(key, updates)
        total = result.mean["vector"].sum()
        if link.scheme.right_on_average:
            keys, still = jax.random.split(key, _AVERAGED_ROUNDS), jax.lax.stop_gradient(updates)
            link = link._without_own_feedback  # Each of these rounds is a first, and has no residual.
            means = jax.lax.map(lambda key: aggregate(key, still).mean, keys)
            mean, sending = jax.tree.map(lambda each: each.mean(0), means), taking_part(still, active)
            result = dataclasses.replace(
                result, mean=mean, nmse=nmse_of(mean, active_rows(still, sending), sending)
            )
        return total, result

    run = _quick_jit(jax.vmap(jax.grad(case, has_aux=True), (0, None, 0, 0)))
    results = jax.device_get(run(batch, link, snr_db, active)[::-1])
    return updates, {
        name: jax.tree.map(lambda leaf, at=at: leaf[at], results) for at, name in enumerate(_CASES)
    }


def _check_cases(link: Link, cases: dict[str, Any], tolerance: float) -> None:
    def error(case: str) -> float:
        result = cases[case][0]
        missed = (
            result.error_rate
            if link.scheme.source.discrete and not link.scheme.right_on_average
            else result.nmse
        )
        return max(missed, 1 - result.trusted)

    for case, (result, slope) in cases.items():
        result = dataclasses.replace(result, nmse=0.0) if case == "nobody" else result  # It has none.
        for what, tree in (("result", result), ("gradient", slope)):
            finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))
            _require(finite, link, f'its {what} is not finite in the case "{case}"')
    for case in ("everybody", "first absent", "not finite"):
        fault = (
            f'without noise, {error(case):.3g} of the aggregate is wrong or not trusted in the case "{case}"'
        )
        _require(error(case) <= tolerance, link, fault)
        result = cases[case][0]
        heard = result._heard.slots[: link.scheme.users + 1].any(1)
        _require(
            heard[0] == (case == "everybody") or link.scheme.source.majority,
            link,
            f'its senders are wrong in the case "{case}"',
        )
    silent = not any(np.any(leaf) for leaf in jax.tree.leaves(cases["nobody"][0].mean))
    _require(silent, link, "its aggregate is not zero when nobody sends")
    harmed = link.channel is None or error("noisy") > error("everybody")
    _require(harmed, link, "noise does it no harm, so its receiver must see what was sent")
