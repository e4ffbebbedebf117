import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from flax import nnx
from scipy.special import log_softmax

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import Dataset
from aircomp_jax.fl.models import MODELS
from aircomp_jax.fl.models.layers import correlate, depthwise, max_pool, relu_and_pool
from tests.quick_jit import quick_jit

RNG = np.random.default_rng(0)
LAYOUT = ("NHWC", "HWIO", "NHWC")


def dataset(*shape, count=10):
    inputs, labels = RNG.integers(0, 256, (count, *shape), np.uint8), np.arange(count) % 10
    return Dataset.from_arrays(inputs, labels, inputs, labels)


def assert_same_values_and_gradients(ours, reference, *shapes):
    arguments = [RNG.normal(size=shape).astype(np.float32) for shape in shapes]

    @quick_jit
    def both(*arguments):
        pulled = [jax.vjp(function, *arguments) for function in (ours, reference)]
        return [(value, *pull(jnp.sin(value))) for value, pull in pulled]

    for got, expected in zip(*both(*arguments), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-5, atol=2e-4 * (len(arguments[0]) / 2) ** 0.5)


@pytest.mark.parametrize(
    ("images", "channels", "size", "padding"), [(2, 1, 5, 0), (2, 3, 3, 1), (2, 4, 5, 2), (150, 4, 3, 1)]
)
def test_correlate_is_the_librarys_convolution(images, channels, size, padding):
    """The kernel's gradient over 150 images is summed in three parts."""

    def reference(images, kernel):
        return jax.lax.conv_general_dilated(images, kernel, (1, 1), [(padding,) * 2] * 2, None, None, LAYOUT)

    shapes = (images, 7, 6, channels), (size, size, channels, 5)
    assert_same_values_and_gradients(lambda *pair: correlate(*pair, padding), reference, *shapes)


@pytest.mark.parametrize("stride", [1, 2])
def test_depthwise_is_the_librarys_grouped_convolution(stride):
    def reference(images, kernel):
        arguments = (stride, stride), [(1, 1)] * 2, None, None, LAYOUT, 3
        return jax.lax.conv_general_dilated(images, kernel[:, :, None], *arguments)

    assert_same_values_and_gradients(
        lambda *pair: depthwise(*pair, stride), reference, (2, 7, 6, 3), (3, 3, 3)
    )


def test_max_pool_is_the_librarys():
    assert_same_values_and_gradients(max_pool, lambda x: nnx.max_pool(x, (2, 2), (2, 2)), (2, 7, 6, 3))


def test_the_overlapping_pool_is_the_librarys():
    def reference(images):
        return nnx.max_pool(jax.nn.relu(images), (3, 3), (2, 2), [(1, 1)] * 2)

    assert_same_values_and_gradients(relu_and_pool, reference, (2, 7, 6, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "side"), [("small_shufflenet", 28), ("strided_shufflenet", 7)])
def test_the_published_stem_leaves_7_by_7_of_an_imagenet_picture(model, side):
    def features(images):
        return MODELS[model](images.shape[1:], 10, nnx.Rngs(0)).features(images)

    assert jax.eval_shape(features, np.zeros((1, 224, 224, 3), np.float32)).shape == (1, side, side, 1024)


@pytest.mark.parametrize(
    ("model", "shape", "parameters"),
    [
        ("mlp", (28, 28), 25_450),
        ("small_cnn", (28, 28), 29_034),
        ("cnn", (28, 28), 123_090),
        # Published for 1000 classes: 2.3 and 1.4 million. Each class takes 1025.
        ("shufflenet", (32, 32, 3), 2_278_604 - 990 * 1025),
        ("small_shufflenet", (32, 32, 3), 1_366_792 - 990 * 1025),
    ],
)
def test_parameter_counts_are_the_papers(model, shape, parameters):
    params, _ = jax.eval_shape(Classifier.for_dataset(model, dataset(*shape)).init, jax.random.key(0))
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == parameters


def test_a_convolutional_model_refuses_rows_of_features():
    with pytest.raises(UsageError, match="--model=mlp"):
        jax.eval_shape(Classifier.for_dataset("cnn", dataset(30)).init, jax.random.key(0))


def test_evaluation_counts_each_example_once_on_scaled_inputs():
    data = dataset(6, count=237)
    classifier = Classifier.for_dataset(lambda shape, classes, rngs: nnx.Linear(6, classes, rngs=rngs), data)
    params = {"kernel": RNG.normal(size=(6, 10)).astype(np.float32), "bias": np.zeros(10, np.float32)}
    inputs, labels = data.test
    scores = log_softmax((inputs - inputs.mean(0)) / inputs.std(0) @ params["kernel"], axis=1)
    accuracy, loss = quick_jit(classifier.evaluate)(params, {}, data.test)
    assert accuracy == pytest.approx((scores.argmax(1) == labels).mean())
    assert loss == pytest.approx(-scores[np.arange(237), labels].mean(), rel=1e-5)


def test_training_moves_the_statistics_and_evaluation_uses_them():
    data = dataset(10)
    classifier = Classifier.for_dataset(
        lambda _, classes, rngs: nnx.BatchNorm(10, momentum=0, rngs=rngs), data
    )
    params, _ = classifier.init(jax.random.key(0))
    fresh = {"mean": np.ones(10, np.float32), "var": np.full(10, 9, np.float32)}
    loss, moved = quick_jit(classifier.loss)(params, fresh, data.train)
    np.testing.assert_allclose(moved["var"], 1, rtol=1e-4)
    evaluate = quick_jit(classifier.evaluate)
    assert evaluate(params, moved, data.train)[1] == pytest.approx(float(loss), rel=1e-5)
    assert evaluate(params, fresh, data.train)[1] != pytest.approx(float(loss), rel=1e-2)


@pytest.mark.slow
def test_every_unit_of_shufflenet_gets_a_gradient_and_keeps_statistics():
    data = dataset(16, 16, 3)
    classifier = Classifier.for_dataset("small_shufflenet", data)
    shapes = jax.eval_shape(classifier.init, jax.random.key(0))
    params = jax.tree.map(lambda leaf: RNG.normal(0, 0.3, leaf.shape).astype(np.float32), shapes[0])
    statistics = jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), shapes[1])
    gradient, moved = quick_jit(jax.grad(classifier.loss, has_aux=True))(params, statistics, data.train)
    for path, leaf in jax.tree.leaves_with_path(jax.device_get((gradient, moved))):
        if path[-1].key in ("kernel", "var"):
            units = len(leaf) if "repeats" in jax.tree_util.keystr(path) else 1
            assert np.isfinite(leaf).all() and leaf.reshape(units, -1).any(axis=1).all(), path


@pytest.mark.slow
def test_resnet18_is_pytorchs_layer_by_layer():
    torch = pytest.importorskip("torch")
    from aircomp_jax.fl.models import resnet18

    shapes = nnx.eval_shape(lambda: resnet18((8, 8, 3), 10, nnx.Rngs(0)))
    graph, params, rest = nnx.split(shapes, nnx.Param, ...)
    assert sum(leaf.size for leaf in jax.tree.leaves(params)) == 11_173_962
    random = np.random.default_rng(0)
    params, rest = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape, np.float32), (params, rest))
    own, images = nnx.to_pure_dict(params), random.standard_normal((16, 8, 8, 3), np.float32)

    def layer(x, part, stride=1):
        kernel, scale, bias = (
            torch.tensor(each) for each in (part["kernel"], part["norm"]["scale"], part["norm"]["bias"])
        )
        x = torch.conv2d(x, kernel.permute(3, 2, 0, 1), stride=stride, padding=len(kernel) // 2)
        return torch.nn.functional.batch_norm(x, None, None, scale, bias, training=True)

    x = layer(torch.tensor(images).permute(0, 3, 1, 2), own["stem"]).relu()
    for at, block in own["blocks"]["layers"].items():
        stride = 2 if at in (2, 4, 6) else 1
        shortcut = layer(x, block["shortcut"], 2) if stride == 2 else x
        x = (layer(layer(x, block["first"], stride).relu(), block["second"]) + shortcut).relu()
    expected = x.mean((2, 3)).numpy() @ own["output"]["kernel"] + own["output"]["bias"]
    found = quick_jit(lambda params, rest: nnx.merge(graph, params, rest, copy=True)(images))(params, rest)
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.std())


def test_augmentation_gives_every_shift_and_both_mirror_images_equally_often():
    from aircomp_jax.fl._augment import augmented

    images = np.zeros((3240, 12, 12, 1), np.float32)
    images[:, 5, 5], images[:, 5, 6] = 1, 2
    found = np.asarray(quick_jit(augmented)(jax.random.key(0), images)).reshape(len(images), -1)
    kinds, counts = np.unique(found, axis=0, return_counts=True)
    assert (
        len(kinds) == 2 * 9 * 9 and (found.sum(1) == 3).all() and scipy.stats.chisquare(counts).pvalue > 0.001
    )
