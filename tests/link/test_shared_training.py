"""The frame in which all devices train at once, and the AMP detector, in a link."""

import dataclasses
import hashlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.capture._resampling import resample
from aircomp_jax.frames._shared_training import rows_of, sequences
from aircomp_jax.frames._uplink import OFDM, PREAMBLE, SLOT_SAMPLES
from aircomp_jax.link.settings import _describe_frames, link_from_settings, settings_of
from aircomp_jax.sweep._varied import setting, varied_names
from tests.frames.test_precision import imprecise
from tests.link.test_many_devices import iterative
from tests.quick_jit import quick_jit

slow = pytest.mark.slow
KEY = jax.random.key(0)
USERS, BLOCKS = 32, 6
EVERYBODY = np.ones(USERS, bool)


def shared(snr_db, gain_db=0.0, **impairments):
    """All of these share one compiled program."""
    channel = {"cfo_hz": 2000.0, "linewidth_hz": 0.0, "power_spread_db": 1.0} | impairments
    return air.Link(
        air.Ldpc(users=USERS, decoder="iterative", detector="amp", shared_training=32),
        air.Channel("testbed", antennas=8, **channel),
        snr_db,
        cell=air.Cell(np.broadcast_to(np.float32(gain_db), USERS)),
    )


@quick_jit
def sent(link, key, active):
    """A frame's samples, its sums, its data symbols and its carrier offsets."""
    symbols = link.scheme.source.draw(key, (USERS, BLOCKS, link.scheme.block_size))
    transmission, realisation = link.modulated(key, symbols, active)
    sums = link.scheme.source.truth(symbols, active)
    return link.received_samples(key, symbols, active)[0], sums, transmission.grid, realisation.cfo


@quick_jit
def received(scheme, samples):
    """The reception, and what the receiver's front half made of the frame."""
    return scheme.receive(samples, BLOCKS), scheme._uplink_frame.observe(samples, scheme.data_symbols(BLOCKS))


@given(symbols=st.integers(1, 500), training=st.integers(1, 1024))
def test_training_is_spread_over_the_whole_frame(symbols, training):
    rows, others = rows_of(symbols, training)
    np.testing.assert_array_equal(np.sort(np.r_[rows, others]), np.arange(symbols + training))
    assert np.diff(rows, prepend=-1, append=symbols + training).max() <= 2 * (symbols / training + 2)


def test_the_frame_stays_as_recordings_hold_it():
    scheme = air.Ldpc(users=3, decoder="iterative", shared_training=5)
    samples = np.asarray(quick_jit(scheme.transmit)(air.Transmission(np.zeros((3, 27, 48), complex))))
    grid = np.fft.fft(samples[:, SLOT_SAMPLES:].reshape(3, -1, 80)[..., 16:], norm="ortho")
    signs = np.rint(grid[..., list(OFDM.subcarriers)].real).astype(np.int8)
    assert hashlib.sha256(signs.tobytes()).hexdigest()[:12] == "03ddf85c1ddf"
    turns = np.frombuffer(hashlib.shake_128(b"preamble phases").digest(12), "<u4") / 2**32
    factors = np.sqrt(48 / 52) * np.exp(2j * np.pi * turns)
    np.testing.assert_allclose(samples[:, :SLOT_SAMPLES], np.outer(factors, PREAMBLE), atol=1e-5)
    np.testing.assert_array_equal(sequences(9, 5)[:3], sequences(3, 5))


@pytest.mark.parametrize("blocks", [1, 18])
def test_its_airtime_and_its_energy_are_those_of_its_samples(blocks):
    link = iterative(4, 2, shared_training=40, bits=1, frame_blocks=blocks)
    scheme, symbols = link.scheme, np.random.default_rng(0).integers(0, 2, (4, blocks, 648))
    samples = quick_jit(lambda symbols: link.transmitted(KEY, symbols, np.ones(4, bool))[0])(symbols)
    length = 80 * (4 + 40 + 27 * blocks)
    assert samples.shape == (4, length) and link.cost(symbols).airtime_s == pytest.approx(length / 1e7)
    # The prefixes repeat a random fifth of each symbol's energy.
    np.testing.assert_allclose(np.mean(np.abs(samples) ** 2, 1), 48 / 64, rtol=4 / np.sqrt(length / 5) / 5)
    assert scheme.frame_training_energy(blocks) == 44 and scheme.max_frame_power == 1


@pytest.mark.parametrize(
    ("users", "settings", "symbols"),
    [
        (64, {}, 4 * 64),
        (65, {}, 4 + 33),
        (256, {}, 4 + 128),
        (256, {"channel": "eva"}, 4 + 520),
        (256, {"channel": "eva", "shared_training": 400}, 4 + 400),
        (256, {"shared_training": 0}, 4 * 256),
    ],
)
def test_beyond_64_devices_the_training_is_shared_and_suits_the_channel(users, settings, symbols):
    link = iterative(users, 64, detector="amp", **settings)
    assert link.scheme.frame_samples(1) == 80 * (symbols + 27)
    assert link_from_settings(settings_of(link)).scheme == link.scheme


def test_the_default_training_follows_a_change_of_the_channel_or_of_the_devices():
    link = iterative(128, 32, channel="eva")
    assert dataclasses.replace(link, channel=air.Channel("flat", antennas=32)).scheme.shared_training == 64
    assert dataclasses.replace(link.scheme, users=64).shared_training is None
    assert "shared_training" not in settings_of(iterative(128, 32, numerology="nr30", resource_blocks=4))
    assert _describe_frames([link, iterative(128, 32, shared_training=80), iterative(64, 16), link]) == [
        "With 128 users on eva, --shared_training is 264 by default."
    ]


def test_curves_are_named_neither_by_a_default_that_follows_the_devices_nor_by_an_unused_detector():
    parts = [
        settings_of(iterative(users, 32, channel=name)) for users in (64, 66, 96) for name in ("epa", "eva")
    ]
    assert varied_names(parts) == ["channel", "users"]
    assert (
        setting(parts[0], "detector") == "mmse"
        and setting(settings_of(air.Link(air.Ldpc())), "detector") is None
    )


@pytest.mark.parametrize(
    ("users", "antennas", "settings", "said", "cure"),
    [
        (64, 16, {"shared_training": 64, "channel": "eva"}, "too short.*357 ns", {"shared_training": 128}),
        (256, 64, {"shared_training": 32, "detector": "amp"}, "too short", {"shared_training": 128}),
        (4, 4, {"shared_training": 4}, "too short", {"shared_training": 32}),
        (8, 4, {"shared_training": 32, "cfo_hz": 2e4}, "may miss devices", {"shared_training": 0}),
        (256, 64, {"modulation": "qpsk", "detector": "amp"}, "512 streams", {"modulation": "bpsk"}),
        (129, 64, {}, "is slow", {"detector": "amp"}),
        (16, 4, {"detector": "amp"}, "many antennas", {"antennas": 8}),
        (4, 1, {"detector": "amp"}, "many antennas", {"antennas": 2}),
        (64, 16, {"detector": "amp", "channel": "tdl_d"}, "independently", {"detector": "mmse"}),
        (8, 8, {"detector": "amp", "channel": "flat", "rician_k_db": 6}, "of sight", {"detector": "mmse"}),
    ],
)
def test_a_warning_names_a_cure_that_ends_it(users, antennas, settings, said, cure):
    settings = {"decoder": "iterative", "users": users, "antennas": antennas} | settings
    with pytest.warns(UserWarning, match="{}.*--{}={}".format(said, *next(iter(cure.items())))):
        link_from_settings(settings)
    with warnings.catch_warnings(action="error"):
        link_from_settings(settings | cure)


@slow
def test_slots_with_too_few_pilots_draw_a_warning_whose_cure_saves_the_blocks():
    def trusted(blocks, **settings):
        link = iterative(32, 8, detector="amp", snr_db=25, **settings)
        return quick_jit(lambda: link.send(KEY, link.scheme.source.draw(KEY, (32, blocks, 648))).trusted)

    with pytest.warns(UserWarning, match=r"3\.4 pilots.*--shared_training=32"):
        assert not trusted(1)().any()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert trusted(1, shared_training=32)().all()
        jax.eval_shape(trusted(2))
        jax.eval_shape(trusted(1, csi="perfect"))


def test_a_subclass_keeps_members_that_are_named_like_the_new_settings():
    class Mine(air.Ldpc):
        margin: float = 1.0
        detector: str = "zf"

        def shared_training(self):
            return self.detector

    link = air.Link(Mine(users=4, detector="ml", decoder="iterative"))
    assert link.scheme.shared_training() == "ml" and link.scheme.frame_samples(1) == 80 * (16 + 27)
    assert jax.eval_shape(air.Link.trial, link, KEY).blocks.shape == ()
    assert air.Link(Mine()).scheme.detector == "zf"
    with pytest.warns(UserWarning, match=r'own attribute.*Fast\(detector="amp"\)'):
        type("Fast", (air.Ldpc,), {"detector": "amp", "__module__": __name__})


@slow
@pytest.mark.parametrize(
    ("link", "active"),
    [
        (shared(11.5), EVERYBODY),
        (shared(40), EVERYBODY),
        (shared(1000), EVERYBODY),
        (shared(40), np.arange(USERS) == 7),
        (shared(12), np.arange(USERS) % 2 > 0),
        (shared(40, power_spread_db=10.0), EVERYBODY),
        (shared(40, gain_db=-25 * (np.arange(USERS) < 4)), EVERYBODY),
        (shared(12, cfo_hz=5000.0), EVERYBODY),
        (shared(14, linewidth_hz=50.0), EVERYBODY),
    ],
    ids=[
        "waterfall",
        "40 dB",
        "no noise",
        "one",
        "half",
        "20 dB apart",
        "25 dB under",
        "5 kHz",
        "phase noise",
    ],
)
def test_the_receiver_finds_who_sent_and_decodes_them_all(link, active):
    for key in jax.random.split(KEY, 3):
        samples, sums, _, _ = sent(link, key, active)
        heard, _ = received(link.scheme, samples)
        np.testing.assert_array_equal(heard.senders, active)
        assert heard.trusted.all() and (heard.sums == sums).all()


@slow
def test_silence_and_noise_hold_no_sender():
    link = shared(10)
    noise = sent(link, KEY, ~EVERYBODY)[0]
    for samples in (noise, 0 * noise, np.nan * noise, jnp.tile(noise[:1], (8, 1))):
        heard, seen = received(link.scheme, samples)
        assert not heard.senders.any() and not heard.trusted.any() and np.isfinite(seen.noise_power)


@slow
@pytest.mark.parametrize("snr_db", [5, 20])
def test_it_knows_the_noise_and_the_error_of_its_own_estimates(snr_db):
    link = shared(snr_db, power_spread_db=0.0)
    samples, _, grid, cfo = sent(link, KEY, EVERYBODY)
    _, seen = received(link.scheme, samples)
    left = seen.data - np.einsum("uaf,usf->asf", seen.channels, seen.turns * grid)
    # The residual of the training has 8 · 32 · 52 values.
    tolerance = 5 / np.sqrt(8 * 32 * 52)
    assert np.mean(np.abs(left) ** 2) == pytest.approx(seen.noise_power + seen.channel_error, rel=tolerance)
    assert np.mean(seen.estimates.snr_db) == pytest.approx(snr_db - 10 * np.log10(USERS), abs=0.5)
    assert np.abs(seen.estimates.cfo_hz - 1e7 * cfo).max() < 20


@slow
def test_it_reads_a_recording_with_a_drifting_clock_and_antennas_of_any_gain():
    link = shared(20)
    samples, sums, _, _ = jax.device_get(sent(link, KEY, EVERYBODY))
    length = samples.shape[1]
    drifted = [np.concatenate([*resample([np.pad(own, (0, 99))], 1 + 40e-6)])[:length] for own in samples]
    gains = np.float32([0, *np.geomspace(1e-3, 1e3, 7)])[:, None]
    samples = np.complex64(drifted * np.exp(2j * np.pi * 0.025 * np.arange(length)) * gains)
    heard, _ = received(link.scheme, samples)
    assert heard.trusted.all() and (heard.sums == sums).all()
    assert np.mean(heard.estimates.drift_ppm) == pytest.approx(40, abs=2)
    assert np.mean(heard.estimates.cfo_hz) == pytest.approx(250e3, abs=2000)


class Whole(air.Ldpc):
    """Its own receiver must not be passed over, so it gets the whole gains."""

    def receive_array(self, grid, gains, noise_power, blocks, announced=None):
        assert gains.shape[2] == grid.shape[1]
        heard = super().receive_array(grid, gains, noise_power, blocks, announced)
        return dataclasses.replace(heard, estimates=jnp.ones(()))


@slow
@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        ({"modulation": "qpsk"}, {"linewidth_hz": 50, "backoff_db": 6, "sir_db": 10}),
        ({"numerology": "nr30", "resource_blocks": 7}, {"sir_db": 10, "interferer_channel": "rayleigh"}),
    ],
)
def test_perfect_csi_gives_the_same_with_the_rotations_kept_apart(scheme, channel):
    scheme = {"users": 3, "decoder": "iterative", "detector": "amp", "block_length": 648, **scheme}
    channel = air.Channel("testbed", antennas=4, **channel)
    links = [air.Link(kind(iterations=3, **scheme), channel, 0, csi="perfect") for kind in (air.Ldpc, Whole)]
    symbols = links[0].scheme.source.draw(KEY, (3, 3, links[0].scheme.block_size))
    apart, whole = quick_jit(lambda: [link.send(KEY, symbols) for link in links])()
    assert apart.estimates is None and whole.estimates == 1 and 0.6 < apart.posterior.max(1).mean() < 0.99
    np.testing.assert_allclose(apart.posterior, whole.posterior, atol=2e-3)


@slow
def test_256_devices_need_no_array_of_all_gains_and_ask_for_full_precision():
    for csi in ("perfect", "estimated"):
        link = iterative(256, 64, detector="amp", csi=csi)
        assert not imprecise(link.trial, KEY)
        assert "256x64x486x48" not in jax.jit(link.trial).lower(KEY).as_text()
    released = iterative(64, 16, csi="perfect")
    assert "64x16x486x48" in jax.jit(released.trial).lower(KEY).as_text()


@slow
def test_the_whole_link_lowers_for_accelerators():
    link = iterative(8, 8, detector="amp", shared_training=16, block_length=648)
    exported = jax.export.export(jax.jit(link.aggregate), platforms=["cuda", "tpu"])
    assert "@aircomp_" not in exported(KEY, np.zeros((8, 100), np.float32)).mlir_module()
