import errno
import os

import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import read_arrays, write_arrays
from aircomp_jax._io.files import atomic_write, keep_copy


def test_a_failed_save_names_its_own_file_and_changes_nothing(tmp_path):
    resource = pytest.importorskip("resource")
    (outer := tmp_path / "outer").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as caught, atomic_write(outer) as file, atomic_write(tmp_path / "inner"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            file.write(bytes(100_000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG and f"Cannot save {outer}: " in str(caught.value)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"outer": "old"}


def test_the_error_keeps_its_kind_and_gets_a_remedy_that_fits(tmp_path):
    (tmp_path / "folder").mkdir()
    for name, kind, remedy in [
        ("no/file", FileNotFoundError, "Make the folder"),
        ("folder", OSError, "Move"),
    ]:
        with pytest.raises(kind, match=f"{name}: .*{remedy}"), atomic_write(tmp_path / name):
            pass
    with pytest.raises(ConnectionError, match=r"^lost$"), atomic_write(tmp_path / "file"):
        raise ConnectionError("lost")
    assert os.listdir(tmp_path) == ["folder"]


def test_a_copy_replaces_nothing_and_is_made_once(tmp_path):
    path = tmp_path / "a.csv"
    names = [(path.write_text(text), keep_copy(path).name)[1] for text in "xxy"]
    assert names == ["a-1.csv", "a-1.csv", "a-2.csv"] and (tmp_path / "a-1.csv").read_text() == "x"


def test_a_cut_archive_is_told_from_a_pickled_array(tmp_path):
    write_arrays(path := tmp_path / "a.npz", 1, x=np.arange(999))
    whole = path.read_bytes()
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(UsageError, match=r"a\.npz .*(empty|cut short).* Do this\.$"):
            read_arrays(path, 1, ["x"], if_damaged="Do this.")
    np.savez(path, x=[1], y=np.array(["oak"], object))
    with pytest.raises(UsageError, match=r"y holds pickled .*astype"):
        read_arrays(path, 1, ["x"])
