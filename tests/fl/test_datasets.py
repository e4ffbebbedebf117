import functools
import gzip
import hashlib
import http.server
import io
import json
import struct
import tarfile
import threading

import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data import _official_files as official_files
from aircomp_jax.fl.data._examples import Dataset
from aircomp_jax.fl.data.datasets import load_dataset

RNG = np.random.default_rng(0)
IMAGES = RNG.integers(0, 256, (12, 5, 4), np.uint8)
LABELS = (np.arange(12) % 3).astype(np.uint8)
COLOUR = RNG.integers(0, 256, (4, 32, 32, 3), np.uint8)


def idx(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()


IDX_FILES = {
    "train-images-idx3-ubyte": idx(IMAGES[:9]),
    "train-labels-idx1-ubyte": idx(LABELS[:9]),
    "t10k-images-idx3-ubyte": idx(IMAGES[9:]),
    "t10k-labels-idx1-ubyte": idx(LABELS[9:]),
}
CIFAR_BATCH = b"".join(
    bytes([label]) + b"".join(image[..., plane].tobytes() for plane in range(3))
    for label, image in enumerate(COLOUR)
)
CIFAR_NAMES = [f"data_batch_{number}.bin" for number in range(1, 6)] + ["test_batch.bin"]


@pytest.fixture(autouse=True)
def mirror(tmp_path, monkeypatch):
    """Points every download at a folder served on loopback, whose files' checksums count as official."""
    folder = tmp_path / "served"
    folder.mkdir()
    packed = {f"{name}.gz": gzip.compress(data) for name, data in IDX_FILES.items()}

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Quiet, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, source in official_files.SOURCES.items():
        checksums = {file: hashlib.md5(packed.get(file, b"")).hexdigest() for file in source.checksums}
        local = official_files.Publisher(
            f"http://127.0.0.1:{server.server_port}", checksums, source.subfolders
        )
        monkeypatch.setitem(official_files.SOURCES, name, local)
    yield functools.partial(write, folder, packed)
    server.shutdown()
    server.server_close()


def write(folder, files, **changed):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in (files | changed).items():
        (folder / name).write_bytes(data)


def assert_is_the_idx_data(dataset):
    np.testing.assert_array_equal(dataset.train.inputs[..., 0], IMAGES[:9])
    np.testing.assert_array_equal(dataset.test.inputs[..., 0], IMAGES[9:])
    np.testing.assert_array_equal(dataset.train.labels, LABELS[:9])


def test_bundled_digits_are_balanced_and_the_splits_share_none():
    train, test, classes = load_dataset()
    assert train.inputs.shape == (4000, 28, 28, 1) and classes == 10
    assert set(np.bincount(train.labels)) == {400} and set(np.bincount(test.labels)) == {100}
    assert not {image.tobytes() for image in train.inputs} & {image.tobytes() for image in test.inputs}


def test_bundled_digits_are_official_ones_with_their_labels(shared):
    official = load_dataset("mnist", shared / "data")
    assert len(official.train.labels) == 60_000 and list(official.test.labels[:5]) == [7, 2, 1, 0, 4]
    label_of = {image.tobytes(): label for image, label in zip(*official.train, strict=True)}
    for inputs, labels in load_dataset()[:2]:
        assert [label_of[image.tobytes()] for image in inputs] == list(labels)


def test_official_checksums_are_those_of_the_real_files(shared, monkeypatch):
    monkeypatch.undo()
    for name, md5 in official_files.SOURCES["mnist"].checksums.items():
        assert hashlib.md5((shared / "data/mnist" / name).read_bytes()).hexdigest() == md5


def test_the_wrong_data_set_under_the_same_file_names_is_noticed(shared):
    with pytest.warns(UserWarning, match="are mnist's, not fashion_mnist's"):
        load_dataset("fashion_mnist", shared / "data/mnist")


def test_a_cifar_folder_may_lack_batches(shared):
    with pytest.warns(UserWarning, match="2 of CIFAR-10's 5"):
        train, test, _ = load_dataset("cifar10", shared / "data/cifar10")
    assert train.inputs.shape == (20_000, 32, 32, 3) and set(np.bincount(test.labels)) == {400}


@pytest.mark.parametrize(
    ("subfolder", "rename", "pack"),
    [
        (".", "{}.gz".format, gzip.compress),
        (".", str, bytes),
        (".", "{}.gz".format, bytes),
        ("MNIST/raw", lambda name: name.replace("-idx", ".idx"), bytes),
    ],
)
def test_idx_files_read_alike_however_they_were_saved(tmp_path, subfolder, rename, pack):
    write(tmp_path / subfolder, {rename(name): pack(data) for name, data in IDX_FILES.items()})
    assert_is_the_idx_data(load_dataset("mnist", tmp_path))


@pytest.mark.parametrize(
    "damaged",
    [
        b"",
        b"<html>Not found</html>",
        idx(IMAGES[:9])[:-1],
        idx(IMAGES[:9]) + b"x",
        gzip.compress(idx(IMAGES[:9]))[:-20],
        struct.pack(">4B3I", 0, 0, 8, 3, 2**31, 2**31, 28),
    ],
    ids=["empty", "web page", "short", "long", "cut gzip", "huge"],
)
def test_a_damaged_idx_file_is_named(tmp_path, damaged):
    write(tmp_path, IDX_FILES | {"train-images-idx3-ubyte": damaged})
    with pytest.raises(UsageError, match="train-images-idx3-ubyte"):
        load_dataset("mnist", tmp_path)


def test_cifar_reads_alike_packed_or_not(tmp_path):
    write(tmp_path / "loose", dict.fromkeys(CIFAR_NAMES, CIFAR_BATCH))
    with tarfile.open(tmp_path / "cifar-10-binary.tar.gz", "w:gz") as archive:
        for name in CIFAR_NAMES:
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            member.size = len(CIFAR_BATCH)
            archive.addfile(member, io.BytesIO(CIFAR_BATCH))
    loose, packed = load_dataset("cifar10", tmp_path / "loose"), load_dataset("cifar10", tmp_path)
    np.testing.assert_array_equal(loose.test.inputs, COLOUR)
    assert len(loose.train.labels) == 20 and loose.fingerprint() == packed.fingerprint()
    write(tmp_path / "loose", {"data_batch_3.bin": CIFAR_BATCH[:-7]})
    with pytest.raises(UsageError, match=r"data_batch_3\.bin .* cut short"):
        load_dataset("cifar10", tmp_path / "loose")


def test_missing_files_are_downloaded_once_with_progress(tmp_path, mirror):
    mirror()
    calls = []
    for _ in range(2):
        seen = len(calls)
        assert_is_the_idx_data(load_dataset("fashion_mnist", tmp_path, progress=lambda *a: calls.append(a)))
    assert len(calls) == seen
    assert {name for name, done, total in calls if done == total} == {f"{name}.gz" for name in IDX_FILES}


def test_a_failed_download_says_why_and_leaves_nothing(tmp_path, mirror):
    with pytest.raises(UsageError, match="HTTP 404"):
        load_dataset("mnist", tmp_path / "data")
    mirror(**{"train-images-idx3-ubyte.gz": b"something else"})
    with pytest.raises(UsageError, match="fails its checksum"):
        load_dataset("mnist", tmp_path / "data")
    assert not [path for path in (tmp_path / "data").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "labels", [LABELS, LABELS + 1.0, LABELS[:, None], np.eye(3)[LABELS], np.array(["a", "b", "c"])[LABELS]]
)
def test_npz_labels_may_take_any_usual_form(tmp_path, labels):
    np.savez(
        tmp_path / "own.npz", X_train=IMAGES[:9], y_train=labels[:9], X_test=IMAGES[9:], y_test=labels[9:]
    )
    assert_is_the_idx_data(load_dataset(tmp_path / "own.npz"))


def test_an_unsplit_npz_with_channels_first(tmp_path):
    images = RNG.random((10, 3, 6, 6))
    np.savez_compressed(tmp_path / "own.npz", x=images, y=np.arange(10))
    train, test, _ = load_dataset("own.npz", tmp_path)
    assert sorted([*train.labels, *test.labels]) == list(range(10)) and len(test.labels) == 2
    np.testing.assert_allclose(train.inputs, images[train.labels].transpose(0, 2, 3, 1), rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("channels", [1, 2, 3, 4, 6, 13, 200])
@pytest.mark.parametrize("sides", [(9, 9), (32, 32), (28, 40), (40, 28)])
@pytest.mark.parametrize("axis", [1, 3], ids=["first", "last"])
def test_any_number_of_channels_may_be_first_or_last(tmp_path, channels, sides, axis):
    images = RNG.integers(0, 256, (2, *sides, channels), np.uint8)
    saved = np.moveaxis(images, 3, axis)
    # More channels than an oblong image has rows cannot be told from the shape.
    order = {"channels_first": axis == 1} if channels == 200 and sides[0] != sides[1] else {}
    np.savez(tmp_path / "own.npz", x_train=saved, y_train=[0, 1], x_test=saved, y_test=[0, 1], **order)
    np.testing.assert_array_equal(load_dataset(tmp_path / "own.npz").test.inputs, images)


@pytest.mark.parametrize("shape", [(8, 8, 8), (20, 30, 200), (64, 4, 4)])
def test_a_shape_that_leaves_the_channels_in_doubt_draws_a_warning(tmp_path, shape):
    np.savez(tmp_path / "own.npz", x=np.zeros((10, *shape), np.uint8), y=np.arange(10) % 2)
    with pytest.warns(UserWarning, match="images in x .* channels_first=True"):
        load_dataset(tmp_path / "own.npz")


def test_text_labels_are_the_same_classes_as_bytes_or_objects(tmp_path):
    words, x = np.array(["chêne", "érable", "松"])[LABELS], IMAGES
    np.savez(
        tmp_path / "own.npz",
        **{
            "x_train": x[:9],
            "y_train": np.char.encode(words[:9], "utf-8"),
            "x_test": x[9:],
            "y_test": words[9:],
        },
        unused=np.array([{}]),
    )
    in_memory = Dataset.from_arrays(
        x[:9].astype(object), words[:9].astype(object), x[9:], words[9:].astype("T")
    )
    for dataset in load_dataset(tmp_path / "own.npz"), in_memory:
        assert_is_the_idx_data(dataset)
        np.testing.assert_array_equal(dataset.test.labels, LABELS[9:])
    with pytest.raises(UsageError, match=r"labels in y .* missing"):
        Dataset.holding_out(x, np.array([*words[1:].tolist(), np.nan], object))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"images": IMAGES}, "needs x_train"),
        ({"x": IMAGES, "y": LABELS[:5]}, "must list the same"),
        ({"x": IMAGES * np.nan, "y": LABELS}, "NaN"),
        ({"x": IMAGES, "y": LABELS + 0.5}, "whole numbers"),
        ({"x": IMAGES, "y": LABELS * 0}, "2 to 10,000 classes"),
        ({"x": IMAGES, "y": LABELS.astype(object)}, r"y holds pickled .* astype\(str\)"),
        ({"X": IMAGES * 1j, "y": LABELS}, "inputs in X .* np.stack"),
        ({"x": IMAGES, "y": LABELS, "channels_first": "no"}, "True or False"),
    ],
)
def test_an_unusable_npz_is_refused_by_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "own.npz", **arrays)
    with pytest.raises(UsageError, match=message):
        load_dataset(tmp_path / "own.npz")


@pytest.mark.parametrize(
    ("name", "message"), [("mnsit", "unknown"), ("absent.npz", "Cannot read"), ("mnist5k", "bundled")]
)
def test_a_wrong_name_is_refused(tmp_path, name, message):
    with pytest.raises(UsageError, match=message):
        load_dataset(name, tmp_path)


@pytest.fixture
def tiny_shapes(tmp_path, monkeypatch):
    tfds = pytest.importorskip("tensorflow_datasets")
    from PIL import Image

    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)

    monkeypatch.setattr(tfds.core.registered, "_DATASET_REGISTRY", {})

    class TinyShapes(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")
        pkg_dir_path = tmp_path

        def _info(self):
            features = {"picture": tfds.features.Image(shape=(32, 32, 3)), "kind": np.int64}
            return tfds.core.DatasetInfo(
                builder=self, features=tfds.features.FeaturesDict(features), supervised_keys=tuple(features)
            )

        def _split_generators(self, dl_manager):
            return {"train": self._generate_examples(range(3)), "test": self._generate_examples([3])}

        def _generate_examples(self, indices):
            return ((index, {"picture": Image.fromarray(COLOUR[index]), "kind": index}) for index in indices)

    return TinyShapes


def as_tfrecord(folder):
    """Rewrites a set of Parquet files, since TFDS writes TFRecords only through TensorFlow."""
    from pyarrow import parquet

    for path in list(folder.glob("*.parquet*")):
        records = parquet.read_table(path).column(0).to_pylist()
        framed = (struct.pack("<Q4x", len(record)) + record + bytes(4) for record in records)
        path.with_name(path.name.replace("parquet", "tfrecord")).write_bytes(b"".join(framed))
        path.unlink()
    info = folder / "dataset_info.json"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"fileFormat": "tfrecord"}))


@pytest.mark.slow
def test_a_cut_tfrecord_is_named(tmp_path, tiny_shapes):
    (builder := tiny_shapes(data_dir=tmp_path, file_format="parquet")).download_and_prepare()
    as_tfrecord(folder := tmp_path / builder.info.full_name)
    path = next(folder.glob("*train.tfrecord*"))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(UsageError, match=f"{path.name} is cut short"):
        load_dataset("tfds:tiny_shapes", tmp_path)


@pytest.mark.parametrize("with_code", [True, False], ids=["with its builder", "files alone"])
@pytest.mark.parametrize("prepared", [None, "array_record", "parquet", "tfrecord"])
def test_tfds_is_read_without_tensorflow(tmp_path, tiny_shapes, prepared, with_code):
    from tensorflow_datasets.core import registered

    if prepared == "array_record":
        pytest.importorskip("array_record")
    if prepared:
        builder = tiny_shapes(data_dir=tmp_path, file_format=prepared.replace("tfrecord", "parquet"))
        builder.download_and_prepare()
        if prepared == "tfrecord":
            as_tfrecord(tmp_path / builder.info.full_name)
    elif not with_code:
        load_dataset("tfds:tiny_shapes", tmp_path)
    if not with_code:
        del registered._DATASET_REGISTRY["tiny_shapes"]
    train, test, classes = load_dataset("tfds:tiny_shapes", tmp_path)
    assert classes == 4 and sorted(train.labels) == [0, 1, 2]
    np.testing.assert_array_equal(train.inputs, COLOUR[train.labels])
    np.testing.assert_array_equal(test.inputs, COLOUR[3:])
