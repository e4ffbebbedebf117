"""ResNet-18 (He, Zhang, Ren and Sun, CVPR 2016), with the 3×3 stem that is usual at 32×32."""

import itertools

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from aircomp_jax.fl.models.layers import Filtered, Images, _neighbours, _uniform, batch_norm, correlate

_WIDTHS = (64, 128, 256, 512)


class _Normalised(nnx.Module):
    """A padded convolution without a bias, and batch norm."""

    def __init__(self, channels: int, filters: int, size: int, stride: int, rngs: nnx.Rngs) -> None:
        self.kernel = _uniform(rngs, (size, size, channels, filters), size * size * channels)
        self.norm, self.stride = batch_norm(filters, rngs), stride

    def __call__(self, images: Images) -> Filtered:
        kernel, stride = self.kernel[...], self.stride
        if stride == 1:
            return self.norm(correlate(images, kernel, len(kernel) // 2))
        # As a matrix product on patches, whose gradient stays fast inside a loop.
        patches = _neighbours(images, stride) if len(kernel) == 3 else [images[:, ::stride, ::stride]]
        return self.norm(jnp.concatenate(patches, axis=3) @ kernel.reshape(-1, kernel.shape[3]))


class _Block(nnx.Module):
    def __init__(self, channels: int, filters: int, rngs: nnx.Rngs) -> None:
        stride = filters // channels
        self.first = _Normalised(channels, filters, 3, stride, rngs)
        self.second = _Normalised(filters, filters, 3, 1, rngs)
        self.shortcut = _Normalised(channels, filters, 1, stride, rngs) if stride > 1 else None

    def __call__(self, images: Images) -> Filtered:
        residual = self.second(jax.nn.relu(self.first(images)))
        return jax.nn.relu(residual + (images if self.shortcut is None else self.shortcut(images)))


class ResNet18(nnx.Module):
    """Four stages of two blocks. Each stage after the first halves the height and the width."""

    def __init__(self, channels: int, classes: int, rngs: nnx.Rngs) -> None:
        widths = [_WIDTHS[0], *(width for width in _WIDTHS for _ in range(2))]
        self.stem = _Normalised(channels, widths[0], 3, 1, rngs)
        self.blocks = nnx.Sequential(
            *(_Block(before, after, rngs) for before, after in itertools.pairwise(widths))
        )
        self.output = nnx.Linear(widths[-1], classes, rngs=rngs)

    def __call__(self, images: Images) -> Float[Array, "batch classes"]:
        return self.output(self.blocks(jax.nn.relu(self.stem(images))).mean((1, 2)))
