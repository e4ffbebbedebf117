"""Random crops and flips, as is usual for CIFAR-10."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_PADDING = 4


def augmented(
    key: PRNGKeyArray, images: Float[Array, "batch height width channels"]
) -> Float[Array, "batch height width channels"]:
    """Each image moved by up to four pixels each way, with zeros behind it, and mirrored half the time."""
    corner_key, flip_key = jax.random.split(key)
    padded = jnp.pad(images, [(0, 0), (_PADDING,) * 2, (_PADDING,) * 2, (0, 0)])
    corners = jax.random.randint(corner_key, (len(images), 2), 0, 2 * _PADDING + 1)
    crops = jax.vmap(lambda image, at: jax.lax.dynamic_slice(image, (*at, 0), images.shape[1:]))(
        padded, corners
    )
    return jnp.where(jax.random.bernoulli(flip_key, shape=(len(images), 1, 1, 1)), crops[:, :, ::-1], crops)
