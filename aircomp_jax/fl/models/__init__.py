"""The papers' models, as Flax NNX modules that map a batch of inputs to logits."""

import functools
import math
from collections.abc import Callable

import jax
from flax import nnx
from jaxtyping import Array, Float

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.models._resnet import ResNet18
from aircomp_jax.fl.models._shufflenet import ShuffleNetV2
from aircomp_jax.fl.models.layers import Convolution, batch_norm, max_pool

__all__ = ["cnn", "mlp", "resnet18", "shufflenet", "small_cnn"]

# Called with the shape of one input, the number of classes and the keys.
ModelBuilder = Callable[[tuple[int, ...], int, nnx.Rngs], nnx.Module]


def _flatten(inputs: Float[Array, "batch ..."]) -> Float[Array, "batch features"]:
    return inputs.reshape(len(inputs), -1)


def _image_shape(shape: tuple[int, ...], smallest: int) -> tuple[int, ...]:
    if len(shape) != 3 or min(shape[:2]) < smallest:
        raise UsageError(
            f"This model needs images of at least {smallest}×{smallest}, "
            f"and the inputs have shape {shape}; use --model=mlp."
        )
    return shape


def mlp(shape: tuple[int, ...], classes: int, rngs: nnx.Rngs, hidden: int = 32) -> nnx.Module:
    """One hidden layer with ReLU: 784-32-10 and 25,450 parameters on MNIST.

    Args:
        shape: of one input, which is flattened.
        classes: the number of logits.
        rngs: draws the initial parameters.
        hidden: the width of the hidden layer.

    >>> from aircomp_jax.fl.models import mlp
    >>> from flax import nnx
    >>> model = nnx.eval_shape(lambda: mlp((28, 28, 1), 10, nnx.Rngs(0)))  # Shapes only.
    >>> model.layers[1].kernel.shape, model.layers[3].kernel.shape
    ((784, 32), (32, 10))
    """
    first, second = nnx.Linear(math.prod(shape), hidden, rngs=rngs), nnx.Linear(hidden, classes, rngs=rngs)
    return nnx.Sequential(_flatten, first, jax.nn.relu, second)


def small_cnn(shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> nnx.Module:
    """The CNN of Şahin's demonstration (section V): 29,034 parameters on MNIST.

    Args:
        shape: (height, width, channels) of one image, at least 4×4.
        classes: the number of logits.
        rngs: draws the initial parameters.

    >>> from aircomp_jax.fl.models import small_cnn
    >>> from flax import nnx
    >>> model = nnx.eval_shape(lambda: small_cnn((28, 28, 1), 10, nnx.Rngs(0)))  # Shapes only.
    >>> model.layers[-1].kernel.shape  # Two poolings leave 7×7 pixels of 32 channels.
    (1568, 10)
    """
    height, width, channels = _image_shape(shape, 4)

    def block(channels: int, filters: int) -> nnx.Module:
        # Pooling and ReLU commute, and this order gives ReLU a quarter of the work.
        convolution = Convolution(channels, filters, 5, padding=2, rngs=rngs)
        return nnx.Sequential(convolution, batch_norm(filters, rngs), max_pool, jax.nn.relu)

    output = nnx.Linear((height // 4) * (width // 4) * 32, classes, rngs=rngs)
    return nnx.Sequential(block(channels, 16), block(16, 32), _flatten, output)


def cnn(shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> nnx.Module:
    """The CNN of Şahin, Everette and Hoque's numerical results: 123,090 parameters on MNIST.

    Args:
        shape: (height, width, channels) of one image, at least 5×5.
        classes: the number of logits.
        rngs: draws the initial parameters.

    >>> from aircomp_jax.fl.models import cnn
    >>> from flax import nnx
    >>> model = nnx.eval_shape(lambda: cnn((28, 28, 1), 10, nnx.Rngs(0)))  # Shapes only.
    >>> model.layers[-1].kernel.shape  # The unpadded 5×5 kernel leaves 24×24 pixels of 20 channels.
    (11520, 10)
    """
    height, width, channels = _image_shape(shape, 5)

    def block(channels: int, size: int, padding: int) -> nnx.Module:
        convolution = Convolution(channels, 20, size, padding=padding, rngs=rngs)
        return nnx.Sequential(convolution, batch_norm(20, rngs), jax.nn.relu)

    output = nnx.Linear((height - 4) * (width - 4) * 20, classes, rngs=rngs)
    return nnx.Sequential(block(channels, 5, 0), block(20, 3, 1), block(20, 3, 1), _flatten, output)


def shufflenet(
    shape: tuple[int, ...],
    classes: int,
    rngs: nnx.Rngs,
    widths: tuple[int, ...] = (116, 232, 464),
    strided: bool = False,
) -> nnx.Module:
    """ShuffleNetV2, by default at width 1×: 1,263,854 parameters on CIFAR-10.

    Args:
        shape: (height, width, channels) of one image, at least 8×8.
        classes: the number of logits.
        rngs: draws the initial parameters.
        widths: the channels after each of the three stages; even numbers.
        strided: whether the stem quarters the height and width, as in table 5 of Ma et al. (ECCV 2018).
            Otherwise it keeps them, as is usual at 32×32.

    >>> from aircomp_jax.fl.models import shufflenet
    >>> from flax import nnx
    >>> model = nnx.eval_shape(lambda: shufflenet((32, 32, 3), 10, nnx.Rngs(0)))  # Shapes only.
    >>> model.output.kernel.shape
    (1024, 10)
    """
    return ShuffleNetV2(_image_shape(shape, 8), classes, rngs, widths, strided)


def resnet18(shape: tuple[int, ...], classes: int, rngs: nnx.Rngs) -> nnx.Module:
    """ResNet-18 with a 3×3 stem and no pooling after it: 11,173,962 parameters on CIFAR-10.

    Args:
        shape: (height, width, channels) of one image, at least 8×8.
        classes: the number of logits.
        rngs: draws the initial parameters.

    >>> from aircomp_jax.fl.models import resnet18
    >>> from flax import nnx
    >>> nnx.eval_shape(lambda: resnet18((32, 32, 3), 10, nnx.Rngs(0))).output.kernel.shape
    (512, 10)
    """
    return ResNet18(_image_shape(shape, 8)[2], classes, rngs)


MODELS: dict[str, ModelBuilder] = {
    "mlp": mlp,
    "small_cnn": small_cnn,
    "cnn": cnn,
    "shufflenet": shufflenet,
    "small_shufflenet": functools.partial(shufflenet, widths=(48, 96, 192)),
    "strided_shufflenet": functools.partial(shufflenet, widths=(48, 96, 192), strided=True),
    "resnet18": resnet18,
}
