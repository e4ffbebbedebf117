import dataclasses
import sys
import time

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.radio import Gap, RadioError
from aircomp_jax.protocol.sync_block import TRIGGER, Mode
from aircomp_jax.radio import uhd_radio
from aircomp_jax.radio.hardware import Tuning
from aircomp_jax.radio.uhd_radio import UhdRadio
from tests.radio import fake_uhd

TUNING = Tuning(915e6, 1e6, tx_gain_db=20)
BURST = 0.5 * np.exp(0.1j * np.arange(25_000))
SPARE = 64 - 3  # Of the first packet: what is ordered early, less what comes late.


@pytest.fixture
def bench(monkeypatch):
    bench = fake_uhd.install(monkeypatch)
    bench.ambient = lambda index: index / 2**20  # Each sample tells its own time.
    return bench


@pytest.fixture
def radio(bench):
    with UhdRadio("addr=fake", TUNING) as radio:
        yield radio


def test_sends_all_of_a_burst_through_short_sends(bench, radio):
    radio.transmit(BURST)()
    (burst,) = bench.bursts
    np.testing.assert_allclose(burst.samples, BURST, atol=2**-15)
    assert (burst.ended, burst.gain) == (True, 20)


def test_overrange_saturates_and_nan_is_refused(bench, radio):
    radio.transmit(np.array([3 - 1e30j]))()
    np.testing.assert_allclose(bench.bursts[0].samples, [1 - 1j], atol=1e-4)
    with pytest.raises(RadioError, match="NaN"):
        radio.transmit(np.array([np.nan]))


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"tx_events": ["time_error"]}, "late"),
        ({"tx_events": ["user_payload", "underflow"]}, r"\(underflow\)"),
        ({"tx_events": ["seq_error_in_packet"]}, "seq_error_in_packet"),
        ({"tx_room": 12_345}, "only 12,345 of 25,000"),
        ({"acknowledges": False}, "no acknowledgement"),
        ({"on_send": lambda: {}["cable"]}, "failed while sending"),
    ],
)
def test_transmit_faults_are_errors_and_end_in_silence(bench, faults, message):
    vars(bench).update(faults)
    with pytest.raises(RadioError, match=message), UhdRadio("addr=fake", TUNING) as radio:
        radio.transmit(BURST)()
    assert all(burst.ended for burst in bench.bursts)
    assert bench.opened[0].get_tx_gain() == 0


@pytest.mark.parametrize(
    ("script", "gaps"),
    [
        ({}, []),
        ({3: ("overflow", 700, False)}, [Gap(4000 - SPARE, 700, "overflow")]),
        ({3: ("overflow", 700, True)}, [Gap(4000 - SPARE, 700, "overflow")]),
        (
            {2: (None, 1, False), 4: ("bad_packet", 50, False)},
            [Gap(2000 - SPARE, 1, "jump in time"), Gap(6001 - SPARE, 50, "bad_packet")],
        ),
        ({5: ("overflow", 9000, False)}, [Gap(8000 - SPARE, 2000 + SPARE, "overflow")]),
        ({3: (None, 0, True)}, [Gap(4000 - SPARE, 6000 + SPARE, "timeout")]),
        (
            dict.fromkeys(range(2, 99), ("alignment", 0, False)),
            [Gap(2000 - SPARE, 8000 + SPARE, "alignment")],
        ),
        ({1: (None, SPARE + 5, False)}, [Gap(0, 5, "jump in time")]),
    ],
)
def test_every_loss_is_a_gap_and_later_samples_keep_their_time(bench, radio, script, gaps):
    bench.rx_script = script
    capture = radio.capture(10_000)()
    expected = 10_000 + np.arange(10_000)
    for gap in gaps:
        expected[gap.start : gap.start + gap.samples] = 0
    assert list(capture.gaps) == gaps
    np.testing.assert_array_equal(capture.samples * 2**20, expected)
    if gaps:
        with pytest.raises(RadioError, match="lost"):
            capture.whole()


@given(st.integers(0, 60).map(lambda tenths: tenths / 10), st.integers(1, 9000))
@example(2.5, 9000)  # Rounding each stamp by itself would go up and down.
@example(6, 2000 - 58)  # The spare samples are a packet of their own, which is left for the next capture.
def test_a_late_first_stamp_is_no_loss(late, count):
    with pytest.MonkeyPatch.context() as monkeypatch:
        bench = fake_uhd.install(monkeypatch)
        bench.rx_late, bench.ambient = late, lambda index: index / 2**20
        with UhdRadio("addr=fake", TUNING) as radio:
            for bench.now in (0.0, 0.1):
                ticks = radio.capture(count)().whole().real.astype(float) * 2**20
                assert abs(ticks[0] + late % 1 - 1e6 * (bench.now + 0.01)) < 0.501
                np.testing.assert_array_equal(ticks - ticks[0], np.arange(count))


@pytest.mark.parametrize("late", [1, 2.25, 5.75])
def test_a_reply_is_timed_by_the_stamp_of_the_trigger(bench, radio, late):
    air = np.pad(0.4 * TRIGGER, (15_000, 200_000))
    bench.rx_late, bench.ambient = late, lambda index: air[index]
    radio.arm(Mode.DEVICE, 0.2)
    radio.capture(50)()
    radio.transmit(BURST)()
    assert 1e6 * bench.bursts[0].start == pytest.approx(15_296 + late % 1 + 200_000, abs=1e-3)


def test_the_acknowledgement_is_awaited_until_the_burst_has_left(bench):
    with UhdRadio("addr=fake", dataclasses.replace(TUNING, sample_rate_hz=200e3)) as radio:
        radio.transmit(np.tile(BURST, 10))()
    assert len(bench.bursts[0].samples) == 250_000


def test_the_acknowledgement_of_a_failed_burst_does_not_vouch_for_the_next(bench, radio):
    bench.on_send = lambda: {}["cable"]
    with pytest.raises(RadioError, match="cable"):
        radio.transmit(BURST)()
    bench.on_send, bench.tx_events = lambda: None, ["underflow"]
    with pytest.raises(RadioError, match="underflow"):
        radio.transmit(BURST)()


def test_failing_to_end_a_burst_does_not_hide_why_it_failed(radio, monkeypatch):
    causes = iter(["first", "second"])
    monkeypatch.setattr(fake_uhd.TXStreamer, "send", lambda *_: {}[next(causes)])
    with pytest.warns(UserWarning, match="second"), pytest.raises(RadioError, match="first"):
        radio.transmit(BURST)()


@pytest.mark.parametrize(("error", "message"), [("late", "too late"), ("timeout", "no samples")])
def test_a_capture_that_never_starts_is_an_error(bench, radio, error, message):
    bench.rx_script = {1: (error, 0, True)}
    with pytest.raises(RadioError, match=message):
        radio.capture(100)()


@pytest.mark.parametrize("stops_at_once", [True, False])
@pytest.mark.parametrize(
    "faults",
    [
        {"rx_script": {2: ("overflow", 9000, True)}},
        {"rx_script": dict.fromkeys(range(2, 22), ("bad_packet", 0, False))},
        {"on_recv": lambda packet: packet == 2 and {}["cable"]},
    ],
    ids=["overflow", "bad packets", "error"],
)
def test_a_broken_capture_leaves_nothing_for_the_next(bench, radio, faults, stops_at_once):
    vars(bench).update(faults, stops_at_once=stops_at_once)
    with pytest.raises(RadioError, match=r"lost|cable"):
        radio.capture(10_000)().whole()
    bench.now = 0.1
    np.testing.assert_array_equal(radio.capture(5000)().whole() * 2**20, 110_000 + np.arange(5000))


@pytest.mark.parametrize("stops_at_once", [True, False])
def test_closing_stops_a_stream_or_gives_up_on_it(bench, radio, monkeypatch, stops_at_once):
    monkeypatch.setattr(uhd_radio, "_PATIENCE_S", 5 if stops_at_once else 0)
    bench.stops_at_once, bench.on_recv = stops_at_once, lambda packet: packet == 2 and radio._closing.wait()
    captured = radio.capture(50_000)
    while not bench.opened[0]._latest:
        time.sleep(0.001)
    radio.close()
    assert [gap.cause for gap in captured().gaps] == ["interrupted"]
    assert bench.opened[0]._latest < 0.02
    assert (bench.opened[0]._left == 0) == stops_at_once


@pytest.mark.parametrize("faults", [{}, {"tx_events": ["underflow"]}, {"on_send": lambda: {}["cable"]}])
def test_a_closed_usrp_opens_again_although_the_radio_and_its_error_are_kept(bench, faults):
    vars(bench).update(faults)
    kept = []
    with UhdRadio("addr=fake", TUNING) as first:
        with pytest.raises(RadioError, match="reconnect"):
            UhdRadio("addr=fake", TUNING)
        try:
            first.transmit(BURST)()
        except RadioError as error:
            kept.append(error)
    assert len(kept) == len(faults)
    with UhdRadio("addr=fake", TUNING) as second:
        assert len(second.capture(10)().whole()) == 10
    with pytest.raises(RadioError, match="closed"):
        first.steer(0, 0)


def test_times_count_from_the_trigger(bench, radio):
    bench.ambient = np.zeros_like
    with UhdRadio("addr=other", TUNING) as device:
        radio.arm(Mode.SERVER, 0.7999)
        device.arm(Mode.DEVICE, 0.8)
        assert device.capture(50)() is None
        with pytest.raises(RadioError, match="no trigger"):
            device.transmit(BURST)
        radio.transmit(np.concatenate([0.4 * TRIGGER, [0.25j]]))()
        assert device.capture(50)().samples[40] == 0.25j
        device.steer(1234.0, 6)
        for later_s in (0.0, 0.02):
            device.transmit(np.array([0.5]), later_s)()
            reply = radio.capture(200, later_s)().samples
            assert (np.flatnonzero(reply).tolist(), abs(reply[100])) == ([100], pytest.approx(0.25, abs=0.01))
        assert bench.opened[1].get_tx_freq() == bench.opened[1].get_rx_freq() == 915_001_234
        bench.now = 5.0
        with pytest.raises(RadioError, match="late"):
            device.transmit(BURST)()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate_hz": 30.72e6}, "sample_rate_hz to 33333333.33, not 30720000"),
        ({"frequency_hz": 915}, "frequency_hz to 10000000, not 915"),
        ({"tx_gain_db": 70}, "tx_gain_db to 31.5, not 70"),
    ],
)
def test_a_setting_that_was_replaced_is_an_error(bench, change, message):
    with pytest.raises(RadioError, match=message):
        UhdRadio("addr=fake", dataclasses.replace(TUNING, **change))
    assert bench.opened[0].get_tx_gain() == 0


def test_without_a_gain_the_transmitter_is_never_touched(bench):
    with UhdRadio("addr=fake", Tuning(915e6, 1e6)) as radio, pytest.raises(UsageError, match="gain"):
        radio.transmit(BURST)
    assert "tx_freq" not in bench.opened[0]._values
    assert not bench.bursts


@pytest.mark.parametrize(
    "address", ["", "type=b200", "serial=30A", "addr=", "name=lab", "type=x300,serial=1"]
)
def test_never_searches(bench, address):
    with pytest.raises(UsageError, match="search"):
        UhdRadio(address, TUNING)
    assert not bench.opened


def test_an_absent_device_gets_one_line(bench):
    with pytest.raises(
        RadioError, match=r"^The USRP failed while opening addr=absent \(.*No devices.*\); check"
    ):
        UhdRadio("addr=absent", TUNING)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("raise ImportError('libuhd.so')", "do not load.*conda-forge"),
        (
            "import sys; print('AttributeError: _ARRAY_API not found', file=sys.stderr)",
            "built for NumPy 1.*conda-forge",
        ),
    ],
)
def test_a_missing_or_mismatched_driver_says_what_to_install(tmp_path, monkeypatch, source, message):
    (tmp_path / "uhd.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(uhd_radio, "_import_uhd", uhd_radio._import_uhd.__wrapped__)
    monkeypatch.setitem(sys.modules, "uhd", None)  # So that the module is forgotten afterwards.
    del sys.modules["uhd"]
    with pytest.raises(UsageError, match=message):
        uhd_radio.load_uhd()
