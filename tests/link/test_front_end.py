"""The C++ form of the way from the grid to noisy samples: against the plain form, and against NumPy."""

import dataclasses
import os
import shutil
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core.pytree import option, pytree
from aircomp_jax.channel._filters import PRECURSOR
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.decoders import _native
from aircomp_jax.frames._uplink import Layout
from aircomp_jax.link import _front_end
from aircomp_jax.link._front_end import FrontEnd
from aircomp_jax.modem.ofdm import Ofdm
from tests.quick_jit import quick_jit

pytestmark = [
    pytest.mark.skipif(
        not shutil.which("c++") or "switches" in str(_native.status().obstacle),
        reason="needs a C++ compiler, and the kernels switched on",
    ),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

KEY = jax.random.key(3)
KERNEL = "aircomp_capture"
BLOCKS = 4


def analog(channel="epa", scheme=air.Analog, **settings):
    return air.Link(scheme(users=3, repeats=2), channel, csi="estimated", **settings)


def ldpc(channel="testbed", scheme=air.Ldpc, **settings):
    return air.Link(scheme(users=3, block_length=648), channel, **settings)


class Louder(air.Ldpc):
    def transmit(self, transmission):
        return 2 * super().transmit(transmission)


class Clipped(air.Analog):
    def waveforms(self, transmission, active):
        return super().waveforms(transmission, active).real + 0j


class Renamed(air.Ldpc):
    """It has its parent's waveform."""


@pytree
class Humming(air.Channel):
    hum_db: float | None = option("An impairment that the kernel has never heard of.", default=None)


SERVED = {
    "testbed": ldpc,
    "a subclass, in a cell": lambda: ldpc("eva", Renamed, cell=air.Cell([0, -6, -10]), power_control="slow"),
    "scattered pilots, antennas": lambda: air.Link(
        air.Ldpc(users=7, block_length=648, decoder="iterative", modulation="qpsk"),
        air.Channel("testbed", antennas=4),
    ),
    "shared training": lambda: air.Link(
        air.Ldpc(users=5, block_length=648, decoder="iterative", shared_training=13),
        air.Channel("testbed", antennas=2),
    ),
    "no taps, antennas": lambda: ldpc(air.Channel("flat", antennas=2, cfo_hz=5000)),
    "no preamble": lambda: analog(air.Channel("etu", power_spread_db=3, device_csi_error_db=-20)),
    "another numerology": lambda: air.Link(air.FskVote(users=3), air.Channel("epa", delay_ns=100)),
}
NOT_SERVED = {
    "an amplifier": lambda: ldpc(air.Channel("testbed", backoff_db=6)),
    "Doppler": lambda: analog(air.Channel("epa", doppler_hz=100)),
    "a long filter": lambda: analog(air.Channel("epa", delay_ns=20_000)),
    "a user's channel": lambda: analog(Humming("epa", hum_db=3.0)),
    "a user's transmit": lambda: ldpc(scheme=Louder),
    "a user's waveforms": lambda: analog(scheme=Clipped),
    "frames in turns": lambda: ldpc(scheme=air.Orthogonal),
}


def frame_of(link, key):
    """The arguments of `Air.window` for random symbols. The second device is absent."""
    scheme, active = link.scheme, jnp.arange(link.scheme.users) != 1
    symbols = scheme.source.draw(key, (scheme.users, BLOCKS, scheme.block_size))
    sent, realisation = link._air.modulate(key, symbols, active)
    return key, sent, active, realisation


def window(link, key):
    return link._air.window(*frame_of(link, key))


def plain_window(link, key):
    key, sent, active, realisation = frame_of(link, key)
    return link._air.capture(key, link._air.radiate(sent, active), realisation)


def uses_kernel(link, key=KEY):
    return KERNEL in str(jax.make_jaxpr(lambda key: window(link, key))(key))


def assert_same_samples(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name if name == "testbed" else pytest.param(name, marks=pytest.mark.slow) for name in SERVED]
)
def test_the_kernel_gives_the_samples_and_the_noise_of_the_plain_form(name):
    link = SERVED[name]()
    assert uses_kernel(link)

    @quick_jit
    def both(key):
        _, sent, active, realisation = frame = frame_of(link, key)
        return link._air.window(*frame), link._air.capture(key, link._air.radiate(sent, active), realisation)

    for key in jax.random.split(KEY, 5):
        assert_same_samples(*both(key))


@pytest.mark.parametrize("name", NOT_SERVED)
def test_what_the_kernel_does_not_know_keeps_the_plain_form(name):
    assert not uses_kernel(NOT_SERVED[name]())


def test_a_setting_that_is_not_on_the_list_keeps_the_plain_form():
    with mock.patch.object(_front_end, "_KNOWN_SETTINGS", _front_end._KNOWN_SETTINGS - {"cfo_hz"}):
        assert uses_kernel(analog("epa"))
        assert not uses_kernel(analog(air.Channel("epa", cfo_hz=100)))


def test_other_generators_precisions_and_platforms_keep_the_plain_form():
    link = analog()
    assert not uses_kernel(link, jax.random.key(0, impl="rbg"))
    with jax.enable_x64():
        assert not uses_kernel(link)
    with mock.patch.dict(os.environ, {_native.SWITCH: "0"}):
        assert not uses_kernel(link)
    traced = jax.jit(lambda key: window(link, key)).trace(KEY)
    assert KERNEL in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert KERNEL not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_link_sends_through_the_kernel():
    assert KERNEL in str(jax.make_jaxpr(analog().trial)(KEY))


@pytest.mark.slow
def test_a_gradient_is_that_of_the_plain_form():
    link = analog(air.Channel("epa", cfo_hz=3000.0))

    def slopes(form):
        def loss(snr_db, cfo_hz):
            channel = dataclasses.replace(link.channel, cfo_hz=cfo_hz)
            return (form(link._with(snr_db=snr_db, channel=channel), KEY).real ** 3).sum()

        return np.array(quick_jit(jax.grad(loss, (0, 1)))(10.0, 3000.0))

    expected = slopes(plain_window)
    assert expected.all()
    np.testing.assert_allclose(slopes(window), expected, rtol=1e-4)


@pytest.mark.slow
def test_it_runs_under_vmap_and_shard_map():
    """Only the frame varies over the devices, and the noise power, the kernel's first input, does not."""
    link, keys = analog(), jax.random.split(KEY, 2)
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("devices",))
    split = jax.sharding.PartitionSpec("devices")
    sharded = jax.shard_map(
        jax.vmap(lambda key: window(link, key)), mesh=mesh, in_specs=split, out_specs=split
    )
    assert_same_samples(
        quick_jit(sharded)(keys), quick_jit(jax.vmap(lambda key: plain_window(link, key)))(keys)
    )


def in_every_build(front_end, *arguments):
    results = []
    for build in _native.status().builds:
        with mock.patch.dict(os.environ, {_native.SWITCH: build}):
            results.append(np.asarray(quick_jit(lambda *each: front_end(*each))(*arguments)))
    for other in results[1:]:
        np.testing.assert_array_equal(other, results[0])
    return results[0]


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    users=st.integers(1, 3),
    antennas=st.integers(2, 3),
    symbols=st.sampled_from([1, 5, 16, 17, 35]),
    fft_size=st.sampled_from([16, 64, 128]),
    prefix=st.integers(0, 16),
    slot=st.sampled_from([0, 3, 150]),
    taps=st.integers(PRECURSOR + 1, 72),
    search=st.integers(0, 70),
    seed=st.integers(0, 1000),
)
def test_every_build_gives_the_same_bits_and_agrees_with_numpy(
    users, antennas, symbols, fft_size, prefix, slot, taps, search, seed
):
    random = np.random.default_rng(seed)

    def normal(*shape):
        return np.complex64(random.normal(size=shape) + 1j * random.normal(size=shape))

    columns = random.permutation(fft_size)[: random.integers(4, fft_size + 1)] - fft_size // 2
    grid, preamble, filters = (
        normal(users, symbols, len(columns)),
        normal(slot),
        normal(users, antennas, taps),
    )
    cfo, start = np.float32(random.uniform(-0.5, 0.5, users)), np.int32(random.integers(search + 1))
    slots = normal(users, 1) if random.integers(2) else np.eye(users)
    active, length = np.arange(users) != 1, len(slots.T) * slot + symbols * (fft_size + prefix) + search

    waves = np.exp(2j * np.pi * np.outer(columns, np.arange(-prefix, fft_size)) / fft_size) / fft_size**0.5
    sent = np.hstack([np.kron(slots, preamble), (grid @ waves).reshape(users, -1)])
    expected, time = np.zeros((antennas, length), complex), np.arange(length - start)
    for user in np.flatnonzero(active):
        for antenna in range(antennas):
            filtered = np.convolve(np.pad(sent[user], (0, search)), filters[user, antenna])[time + PRECURSOR]
            expected[antenna, start:] += filtered * np.exp(2j * np.pi * float(cfo[user]) * time)

    grid[~active] = np.nan
    layout = Layout(Ofdm(fft_size, prefix, 1.0, tuple(columns.tolist())), grid[..., -3:], preamble, slots)
    gains = np.ones((users, antennas, 1, 1), np.complex64)
    arguments = grid[..., :-3], active, Realisation(gains, filters, cfo, gains), start, KEY, np.float32(0)
    assert_same_samples(in_every_build(FrontEnd(layout, length), *map(as_arrays, arguments)), expected)


def as_arrays(tree):
    return jax.tree.map(jnp.asarray, tree)


def silence(window, start=0, fft_size=16):
    """A front end for one empty symbol at three antennas, and its arguments at a noise power of 4."""
    layout = Layout(Ofdm(fft_size, 0, 1.0, (1,)), np.zeros((1, 1, 0)), np.zeros(0), np.zeros((1, 0)))
    gains = np.ones((1, 3, 1, 1), np.complex64)
    frame = gains[:, 0] * 0, np.ones(1, bool), Realisation(gains, None, None, gains), np.int32(start)
    return FrontEnd(layout, window), *as_arrays((*frame, KEY, np.float32(4)))


def test_its_noise_is_that_of_complex_normal():
    expected = 2 * quick_jit(lambda key: complex_normal(key, (3, 100_001)))(KEY)
    np.testing.assert_allclose(in_every_build(*silence(100_001)), expected, rtol=2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"window": 15}, "outside the window"),
        ({"window": 20, "start": 5}, "outside the window"),
        ({"window": 20, "start": -1}, "outside the window"),
        ({"window": 99, "fft_size": 24}, "power of two"),
    ],
)
def test_the_kernel_refuses_a_frame_that_does_not_fit(wrong, message):
    with pytest.raises(Exception, match=message):
        in_every_build(*silence(**wrong))


def test_the_kernel_refuses_arrays_that_do_not_fit_one_another():
    front_end, *arguments = silence(16)
    layout = front_end.layout._replace(pilots=np.zeros((1, 1, 2)))
    with pytest.raises(Exception, match="do not fit one another"):
        in_every_build(FrontEnd(layout, 16), *arguments)
