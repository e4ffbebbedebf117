"""Holds a scheme's `send_folded` to the grid, for which it stands."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.fusion import quickly
from aircomp_jax.link import Link

_FRAMES = 128
_CLEAN_DB, _NOISY_DB = 120.0, 0.0
_CLOSE = 1e-3


def over_the_grid(link: Link) -> Link:
    """The same link without the shortcut, which no subclass inherits."""
    kind = _subclass(link.scheme.__class__)
    scheme = kind.__new__(kind)
    vars(scheme).update(vars(link.scheme))
    return link._with(scheme=scheme)


@functools.cache
def _subclass(kind: Any) -> Any:
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__})


def folding_faults(link: Link) -> Iterator[str]:
    """A key gives both ways the same channel and symbols, so only their noise may differ."""
    if link.csi != "perfect" or "send_folded" not in vars(type(link.scheme)):
        return
    (sums, energy, errors), (grid_sums, grid_energy, grid_errors) = map(_frames, (link, over_the_grid(link)))
    if np.abs(sums - grid_sums).max() > _CLOSE * np.abs(grid_sums).max():
        yield "without noise, send_folded gives other sums than the grid"
    if np.abs(energy - grid_energy).max() > _CLOSE * grid_energy.max():
        ratio = energy.sum() / grid_energy.sum()
        yield f"send_folded gives devices other energies than the grid, and {ratio:.3g} times as much in all"
    # Fading makes some frames' errors huge. Each of these is between -1 and 1, and as often above 0 as below.
    contrasts = (errors - grid_errors) / np.maximum(errors + grid_errors, 1e-30)
    if abs(contrasts.mean()) > 4 * contrasts.std() / np.sqrt(_FRAMES) + _CLOSE:
        ratio = errors.sum() / grid_errors.sum()
        yield f"in noise, send_folded has {ratio:.3g} times the squared error of the grid"


def _frames(link: Link) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's clean sums, energies and noisy squared error. Every second one lacks the first device."""
    scheme = link.scheme

    def frame(index: Any) -> tuple[Any, Any, Any]:
        source_key, key = jax.random.split(jax.random.key(index))
        symbols = scheme.source.draw(source_key, (scheme.users, link.trial_blocks, scheme.block_size))
        active = jnp.arange(scheme.users) >= index % 2
        send = jax.vmap(lambda snr_db: dataclasses.replace(link, snr_db=snr_db).send(key, symbols, active))
        both = send(jnp.array([_CLEAN_DB, _NOISY_DB]))
        return both.sums[0], both.energy, jnp.sum((both.sums[1] - both.sums[0]) ** 2.0)

    run = jax.jit(functools.partial(jax.lax.map, frame), compiler_options=quickly(0))
    return jax.device_get(run(np.arange(_FRAMES)))
