"""`aircomp decode` and `aircomp synth`, as a user runs them."""

import json
import shutil
import struct
import subprocess

import numpy as np
import pytest
import scipy.signal
import sigmf

from aircomp_jax.cli.main import main
from aircomp_jax.iq.iq_files import open_recording
from aircomp_jax.iq.sigmf_writer import write_sigmf
from tests.air import noise, read_capture, real_captures, tone

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("default::aircomp_jax.iq._recording.RecordingWarning"),
]

POOR_FRONT_END = "--common_cfo_hz=-240e3 --clock_ppm=35 --dc_offset=0.1 --gap=0"


@pytest.fixture
def aircomp(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and gives its lines of JSON and its standard error."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, status=0):
        assert main([*command.split(), *map(str, more)]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()] if "--json" in command else out, err

    return run


def packets(path):
    """(microseconds, radiotap flags, rate in 500 kbit/s, bytes) of each frame in a pcap file."""
    with open(path, "rb") as file:
        assert struct.unpack("<IHH12xI", file.read(24)) == (0xA1B2C3D4, 2, 4, 127)
        while head := file.read(16):
            seconds, microseconds, stored, _ = struct.unpack("<IIII", head)
            packet = file.read(stored)
            yield 10**6 * seconds + microseconds, packet[16], packet[17], packet[packet[2] :]


def test_a_real_capture_gives_json_a_pcap_a_plot_and_channels(aircomp, shared, tmp_path):
    path, expected = real_captures(shared)[2]
    command = "decode --frame=wifi --datatype=sc16 --json --workdir=out"
    frames, err = aircomp(command, path, "--pcap=a.pcap")
    keys = ("rate_mbps", "length", "psdu_hex")
    assert [[frame[key] for key in keys] for frame in frames] == [
        [each[key] for key in keys] for each in expected
    ]
    assert "20e6 is assumed" in err and "17 with a good FCS" in err
    assert list(packets("a.pcap")) == [
        (round(frame["start"] / 20), 0x10, 2 * frame["rate_mbps"], bytes.fromhex(frame["psdu_hex"]))
        for frame in frames
    ]
    assert (tmp_path / "out/recording.png").read_bytes()[1:4] == b"PNG"
    assert np.load("out/channels.npz")["responses"].shape == (17, 52)
    assert "--overwrite" in aircomp(command, path, "--pcap=a.pcap", status=2)[1]
    assert "another --workdir" in aircomp(command, real_captures(shared)[0][0], status=2)[1]
    if shutil.which("tshark"):
        options = ["-r", "a.pcap", "-o", "wlan.check_checksum:TRUE", "-T", "fields", "-e", "wlan.fcs.status"]
        assert (
            subprocess.run(["tshark", *options], capture_output=True, text=True).stdout.split() == ["1"] * 17
        )


def test_a_real_capture_off_centre_mirrored_and_at_another_rate(aircomp, shared):
    path, expected = real_captures(shared)[2]
    samples = scipy.signal.resample_poly(read_capture(path), 384, 125, window=("kaiser", 8))
    np.save("a.npy", (samples * tone(len(samples), 9e6 / 61.44e6) + 3e4).conj())
    frames, _ = aircomp("decode a.npy --json --frame=wifi --sample_rate=61.44e6 --offset_hz=9e6 --swap_iq")
    assert [frame["psdu_hex"] for frame in frames] == [frame["psdu_hex"] for frame in expected]
    starts = [3.072 * frame["start"] for frame in expected]
    np.testing.assert_allclose([frame["start"] for frame in frames], starts, atol=7)


@pytest.mark.parametrize(
    ("flags", "payload"),
    [
        (f"--frame=wifi --rate_mbps=36 --channel=epa --datatype=ci8 {POOR_FRONT_END}", "psdu_hex"),
        ("--frame=wifi --width_mhz=10 --sample_rate=25e6 --datatype=cu8 --payload_hex=d4:00:01", "psdu_hex"),
        ("--frame=ppdu --datatype=ci16_be --gap=0 --common_cfo_hz=30e3", "bits_hex"),
    ],
)
def test_packets_need_no_flags(aircomp, flags, payload):
    aircomp(f"synth --workdir=a {flags}")
    sigmf.fromfile("a/recording").validate()
    frames, _ = aircomp("decode a/recording --json")
    truth = np.load("a/truth.npz")
    assert [frame[payload] for frame in frames] == truth["payload_hex"].tolist()
    np.testing.assert_allclose([frame["start"] for frame in frames], truth["starts"], atol=8)


def exact_sums(aircomp, flags):
    aircomp(f"synth --workdir=a --snr_db=30 --frames=3 {flags}")
    frames, err = aircomp("decode a/recording --json --workdir=b")
    truth = np.load("a/truth.npz")
    np.testing.assert_array_equal(np.load("b/sums.npy"), truth["sums"])
    np.testing.assert_array_equal(np.load("b/senders.npy"), truth["senders"])
    np.testing.assert_array_equal([frame["sums"] for frame in frames], truth["sums"])
    assert np.load("b/trusted.npy").all() and "error_rate 0:" in err
    return frames


def test_votes_their_truth_and_each_device(aircomp):
    flags = "--scheme=obda --users=3 --channel=aligned --subcarriers=48 --fft_size=64 --prefix=16"
    frames = exact_sums(aircomp, f"{flags} --frame_blocks=5 --per_device --clock_ppm=20 --common_cfo_hz=9e3")
    assert frames[0]["common_cfo_hz"] == pytest.approx(9e3, abs=1)

    # The devices' own files, added up, are a recording of the same frames.
    names = ["device_0", "device_1", "device_2", "trigger"]
    np.save("sum.npy", sum(open_recording(f"a/{name}").read() for name in names))
    wrong = np.load("a/truth.npz")["sums"][::-1].copy()
    wrong[0, 0, :12] *= -1
    np.save("truth.npy", wrong)
    flags = flags.replace("--channel=aligned", "--frame_blocks=5")
    frames, err = aircomp(f"decode sum.npy --json --truth=truth.npy {flags}")
    assert [(frame["sent_frame"], frame["errors"]) for frame in frames] == [(2, 0), (1, 0), (0, 12)]
    assert f"error_rate {12 / (3 * 5 * 96):.3g}:" in err


@pytest.mark.parametrize(
    "flags",
    [
        "--scheme=ldpc --users=3 --senders=0,2",
        "--scheme=conv --users=2 --frame_blocks=2 --states=64",
        "--scheme=orthogonal --users=2 --frame_blocks=2",
        "--scheme=lattice --users=3 --frame_blocks=2",
    ],
)
def test_coded_schemes_give_exact_sums_through_integer_files(aircomp, flags):
    for datatype in ("ci16_le", "ci8"):
        frames = exact_sums(aircomp, f"{flags} {POOR_FRONT_END} --datatype={datatype}")
        if "conv" in flags and datatype == "ci8":
            assert "error_rate 0:" in aircomp("decode a/recording --json --decoder=full")[1]
        shutil.rmtree("a"), shutil.rmtree("b")
    if "ldpc" in flags:
        assert frames[0]["heard"] == [0, 2] and frames[0]["snr_db"][1] is None
        np.testing.assert_allclose(frames[0]["cfo_hz"][::2], -240e3, atol=2100)


@pytest.mark.parametrize("scheme", ["fsk_vote", "ppm_vote"])
def test_one_voter_is_heard_exactly(aircomp, scheme):
    exact_sums(aircomp, f"--scheme={scheme} --users=1 --channel=aligned --frame_blocks=3 {POOR_FRONT_END}")


def test_analog_sums_need_the_announcements_in_the_metadata(aircomp):
    aircomp(f"synth --scheme=analog --channel=aligned --snr_db=20 --workdir=a {POOR_FRONT_END}")
    frames, _ = aircomp("decode a/recording --json")
    error = np.array([frame["sums"] for frame in frames]) - np.load("a/truth.npz")["sums"]
    # Uniform values have 2/3 of a unit symbol's power, 32 repeats average the noise, and half is on I.
    assert np.mean(error**2) == pytest.approx(0.04 * (2 / 3) / 32 / 2, rel=0.3)
    shutil.copy("a/recording.sigmf-data", "a.cf32")
    assert "announced" in aircomp("decode a.cf32 --scheme=analog", status=2)[1]


def test_a_real_channel_is_replayed_in_a_sweep(aircomp, shared):
    aircomp("decode --frame=wifi --datatype=sc16 --workdir=real", real_captures(shared)[2][0])
    aircomp("sweep --scheme=fsk_vote --users=1 --channel=real --snr_db=0,30 --max_blocks=40 --workdir=s")
    results = np.genfromtxt("s/results.csv", delimiter=",", names=True)
    assert results["error_rate"][0] > 0.1 > 1e-3 > results["error_rate"][1]


def test_a_cut_recording_gives_its_whole_frames(aircomp, tmp_path):
    aircomp("synth --frame=wifi --rate_mbps=36 --gap=0 --workdir=a")
    data = tmp_path / "a/recording.sigmf-data"
    content = data.read_bytes()
    data.write_bytes(content[: len(content) * 7 // 8 + 3])
    frames, err = aircomp("decode a/recording --json")
    assert len(frames) == 3 and "cut short" in err
    data.write_bytes(content[::-1])
    assert "checksum" in aircomp("decode a/recording", status=2)[1]
    data.unlink()
    assert "is missing" in aircomp("decode a/recording", status=2)[1]


@pytest.mark.parametrize("frame", ["wifi", "ppdu", "uplink", "uplink --scheme=fsk_vote"])
@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "no samples"),
        (np.zeros(9000), "only zeros"),
        (np.full(9000, np.nan), "NaN"),
        (noise(90_000), "Check"),
    ],
    ids=["empty", "zeros", "nan", "noise"],
)
def test_recordings_without_frames(aircomp, frame, samples, message):
    write_sigmf("a", np.asarray(samples), 20e6)
    frames, err = aircomp(f"decode a --json --frame={frame}")
    assert frames == [] and "no frames" in err and message in err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("decode", "Name one recording"),
        ("decode a.cf32", "--frame"),
        ("decode a.cf32 --frame=lte", "choose from"),
        ("decode a.cf32 --frame=wifi --users=2", "no use for --users"),
        ("decode a.cf32 --frame=ppdu --pcap=b", "no use for --pcap"),
        ("decode a.cf32 --frame=wifi --pcap=a.cf32 --overwrite", "the recording itself"),
        ("decode a.cf32 --frame=wifi --sample_rate=20", "in Hz"),
        ("decode a.cf32 --frame=wifi --rx_channel=1", "no channel 1"),
        ("decode a.cf32 --scheme=fsk_vote --snr_db=3", "no use for --snr_db"),
        ("decode a.cf32 --scheme=fsk_vote --truth=a.cf32", "not a whole .npz"),
        ("decode a.cf32 --scheme=ideal", "no samples"),
        ("synth --frame=wifi --scheme=ldpc", "no use for --scheme"),
        ("synth --frame=wifi --rate_mbps=11", "choose from"),
        ("synth --frame=wifi --channel=rayleigh", "only on the grid"),
        ("synth --frame=wifi --payload_hex=xy", "hexadecimal"),
        ("synth --channel=rayleigh", "only on the grid"),
        ("synth --rate_mbps=6", "no use for --rate_mbps"),
        ("synth --senders=4", "from 0 to 3"),
        ("synth --sample_rate=5e6", "too few"),
        ("synth --frames=100000", "lower --frames"),
    ],
)
def test_mistakes_get_a_remedy_and_leave_nothing(aircomp, tmp_path, command, message):
    np.ones(10, np.complex64).tofile("a.cf32")
    assert message in aircomp(command, status=2)[1]
    assert [path.name for path in tmp_path.iterdir()] == ["a.cf32"]


def test_synth_repeats_itself_and_overwrites_nothing(aircomp, tmp_path):
    for folder in "ab":
        aircomp(f"synth --frame=ppdu --frames=1 --workdir={folder}")
    first, second = (tmp_path / folder / "recording.sigmf-data" for folder in "ab")
    assert first.read_bytes() == second.read_bytes()
    first.write_bytes(b"edited")
    assert "Kept" in aircomp("synth --frame=ppdu --frames=1 --workdir=a")[0]
    assert "seed=0 (now 1)" in aircomp("synth --frame=ppdu --frames=1 --workdir=a --seed=1", status=2)[1]
    assert first.read_bytes() == b"edited"


def test_a_recording_has_a_channel_for_each_antenna_and_all_are_decoded(aircomp):
    """Each preamble arrives 7 dB under the noise, which one antenna would not find."""
    link, senders = "--users=8 --antennas=8 --decoder=iterative --frame_blocks=4", [1, 2, 3, 5, 6, 7]
    flaws = f"{POOR_FRONT_END} --sample_rate=12.5e6 --datatype=ci16_le --frames=3"
    aircomp(f"synth {link} {flaws} --snr_db=2 --senders={','.join(map(str, senders))} --workdir=made")
    frames, err = aircomp("decode made/recording --json")
    assert [(frame["heard"], frame["errors"]) for frame in frames] == [(senders, 0)] * 3
    assert "only the first" not in err
    assert not any(
        frame["trusted_blocks"]
        for frame in aircomp("decode made/recording --json --rx_channel=3 --users=1")[0]
    )
    assert (
        "needs channels 1 to 8" in aircomp("decode made/recording --rx_channel=1 --antennas=8", status=2)[1]
    )

    # As the reference library reads it, and as another receiver would have stored it.
    samples = sigmf.fromfile("made/recording").read_samples()
    np.testing.assert_array_equal(samples, open_recording("made/recording").read())
    assert samples.shape[1] == 8
    (samples * np.geomspace(1e-3, 1e3, 8) + 0.01).astype(np.complex64).tofile("raw.dat")
    raw, _ = aircomp(f"decode raw.dat --json --datatype=fc32 --sample_rate=12.5e6 --num_channels=8 {link}")
    assert [frame["sums"] for frame in raw] == [frame["sums"] for frame in frames]
    assert "give antennas=1" in aircomp("synth --scheme=fsk_vote --antennas=2 --workdir=votes", status=2)[1]


def test_a_recording_with_shared_training_is_read_with_the_other_detector_and_without_metadata(aircomp):
    link = "--users=12 --antennas=8 --decoder=iterative --shared_training=24 --frame_blocks=3"
    flaws, senders = f"{POOR_FRONT_END} --sample_rate=12.5e6 --datatype=ci16_le", [0, 2, 3, 5, 6, 7, 11]
    aircomp(f"synth {link} {flaws} --frames=3 --snr_db=6 --senders=0,2,3,5,6,7,11 --workdir=made")
    frames, _ = aircomp("decode made/recording --json --decoder=iterative --detector=amp --workdir=read")
    assert [(frame["heard"], frame["errors"]) for frame in frames] == [(senders, 0)] * 3
    assert "sent with --shared_training=24" in aircomp("decode made/recording --decoder=joint", status=2)[1]

    open_recording("made/recording").read().astype(np.complex64).tofile("raw.dat")
    raw = f"raw.dat --datatype=fc32 --sample_rate=12.5e6 --num_channels=8 {link} --detector=amp"
    np.zeros(800, np.complex64).tofile("silent.dat")
    unstated = raw.replace("raw.dat", "silent.dat").replace("--shared_training=24", "")
    assert (
        "Assuming --scheme=ldpc --users=12 --frame_blocks=3 --shared_training=0"
        in aircomp(f"decode {unstated}")[1]
    )
    assert [frame["sums"] for frame in aircomp(f"decode {raw} --json")[0]] == [
        each["sums"] for each in frames
    ]
