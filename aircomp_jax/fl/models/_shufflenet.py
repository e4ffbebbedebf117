"""ShuffleNetV2 (Ma, Zhang, Zheng and Sun, ECCV 2018) for images of CIFAR's size."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from aircomp_jax.fl.models.layers import (
    Convolution,
    Depthwise,
    Filtered,
    Images,
    Resized,
    batch_norm,
    relu_and_pool,
)

_STEM, _HEAD = 24, 1024
_REPEATS = (3, 7, 3)


def _mix(channels: int, filters: int, rngs: nnx.Rngs) -> nnx.Sequential:
    pointwise = nnx.Linear(channels, filters, use_bias=False, rngs=rngs)
    return nnx.Sequential(pointwise, batch_norm(filters, rngs), jax.nn.relu)


def _filter_then_mix(channels: int, filters: int, stride: int, rngs: nnx.Rngs) -> nnx.Sequential:
    depthwise = Depthwise(channels, stride, rngs=rngs)
    return nnx.Sequential(depthwise, batch_norm(channels, rngs), _mix(channels, filters, rngs))


def _branch(channels: int, filters: int, stride: int, rngs: nnx.Rngs) -> nnx.Sequential:
    return nnx.Sequential(_mix(channels, filters, rngs), _filter_then_mix(filters, filters, stride, rngs))


def _shuffle(left: Images, right: Images) -> Float[Array, "batch height width 2*channels"]:
    """Interleaves the channels of the two halves."""
    return jnp.stack([left, right], axis=-1).reshape(*left.shape[:-1], -1)


def _every_other(images: Images) -> Resized:
    """Makes a convolution's stride 2."""
    return images[:, ::2, ::2]


class _Stage(nnx.Module):
    """One unit that halves the image (Fig. 3d), then `repeats` that keep it (Fig. 3c).

    The repeats are stacked and scanned, so that they compile once.
    """

    def __init__(self, channels: int, filters: int, repeats: int, rngs: nnx.Rngs) -> None:
        half = filters // 2
        self.left = _filter_then_mix(channels, half, 2, rngs)
        self.right = _branch(channels, half, 2, rngs)
        keys = jax.random.split(rngs.params(), repeats)
        self.repeats = nnx.vmap(lambda key: _branch(half, half, 1, nnx.Rngs(key)))(keys)

    def __call__(self, images: Images) -> Filtered:
        @nnx.scan(in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
        def repeat(images: Images, branch: nnx.Sequential) -> Images:
            kept, changed = jnp.split(images, 2, axis=-1)
            return _shuffle(kept, branch(changed))

        return repeat(_shuffle(self.left(images), self.right(images)), self.repeats)


class ShuffleNetV2(nnx.Module):
    """Table 5 of the paper if `strided`.

    Otherwise the stem keeps the image's size, as is usual at 32×32: 16 times the work in later layers.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        widths: tuple[int, ...],
        strided: bool = False,
    ) -> None:
        stages = zip((_STEM, *widths[:-1]), widths, _REPEATS, strict=True)
        first = Convolution(shape[-1], _STEM, 3, padding=1, bias=False, rngs=rngs)
        self.features = nnx.Sequential(
            nnx.Sequential(first, _every_other) if strided else first,
            batch_norm(_STEM, rngs),
            relu_and_pool if strided else jax.nn.relu,
            *(_Stage(*stage, rngs) for stage in stages),
            _mix(widths[-1], _HEAD, rngs),
        )
        self.output = nnx.Linear(_HEAD, classes, rngs=rngs)

    def __call__(self, images: Images) -> Float[Array, "batch classes"]:
        return self.output(self.features(images).mean(axis=(1, 2)))
