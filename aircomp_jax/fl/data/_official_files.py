"""MNIST, Fashion-MNIST and CIFAR-10 as their authors publish them, packed or not."""

import contextlib
import dataclasses
import gzip
import math
import tarfile
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data._download import DownloadProgress, download
from aircomp_jax.fl.data._examples import Dataset, require_fits


@dataclasses.dataclass(frozen=True)
class Publisher:
    """Where a data set is published, each file's MD5, and the subfolders that other tools keep it in."""

    url: str
    checksums: dict[str, str]
    subfolders: tuple[str, ...]


_IDX_FILES = (
    "train-images-idx3-ubyte.gz",
    "train-labels-idx1-ubyte.gz",
    "t10k-images-idx3-ubyte.gz",
    "t10k-labels-idx1-ubyte.gz",
)
_CIFAR_ARCHIVE = "cifar-10-binary.tar.gz"
_CIFAR_TRAIN = tuple(f"data_batch_{number}.bin" for number in range(1, 6))
_CIFAR_TEST = "test_batch.bin"
_CIFAR_RECORD = 1 + 3 * 32 * 32

SOURCES = {
    "mnist": Publisher(
        "https://ossci-datasets.s3.amazonaws.com/mnist",
        {
            _IDX_FILES[0]: "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            _IDX_FILES[1]: "d53e105ee54ea40749a09fcbcd1e9432",
            _IDX_FILES[2]: "9fb629c4189551a2d022fa330f9573f3",
            _IDX_FILES[3]: "ec29112dd5afa0611ce80d1b7f02629c",
        },
        ("mnist", "MNIST", "MNIST/raw", "raw"),
    ),
    "fashion_mnist": Publisher(
        "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion",
        {
            _IDX_FILES[0]: "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            _IDX_FILES[1]: "25c81989df183df01b3e8a0aad5dffbe",
            _IDX_FILES[2]: "bef4ecab320f06d8554ea6380940ec79",
            _IDX_FILES[3]: "bb300cfdad3c16e7a12a480ee83cd310",
        },
        ("fashion_mnist", "fashion", "FashionMNIST", "FashionMNIST/raw", "raw"),
    ),
    "cifar10": Publisher(
        "https://www.cs.toronto.edu/~kriz",
        {_CIFAR_ARCHIVE: "c32a1d4ab5d03f1284b67883e8d87530"},
        ("cifar10", "cifar-10-batches-bin", "cifar10/cifar-10-batches-bin"),
    ),
}

# The two data sets share their file names; their first training labels tell them apart.
_FIRST_LABELS = {(5, 0, 4, 1, 9, 2, 1, 3): "mnist", (9, 0, 0, 3, 0, 2, 7, 2): "fashion_mnist"}


def load_official(name: str, data_dir: Path, url: str | None, progress: DownloadProgress | None) -> Dataset:
    """Reads one of `SOURCES` from `data_dir`, first downloading what is missing into `data_dir`/`name`."""
    source = SOURCES[name]
    if data_dir.is_file():
        data_dir = data_dir.parent
    # Subfolders come first: one folder may hold both MNIST and Fashion-MNIST.
    folders = [*(data_dir / subfolder for subfolder in source.subfolders), data_dir]

    def find(*names: str) -> Path | None:
        return next(
            (folder / file for folder in folders for file in names if (folder / file).is_file()), None
        )

    def fetch(file: str) -> Path:
        return download(url or source.url, file, source.checksums[file], data_dir / name, progress)

    if name == "cifar10":
        return _load_cifar(find, fetch)
    paths = [find(*_spellings(file)) or fetch(file) for file in _IDX_FILES]
    arrays = [_read_idx(path, dimensions) for path, dimensions in zip(paths, (3, 1, 3, 1), strict=True)]
    if (found := _FIRST_LABELS.get(tuple(arrays[1][:8].tolist()), name)) != name:
        warnings.warn(f"The files in {paths[1].parent} are {found}'s, not {name}'s.", stacklevel=2)
    return Dataset.from_arrays(*arrays)


def _spellings(file: str) -> list[str]:
    """An IDX file's names: unpacking drops ".gz", and some unpackers write ".idx" for "-idx"."""
    plain = file.removesuffix(".gz")
    dotted = plain.replace("-idx", ".idx")
    return [file, plain, dotted, f"{dotted}.gz"]


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, tarfile.TarError) as error:
        raise UsageError(f"Cannot read {path} ({error}); replace it with a whole copy.") from None


def _read_idx(path: Path, dimensions: int) -> np.ndarray:
    with _reading(path):
        with open(path, "rb") as file:
            packed = file.read(2) == b"\x1f\x8b"  # Browsers unpack a download and keep its name.
        with (gzip.open if packed else open)(path, "rb") as file:
            header = file.read(4 + 4 * dimensions)
            if len(header) < 4 + 4 * dimensions or header[:4] != bytes([0, 0, 8, dimensions]):
                kind = "labels" if dimensions == 1 else "images"
                raise UsageError(f"{path} is not an IDX file of {kind}; replace it with the official one.")
            shape = np.frombuffer(header, ">u4", offset=4).tolist()
            size = math.prod(shape)
            require_fits(path, size)
            data = file.read(size + 1)
    if len(data) != size:
        raise UsageError(
            f"{path} does not hold the {shape[0]:,} examples that it declares; get a whole copy."
        )
    return np.frombuffer(data, np.uint8).reshape(shape)


def _load_cifar(find: Callable[..., Path | None], fetch: Callable[[str], Path]) -> Dataset:
    names = (*_CIFAR_TRAIN, _CIFAR_TEST)
    batches = {}
    if origin := find(*names):
        origin = origin.parent
        for path in filter(Path.is_file, (origin / name for name in names)):
            require_fits(path, path.stat().st_size)
            with _reading(path):
                batches[path.name] = path.read_bytes()
    else:
        origin = find(_CIFAR_ARCHIVE, _CIFAR_ARCHIVE.removesuffix(".gz")) or fetch(_CIFAR_ARCHIVE)
        with _reading(origin), tarfile.open(origin, "r|*") as archive:
            for member in archive:
                require_fits(origin, member.offset + member.size)
                if (name := Path(member.name).name) in names and member.isfile():
                    batches[name] = archive.extractfile(member).read()  # type: ignore[union-attr]
    train = [name for name in _CIFAR_TRAIN if name in batches]
    if not train or _CIFAR_TEST not in batches:
        raise UsageError(f"{origin} must hold {_CIFAR_TEST} and at least one of data_batch_1.bin to 5.")
    for name, data in batches.items():
        if not data or len(data) % _CIFAR_RECORD or max(data[::_CIFAR_RECORD]) > 9:
            raise UsageError(
                f"{name} in {origin} is cut short or is not a CIFAR-10 batch; get a complete copy."
            )
    if len(train) < len(_CIFAR_TRAIN):
        warnings.warn(f"{origin} holds {len(train)} of CIFAR-10's 5 training batches.", stacklevel=3)
    train_records = b"".join(batches[name] for name in train)
    return Dataset.from_arrays(*_cifar_examples(train_records), *_cifar_examples(batches[_CIFAR_TEST]))


def _cifar_examples(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    records = np.frombuffer(data, np.uint8).reshape(-1, _CIFAR_RECORD)
    return np.ascontiguousarray(records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)), records[:, 0]
