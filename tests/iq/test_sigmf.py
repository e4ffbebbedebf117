import json
import re
import struct
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import sigmf

import aircomp_jax
from aircomp_jax._core.errors import UsageError
from aircomp_jax.capture._streaming import Found
from aircomp_jax.iq._recording import RecordingWarning
from aircomp_jax.iq._sigmf_fields import annotation_starts
from aircomp_jax.iq.iq_files import open_recording
from aircomp_jax.iq.sigmf_writer import write_sigmf
from aircomp_jax.report._recording_folder import pcap_sink

pytestmark = pytest.mark.filterwarnings("error::aircomp_jax.iq._recording.RecordingWarning")

SAMPLES = (np.random.default_rng(0).integers(-128, 128, (300, 2)) @ [1, 1j] / 128).astype(np.complex64)
WIDE = ("f64", "f32", "i32", "i16", "u32", "u16")
DATATYPES = ["ci8", "cu8", *(f"c{number}_{order}" for number in WIDE for order in ("le", "be"))]


def write_pair(folder, data, fields, captures=({"core:sample_start": 0},)):
    metadata = {"global": {"core:version": "1.2.0", **fields}, "captures": captures, "annotations": []}
    (folder / "a.sigmf-meta").write_text(json.dumps(metadata))
    (folder / fields.get("core:dataset", "a.sigmf-data")).write_bytes(data)
    return folder / "a"


def test_other_tools_recordings(shared):
    folder = shared / "data/captures/sigmf"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            recording = open_recording(folder / name)
        assert any(item.category is RecordingWarning for item in caught) == name.startswith("0x0")
        samples = recording.read()
        assert list(samples.shape) == expected["shape"]
        assert recording.sample_rate_hz == expected["sample_rate_hz"]
        assert np.mean(np.abs(samples) ** 2, dtype=float) == pytest.approx(expected["mean_power"], rel=1e-5)
        probe = samples[expected["probe_index"] :][:1].view(np.float32).ravel()
        assert probe.tolist() == expected["probe_value"]
    for path in (folder / "meta_only").iterdir():
        with pytest.raises(UsageError, match=r"data file .* is missing"):
            open_recording(path)
    with pytest.raises(UsageError, match="real samples"):
        open_recording(folder / "sigmf_logo").blocks()


@pytest.mark.parametrize("datatype", DATATYPES)
def test_the_sigmf_library_reads_what_is_written(tmp_path, datatype):
    annotations = [{"core:sample_start": np.int64(9)}, {"core:sample_start": 2}]
    blocks = iter(np.split(SAMPLES, 3))
    path = write_sigmf(
        tmp_path / "a.1", blocks, 1e6, datatype=datatype, settings={"k": 2}, annotations=annotations
    )
    theirs = sigmf.fromfile(path)
    theirs.validate()
    np.testing.assert_array_equal(theirs.read_samples(), SAMPLES)
    for name in ("a.1", "a.1.sigmf-meta", "a.1.sigmf-data"):
        ours = open_recording(tmp_path / name)
        np.testing.assert_array_equal(ours.read(), SAMPLES)
        assert (ours.settings, ours.sample_rate_hz) == ({"k": 2}, 1e6)


@pytest.mark.parametrize("extension", ["sigmf", "sigmf.gz", "sigmf.xz", "sigmf.zip"])
def test_archives(tmp_path, extension):
    path = tmp_path / f"a.{extension}"
    sigmf.fromarray(SAMPLES).tofile(path)
    np.testing.assert_array_equal(np.concatenate(list(open_recording(path).blocks(size=64))), SAMPLES)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(UsageError, match="cut short"):
        open_recording(path)


@pytest.mark.parametrize("offset", [0, 1000])
def test_segments_with_headers_and_two_channels(tmp_path, offset):
    data = b"head" + SAMPLES[:100].tobytes() + b"again" + SAMPLES[100:].tobytes() + b"end"
    fields = {"core:datatype": "cf32_le", "core:num_channels": 2, "core:trailing_bytes": 3}
    fields |= {"core:dataset": "b.dat", "core:offset": offset}
    captures = [
        {"core:sample_start": offset + at, "core:header_bytes": size} for at, size in [(0, 4), (50, 5)]
    ]
    recording = open_recording(write_pair(tmp_path, data, fields, captures))
    np.testing.assert_array_equal(recording.read(), SAMPLES.reshape(-1, 2))
    np.testing.assert_array_equal(np.concatenate(list(recording.blocks(1, size=14))), SAMPLES[1::2])
    (tmp_path / "b.dat").write_bytes(data[: 4 + 800 + 2 + 3])
    np.testing.assert_array_equal(open_recording(tmp_path / "a").read(), SAMPLES[:100].reshape(-1, 2))


def test_invalid_but_readable_metadata_warns(tmp_path):
    path = write_pair(tmp_path, SAMPLES.tobytes(), {"core:datatype": "fc32", "core:sample_rate": "2e7"}, None)
    with pytest.warns(RecordingWarning, match="not valid SigMF"):
        recording = open_recording(path)
    assert (recording.length, recording.sample_rate_hz) == (300, 2e7)


def test_two_real_channels_are_iq_when_asked(tmp_path):
    path = write_pair(tmp_path, SAMPLES.tobytes(), {"core:datatype": "rf32_le", "core:num_channels": 2})
    with pytest.warns(RecordingWarning, match="although"):
        np.testing.assert_array_equal(open_recording(path, datatype="cf32_le").read(), SAMPLES)


def test_damage_is_refused_and_truncation_is_read(tmp_path):
    write_sigmf(tmp_path / "a", SAMPLES, 1e6)
    SAMPLES[::-1].tofile(tmp_path / "a.sigmf-data")
    with pytest.raises(UsageError, match=r"checksum.*--noverify"):
        open_recording(tmp_path / "a")
    assert open_recording(tmp_path / "a", verify=False).length == 300
    SAMPLES[:100].tofile(tmp_path / "a.sigmf-data")
    with pytest.warns(RecordingWarning, match="cut short"):
        assert open_recording(tmp_path / "a").length == 100


def test_integers_saturate_and_nothing_is_overwritten(tmp_path):
    with pytest.warns(RecordingWarning, match="2 values"):
        write_sigmf(tmp_path / "a", [3 - 3j, 1], 1e6, datatype="ci8")
    with pytest.raises(UsageError, match="--overwrite"):
        write_sigmf(tmp_path / "a", SAMPLES, 1e6)
    with pytest.raises(UsageError, match="NaN"):
        write_sigmf(tmp_path / "a", [np.nan], 1e6, datatype="ci8", overwrite=True)
    assert np.fromfile(tmp_path / "a.sigmf-data", "i1").tolist() == [127, -128, 127, 0]
    assert len(list(tmp_path.iterdir())) == 2


CF32 = {"core:datatype": "cf32_le"}


def pcap_records(recording, starts):
    """The microseconds and the MHz that frames at these samples get, at 1 Msps."""
    path = recording.path.with_name("a.pcap")
    with pcap_sink(path, recording, 1e6) as add:
        for start in starts:
            add(Found(start, 1, True, {"psdu_hex": "", "rate_mbps": 6}, np.zeros(0), np.zeros(0)))
    records = struct.iter_unpack("<II8x18xH2x", path.read_bytes()[24:])
    return [(10**6 * seconds + microseconds, megahertz) for seconds, microseconds, megahertz in records]


@pytest.mark.parametrize(("offset", "first_index"), [(0, 0), (7000, 2**62 + 1)])
def test_captures_date_their_frames_across_gaps(tmp_path, offset, first_index):
    captures = [
        {"core:global_index": first_index, "core:datetime": "1970-01-01T00:00:05Z"},
        {"core:global_index": first_index + 1100},
        {"core:datetime": "1970-01-01T00:01:00Z", "core:frequency": 5.18e9},
    ]
    captures = [
        {"core:sample_start": offset + 100 * at, "core:frequency": 2.412e9} | each
        for at, each in enumerate(captures)
    ]
    with pytest.warns(RecordingWarning, match="1 gap from sample 100 on, with 1,000 samples lost"):
        recording = open_recording(
            write_pair(tmp_path, SAMPLES.tobytes(), CF32 | {"core:offset": offset}, captures)
        )
    np.testing.assert_array_equal(recording.read(), SAMPLES)
    assert pcap_records(recording, [10, 110, 210]) == [
        (5_000_010, 2412),
        (5_001_110, 2412),
        (60_000_010, 5180),
    ]


def test_a_global_index_that_runs_on_is_no_gap(tmp_path):
    captures = [{"core:sample_start": at, "core:global_index": 2**62 + at} for at in (0, 101)]
    assert open_recording(write_pair(tmp_path, SAMPLES.tobytes(), CF32, captures)).length == 300


@pytest.mark.parametrize(
    ("capture", "written", "expected"),
    [
        (1000, [1010, 1200], [10, 200]),
        (1000, [500, 1200], [-500, 200]),
        (0, [1010, 1200], [10, 200]),
        (0, [10, 200], [10, 200]),
    ],
)
def test_annotations_count_from_the_offset(tmp_path, capture, written, expected):
    fields = CF32 | {"core:offset": 1000}
    recording = open_recording(
        write_pair(tmp_path, SAMPLES.tobytes(), fields, [{"core:sample_start": capture}])
    )
    assert annotation_starts(recording, [{"core:sample_start": at} for at in written]) == expected


def test_an_index_below_the_offset_counts_from_the_file(tmp_path):
    data = SAMPLES[:50].tobytes() + b"head" + SAMPLES[50:].tobytes()
    captures = [{"core:sample_start": 50, "core:header_bytes": 4}]
    path = write_pair(tmp_path, data, CF32 | {"core:offset": 1000, "core:dataset": "b.dat"}, captures)
    np.testing.assert_array_equal(open_recording(path).read(), SAMPLES)
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        for name in ("a.sigmf-meta", "b.dat"):
            archive.add(tmp_path / name, f"a/{name}")
    np.testing.assert_array_equal(open_recording(tmp_path / "a.sigmf").read(), SAMPLES)


def test_an_archive_whose_header_states_an_absurd_size(tmp_path):
    header = tarfile.TarInfo("a")
    header.type, header.size = tarfile.XHDTYPE, 2**60
    (tmp_path / "a.sigmf").write_bytes(header.tobuf(tarfile.GNU_FORMAT) + bytes(2000))
    with pytest.raises(UsageError, match="damaged"):
        open_recording(tmp_path / "a.sigmf")


def test_an_extension_that_is_not_optional_is_refused(tmp_path):
    extensions = [
        {"name": name, "version": "1.0.0", "optional": name == "antenna"}
        for name in ("antenna", "aircomp", "packed")
    ]
    path = write_pair(tmp_path, SAMPLES.tobytes(), CF32 | {"core:extensions": extensions})
    with pytest.raises(UsageError, match=r"does not know: packed\."):
        open_recording(path)
    with pytest.warns(RecordingWarning, match="packed"):
        assert open_recording(path, datatype="cf32").length == 300


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"core:num_channels": 1.5}, "whole number"),
        ({"core:trailing_bytes": 1e300}, "whole number"),
        ({"core:offset": -1}, "0 or more"),
        ({"core:metadata_only": True}, "on purpose"),
    ],
)
def test_a_field_that_cannot_be_followed_is_named(tmp_path, fields, cause):
    path = write_pair(tmp_path, SAMPLES.tobytes(), CF32 | fields)
    if "core:metadata_only" in fields:
        (tmp_path / "a.sigmf-data").unlink()
    with pytest.raises(UsageError, match=cause):
        open_recording(path)


def test_the_writer_keeps_its_extension_and_starts_at_the_offset(tmp_path):
    antenna = {"name": "antenna", "version": "1.0.0", "optional": True}
    path = write_sigmf(tmp_path / "a", SAMPLES, 1e6, fields={"core:extensions": [antenna], "core:offset": 40})
    metadata = json.loads(path.read_text())
    assert [each["name"] for each in metadata["global"]["core:extensions"]] == ["aircomp", "antenna"]
    assert metadata["captures"] == [{"core:sample_start": 40}]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fields": {"core:datatype": "ci8"}}, "not true of the file"),
        ({"captures": [{"core:sample_start": 0, "core:header_bytes": 8}]}, "not true of the file"),
        ({"fields": {"core:hw": 3}}, "global/core:hw"),
        ({"annotations": [{"core:label": "a"}]}, "lacks 'core:sample_start'"),
        ({"settings": {"snr_db": np.nan}}, "not plain JSON"),
    ],
)
def test_the_writer_refuses_untrue_or_invalid_metadata(tmp_path, options, cause):
    with pytest.raises(UsageError, match=cause):
        write_sigmf(tmp_path / "a", SAMPLES, 1e6, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"global":', "}")])
def test_very_deeply_nested_metadata_is_refused(tmp_path, opening, closing):
    stem = write_pair(tmp_path, SAMPLES.tobytes(), {"core:datatype": "cf32_le"})
    stem.with_suffix(".sigmf-meta").write_text(opening * 100_000 + "0" + closing * 100_000)
    with pytest.raises(UsageError, match=r"a\.sigmf-meta"):
        open_recording(stem)


def test_the_extensions_specification_lists_every_field_that_is_written(tmp_path):
    package = Path(aircomp_jax.__file__).parent
    text = (package / "iq/aircomp.sigmf-ext.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| name \|.*?\n\n", text, re.DOTALL | re.MULTILINE)
    listed = set(re.findall(r"^\| `(\w+)`", "".join(tables), re.MULTILINE))
    sources = "".join(path.read_text(encoding="utf-8") for path in package.rglob("*.py"))
    assert listed == set(re.findall(r'"aircomp:(\w+)"', sources))
    declared, example = re.findall(r"```json\n(.*?)```", text, re.DOTALL)
    sigmf.validate.validate(json.loads(example))
    written = json.loads(write_sigmf(tmp_path / "a", SAMPLES, 1e6).read_text())["global"]
    assert json.loads(f"{{{declared}}}").items() <= written.items()
