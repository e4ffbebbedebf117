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

from aircomp_jax._core.fusion import without_fusion

__all__ = [
    "Conv",
    "Convolution",
    "Depthwise",
    "batch_norm",
    "correlate",
    "depthwise",
    "max_pool",
    "relu_and_pool",
]

Images = Float[Array, "batch height width channels"]
# What a layer makes of `Images`: another size, or another size and other channels.
Resized = Float[Array, "batch rows columns channels"]
Filtered = Float[Array, "batch rows columns filters"]

# Up to this many input channels, patches and a matrix product beat the library's convolution.
_THIN = 3
# A kernel's gradient is summed over about this many pixels at a time, which stay in a CPU's cache.
_CACHED_PIXELS = 2048


def _pad(images: Images, padding: int) -> Resized:
    return jnp.pad(images, ((0, 0), (padding, padding), (padding, padding), (0, 0)))


def _convolution(images: Images, kernel: Array, padding: int) -> Filtered:
    pads = [(padding, padding)] * 2
    return lax.conv_general_dilated(images, kernel, (1, 1), pads, dimension_numbers=("NHWC", "HWIO", "NHWC"))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def correlate(images: Images, kernel: Float[Array, "size size channels filters"], padding: int) -> Filtered:
    """A convolution layer's product, with stride 1.

    Args:
        images: [batch, height, width, channels].
        kernel: [size, size, channels, filters]. It is not flipped.
        padding: the zeros added on every side. Height and width each grow by 2 padding - size + 1.

    >>> import jax, numpy as np
    >>> from aircomp_jax.fl.models.layers import correlate
    >>> images, kernel = np.ones((1, 2, 3, 1)), np.ones((3, 3, 1, 1))
    >>> jax.jit(correlate, static_argnums=2)(images, kernel, 1).squeeze().tolist()
    [[4.0, 6.0, 4.0], [4.0, 6.0, 4.0]]
    """
    size, _, channels, filters = kernel.shape
    if channels > _THIN:
        return _convolution(images, kernel, padding)
    patches = _pad(images, padding)
    for axis in (2, 1):
        length = patches.shape[axis] - size + 1
        shifted = [lax.slice_in_dim(patches, shift, shift + length, axis=axis) for shift in range(size)]
        patches = jnp.concatenate(shifted, axis=-1)
    return patches @ kernel.reshape(-1, filters)


def _correlate_forward(images: Images, kernel: Array, padding: int) -> tuple[Filtered, tuple[Images, Array]]:
    return correlate(images, kernel, padding), (images, kernel)


def _correlate_backward(
    padding: int, saved: tuple[Images, Array], gradient: Filtered
) -> tuple[Images, Array]:
    images, kernel = saved
    to_images = _convolution(gradient, kernel[::-1, ::-1].swapaxes(2, 3), len(kernel) - 1 - padding)

    def to_kernel(part: tuple[Images, Filtered]) -> Array:
        return _convolution(part[0].transpose(3, 1, 2, 0), part[1].transpose(1, 2, 0, 3), padding)

    most = min(images[..., 0].size // _CACHED_PIXELS, len(images)) if jax.default_backend() == "cpu" else 1
    count = next((count for count in range(most, 1, -1) if len(images) % count == 0), 1)
    parts = jax.tree.map(lambda each: each.reshape(count, -1, *each.shape[1:]), (images, gradient))
    return to_images, lax.map(to_kernel, parts).sum(0).transpose(1, 2, 0, 3)


correlate.defvjp(_correlate_forward, _correlate_backward)


def _neighbours(images: Images, stride: int) -> list[Resized]:
    """The nine shifted copies that a padded 3×3 kernel sees, row by row."""
    batch, height, width, channels = images.shape
    padded, strides = without_fusion(lambda each: _pad(each, 1), images), (1, stride, stride, 1)
    return [
        lax.slice(padded, (0, row, column, 0), (batch, row + height, column + width, channels), strides)
        for row in range(3)
        for column in range(3)
    ]


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def depthwise(images: Images, kernel: Float[Array, "3 3 channels"], stride: int) -> Resized:
    """Filters each channel alone, as nine shifted products: XLA's grouped convolution is slower.

    Args:
        images: [batch, height, width, channels]. They are padded with one zero on every side.
        kernel: [3, 3, channels].
        stride: divides the height and the width, rounding up.

    >>> import jax, numpy as np
    >>> from aircomp_jax.fl.models.layers import depthwise
    >>> images, kernel = np.ones((1, 2, 2, 2)), np.full((3, 3, 2), [1.0, 10.0])
    >>> jax.jit(depthwise, static_argnums=2)(images, kernel, 2).tolist()
    [[[[4.0, 40.0]]]]
    """
    taps = kernel.reshape(9, 1, 1, 1, -1)
    return functools.reduce(jnp.add, map(jnp.multiply, _neighbours(images, stride), taps))


def _depthwise_forward(images: Images, kernel: Array, stride: int) -> tuple[Resized, tuple[Images, Array]]:
    return depthwise(images, kernel, stride), (images, kernel)


def _depthwise_backward(stride: int, saved: tuple[Images, Array], gradient: Resized) -> tuple[Images, Array]:
    # Automatic differentiation would spread the gradient out nine times; once is enough.
    images, kernel = saved
    by_column = jnp.stack([(each * gradient).sum(1) for each in _neighbours(images, stride)])
    # XLA sums over the rows alone several times faster, and the barrier keeps it from merging the sums.
    to_kernel = lax.optimization_barrier(by_column).sum((1, 2))
    gaps = [(0, (size - 1) % stride, stride - 1) for size in images.shape[1:3]]
    spread = lax.pad(gradient, jnp.zeros((), gradient.dtype), [(0, 0, 0), *gaps, (0, 0, 0)])
    return depthwise(spread, kernel[::-1, ::-1], 1), to_kernel.reshape(kernel.shape)


depthwise.defvjp(_depthwise_forward, _depthwise_backward)


def _uniform(rngs: nnx.Rngs, shape: tuple[int, ...], fan_in: int) -> nnx.Param:
    """PyTorch's default initialisation, for which the papers chose their rates and thresholds."""
    return nnx.Param(jax.random.uniform(rngs.params(), shape, minval=-1.0) * fan_in**-0.5)


class Convolution(nnx.Module):
    """A square convolution with stride 1. `Conv` is another name for it.

    Args:
        channels, filters: the channels of the input and of the output.
        size: the kernel's side.
        padding: the zeros added on every side.
        bias: whether each filter adds a learned constant.
        rngs: draws the initial parameters.

    >>> from aircomp_jax.fl.models.layers import Convolution
    >>> from flax import nnx
    >>> nnx.eval_shape(lambda: Convolution(3, 16, 5, padding=2, rngs=nnx.Rngs(0))).kernel.shape
    (5, 5, 3, 16)
    """

    def __init__(
        self, channels: int, filters: int, size: int, *, padding: int, bias: bool = True, rngs: nnx.Rngs
    ) -> None:
        self.padding = padding
        self.kernel = _uniform(rngs, (size, size, channels, filters), size * size * channels)
        self.bias = _uniform(rngs, (filters,), size * size * channels) if bias else None

    def __call__(self, images: Images) -> Filtered:
        images = correlate(images, self.kernel[...], self.padding)
        return images if self.bias is None else images + self.bias[...][None, None, None]


Conv = Convolution


class Depthwise(nnx.Module):
    """A padded 3×3 convolution of each channel alone.

    Args:
        channels: of the input, and so of the output.
        stride: divides the height and the width, rounding up.
        rngs: draws the initial kernel.

    >>> import jax, numpy as np
    >>> from aircomp_jax.fl.models.layers import Depthwise
    >>> from flax import nnx
    >>> jax.eval_shape(lambda x: Depthwise(3, 2, rngs=nnx.Rngs(0))(x), np.ones((1, 8, 8, 3))).shape
    (1, 4, 4, 3)
    """

    def __init__(self, channels: int, stride: int, *, rngs: nnx.Rngs) -> None:
        self.stride = stride
        self.kernel = _uniform(rngs, (3, 3, channels), 9)

    def __call__(self, images: Images) -> Resized:
        return depthwise(images, self.kernel[...], self.stride)


def max_pool(images: Images) -> Resized:
    """The largest of each 2×2 square of `images`, [batch, height, width, channels].

    An odd last row or column is dropped.

    >>> import numpy as np
    >>> from aircomp_jax.fl.models.layers import max_pool
    >>> max_pool(np.array([[1.0, 2, 5, 0], [3, 4, 0, 0]]).reshape(1, 2, 4, 1)).ravel().tolist()
    [4.0, 5.0]
    """
    batch, height, width, channels = images.shape
    squares = images[:, : height // 2 * 2, : width // 2 * 2]
    return squares.reshape(batch, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))


def relu_and_pool(images: Images) -> Resized:
    """ReLU, then the largest of each padded 3×3 square, with stride 2.

    `images` are [batch, height, width, channels].

    >>> import jax, numpy as np
    >>> from aircomp_jax.fl.models.layers import relu_and_pool
    >>> jax.jit(relu_and_pool)(np.array([-1.0, -2, 3, 4]).reshape(1, 1, 4, 1)).ravel().tolist()
    [0.0, 4.0]
    """
    return jax.nn.relu(jnp.stack(_neighbours(images, 2)).max(0))


def batch_norm(channels: int, rngs: nnx.Rngs) -> nnx.BatchNorm:
    """Batch normalisation whose running statistics follow about the last ten batches.

    The input's last axis has length `channels`. Flax asks for `rngs`, though the initial values are fixed.

    >>> from aircomp_jax.fl.models.layers import batch_norm
    >>> from flax import nnx
    >>> layer = nnx.eval_shape(lambda: batch_norm(16, nnx.Rngs(0)))
    >>> layer.mean.shape, layer.momentum
    ((16,), 0.9)
    """
    return nnx.BatchNorm(channels, momentum=0.9, rngs=rngs)
