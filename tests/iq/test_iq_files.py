"""Files are written by NumPy, SciPy, the standard library and sigmf, never by the code under test."""

import json
import warnings
import wave

import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.iq._recording import RecordingWarning
from aircomp_jax.iq.iq_files import open_recording

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.random.default_rng(0).integers(-128, 128, (50, 2))
SAMPLES = (COUNTS @ [1, 1j] / 128).astype(np.complex64)
INT16 = (COUNTS * 256).astype("<i2")


@pytest.mark.parametrize(
    ("name", "datatype", "stored"),
    [
        ("a.dat", "sc16", INT16),
        ("a.dat", "pluto", INT16),
        ("a.dat", "ci16_be", INT16.astype(">i2")),
        ("a.bin", "fc32", SAMPLES),
        ("a.bin", "cf64_be", SAMPLES.astype(">c16")),
        ("a.bin", "cu32_be", ((COUNTS + 128) << 24).astype(">u4")),
        ("a.iq", "rtlsdr", (COUNTS + 128).astype("u1")),
        ("a.iq", "HackRF", COUNTS.astype("i1")),
        ("a.cfile", None, SAMPLES),
        ("a.2.4GHz.SC16", None, INT16),
        ("a.cs8.bin", None, COUNTS.astype("i1")),
        ("a.cu8", None, (COUNTS + 128).astype("u1")),
        ("gqrx_20240101_120000_2412000000_20000000_fc.raw", None, SAMPLES),
    ],
)
def test_raw_files_share_one_scale(tmp_path, name, datatype, stored):
    stored.tofile(tmp_path / name)
    recording = open_recording(tmp_path / name, datatype=datatype)
    np.testing.assert_array_equal(recording.read(), SAMPLES)
    np.testing.assert_array_equal(np.concatenate(list(recording.blocks(size=7))), SAMPLES)


def test_raw_header_channels_and_a_cut_sample(tmp_path):
    path = tmp_path / "a.sc16"
    path.write_bytes(b"abc" + INT16.tobytes()[:-1])
    with pytest.warns(RecordingWarning, match="cut short"):
        recording = open_recording(path, header_bytes=3, channels=2)
    np.testing.assert_array_equal(next(recording.blocks(1)), SAMPLES[1:48:2])


ARRAYS = {
    "vector": SAMPLES,
    "row": SAMPLES[None].astype(">c16"),
    "columns": INT16,
    "rows": INT16.T.copy(),
    "fortran": np.asfortranarray(COUNTS / 128),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_npy_and_mat(tmp_path, name):
    np.save(tmp_path / "a.npy", ARRAYS[name])
    scipy.io.savemat(tmp_path / "a.mat", {"x": ARRAYS[name], "Fs": 2e7, "note": "text"}, do_compression=True)
    for file in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(open_recording(tmp_path / file).read(3, 40), SAMPLES[3:43])
    assert open_recording(tmp_path / "a.mat").sample_rate_hz == 2e7


def test_npy_layouts(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.stack([SAMPLES, -SAMPLES]))
    np.testing.assert_array_equal(next(open_recording(path).blocks(1)), -SAMPLES)
    np.save(path, INT16.view([("re", "<i2"), ("im", "<i2")]))
    np.testing.assert_array_equal(open_recording(path).read(), SAMPLES)
    np.save(path, INT16.ravel())
    with pytest.raises(UsageError, match="--datatype"):
        open_recording(path)
    np.testing.assert_array_equal(open_recording(path, datatype="ci16").read(), SAMPLES)
    np.save(path, SAMPLES[None])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.warns(RecordingWarning, match="cut short"):
        np.testing.assert_array_equal(open_recording(path).read(), SAMPLES[:47])
    np.save(path, np.array([{}], object))
    with pytest.raises(UsageError, match="not numbers"):
        open_recording(path)


def test_mat_variables(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"I": INT16[:, 0], "Q": INT16[:, 1]})
    np.testing.assert_array_equal(open_recording(path).read(), SAMPLES)
    scipy.io.savemat(path, {"tx": -SAMPLES, "rx": SAMPLES})
    with pytest.raises(UsageError, match=r"tx, rx.*--variable"):
        open_recording(path)
    np.testing.assert_array_equal(open_recording(path, variable="rx").read(), SAMPLES)


@pytest.mark.parametrize(
    "stored", [INT16, (COUNTS + 128).astype("u1"), (COUNTS / 128).astype("f4"), "24-bit"]
)
def test_wav(tmp_path, stored):
    path = tmp_path / "a.wav"
    if isinstance(stored, str):
        with wave.open(str(path), "wb") as file:
            file.setparams((2, 3, 20_000_000, 0, "NONE", ""))
            file.writeframes(b"".join(int(n << 16).to_bytes(3, "little", signed=True) for n in COUNTS.flat))
    else:
        scipy.io.wavfile.write(path, 20_000_000, stored)
    recording = open_recording(path)
    np.testing.assert_array_equal(recording.read(), SAMPLES)
    assert recording.sample_rate_hz == 2e7
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.warns(RecordingWarning):
        np.testing.assert_array_equal(open_recording(path).read(), SAMPLES[:-1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("heading", "line", "decimal"),
    [
        ("", "{i},{q}\n", "."),
        ("", "  {i}   {q}  # note\r\n\r\n", "."),
        ("", "{i}, {q},\n", "."),
        ("", "{i}|{q}\r", "."),
        ("Capture 3, 20 Msps\n\nI;Q\n", "{i};{q}\n", ","),
        ("", "{i}\t{q}\n", ","),
        ("", "{i} {q}\n", ","),
        ('"I","Q"\n', '"{i}","{q}"\n', ","),
        ("sep=,\nQ (V),I (V)\n", '"{q}","{i}"\n', "."),
        (",real,imag\n", "{n},{i},{q}\n", "."),
        ("sample,re,im,power\n", "{n},{i},{q},1\n", "."),
        ("% time, then I and Q\n", "{n}e-6 {i} {q}\n", "."),
        ("", " ({i}{q:+}j)\n", "."),
        ("", "{i} + {q}i\n", "."),
        ("", "({i},{q})\n", "."),
        ("time,I,Q,note\n", '2024-01-02 03:04:05,{i},{q},"good, loud"\n', "."),
    ],
)
def test_text(tmp_path, heading, line, decimal, encoding):
    body = "".join(line.format(n=n, i=i / 128, q=q / 128) for n, (i, q) in enumerate(COUNTS))
    (tmp_path / "a.csv").write_bytes((heading + body.replace(".", decimal)).encode(encoding))
    np.testing.assert_array_equal(open_recording(tmp_path / "a.csv").read(), SAMPLES)


def test_a_spoilt_first_sample_is_not_dropped_silently(tmp_path):
    (tmp_path / "a.csv").write_text("I,Q\n#DIV/0!,2\n3,(4)\n")
    with pytest.warns(RecordingWarning, match="heading"):
        assert open_recording(tmp_path / "a.csv").read().tolist() == [3 - 4j]


def test_text_of_counts_is_scaled_only_when_asked(tmp_path):
    np.savetxt(tmp_path / "a.txt", INT16, "%d", ",")
    np.testing.assert_array_equal(open_recording(tmp_path / "a.txt", datatype="sc16").read(), SAMPLES)
    np.testing.assert_array_equal(open_recording(tmp_path / "a.txt", columns=[2, 1]).read(), INT16 @ [1j, 1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", b"\1\2\3\4", "--datatype"),
        ("a.csv", b"1,2\n3,x\n5,6\n", "Line 2"),
        ("a.csv", b"1,x\n3,4\n5,6\n", "Line 1"),
        ("a.csv", b"1,2\n3\n5,6\n", "Line 2"),
        ("a.csv", b"0,5,0,25\n1,5,2,5\n", "--columns"),
        ("a.txt", b"1\n2\n", "one number"),
        ("a.csv", b'"5,763",944\n' * 9, "thousands"),
        ("a.wav", b"", "WAV header"),
        ("a.npy", b"", "NumPy"),
        ("a.mat", b"", "MAT file"),
        ("a.mat", b"MATLAB 7.3".ljust(124) + b"\0\2IM", "HDF5"),
        ("a.sigmf", b"", "damaged"),
        ("a.sigmf-data", b"", "metadata file .* is missing"),
        ("a.sigmf-meta", b"{", "not JSON"),
        ("a.sigmf-meta", json.dumps({"global": {}}).encode(), "data file .* is missing"),
        ("a.cf32.gz", b"", "unpack"),
    ],
)
def test_bad_files_get_a_remedy(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UsageError, match=message):
        open_recording(tmp_path / name)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.sampled_from(["npy", "mat", "wav", "csv"]), st.integers(0, 700))
def test_a_file_cut_anywhere_gives_its_first_samples_or_a_message(tmp_path, kind, size):
    path = tmp_path / f"a.{kind}"
    {
        "npy": lambda: np.save(path, SAMPLES),
        "mat": lambda: scipy.io.savemat(path, {"x": SAMPLES}),
        "wav": lambda: scipy.io.wavfile.write(path, 1, INT16),
        "csv": lambda: np.savetxt(path, COUNTS / 128, "%.7f", ","),
    }[kind]()
    path.write_bytes(path.read_bytes()[:size])
    try:
        with warnings.catch_warnings(action="ignore", category=RecordingWarning):
            samples = open_recording(path).read()
    except UsageError:
        return
    whole = max(len(samples) - (kind == "csv"), 0)
    np.testing.assert_array_equal(samples[:whole], SAMPLES[:whole])
