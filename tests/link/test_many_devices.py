"""The iterative decoder and QPSK in a link, and the real receiver on several antennas."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import stats

import aircomp_jax as air
from aircomp_jax.frames._uplink import pilots
from aircomp_jax.frames._uplink_receiver import observe_array
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.protocol.airtime import round_airtime_s
from tests.quick_jit import quick_jit

slow = pytest.mark.slow
KEY = jax.random.key(0)
AGGREGATE = quick_jit(air.Link.aggregate)


def iterative(users, antennas, **settings):
    return link_from_settings({"decoder": "iterative", "users": users, "antennas": antennas} | settings)


def trials(link, count):
    counts = quick_jit(lambda link: jax.lax.map(link.trial, jax.random.split(KEY, count)))(link)
    return jax.tree.map(np.sum, counts)


@slow
@pytest.mark.parametrize(
    ("users", "antennas", "modulation"), [(4, 1, "bpsk"), (4, 2, "qpsk"), (64, 16, "bpsk")]
)
def test_without_noise_four_streams_an_antenna_lose_no_block(users, antennas, modulation):
    link = iterative(users, antennas, modulation=modulation, channel="rayleigh", snr_db=1000)
    counts = trials(link, 256 // users)
    assert counts.block_errors == 0 and counts.trusted_blocks == counts.blocks


@pytest.mark.parametrize(("users", "antennas", "modulation"), [(5, 1, "bpsk"), (9, 4, "qpsk")])
def test_more_streams_than_that_are_warned_of(users, antennas, modulation):
    with pytest.warns(UserWarning, match=f"--antennas={antennas + 1} or more"):
        iterative(users, antennas, modulation=modulation)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": 7}, "--decoder=iterative"),
        ({"users": 4, "modulation": "qpsk"}, "8 streams.*--decoder=iterative"),
        ({"decoder": "iterative", "users": 257}, "at most 256 users"),
        ({"decoder": "iterative", "users": 256, "antennas": 65}, "users times antennas.*up to 64 antennas"),
        ({"detector": "amp"}, "no use for detector.*--decoder=iterative"),
        ({"shared_training": 32}, "no use for shared_training.*--decoder=iterative"),
        ({"decoder": "iterative", "detector": "zf"}, "detector"),
        ({"decoder": "iterative", "shared_training": 1025}, "shared_training must be at most 1,024"),
        ({"decoder": "iterative", "shared_training": 32, "numerology": "nr30"}, "leave shared_training out"),
        ({"decoder": "iterative", "schedule": "flooding"}, "no use for schedule"),
        ({"reestimations": 1}, "no use for reestimations"),
        ({"scheme": "conv", "decoder": "iterative"}, "decoder"),
        ({"scheme": "lattice", "modulation": "qpsk"}, "--modulation"),
        ({"modulation": "16qam"}, "modulation"),
        ({"users": 2, "modulation": "qpsk", "bits": 5, "bit_power": [1] * 6}, "bit_power"),
    ],
)
def test_what_cannot_use_an_option_refuses_it_by_name(settings, cause):
    with pytest.raises(air.UsageError, match=cause):
        link_from_settings(settings)


def test_settings_hold_the_new_options_only_where_they_are_used():
    new = {
        "modulation": "qpsk",
        "quantiser": "rotated",
        "keep": 0.5,
        "error_feedback": True,
        "reestimations": 1,
    }
    settings = settings_of(iterative(8, 4, **new))
    assert new.items() <= settings.items() and settings_of(link_from_settings(settings)) == settings
    assert not new.keys() & settings_of(air.Link(air.Ldpc(quantiser="uniform"))).keys()


def test_sixteen_devices_with_one_bit_take_a_twentieth_of_the_airtime():
    updates = np.zeros((16, 25_450), np.float32)
    link, usual = iterative(16, 4, quantiser="rotated", bits=1), air.Link(air.Ldpc())
    assert link.cost(updates).channel_uses == 40 * 1296 and link.cost(updates).side_bits == 32 * 16 + 32
    assert 20 * round_airtime_s(link, updates) < round_airtime_s(usual, updates)
    halved = iterative(16, 8, quantiser="rotated", bits=1, modulation="qpsk", keep=0.5)
    assert halved.cost(updates).channel_uses == 10 * 1296


@pytest.mark.parametrize("users", [7, 32, 64])
def test_scattered_pilots_are_shared_evenly_and_do_not_alias(users):
    owned = np.abs(pilots(users, 486, scattered=True))
    assert (owned.sum(0) == 1).all() and np.ptp(owned.sum((1, 2))) <= 1

    def highest_alias(owned):
        spectra = np.abs(np.fft.rfft(owned.sum(2), 4096))
        return (spectra[:, 16:] / spectra[:, :1]).max()

    assert highest_alias(owned) < 0.75 and (users < 32 or highest_alias(np.abs(pilots(users, 486))) > 0.95)


@slow
def test_the_receiver_finds_64_devices_offsets_on_antennas_of_any_gain():
    link, active = iterative(64, 16, snr_db=8), np.arange(64) % 3 > 0
    # One antenna is dead, and one has 20 dB more noise.
    gains = np.float32([1e3, 0, *np.geomspace(1e-3, 1, 14)])[:, None]

    def seen(key):
        symbols = link.scheme.source.draw(key, (64, 18, 648))
        samples, _ = link.received_samples(key, symbols, active)
        samples = samples.at[2].add(30 * jax.random.normal(key, samples.shape[1:], complex))
        return observe_array(gains * samples, 64, 486, True), link.modulated(key, symbols, active)[1].cfo

    found, cfo = quick_jit(seen)(KEY)
    np.testing.assert_array_equal(found.senders, active)
    # Periodic pilots would alias at 1953 Hz.
    assert np.abs(found.estimates.cfo_hz - 10e6 * cfo)[active].max() < 100
    assert np.median(found.estimates.snr_db[active]) == pytest.approx(8 - 10 * np.log10(64), abs=1)


@slow
def test_estimating_again_wins_back_what_sixteen_devices_lose():
    again, once = (trials(iterative(16, 4, snr_db=10.5, reestimations=count), 4) for count in (3, 0))
    assert again.block_errors / again.blocks < 0.15 < 0.25 < once.block_errors / once.blocks


@slow
def test_many_devices_may_all_send_the_same():
    """Without signs of their own, their streams would add as one, and a fifth of these blocks be lost."""
    link = iterative(16, 4, csi="perfect", snr_db=12)
    symbols = np.tile(np.random.default_rng(0).integers(0, 2, (1, 2, 648)), (16, 1, 1))
    heard = quick_jit(
        lambda link: jax.lax.map(lambda key: link.send(key, symbols), jax.random.split(KEY, 24))
    )(link)
    assert heard.trusted.all() and (heard.sums == symbols.sum(0)[None]).all()


@slow
@pytest.mark.parametrize("aggregation", ["trusted", "soft"])
def test_a_device_that_fails_does_not_spoil_the_others(aggregation):
    scheme = air.Ldpc(
        users=4, decoder="iterative", block_length=648, device_power=np.float32([1, 1, 1e-3, 1])
    )
    link = air.Link(scheme, air.Channel("rayleigh", antennas=2), 15, aggregation=aggregation)
    updates = np.random.default_rng(0).uniform(-1, 1, (4, 200)).astype(np.float32)
    result = AGGREGATE(link, KEY, updates, np.array([False, True, True, True]))
    assert result.trusted == 0
    if aggregation == "trusted":
        np.testing.assert_allclose(result.mean, updates[[1, 3]].mean(0), atol=2 / 255)
    else:  # Of the third device it knows next to nothing, and expects about zero.
        assert np.std(result.mean - updates[[1, 3]].sum(0) / 3) < 0.05


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"users": 2, "block_length": 648, "dither": True, "bit_power": [1, 1, 2, 2, 1]},
        {"users": 2, "block_length": 648, "decoder": "separate", "csi": "perfect"},
        {"scheme": "conv", "users": 2, "block_length": 100, "csi": "perfect"},
        {"scheme": "conv", "users": 2, "block_length": 100, "decoder": "separate", "csi": "perfect"},
        {"scheme": "orthogonal", "users": 2, "coding": "conv", "block_length": 100, "csi": "perfect"},
    ],
    ids=str,
)
def test_qpsk_carries_the_mean_in_half_the_uses(settings):
    settings = settings | {"bits": 4, "snr_db": 25, "antennas": 2}
    link, updates = link_from_settings(settings | {"modulation": "qpsk"}), np.zeros((2, 81 * 11 * 12))
    assert 2 * link.cost(updates).channel_uses == pytest.approx(
        link_from_settings(settings).cost(updates).channel_uses, rel=0.01
    )
    levels = np.random.default_rng(0).integers(0, 16, (2, 300))
    updates = np.float32(levels / 7.5 - 1)
    np.testing.assert_allclose(AGGREGATE(link, KEY, updates).mean, updates.mean(0), atol=1e-4)


@slow
def test_one_device_on_qpsk_needs_3_db_more_than_on_bpsk():
    bpsk = air.Link(air.Ldpc(users=1, block_length=648), "awgn", -1.6, csi="perfect")
    qpsk = dataclasses.replace(bpsk, scheme=dataclasses.replace(bpsk.scheme, modulation="qpsk"), snr_db=1.41)
    one, two = (trials(link, 1000).block_errors for link in (bpsk, qpsk))
    # A block is two words, and lost with either.
    expected = 1 - (1 - one / 1000) ** 2
    deviation = np.sqrt(stats.binom.var(1000, expected) + 4 * stats.binom.var(1000, one / 1000))
    assert 50 < one < 500 and abs(two - 1000 * expected) < 4 * deviation


@slow
def test_devices_whose_rails_coincide_are_not_trusted():
    """At right angles, one device's I is the other's Q, and no decoder can tell which sum a word is in."""
    link = air.Link(
        air.Ldpc(users=2, modulation="qpsk", block_length=648), air.Channel("aligned", 90), 20, csi="perfect"
    )
    counts = trials(link, 8)
    assert counts.block_errors == 8 and counts.trusted_blocks == 0


@slow
def test_a_sweep_estimates_again_on_more_antennas_than_devices():
    low, high = air.run_sweep(iterative(2, 4, block_length=648, frame_blocks=4), [-7, 0], max_blocks=16)
    assert low.block_errors > 8 and low.row()["iterations"] > 60 and high.block_errors == 0


@slow
def test_the_whole_link_lowers_for_accelerators():
    link = iterative(8, 16, quantiser="rotated", bits=1, block_length=648)
    exported = jax.export.export(jax.jit(link.aggregate), platforms=["cuda", "tpu"])
    module = exported(KEY, np.zeros((8, 100), np.float32)).mlir_module()
    # On a CPU, batched factorisations wait on XLA's threads, and can hang a sweep on all cores.
    assert not re.search("@aircomp_|cholesky|triangular_solve|solver", module)
