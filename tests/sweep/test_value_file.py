import io
import pickle

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.sweep._value_file import OwnValues

VALUES = np.random.default_rng(0).integers(1, 100, (3, 4, 50))


def saved(array, save=np.save):
    save(file := io.BytesIO(), array)
    return file.getvalue()


def header(shape):
    fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), fields)
    return file.getvalue()


def with_one(value):
    values = VALUES.astype(float)
    values[2, 1, 7] = value
    return saved(values)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray])
@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", "u1", ">i4"])
@pytest.mark.parametrize("values", [VALUES, VALUES[0]])
def test_every_layout_gives_the_same_values_and_digest(tmp_path, form, dtype, values):
    np.save(tmp_path / "v.npy", form(values.astype(dtype)))
    own, draws = OwnValues.of(tmp_path / "v.npy"), values.reshape(-1, 4, 50)
    assert np.array_equal(own.at(np.arange(5)), draws[np.arange(5) % len(draws)])
    assert own.digest == OwnValues.of(values).digest != OwnValues.of(values + 1).digest


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (saved(np.ones(50)), r"shape \(50,\); it must be \[devices, values\]"),
        (saved(np.ones((2, 2, 4, 5))), "shape"),
        (saved(np.ones((4, 0))), "not empty"),
        (saved(np.ones((3, 50))), "3 devices with 50 values each, and 4 devices send"),
        (saved(np.ones((1000, 4))), "transpose"),
        (saved(np.ones((4, 5), complex)), "complex128 values, not real"),
        (saved(np.full((4, 5), "a")), "not real"),
        (saved(np.full((4, 5), None)), "pickled"),
        (pickle.dumps(VALUES), "not a whole .npy file"),
        (saved(VALUES, np.savez), "not a whole .npy file: it is .*(npz|zip|ZIP)"),
        (b"1,2\n3,4\n", "not a whole .npy file"),
        (b"", "empty"),
        (saved(VALUES)[:40], "cut short"),
        (saved(VALUES)[:-1], "cut short"),
        (saved(VALUES) * 2, "goes on after its first array"),
        (with_one(np.nan), "nan as value 7 of device 1 in draw 2, which is not finite"),
        (with_one(-np.inf), "not finite"),
        (with_one(1e300), "not finite in single precision"),
        (saved(np.zeros((4, 5))), "only zeros"),
        (header((4, 2**30)), "too large"),
        (header((2**30, 4, 100)), "too large"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, complaint):
    (tmp_path / "v.npy").write_bytes(content)
    with pytest.raises(air.UsageError, match=complaint):
        air.run_sweep(air.Link(air.Ideal(users=4)), 0, values=tmp_path / "v.npy")
