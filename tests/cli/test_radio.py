import json
import os
import signal
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from aircomp_jax.cli._radio import _burst
from aircomp_jax.cli.main import main
from aircomp_jax.iq.iq_files import open_recording
from aircomp_jax.iq.sigmf_writer import write_sigmf
from tests.radio import fake_pluto, fake_uhd

SAMPLES = 40 * np.exp(0.1j * np.arange(30_000))
USRP = ["--address=addr=fake", "--frequency_hz=915e6"]
PLUTO = ["--address=usb:1.1", "--frequency_hz=915e6"]
PLAY = ["--play=sent", "--tx_gain_db=20"]
RECORD = ["--record=air", "--seconds=0.01", "--sample_rate=1e6"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sigmf("sent", SAMPLES, 1e6, settings={"scheme": "ldpc"})


@pytest.fixture(autouse=True)
def usrp(monkeypatch):
    return fake_uhd.install(monkeypatch)


@pytest.fixture(autouse=True)
def pluto(monkeypatch):
    return fake_pluto.install(monkeypatch)


def radio(*words):
    return main(["radio", *words])


def test_plays_a_file_scaled_to_the_peak(pluto):
    assert radio(*PLUTO, "--play=sent.sigmf-meta", "--tx_gain_db=-30", "--peak=1", "--repeat=2") == 0
    np.testing.assert_allclose(pluto.pushed[0], np.tile(SAMPLES / 40, 2), atol=1e-4)
    assert (pluto.gains, pluto.sdr.tx_lo, pluto.silent) == ([-30], 915e6, True)


def test_records_what_it_plays(usrp):
    def after_the_burst(packet):
        while not (usrp.bursts and usrp.bursts[0].ended):
            time.sleep(0.001)

    usrp.on_recv = after_the_burst
    assert radio(*USRP, *PLAY, "--workdir=run", "--seconds=0.06") == 0
    recording = open_recording("run/recording")
    np.testing.assert_allclose(recording.read(20_000, 30_000), 0.7 * SAMPLES / 40, atol=1e-4)
    assert (recording.length, recording.sample_rate_hz, recording.settings) == (
        60_000,
        1e6,
        {"scheme": "ldpc"},
    )
    assert recording.metadata["captures"][0]["core:frequency"] == 915e6
    with open("run/run.json") as file:
        assert json.load(file)["settings"]["tx_gain_db"] == 20


def test_a_short_recording_waits_for_a_usrps_burst(usrp, capsys):
    def after_the_burst(packet):
        while not (usrp.bursts and usrp.bursts[0].ended):
            time.sleep(0.001)

    usrp.on_recv = after_the_burst
    assert radio(*USRP, *PLAY, "--record=air", "--seconds=0.03") == 0
    np.testing.assert_allclose(open_recording("air").read(20_000, 30_000), 0.7 * SAMPLES / 40, atol=1e-4)
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("upload_s", "seconds", "warning"),
    [(0.1, 0.03, None), (0.5, 0.6, None), (0.5, 0.03, "miss all"), (0.5, 0.51, "miss the end")],
)
def test_a_recording_holds_a_plutos_burst_or_says_that_it_does_not(
    pluto, monkeypatch, capsys, upload_s, seconds, warning
):
    """Only the upload moves this clock, and the burst is on the air when the upload ends."""
    clock, listening, uploaded = SimpleNamespace(now=0.0), threading.Event(), threading.Event()
    clock.monotonic, clock.sleep = lambda: clock.now, lambda _: listening.wait()
    monkeypatch.setattr("aircomp_jax.radio.pluto_radio.time", clock)

    def push(samples):
        clock.now += upload_s
        pluto.pushed.append(samples)
        uploaded.set()

    def pull(count):
        listening.set()
        uploaded.wait()
        return np.pad(pluto.pushed[0], (round(1e6 * upload_s), count))[:count]

    pluto.push, pluto.pull = push, pull
    assert radio(*PLUTO, "--play=sent", "--tx_gain_db=-9", "--record=air", f"--seconds={seconds}") == 0
    said = capsys.readouterr().err
    assert (np.count_nonzero(open_recording("air").read()) == len(SAMPLES)) == (warning is None)
    assert (warning in said and "--seconds=0.59" in said) if warning else "warning" not in said


def test_gaps_and_clipping_go_in_the_metadata(usrp, capsys):
    usrp.rx_script = {2: ("overflow", 300, False), 5: (None, 0, True)}
    usrp.ambient = lambda index: 1.0 * (index < 10_003)
    assert radio(*USRP, *RECORD) == 0
    recording = open_recording("air")
    notes = [(note["core:sample_start"], note["core:comment"]) for note in recording.metadata["annotations"]]
    assert notes == [(1939, "300 samples lost: overflow"), (6239, "3761 samples lost: timeout")]
    assert (recording.length, recording.metadata["global"]["aircomp:clipped_values"]) == (6239, 3)
    assert "4,061 samples were lost (overflow, timeout)" in capsys.readouterr().err


def test_a_late_burst_fails_the_command_and_is_recorded(usrp, capsys):
    def after_some_samples():
        while not usrp.opened[0]._latest:
            time.sleep(0.001)

    usrp.tx_events, usrp.on_send = ["time_error"], after_some_samples
    assert radio(*USRP, *PLAY, *RECORD) == 2
    assert "late" in capsys.readouterr().err
    assert "late" in open_recording("air").metadata["global"]["aircomp:stopped"]


def test_a_pluto_that_is_unplugged_after_recording_keeps_it(pluto, capsys):
    pluto.ambient = lambda count: np.full(count, 0.25j)
    pluto.unplug_at("rx")
    assert radio(*PLUTO, *RECORD) == 2
    assert "shutting down" in capsys.readouterr().err.splitlines()[-1]
    np.testing.assert_allclose(open_recording("air").read(0, 10_000), np.full(10_000, 0.25j), atol=1e-4)


def test_a_usrp_that_fails_to_close_keeps_the_recording_and_the_first_error(usrp, monkeypatch, capsys):
    def unplug():
        while not usrp.opened[0]._latest:
            time.sleep(0.001)
        monkeypatch.setattr(fake_uhd.MultiUSRP, "set_tx_gain", lambda *_: {}["unplugged"])

    usrp.tx_events, usrp.on_send = ["time_error"], unplug
    assert radio(*USRP, *PLAY, *RECORD) == 2
    *earlier, last = capsys.readouterr().err.splitlines()
    assert "late" in last and any("unplugged" in line for line in earlier)
    assert open_recording("air").length >= 1939


def test_a_recording_that_fails_too_does_not_hide_why_playing_did(usrp, capsys):
    usrp.tx_events, usrp.rx_script = ["underflow"], {1: ("timeout", 0, True)}
    assert radio(*USRP, *PLAY, *RECORD) == 2
    assert "underflow" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_silences_the_radio_and_keeps_the_recording(usrp, name):
    def wait_for_silence():
        while usrp.opened[0].get_tx_gain():
            time.sleep(0.001)

    def on_send():
        while not usrp.opened[0]._latest:
            time.sleep(0.001)
        time.sleep(0.05)  # Lets the command reach its wait.
        os.kill(os.getpid(), getattr(signal, name))
        wait_for_silence()

    usrp.on_send, usrp.on_recv = on_send, lambda packet: packet == 2 and wait_for_silence()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert radio(*USRP, *PLAY, *RECORD) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert (usrp.bursts[0].ended, len(usrp.bursts[0].samples)) == (True, 10_000)
    assert open_recording("air").length == 3939
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--frequency_hz=1e9", *RECORD], "Give --address"),
        (USRP, "Give --play"),
        (["--address=addr=fake", *PLAY], "Give --frequency_hz"),
        ([*USRP, "--play=sent"], "Give --tx_gain_db"),
        ([*USRP, "--record=air", "--seconds=1"], "Give --sample_rate"),
        ([*USRP, *RECORD, "--tx_gain_db=0"], "no use without --play"),
        ([*USRP, *RECORD, "--record=sent"], "--overwrite"),
        ([*USRP, *RECORD, "--seconds=nan"], "--seconds"),
        ([*USRP, *RECORD, "--frequency_hz=-1"], "positive"),
        ([*USRP, *PLAY, "--peak=2"], "--peak"),
        ([*USRP, *PLAY, "--repeat=100000"], "--repeat"),
        ([*USRP, *PLAY, "--play=silent"], "silent"),
        ([*USRP, *PLAY, "--play=nan"], "NaN"),
        ([*PLUTO, *RECORD, "--seconds=17"], "at most 16.777"),
        ([*PLUTO, *PLAY], "-89.75 to 0"),
        ([*PLUTO, *RECORD, "--address=ip:"], "URI"),
    ],
)
def test_mistakes_are_refused_before_a_radio_is_opened(usrp, pluto, capsys, words, message):
    write_sigmf("silent", np.zeros(5), 1e6)
    write_sigmf("nan", np.array([1, np.nan]), 1e6)
    assert radio(*words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not usrp.opened
    assert pluto.sdr is None


def test_an_absurd_sample_that_would_silence_a_burst_draws_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", np.r_[1e20, np.ones(400)].astype(np.complex64))
    with pytest.warns(UserWarning, match="extremely large sample of 1e.20"):
        _burst(open_recording(tmp_path / "a.npy"), 0.7, 1, 1000)
