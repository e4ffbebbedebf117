"""The protocols, unchanged, through each bridge and its fake driver."""

import contextlib
import dataclasses
import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from aircomp_jax.link._link import Link
from aircomp_jax.protocol.airtime import BurstTiming
from aircomp_jax.protocol.sync_block import Mode
from aircomp_jax.protocol.trigger_mac import TriggerNetwork
from aircomp_jax.protocol.voting import VotingNetwork
from aircomp_jax.radio import hardware, uhd_radio
from aircomp_jax.radio._emulated_network import PLUTOS, emulated_radios
from aircomp_jax.radio.hardware import Tuning
from aircomp_jax.radio.pluto_radio import PlutoRadio
from aircomp_jax.radio.uhd_radio import UhdRadio
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ldpc import Ldpc
from tests.radio import fake_pluto, fake_uhd
from tests.test_docs import ROOT, examples, run

pytestmark = pytest.mark.slow

VOTES = Link(FskVote(users=5), snr_db=20)
CODED = Link(Ldpc(users=2), snr_db=20, frame_blocks=4)
SIGNS = np.random.default_rng(0).choice(np.float32([-1, 1]), 3000)


class WorksWhenAsked:
    """A worker without a thread, so that a fake never has to guess whether more bursts will come."""

    def __init__(self, threads):
        self.shutdown = lambda cancel_futures: None

    def submit(self, work):
        return SimpleNamespace(result=functools.cache(work))


@pytest.fixture
def stack(monkeypatch):
    monkeypatch.setattr(hardware, "ThreadPoolExecutor", WorksWhenAsked)
    monkeypatch.setattr("aircomp_jax.radio.pluto_radio._SETTLE_S", 0)
    monkeypatch.setattr(uhd_radio, "_LISTEN_S", 0.021)
    with contextlib.ExitStack() as stack:
        yield stack


def usrps(stack, monkeypatch, count, rate_hz):
    bench = fake_uhd.install(monkeypatch)
    random = np.random.default_rng(0)
    bench.ambient = lambda index: random.normal(0, 0.003, (len(index), 2)).view(complex)[:, 0]

    def time_now(usrp):
        bench.now = max(each._latest for each in bench.opened)
        bench.bursts[:] = [burst for burst in bench.bursts if burst.start > bench.now - 0.01]
        return fake_uhd.TimeSpec(bench.now)

    monkeypatch.setattr(fake_uhd.MultiUSRP, "get_time_now", time_now)
    tuning = Tuning(1e9, rate_hz, tx_gain_db=20)
    return [stack.enter_context(UhdRadio(f"addr=fake{index}", tuning)) for index in range(count)]


class EmulatedBench(fake_pluto.Bench):
    """An emulated radio behind the fake driver, reached only through its registers and settings."""

    def __init__(self, radio, others):
        super().__init__()
        self.radio, self.others, self.caught = radio, others, None

    def _write(self, address, value):
        super()._write(address, value)
        if address - fake_pluto.BASE == 0x10C:
            self.radio.arm(Mode(value), (self.memory[0x100] + self.memory[0x104]) / 1e8)

    def steer(self):
        self.radio.steer(self.sdr.rx_lo - self.radio.carrier_hz, -self.sdr.tx_hardwaregain_chan0)

    def push(self, samples):
        if not samples.any():
            return
        self.steer()
        listeners = {
            bench: bench.radio.capture(len(samples) + 400)
            for bench in self.others
            if self.mode == 2 and bench.mode == 1
        }
        self.radio.transmit(samples)
        for bench, wait in listeners.items():
            bench.steer()
            bench.caught = wait()
            if bench.caught:
                bench.trigger()
        if self.mode == 2:
            self.trigger()

    def pull(self, count):
        return (self.caught or self.radio.capture(count)()).samples[:count]


def plutos(stack, monkeypatch, radios):
    everybody = []
    everybody += [EmulatedBench(radio, everybody) for radio in radios]
    benches = {f"usb:1.{index + 1}": bench for index, bench in enumerate(everybody)}
    fake_pluto.install(monkeypatch, benches)
    tuning = Tuning(radios[0].carrier_hz, radios[0].sample_rate_hz, tx_gain_db=0)
    return [stack.enter_context(PlutoRadio(uri, tuning, bench.registers)) for uri, bench in benches.items()]


def vote(radios):
    network = VotingNetwork(VOTES, radios[0], radios[1:])
    result = network.aggregate(jax.random.key(0), np.tile(SIGNS, (5, 1)))
    assert result.senders == 5
    assert np.mean(network.feedback == SIGNS[None]) > 0.95
    return network.state()


def test_voting_on_plutos(stack, monkeypatch):
    emulated = emulated_radios(VOTES, 0, PLUTOS)
    state = vote(plutos(stack, monkeypatch, emulated))
    ppm = np.array([radio.front_end.clock.offset_ppm for radio in emulated[1:]])
    np.testing.assert_allclose(state["delay_s"], 0.8 * (1 + 1e-6 * ppm), atol=4e-6, rtol=0)
    np.testing.assert_allclose(state["offset_hz"], -1e3 * ppm, atol=1500)


def test_the_manuals_example_votes_on_plutos(stack, monkeypatch):
    everybody = []
    emulated = emulated_radios(VOTES, 0, dataclasses.replace(PLUTOS, carrier_hz=915e6))
    everybody += [EmulatedBench(radio, everybody) for radio in emulated]
    benches = {f"fake{index}": bench for index, bench in enumerate(everybody)}
    fake_pluto.install(monkeypatch, {f"ip:{host}": bench for host, bench in benches.items()})
    monkeypatch.setattr(
        "aircomp_jax.radio.sync_registers.ssh_registers",
        lambda login: contextlib.nullcontext(benches[login.removeprefix("root@")].registers),
    )
    majority = run(examples(ROOT / "docs/radios.md")[0], {})["majority"]
    assert np.mean(np.sign(majority(list(benches), np.tile(SIGNS, (5, 1)))) == SIGNS) > 0.95
    assert all(bench.silent for bench in everybody)


def test_voting_on_usrps(stack, monkeypatch):
    state = vote(usrps(stack, monkeypatch, 6, 20e6))
    # At unit gain a sounding has power 0.375 × 10^-0.8, which is 0.75 dB above the target.
    assert state["attenuation_db"].tolist() == [1] * 5
    np.testing.assert_allclose(state["delay_s"], 0.8, atol=1e-9, rtol=0)


def add_up(radios, timing):
    updates = np.random.default_rng(1).normal(size=(2, 900)).astype(np.float32)
    result = TriggerNetwork(CODED, radios[0], radios[1:], timing).aggregate(jax.random.key(0), updates)
    assert (result.senders, result.error_rate) == (2, 0)
    np.testing.assert_allclose(result.mean, updates.mean(0), atol=2 * np.abs(updates).max() / 255)


def test_trigger_mac_on_usrps(stack, monkeypatch):
    add_up(usrps(stack, monkeypatch, 3, 10e6), BurstTiming(reply_s=0.2, interval_s=0.04))


def test_trigger_mac_on_plutos(stack, monkeypatch):
    emulated = emulated_radios(CODED, 0, dataclasses.replace(PLUTOS, device_rx_gain_db=0))
    add_up(plutos(stack, monkeypatch, emulated), BurstTiming(reply_s=0.02, burst_s=0))
