"""Schemes on NR's grids, and on any other."""

import csv
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core.pytree import pytree
from aircomp_jax.capture.uplink_format import radio_scheme, uplink_format
from aircomp_jax.link._grid import LinkGrid
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.radio._emulated_network import emulated_network
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
NARROW = {"numerology": "nr30", "resource_blocks": 3}
ODD = air.Ofdm(32, 8, 5e6, (*range(-11, 0), *range(1, 11)))


class Probe(air.RadioScheme):
    """A user's scheme that sends QPSK, and reports what a receiver with perfect CSI is given."""

    source = air.Reals()

    @property
    def block_size(self):
        return len(self.ofdm.subcarriers)

    def modulate(self, key, symbols, active, knowledge):
        points = jnp.exp(0.5j * jnp.pi * jax.random.randint(key, symbols.shape, 0, 4))
        return air.Transmission(points, announced=points)

    def receive_array(self, grid, gains, noise_power, blocks, announced=None):
        seen = {"grid": grid, "expected": (gains * announced[:, None]).sum(0), "noise_power": noise_power}
        return air.Reception(grid[0].real, jnp.ones(self.users, bool), jnp.ones(blocks, bool), estimates=seen)


@dataclasses.dataclass(frozen=True)
class FixedOffset(air.Channel):
    def draw(self, key, users, ofdm, symbols):
        offsets = jnp.full(users, self.cfo_hz / ofdm.sample_rate_hz)
        return dataclasses.replace(super().draw(key, users, ofdm, symbols), cfo=offsets)


def probed(link, blocks, active=None):
    symbols = np.zeros((link.scheme.users, blocks, link.scheme.block_size), np.float32)
    return jax.device_get(quick_jit(lambda: link.send(KEY, symbols, active).estimates)())


@given(st.sampled_from([15, 30, 60]), st.integers(1, 275))
def test_an_nr_grid_has_the_smallest_fft_that_it_fills_to_13_16(spacing_khz, blocks):
    ofdm = air.Ofdm.nr(spacing_khz, blocks)
    assert ofdm.fft_size == next(size for size in 2 ** np.arange(7, 14) if 16 * 12 * blocks <= 13 * size)
    assert (len(ofdm.subcarriers), 128 * ofdm.prefix) == (12 * blocks, 9 * ofdm.fft_size)
    assert ofdm.sample_rate_hz == 1e3 * spacing_khz * ofdm.fft_size
    assert air.Analog(numerology=f"nr{spacing_khz}", resource_blocks=blocks).ofdm == ofdm


@given(st.permutations(range(-8, 8)), st.integers(1, 16), st.floats(1e-3, 1e20))
def test_any_ofdm_survives_stored_settings(order, count, rate_hz):
    link = air.Link(air.Analog(numerology=air.Ofdm(16, 4, rate_hz, list(order[:count]))), "flat")
    again = link_from_settings(settings_of(link)).scheme.ofdm
    assert again == link.scheme.ofdm == air.Ofdm(16, 4, rate_hz, tuple(order[:count]))


@pytest.mark.slow
@pytest.mark.parametrize("row", [0, 1, 2, 4])
def test_an_offset_leaks_as_in_the_reference(shared, row):
    with (shared / "data/reference/channels/leakage.csv").open() as file:
        case = list(csv.DictReader(file))[row]
    named = {"numerology": case["numerology"], "resource_blocks": int(case["resource_blocks"])}
    scheme = Probe(users=1, **named if row else {"numerology": air.Analog().ofdm})
    stated = [float(case[name]) for name in ("fft_size", "prefix", "sample_rate_hz")]
    assert [scheme.ofdm.fft_size, scheme.ofdm.prefix, scheme.ofdm.sample_rate_hz] == stated
    link = air.Link(scheme, FixedOffset("awgn", cfo_hz=float(case["cfo_hz"])), snr_db=100)
    seen = probed(link, 4 if row else 100)
    assert 10 * np.log10(seen["noise_power"]) == pytest.approx(float(case["leakage_db"]), abs=0.3)
    kept = np.mean(seen["grid"] * seen["expected"].conj())
    assert kept == pytest.approx(float(case["kept_gain"]), abs=4 * (float(seen["noise_power"]) / 2400) ** 0.5)


class Late(air.Fading):
    def paths(self, key, devices, antennas):
        return jnp.full((devices, antennas, 2), 0.5**0.5), [0.0, 41 / 3.84e6]


@pytest.mark.slow
def test_a_late_echo_leaks_its_share_of_the_window_and_an_absent_device_nothing():
    scheme = Probe(users=2, numerology="nr30", resource_blocks=8)
    link = air.Link(scheme, air.Channel(Late(), antennas=2), snr_db=100, cell=air.Cell([0.0, 20.0]))
    seen = probed(link, 60, np.array([True, False]))
    # The window opens 2 samples early, so 34 of the echo's 128 samples belong to the previous symbol.
    assert seen["noise_power"] == pytest.approx(0.5 * 2 * 34 / 128, rel=0.1)


@pytest.mark.slow
def test_analog_keeps_its_nmse_and_has_one_leakage_on_the_grid_and_on_samples():
    values = np.random.default_rng(0).normal(size=(4, 20 * 120)).astype(np.float32)

    def nmse(channel, **more):
        scheme = air.Analog(repeats=1, precoding="none", numerology="nr15", resource_blocks=5)
        link = air.Link(scheme, channel, frame_blocks=1, **more)
        return float(quick_jit(lambda: link.aggregate(KEY, values).nmse)())

    assert nmse("awgn", snr_db=10) == pytest.approx(0.1, rel=0.12)
    offsets = functools.partial(nmse, air.Channel("awgn", cfo_hz=2000), snr_db=100)
    assert offsets(csi="perfect") == pytest.approx(offsets(csi="estimated"), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "channel"),
    [
        (air.Ldpc(users=2, block_length=648, numerology="nr30", resource_blocks=60), "epa"),
        (air.Ldpc(users=2, block_length=648, decoder="iterative", **NARROW), air.Channel("epa", antennas=2)),
        (air.Orthogonal(users=2, block_length=648, **NARROW), air.Channel("epa", cfo_hz=100)),
        (air.Lattice(users=2, coded=False, numerology=ODD), "flat"),
        (air.FskVote(users=1, numerology=ODD), "flat"),
        (air.Obda(users=1, numerology=ODD, truncation=0.0), "flat"),
        (air.PpmVote(users=1, gap_size=2, **NARROW), "flat"),
        (air.SumComp(users=2, numerology=ODD, truncation=0.0), "flat"),
        (air.MdAirComp(2, 2, 8, sequence_length=24, iterations=12, truncation=0.0, **NARROW), "flat"),
    ],
    ids=lambda part: getattr(part, "name", part),
)
def test_schemes_find_the_sums_on_another_grid(scheme, channel):
    link = air.Link(scheme, channel, snr_db=60)

    def wrong():
        symbols = scheme.source.draw(KEY, (scheme.users, 2, scheme.block_size))
        truth = scheme.source.truth(symbols, jnp.ones(scheme.users, bool))
        return jnp.abs(link.send(KEY, symbols).sums - truth).max()

    assert quick_jit(wrong)() < 0.01


def test_a_codeword_spans_the_whole_of_a_wide_band():
    scheme = air.Ldpc(users=1, numerology="nr30", resource_blocks=273)
    grid = quick_jit(scheme.to_grid)(np.arange(5).repeat(1296).reshape(1, 5, 1296))
    quarters = (np.asarray(grid)[0, 0] == 0).reshape(4, -1).sum(1)
    assert np.abs(quarters - 1296 / 4).max() < 4 * np.sqrt(1296 * 3 / 16)


@pytest.mark.parametrize(("users", "training"), [(14, 1), (15, 2)])
def test_the_coded_frame_pays_for_its_training(users, training):
    scheme = air.Ldpc(users=users, decoder="iterative", numerology="nr30", resource_blocks=8)
    with pytest.warns(UserWarning, match="antenna"):
        link = air.Link(scheme, "flat")
    assert link.cost(np.zeros((users, 81))).airtime_s == pytest.approx((training + 14) * 137 / 3.84e6)
    sent = quick_jit(scheme.transmit)(air.Transmission(np.zeros((users, 14, 96), complex)))
    assert sent.shape == (users, scheme.frame_samples(1))
    bodies = np.asarray(sent).reshape(users, -1, 137)[..., 9:]
    np.testing.assert_allclose((np.abs(bodies) ** 2).sum((1, 2)) / 96, scheme.frame_training_energy(1), 1e-4)


def test_frames_hold_140_symbols_or_what_memory_allows():
    assert air.Analog(repeats=1, numerology="nr30").max_frame_blocks == 140
    assert air.FskVote(numerology="nr30").max_frame_blocks == 140
    assert air.Ldpc(numerology="nr30").max_frame_blocks == 140 * 612 // 1296
    assert air.SumComp(users=100, numerology="nr30", resource_blocks=273).max_frame_blocks == 2**24 // 438_400


def test_a_wideband_scheme_takes_its_sizes_from_the_numerology():
    scheme = air.PpmVote(numerology="nr30")
    assert (scheme.subcarriers, scheme.fft_size, scheme.prefix, scheme.spacing_hz) == (612, 1024, 72, 30e3)
    stored = link_from_settings(settings_of(air.Link(scheme, "flat"))).scheme
    assert dataclasses.replace(stored, resource_blocks=273).fft_size == 4096
    assert dataclasses.replace(scheme, numerology=None).ofdm == air.PpmVote().ofdm


def test_a_grid_of_links_gives_resource_blocks_only_to_nr():
    grid = LinkGrid({"scheme": ["analog"], "numerology": [None, "nr15"], "resource_blocks": [2, 3]})
    assert [len(each.link.scheme.ofdm.subcarriers) for each in grid] == [48, 24, 36]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: air.Analog(numerology="nr45"), "nr15, nr30, nr60"),
        (lambda: air.Analog(resource_blocks=5), "numerology=nr30"),
        (lambda: air.Analog(numerology=ODD, resource_blocks=5), "numerology=nr30"),
        (lambda: air.Analog(numerology="nr30", resource_blocks=276), "at most 275"),
        (lambda: air.Ofdm.nr(30_000), "spacing_khz"),
        (lambda: air.Analog(numerology=air.Ofdm(8, 9, 1e6, (1,))), "prefix"),
        (lambda: air.Analog(numerology=air.Ofdm(8, 2, 0, (1,))), "sample_rate_hz"),
        (lambda: air.Analog(numerology=air.Ofdm(8, 2, 1e6, (1, 7))), "from -4 to 3"),
        (lambda: air.Analog(numerology=air.Ofdm(8, 2, 1e6, (-4, 4))), "different FFT bins"),
        (lambda: air.Obda(numerology="nr30", fft_size=1024), "numerology sets fft_size"),
        (lambda: air.PpmVote(numerology="nr30", spacing_hz=60e3), "numerology sets spacing_hz"),
        (lambda: air.Ldpc(block_length=1944, numerology="nr30", resource_blocks=1), "more subcarriers"),
        (lambda: air.Link(air.Conv(**NARROW), csi="estimated"), "numerology.*csi=perfect"),
        (lambda: air.Link(air.Orthogonal(**NARROW), csi="estimated"), "numerology.*csi=perfect"),
        (lambda: air.Ldpc(**NARROW).receive(np.zeros(9, complex), 1), "leave numerology out"),
        (lambda: radio_scheme(air.Analog(**NARROW)), "Recordings .* leave numerology out"),
        (lambda: uplink_format(air.Ldpc(**NARROW), 1), "Recordings .* leave numerology out"),
        (lambda: emulated_network(air.Link(air.FskVote(**NARROW))), "Radios .* leave numerology out"),
    ],
)
def test_refusals_name_the_cause(make, cause):
    with pytest.raises(air.UsageError, match=cause):
        make()


@pytest.mark.parametrize("decorate", [lambda cls: cls, dataclasses.dataclass(frozen=True), pytree])
def test_a_scheme_keeps_fields_of_its_own_and_their_order(decorate):
    @decorate
    class Mine(air.Analog):
        copies: int = air.static(default=2)
        resource_blocks: int = air.static(default=0)
        numerology: float = 1.0

    class Child(Mine):
        last: int = 0

    for kind in (Mine, Child):
        scheme = kind(3, 1, "average", "none", None, 5, 500, 0.5)
        assert (scheme.users, scheme.copies, scheme.resource_blocks, scheme.numerology) == (3, 5, 500, 0.5)
        assert dataclasses.replace(scheme, copies=6).numerology == 0.5
        assert jax.tree.leaves(scheme) == [0.5]
        assert scheme.ofdm == radio_scheme(scheme).ofdm == air.Analog().ofdm
    assert Child(3, 1, "average", "none", None, 5, 500, 0.5, 7).last == 7


@pytest.mark.parametrize("decorate", [lambda cls: cls, dataclasses.dataclass(frozen=True), pytree])
def test_a_scheme_keeps_a_property_or_a_constant_of_its_own(decorate):
    @decorate
    class Mine(Probe):
        copies: int = air.static(default=2)
        resource_blocks = 1000

        @property
        def numerology(self):
            return ODD

        @property
        def ofdm(self):
            return self.numerology

    class Child(Mine):
        resource_blocks = 7

    scheme = jax.tree.map(lambda leaf: leaf, dataclasses.replace(Child(3, 5), users=2))
    assert (scheme.copies, scheme.resource_blocks, scheme.ofdm, scheme.max_frame_blocks) == (5, 7, ODD, 500)
    assert "numerology" not in settings_of(air.Link(scheme))


def test_a_scheme_with_an_ofdm_of_its_own_keeps_it_and_refuses_another():
    class Mine(Probe):
        ofdm: air.Ofdm = air.static(default=ODD)

    assert Mine(2, air.Ofdm.nr(15)).block_size == 612
    with pytest.raises(air.UsageError, match="ofdm of its own"):
        Mine(numerology="nr30")


def test_a_constant_that_looks_like_a_choice_of_grid_draws_a_warning():
    with pytest.warns(UserWarning, match="does not choose its numerology"):

        class Mine(Probe):
            numerology = "nr30"
