import dataclasses
import os
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol.radio import RadioError, saturated
from aircomp_jax.protocol.sync_block import Mode
from aircomp_jax.radio import pluto_radio
from aircomp_jax.radio.hardware import Tuning
from aircomp_jax.radio.pluto_radio import PlutoRadio
from aircomp_jax.radio.sync_registers import Registers, ssh_registers
from tests.radio import fake_pluto

TUNING = Tuning(1e9, 20e6, rx_gain_db=55, tx_gain_db=-3)
BURST = 0.5 * np.exp(0.1j * np.arange(500))


@pytest.fixture
def bench(monkeypatch):
    return fake_pluto.install(monkeypatch)


@pytest.fixture
def radio(bench):
    with PlutoRadio("usb:1.1", TUNING, bench.registers) as radio:
        yield radio


@given(st.complex_numbers(max_magnitude=1e30), st.sampled_from([8, 12, 16]))
def test_converters_round_and_never_wrap(value, bits):
    (result,) = saturated(np.array([value]), bits)
    for part, exact in ((result.real, value.real), (result.imag, value.imag)):
        assert -1 <= part < 1
        assert abs(part - np.clip(exact, -1, 1)) <= 2.0 ** (1 - bits)


def test_a_stock_pluto_plays_and_records(bench):
    bench.ambient = lambda count: np.full(count, 0.25 - 1j)
    with PlutoRadio("usb:1.1", TUNING) as radio:
        assert bench.silent
        radio.transmit(BURST)()
        radio.transmit(np.array([1, -1j, 5 - 5j]))()  # Another length, and full scale.
        captures = [radio.capture(count)().whole() for count in (300, 300, 7)]
        with pytest.raises(UsageError, match="stock Pluto"):
            radio.arm(Mode.DEVICE, 0.8)
    np.testing.assert_allclose(bench.pushed[0], BURST, atol=2**-15)
    np.testing.assert_allclose(bench.pushed[1], [1, -1j, 1 - 1j], atol=1e-4)
    np.testing.assert_array_equal(np.concatenate(captures), np.full(607, 0.25 - 1j))
    assert (bench.gains, bench.sdr.rx_hardwaregain_chan0, bench.silent) == ([-3, -3], 55, True)


def test_a_failed_send_ends_in_silence(bench):
    bench.push = lambda samples: os.read(-1, 1)
    with pytest.raises(RadioError, match="failed while sending"), PlutoRadio("usb:1.1", TUNING) as radio:
        radio.transmit(BURST)()
    assert bench.silent
    with pytest.raises(RadioError, match="closed"):
        radio.transmit(BURST)
    assert bench.silent


@pytest.mark.parametrize("plays", [False, True])
def test_a_long_recording_outlasts_the_timeout_even_beside_a_short_burst(bench, plays):
    played = threading.Event()
    bench.on_call = lambda name: name == "rx" and played.wait()
    with PlutoRadio("usb:1.1", dataclasses.replace(TUNING, sample_rate_hz=530e3)) as radio:
        captured = radio.capture(4 * 530_000)
        try:
            if plays:
                radio.transmit(BURST)()
        finally:
            played.set()
        assert len(captured().whole()) == 4 * 530_000


def test_failing_to_clean_up_does_not_hide_the_first_error(bench):
    with (
        pytest.warns(UserWarning) as warned,
        pytest.raises(RadioError, match=r"while sending .*for tx\)"),
        PlutoRadio("usb:1.1", TUNING) as radio,
    ):
        bench.unplug_at("disable_dds")
        bench.sdr.disable_dds()
        radio.transmit(BURST)()
    said = " ".join(str(each.message) for each in warned)
    assert "tx_destroy_buffer" in said and "shutting down" in said


def test_failing_to_close_does_not_hide_a_refused_setting(bench):
    bench.unplug_at("disable_dds")
    with pytest.warns(UserWarning, match="No such device"), pytest.raises(RadioError, match="rx_gain_db to"):
        PlutoRadio("usb:1.1", dataclasses.replace(TUNING, rx_gain_db=90))


def test_closing_takes_every_step_and_raises_its_first_error(bench, radio):
    radio.arm(Mode.DEVICE, 0.8)
    causes = iter(["first", "second"])
    bench.on_call = lambda name: {}[next(causes)]
    with pytest.warns(UserWarning, match="second"), pytest.raises(RadioError, match="first"):
        radio.close()
    assert bench.mode == 0


@pytest.mark.filterwarnings("ignore:While cleaning up")
@pytest.mark.parametrize("failing", [None, "rx", "tx", "tx_destroy_buffer", "disable_dds"])
def test_a_closed_pluto_opens_again_although_the_radio_and_its_error_are_kept(bench, failing):
    kept = []
    try:
        with PlutoRadio("usb:1.1", TUNING) as first:
            with pytest.raises(RadioError, match="No device found"):
                PlutoRadio("usb:1.1", TUNING)
            bench.on_call = lambda name: name == failing and {}["cable"]
            first.capture(10)()
            first.transmit(BURST)()
    except RadioError as error:
        kept.append(error)
    assert (len(kept), bench.sdr.ctx) == (bool(failing), None)
    bench.on_call = lambda name: None
    with PlutoRadio("usb:1.1", TUNING) as second:
        assert len(second.capture(10)().whole()) == 10


def test_a_pluto_that_refused_a_setting_opens_again(bench):
    with pytest.raises(RadioError, match="rx_gain_db") as kept:
        PlutoRadio("usb:1.1", dataclasses.replace(TUNING, rx_gain_db=90))
    PlutoRadio("usb:1.1", TUNING).close()
    assert kept.value


def test_a_short_read_is_an_error(bench, radio):
    bench.ambient = lambda count: np.zeros(count - 1)
    with pytest.raises(RadioError, match="99 of 100"):
        radio.capture(100)()


def test_device_cycle(bench, radio):
    radio.arm(Mode.DEVICE, 0.8000016)
    assert [bench.memory[offset] for offset in (0x100, 0x104, 0x108, 0x10C)] == [
        5_000_000,
        75_000_160,
        5_000_000,
        1,
    ]
    heard = radio.capture(1000)
    bench.trigger()
    assert len(heard().samples) == 1000
    radio.steer(-20_000.4, 4)
    radio.transmit(BURST)()
    assert [np.count_nonzero(buffer) for buffer in bench.pushed] == [500, 0, 0, 0]
    assert (bench.gains[0], bench.sdr.rx_lo, bench.sdr.tx_lo) == (-7, 999_980_000, 999_980_000)


def test_a_missed_trigger_frees_the_read_and_rearms(bench, radio):
    radio.arm(Mode.DEVICE, 0.8)
    assert radio.capture(1000)() is None
    assert (bench.mode, bench.path_open.is_set()) == (1, False)


def test_closing_frees_a_blocked_read(bench, radio):
    radio.arm(Mode.DEVICE, 40)
    radio.capture(1000)
    radio.close()
    assert (bench.mode, bench.silent) == (0, True)


@pytest.mark.parametrize("state", [0, 3])
def test_late_is_an_error(bench, radio, state):
    radio.arm(Mode.DEVICE, 0.8)
    bench.trigger(state)
    with pytest.raises(RadioError, match="late"):
        radio.transmit(BURST)()
    assert bench.sdr._tx_length is None, "the burst would go out in the next cycle"
    radio.arm(Mode.SERVER, 0.7999)
    bench.trigger(state)
    with pytest.raises(RadioError, match="late"):
        radio.capture(100)()


def test_what_the_block_cannot_do_is_refused(bench, radio):
    radio.arm(Mode.DEVICE, 0.8)
    with pytest.raises(UsageError, match="once for each trigger"):
        radio.transmit(BURST, 0.02)
    with pytest.raises(UsageError, match="last longer than"):
        radio.transmit(np.zeros(1_000_001))
    with pytest.raises(UsageError, match="16,777,216"):
        radio.capture(2**24 + 1)


def test_registers_without_a_block_are_noticed(bench, monkeypatch):
    monkeypatch.setattr(pluto_radio, "_PATIENCE_S", 0.01)
    with (
        PlutoRadio("usb:1.1", TUNING, Registers(lambda address: 0, lambda address, value: None)) as radio,
        pytest.raises(RadioError, match="FPGA image"),
    ):
        radio.arm(Mode.SERVER, 0.8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate_hz": 100e6}, "sample_rate_hz to 61439999"),
        ({"sample_rate_hz": 1e5}, "below 521e3"),
        ({"frequency_hz": 5.85e9}, "failed while tuning"),
        ({"rx_gain_db": 90}, "rx_gain_db to 71"),
    ],
)
def test_settings_out_of_range(bench, change, message):
    with pytest.raises(RadioError, match=message):
        PlutoRadio("usb:1.1", dataclasses.replace(TUNING, **change))
    assert bench.silent


@pytest.mark.parametrize("address", ["", "ip:", "usb:", "pluto"])
def test_never_searches(bench, address):
    with pytest.raises(UsageError, match="URI"):
        PlutoRadio(address, TUNING)


@pytest.mark.parametrize(
    ("error", "remedy"),
    [("ImportError", r'pip install "\.\[pluto\]"'), ("OSError", "libiio0"), ("AttributeError", "libiio0")],
)
def test_a_missing_or_mismatched_driver_says_what_to_install(tmp_path, monkeypatch, error, remedy):
    (tmp_path / "adi.py").write_text(f"raise {error}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "adi", raising=False)
    with pytest.raises(UsageError, match=remedy):
        pluto_radio.load_adi()


@pytest.fixture
def fake_ssh(tmp_path, monkeypatch):
    """An `ssh` that starts a local shell, whose `devmem` keeps each register in a file."""
    scripts = {
        "ssh": 'case "$*" in *refuses*) echo Permission denied >&2; exit 1;; esac\necho Welcome\nexec sh',
        "devmem": 'if [ "$2" = w ]; then printf "0x%08X\\n" "$3" > "$1"; else cat "$1"; fi',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)


def test_registers_over_ssh(fake_ssh, tmp_path):
    with ssh_registers("root@localhost") as registers:
        registers.write(0x43C00104, 75_000_000)
        assert (tmp_path / "0x43c00104").read_text() == "0x047868C0\n"
        assert registers.read(0x43C00104) == 75_000_000
        with pytest.raises(RadioError, match="devmem 0x0` failed"):
            registers.read(0)
    with (
        ssh_registers("refuses@localhost") as registers,
        pytest.raises(RadioError, match="Permission denied"),
    ):
        registers.read(0x43C00110)
    with pytest.raises(UsageError, match="not an SSH destination"), ssh_registers("-v"):
        pass
