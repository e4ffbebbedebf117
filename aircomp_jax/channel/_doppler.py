"""Clarke's model of motion: each path is a sum of rays, which arrive from all round a moving device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from aircomp_jax.channel._fading import PathGains
from aircomp_jax.channel.noise import random_phasors

RAYS = 16
"""With so many, each device's own autocorrelation is J₀ until the Doppler shift has made about four turns.
Over the devices it is J₀ at any lag."""


def split_into_rays(
    key: PRNGKeyArray,
    gains: PathGains,
    specular: Bool[np.ndarray, " paths"],
    draw: Callable[[PRNGKeyArray], PathGains],
) -> tuple[Complex[Array, "rays devices antennas paths"], Float[Array, "rays devices"]]:
    """Rays that add up to `gains` as the frame begins, and their Doppler shifts as shares of the largest.

    Args:
        specular: the paths that are one ray, as a line of sight is, and so turn without fading.
        draw: gives independent gains of the same law.
    """
    fresh_key, phase_key, angle_key = jax.random.split(key, 3)
    offset, heading = jax.random.uniform(angle_key, (2, 1, len(gains)))
    rays, shifts = [], []
    if not specular.all():
        fresh = jax.vmap(draw)(jax.random.split(fresh_key, RAYS))
        fresh = fresh * random_phasors(phase_key, (RAYS, len(gains), 1, 1))
        # Independent Gaussian rays, conditioned on their sum.
        scattered = gains[None] / RAYS + (fresh - fresh.mean(0, keepdims=True)) * RAYS**-0.5
        rays.append(scattered * ~specular[None, None, None])
        shifts.append(jnp.cos(np.pi * (np.arange(RAYS)[:, None] + offset) / RAYS))
    if specular.any():
        rays.append((gains * specular[None, None])[None])
        shifts.append(jnp.cos(np.pi * heading))
    return jnp.concatenate(rays), jnp.concatenate(shifts)
