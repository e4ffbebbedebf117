"""Files whose name, size field or shape misleads."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
from absl.flags import FlagValues
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.array_archives import read_arrays
from aircomp_jax._io.files import read_text
from aircomp_jax.cli import _decode
from aircomp_jax.iq._recording import RecordingWarning
from aircomp_jax.iq.iq_files import open_recording

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.random.default_rng(0).integers(-128, 128, (600, 2))
SAMPLES = (COUNTS @ [1, 1j] / 128).astype(np.complex64)
INT16 = (COUNTS * 256).astype("<i2")
RAW = SAMPLES.tobytes()
HDF5 = b"\x89HDF\r\n\x1a\n"


@pytest.fixture
def opened(tmp_path):
    def run(data, name="a.dat", **options):
        (tmp_path / name).write_bytes(data)
        return open_recording(tmp_path / name, **options)

    return run


def saved(write, *arguments, **named):
    file = io.BytesIO()
    write(file, *arguments, **named)
    return file.getvalue()


def zipped(file, name):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, RAW)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.cf32"))


REFUSED = {
    "gzip; unpack": gzip.compress(RAW),
    "bzip2; unpack": bz2.compress(RAW),
    "xz; unpack": lzma.compress(RAW),
    "zstd; unpack": b"\x28\xb5\x2f\xfd\x00\x58" + (8 * len(RAW) + 1).to_bytes(3, "little") + RAW,
    "zip archive; unpack": saved(zipped, "a.cf32"),
    "tar archive; unpack": saved(tarred),
    "7z archive; unpack": b"7z\xbc\xaf\x27\x1c\0\4" + RAW,
    "office document": saved(zipped, "[Content_Types].xml"),
    "HDF5 file; save": HDF5 + RAW,
    "HDF5 file": b"a user block".ljust(2048, b"\0") + HDF5 + RAW,
    "HDF5 format, version 7.3": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM").ljust(512, b"\0") + HDF5,
    "pcap file; it holds packets": struct.pack("<IHH16x", 0xA1B2C3D4, 2, 4) + RAW,
    "pcapng": struct.pack("<III", 0x0A0D0D0A, 28, 0x1A2B3C4D) + RAW,
    "pickle": pickle.dumps(SAMPLES),
    "text with no line of numbers": b'{"samples": "AAECAwQFBgc="}',
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_container_is_named(opened, cause):
    with pytest.raises(UsageError, match=cause):
        opened(REFUSED[cause], datatype="cf32")


def test_the_other_readers_name_a_container_too(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"1,2\n"))
    for read in (read_text, lambda path: read_arrays(path, 1, ())):
        with pytest.raises(UsageError, match="gzip"):
            read(tmp_path / "a")


@pytest.mark.parametrize(
    "data",
    [
        saved(np.save, SAMPLES),
        saved(np.savez_compressed, rx=SAMPLES, note="text"),
        saved(np.savez, I=INT16[:, 0], Q=INT16[:, 1]),
        saved(scipy.io.savemat, {"x": SAMPLES}),
        saved(scipy.io.wavfile.write, 1, INT16),
        saved(np.savetxt, COUNTS / 128),
        saved(np.savetxt, SAMPLES).decode().encode("utf-16"),
    ],
    ids=["npy", "npz", "npz of I and Q", "mat", "wav", "text", "utf-16"],
)
def test_the_content_counts_and_not_the_name(opened, data):
    np.testing.assert_array_equal(opened(data, "a.cf32").read(), SAMPLES)


def test_text_is_not_decoded_as_binary(opened):
    with pytest.warns(RecordingWarning, match="alternate"):
        recording = opened(",".join(map(str, INT16.flat)).encode(), datatype="sc16")
    np.testing.assert_array_equal(recording.read(), SAMPLES)


MAGICS = [b"\x1f\x8b\x08\0", b"PK\3\4", b"BZh9", b"RIFF", b"RF64", b"\x28\xb5\x2f\xfd", b"\xff\xfe", b"1,2\n"]


@pytest.mark.parametrize("magic", [*MAGICS, b"\xd4\xc3\xb2\xa1", b"\x80\x04\x95", b"\x09\x07\x02\0"])
def test_raw_samples_may_begin_like_something_else(opened, magic):
    data = magic + INT16.tobytes()[len(magic) :]
    expected = np.frombuffer(data, "<i2").reshape(-1, 2) @ [1, 1j] / 32768
    np.testing.assert_array_equal(opened(data, datatype="sc16").read(), expected)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.sampled_from(["i1", "<i2"]), st.integers(0, 120), st.integers(1, 8))
def test_faint_noise_on_a_dc_offset_is_not_text(opened, dtype, offset, spread):
    values = (offset + COUNTS % (2 * spread) - spread).astype(dtype)
    assert opened(values.tobytes(), datatype=f"ci{8 * values.itemsize}").length == len(values)


def test_header_bytes_reach_the_samples_in_any_container(opened):
    np.testing.assert_array_equal(opened(HDF5 + RAW, datatype="cf32", header_bytes=8).read(), SAMPLES)


def gnuradio_header(data_bytes, time_s=0.0, extra=b"\x06", vector=1, epoch_s=1_700_000_000):
    def serialised(length):
        items = {
            b"strt": struct.pack(">BQ", 11, length),
            b"bytes": struct.pack(">BQ", 11, data_bytes),
            b"cplx": b"\0",
            b"type": struct.pack(">Bi", 3, 5),
            b"size": struct.pack(">Bi", 3, 8 * vector),
            b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, epoch_s, 4, time_s),
            b"rx_rate": struct.pack(">Bd", 4, 2e7),
            b"version": struct.pack(">Bi", 3, 0),
        }
        return (
            b"".join(b"\x09\7\2\0%c%s%s" % (len(key), key, item) for key, item in items.items())
            + b"\6"
            + extra
        )

    return serialised(len(serialised(0)))


def test_gnu_radio_headers_inline_and_detached(opened, tmp_path):
    first, second = gnuradio_header(800), gnuradio_header(4000, 5e-6, b"tags" * 99)
    inline = opened(first + RAW[:800] + second + RAW[800:])
    (tmp_path / "b.dat").write_bytes(RAW)
    for recording in (inline, opened(first + second, "b.dat.hdr"), open_recording(tmp_path / "b.dat")):
        np.testing.assert_array_equal(recording.read(), SAMPLES)
        assert recording.sample_rate_hz == 2e7
    with pytest.warns(RecordingWarning, match="unfinished"):
        killed = opened(first + RAW[:800] + gnuradio_header(0, 5e-6) + RAW[800:])
    np.testing.assert_array_equal(killed.read(), SAMPLES)
    with pytest.warns(RecordingWarning, match="lost before sample 100"):
        opened(first + RAW[:800] + gnuradio_header(4000, 1e-3) + RAW[800:])
    with pytest.raises(UsageError, match="GNU Radio header that is damaged"):
        opened(first[:60])
    with pytest.raises(UsageError, match=r"put c\.dat beside"):
        opened(first, "c.dat.hdr")


def sink_file(items, vector=1, item_rate_hz=2e7):
    """As GNU Radio 3.10 writes `RAW` from a source without tags, in segments of `items`. It states 2e7."""
    size = 8 * vector * items
    parts = [RAW[start : start + size] for start in range(0, len(RAW) + 1, size)]
    return b"".join(
        gnuradio_header(len(part), index * items / item_rate_hz, vector=vector, epoch_s=0) + part
        for index, part in enumerate(parts)
    )


@pytest.mark.parametrize("items", [40, 1000])
@pytest.mark.parametrize("vector", [1, 2, 3])
def test_gnu_radios_vectors_are_channels(opened, vector, items):
    recording = opened(sink_file(items, vector))
    np.testing.assert_array_equal(recording.read(), SAMPLES.reshape(-1, vector).squeeze())
    assert recording.sample_rate_hz == 2e7


def test_gnu_radios_vectors_are_joined_if_they_are_long_or_on_request(opened):
    for vector, options in ((100, {}), (4, {"join_buffers": True})):
        recording = opened(sink_file(2, vector, 2e7 / vector), **options)
        np.testing.assert_array_equal(recording.read(), SAMPLES)
        assert recording.sample_rate_hz == pytest.approx(2e7)
    with pytest.warns(RecordingWarning, match=r"--sample_rate=2e\+09"):
        assert opened(sink_file(1000, 100)).sample_rate_hz == 2e7


@pytest.mark.parametrize(("items", "vector"), [(100, 1), (400, 1), (70, 2)])
@pytest.mark.parametrize("relative_rate", [0.1, 0.8, 2])
def test_gnu_radios_relative_rate_is_read_from_its_clock(opened, relative_rate, items, vector):
    with pytest.warns(RecordingWarning, match="time stamps show"):
        recording = opened(sink_file(items, vector, 2e7 * relative_rate))
    assert recording.sample_rate_hz == pytest.approx(2e7 * relative_rate)


def parts(write, i, q):
    return lambda table: saved(write, **{i: table[..., 0], q: table[..., 1]})


def savemat(file, **arrays):
    scipy.io.savemat(file, arrays)


def fields(table):
    return table.copy().view([("re", "<i2"), ("im", "<i2")])[..., 0]


TABLES = {
    "npz": parts(np.savez, "I", "Q"),
    "npz, with a prefix": parts(np.savez, "rx_real", "rx_imag"),
    "mat": parts(savemat, "re", "im"),
    "mat, with a suffix": parts(savemat, "I_data", "Q_data"),
    "fields": lambda table: saved(np.save, fields(table)),
    "fields, by column": lambda table: saved(np.save, np.asfortranarray(fields(table))),
    "last axis": lambda table: saved(np.save, table),
    "first axis": lambda table: saved(np.savez, np.moveaxis(table, -1, 0)),
}


@pytest.mark.parametrize("channels", [None, 3])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("layout", TABLES)
def test_channels_in_tables_of_i_and_q(opened, layout, axis, channels):
    data = TABLES[layout](INT16.reshape(200, 3, 2).swapaxes(0, axis))
    np.testing.assert_array_equal(opened(data, channels=channels).read(), SAMPLES.reshape(200, 3))
    with pytest.raises(UsageError, match="holds 3"):
        opened(data, channels=2)


@pytest.mark.parametrize("layout", ["npz", "fields"])
def test_tables_of_i_and_q_are_otherwise_buffers(opened, layout):
    with pytest.warns(RecordingWarning, match="read as buffers.*--num_channels=3"):
        np.testing.assert_array_equal(opened(TABLES[layout](INT16.reshape(3, 200, 2))).read(), SAMPLES)


@pytest.mark.parametrize("flag", ["--antennas=2", "--rx_channel=1", "--num_channels=2"])
def test_decodes_flags_say_that_a_table_holds_channels(tmp_path, flag):
    (tmp_path / "a.npz").write_bytes(TABLES["npz"](INT16.reshape(2, 300, 2)))
    _decode.define_flags(flags := FlagValues())
    flags(["decode", flag])
    np.testing.assert_array_equal(_decode._open(flags, str(tmp_path / "a.npz")).read().T.ravel(), SAMPLES)


def wav_header(data_bytes, trailer=b""):
    layout = struct.pack("<IHHIIHH", 16, 1, 2, 20_000_000, 80_000_000, 4, 16)
    riff = struct.pack("<I", 36 + data_bytes + len(trailer))
    return b"RIFF" + riff + b"WAVEfmt " + layout + b"data" + struct.pack("<I", data_bytes)


@pytest.mark.parametrize("trailer", [b"", b"LIST\5\0\0\0INFO.\0auxi\0\0\0\0", b"TAG".ljust(128)])
@pytest.mark.parametrize("silence", [0, 1 << 32])
def test_a_wav_ends_where_its_samples_do(tmp_path, silence, trailer):
    with open(tmp_path / "a.wav", "wb") as file:
        file.write(wav_header(INT16.nbytes, trailer))
        file.seek(44 + silence)  # A hole, which takes no disk.
        file.write(INT16.tobytes() + trailer)
    np.testing.assert_array_equal(open_recording(tmp_path / "a.wav").read(silence // 4), SAMPLES)
    (tmp_path / "a.wav").unlink()


@pytest.mark.parametrize("stated", [0, 400, 2396, 2**32 - 37])
def test_a_stale_wav_size_loses_nothing(opened, stated):
    with pytest.warns(RecordingWarning, match="never finished"):
        np.testing.assert_array_equal(opened(wav_header(stated) + INT16.tobytes()).read(), SAMPLES)


BUFFERS = {
    "rows": SAMPLES.reshape(6, 100),
    "many short rows": SAMPLES.reshape(8, 75),
    "columns": SAMPLES.reshape(6, 100).T,
    "pairs": INT16.reshape(6, 100, 2),
    "one channel": SAMPLES.reshape(6, 1, 100),
}


@pytest.mark.parametrize("layout", BUFFERS)
def test_stacked_buffers_are_joined(opened, layout):
    array = BUFFERS[layout]
    for data in (saved(np.save, array), saved(np.savez, array), saved(scipy.io.savemat, {"x": array})):
        recording = opened(data, join_buffers=True)
        np.testing.assert_array_equal(np.concatenate(list(recording.blocks(size=130))), SAMPLES)


def test_buffers_that_cannot_be_channels(opened):
    both = np.stack([SAMPLES, -SAMPLES]).reshape(2, 6, 100).swapaxes(0, 1)
    with pytest.raises(UsageError, match="--join_buffers"):
        opened(saved(np.save, both))
    np.testing.assert_array_equal(opened(saved(np.save, both), join_buffers=True).read()[:, 1], -SAMPLES)
    columns = INT16.reshape(6, 100, 2).T
    with pytest.warns(RecordingWarning, match="read as buffers"):
        recording = opened(saved(scipy.io.savemat, {"I": columns[0], "Q": columns[1]}))
    np.testing.assert_array_equal(recording.read(), SAMPLES)
    with pytest.warns(RecordingWarning, match="after its first array"):
        opened(2 * saved(np.save, SAMPLES))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(st.booleans(), st.integers(0, 170), st.binary(min_size=1, max_size=4))
def test_a_damaged_header_gives_samples_or_a_message(opened, is_wav, place, damage):
    data = bytearray((wav_header(len(RAW)) if is_wav else gnuradio_header(len(RAW))) + RAW)
    data[place : place + len(damage)] = damage
    with warnings.catch_warnings(action="ignore", category=RecordingWarning):
        try:
            recording = opened(bytes(data))
            assert len(recording.read()) == recording.length
        except UsageError as error:
            assert "a.dat" in str(error)
