"""Image layers that stay fast inside `lax.scan` and `lax.map` on the CPU.

XLA's CPU back end has a quick convolution for one layout only (NHWC by HWIO). Inside a loop it leaves
the transposed convolutions of automatic differentiation to a slow fallback, so `correlate` writes its
own gradient in that one layout.
"""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float

__all__ = ["Conv", "Depthwise", "batch_norm", "correlate", "depthwise", "max_pool", "relu_and_pool"]

Images = Float[Array, "batch height width channels"]

# Up to this many input channels, patches and a matrix product beat the library's convolution.
_THIN = 3


def _pad(images: Images, padding: int) -> Images:
    return jnp.pad(images, ((0, 0), (padding, padding), (padding, padding), (0, 0)))


def _convolution(images: Images, kernel: Array, padding: int) -> Images:
    pads = [(padding, padding)] * 2
    return lax.conv_general_dilated(images, kernel, (1, 1), pads, dimension_numbers=("NHWC", "HWIO", "NHWC"))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def correlate(images: Images, kernel: Float[Array, "size size channels filters"], padding: int) -> Images:
    """A convolution layer's product, with stride 1 and `padding` zeros on every side."""
    size, _, channels, filters = kernel.shape
    if channels > _THIN:
        return _convolution(images, kernel, padding)
    patches = _pad(images, padding)
    for axis in (2, 1):
        length = patches.shape[axis] - size + 1
        shifted = [lax.slice_in_dim(patches, shift, shift + length, axis=axis) for shift in range(size)]
        patches = jnp.concatenate(shifted, axis=-1)
    return patches @ kernel.reshape(-1, filters)


def _correlate_forward(images: Images, kernel: Array, padding: int) -> tuple[Images, tuple[Images, Array]]:
    return correlate(images, kernel, padding), (images, kernel)


def _correlate_backward(padding: int, saved: tuple[Images, Array], gradient: Images) -> tuple[Images, Array]:
    images, kernel = saved
    to_images = _convolution(gradient, kernel[::-1, ::-1].swapaxes(2, 3), len(kernel) - 1 - padding)
    to_kernel = _convolution(images.transpose(3, 1, 2, 0), gradient.transpose(1, 2, 0, 3), padding)
    return to_images, to_kernel.transpose(1, 2, 0, 3)


correlate.defvjp(_correlate_forward, _correlate_backward)


def _neighbours(images: Images, stride: int) -> list[Images]:
    """The nine shifted copies that a padded 3×3 kernel sees, row by row."""
    batch, height, width, channels = images.shape
    padded, strides = _pad(images, 1), (1, stride, stride, 1)
    return [
        lax.slice(padded, (0, row, column, 0), (batch, row + height, column + width, channels), strides)
        for row in range(3)
        for column in range(3)
    ]


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def depthwise(images: Images, kernel: Float[Array, "3 3 channels"], stride: int) -> Images:
    """Filters each channel alone, as nine shifted products: XLA's grouped convolution is slower."""
    taps = kernel.reshape(9, 1, 1, 1, -1)
    return functools.reduce(jnp.add, map(jnp.multiply, _neighbours(images, stride), taps))


def _depthwise_forward(images: Images, kernel: Array, stride: int) -> tuple[Images, tuple[Images, Array]]:
    return depthwise(images, kernel, stride), (images, kernel)


def _depthwise_backward(stride: int, saved: tuple[Images, Array], gradient: Images) -> tuple[Images, Array]:
    # Automatic differentiation would spread the gradient out nine times; once is enough.
    images, kernel = saved
    to_kernel = jnp.stack([(each * gradient).sum((0, 1, 2)) for each in _neighbours(images, stride)])
    gaps = [(0, (size - 1) % stride, stride - 1) for size in images.shape[1:3]]
    spread = lax.pad(gradient, jnp.zeros((), gradient.dtype), [(0, 0, 0), *gaps, (0, 0, 0)])
    return depthwise(spread, kernel[::-1, ::-1], 1), to_kernel.reshape(kernel.shape)


depthwise.defvjp(_depthwise_forward, _depthwise_backward)


def _uniform(rngs: nnx.Rngs, shape: tuple[int, ...], fan_in: int) -> nnx.Param:
    """PyTorch's default initialisation, for which the papers chose their rates and thresholds."""
    return nnx.Param(jax.random.uniform(rngs.params(), shape, minval=-1.0) * fan_in**-0.5)


class Conv(nnx.Module):
    """A square convolution with stride 1."""

    def __init__(
        self, channels: int, filters: int, size: int, *, padding: int, bias: bool = True, rngs: nnx.Rngs
    ) -> None:
        self.padding = padding
        self.kernel = _uniform(rngs, (size, size, channels, filters), size * size * channels)
        self.bias = _uniform(rngs, (filters,), size * size * channels) if bias else None

    def __call__(self, images: Images) -> Images:
        images = correlate(images, self.kernel[...], self.padding)
        return images if self.bias is None else images + self.bias[...][None, None, None]


class Depthwise(nnx.Module):
    """A padded 3×3 convolution of each channel alone."""

    def __init__(self, channels: int, stride: int, *, rngs: nnx.Rngs) -> None:
        self.stride = stride
        self.kernel = _uniform(rngs, (3, 3, channels), 9)

    def __call__(self, images: Images) -> Images:
        return depthwise(images, self.kernel[...], self.stride)


def max_pool(images: Images) -> Images:
    """The largest of each 2×2 square; an odd last row or column is dropped."""
    batch, height, width, channels = images.shape
    squares = images[:, : height // 2 * 2, : width // 2 * 2]
    return squares.reshape(batch, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))


def relu_and_pool(images: Images) -> Images:
    """ReLU, then the largest of each padded 3×3 square, with stride 2."""
    return jax.nn.relu(jnp.stack(_neighbours(images, 2)).max(0))


def batch_norm(channels: int, rngs: nnx.Rngs) -> nnx.BatchNorm:
    """Batch normalisation whose running statistics follow about the last ten batches."""
    return nnx.BatchNorm(channels, momentum=0.9, rngs=rngs)
