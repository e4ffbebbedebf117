"""The manual's channel, scheme, code and quantiser, from Python."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import aircomp_jax as air
from tests.channel.test_models import DATA_OFDM, DEVICES, draw
from tests.extending.manual import SOURCES, Cophased, OneBit, Repetition, TwoPath
from tests.quick_jit import quick_jit
from tests.schemes.counting import assert_within_sampling_error, error_rate

KEY = jax.random.key(0)
UPDATES = np.float32(np.random.default_rng(0).uniform(-1, 1, (2, 100)))
ALIKE = UPDATES[[0, 0]]
"""`Cophased` weighs devices by their gains, so on a fading channel only equal updates give an exact mean."""


@pytest.mark.parametrize(("name", "most"), [("TwoPath", 10), ("Cophased", 20)])
def test_it_fits_in_a_few_lines_of_public_names(name, most):
    assert len([line for line in SOURCES[name].splitlines() if line]) <= most
    assert "._" not in SOURCES[name] and "@" not in SOURCES[name]


def test_two_paths_have_their_frequency_correlation():
    gains = draw(air.Channel(TwoPath(echo=0.25)))[1][:, 0]
    spacing_hz = (DATA_OFDM.frequencies - DATA_OFDM.frequencies[0]) * 10e6
    expected = 0.75 + 0.25 * np.exp(-2j * np.pi * spacing_hz * 4e-7)
    np.testing.assert_allclose((gains * gains[:, :1].conj()).mean(0), expected, atol=4 / np.sqrt(DEVICES))


def test_both_aggregate_under_jit_vmap_and_grad():
    def error(echo, snr_db):
        result = air.Link(Cophased(users=2), TwoPath(echo), snr_db).aggregate(KEY, ALIKE)
        return result.nmse, result.mean

    echo, snr_db = np.float32([0.3, 0.29, 0.31, 0.3]), np.float32([10, 10, 10, 100])
    slopes = quick_jit(jax.vmap(jax.value_and_grad(error, (0, 1), has_aux=True)))
    (nmse, mean), (by_echo, by_snr) = jax.device_get(slopes(echo, snr_db))
    np.testing.assert_allclose(mean[3], ALIKE[0], atol=1e-3)
    assert by_echo[0] == pytest.approx((nmse[2] - nmse[1]) / 0.02, rel=0.02)
    assert by_snr[0] == pytest.approx(-nmse[0] * np.log(10) / 10, rel=1e-3)


def test_both_train_in_a_federation():
    federation = air.Federation(lambda w, batch: ((w - batch) ** 2).mean(), air.FedAvg(0.1, local_steps=1))
    link, shards = air.Link(Cophased(users=2), TwoPath(), 30), air.partition(np.zeros(8, int), devices=4)

    def train(link):
        def one_round(state, key):
            return federation.round(key, state, link, jnp.full(8, 3.0), shards)

        return jax.lax.scan(one_round, federation.init(0.0), jax.random.split(KEY, 30))

    state, reports = jax.device_get(quick_jit(train)(link))
    assert state.params == pytest.approx(3, abs=0.01)
    assert (reports.senders == 2).all() and reports.nmse.max() > 0


def test_a_sweep_of_the_scheme_gives_its_closed_form():
    """The noise in one real dimension, averaged over the copies: NMSE = 1 / (2 · copies · SNR)."""
    link = air.Link(Cophased(users=3, copies=4), frame_blocks=10)
    (point,) = air.run_sweep(link, 10, min_errors=0, max_blocks=1000)
    assert (point.curve.scheme, point.curve.channel) == ("Cophased", "aligned")
    assert point.nmse == pytest.approx(1 / 80, rel=4 * np.sqrt(4 / 48_000))


def test_the_schemes_announcement_is_counted():
    cost = air.Link(Cophased(users=2, copies=3)).cost(UPDATES)
    assert (cost.channel_uses, cost.side_bits, cost.device_csi) == (3 * 3 * 48, 3 * 32 + 2, True)


@pytest.mark.slow
@pytest.mark.parametrize(("csi", "antennas"), [("estimated", 1), ("perfect", 1), ("perfect", 3)])
def test_the_channel_takes_a_carrier_offset_and_antennas(csi, antennas):
    channel = air.Channel(TwoPath(), cfo_hz=500, antennas=antennas)
    link, aggregate = air.Link(Repetition(users=2), channel, 50, csi=csi), quick_jit(air.Link.aggregate)
    np.testing.assert_allclose(aggregate(link, KEY, UPDATES).mean, UPDATES.mean(0), atol=2 / 255)
    assert aggregate(dataclasses.replace(link, snr_db=-5), KEY, UPDATES).error_rate > 0.01


def test_the_code_has_the_error_rate_of_bpsk_at_three_times_the_energy():
    link = air.Link(Repetition(users=1), "awgn", -3, csi="perfect")
    assert_within_sampling_error(error_rate(link, 500), stats.norm.sf(np.sqrt(2 * 3 * 10**-0.3)))


def test_the_quantiser_is_unbiased_and_costs_one_bit():
    values = np.resize(np.float32([1, 0.5, -0.2, 0]), (4, 8000))
    mean = quick_jit(air.Link.aggregate)(air.Link(air.Ideal(quantiser=OneBit())), KEY, values).mean
    assert set(np.unique(mean)) == {-1, -0.5, 0, 0.5, 1}
    np.testing.assert_allclose(mean.reshape(-1, 4).mean(0), values[0, :4], atol=4 / np.sqrt(8000))
    assert air.Link(air.Ldpc(quantiser=OneBit())).cost(values[:, :648]).channel_uses == 1296


class LargerOfTwo(air.Source):
    """One of four symbols says which value of a pair is the larger in size, and its sign."""

    vector_size, symbols_per_value = 2, 4
    CODEBOOK = np.float32([[1, 0], [-1, 0], [0, 1], [0, -1]])

    def encode(self, key, values):
        pairs = values.reshape(*values.shape[:-1], -1, 2)
        return jax.nn.one_hot((pairs @ self.CODEBOOK.T).argmax(-1), 4, dtype=int)

    def decode(self, sums, senders):
        return (sums @ self.CODEBOOK).reshape(*sums.shape[:-2], -1)


def test_a_source_may_encode_several_values_together():
    values = np.float32([[1, 0.1, -0.2, -0.9, 1], [0.3, 0.8, 0.1, -1, 0.5]])
    link = air.Link(air.Ideal(users=2, quantiser=LargerOfTwo()))
    np.testing.assert_allclose(quick_jit(link.aggregate)(KEY, values).mean, [0.5, 0.5, 0, -1, 1])


def test_floats_are_leaves_unless_a_delay_depends_on_them():
    assert jax.tree.leaves(TwoPath(0.2, 1e-7)) == [0.2]
    assert jax.tree.structure(TwoPath(0.2)) == jax.tree.structure(TwoPath(0.4))
    assert jax.tree.structure(TwoPath(lag_s=1e-7)) != jax.tree.structure(TwoPath())
    assert jax.tree.structure(Cophased(copies=2)) != jax.tree.structure(Cophased(copies=3))


def with_methods(base, **methods):
    return type("Mine", (base,), methods)


def fading(paths):
    return air.Link(Cophased(users=2), with_methods(air.Fading, paths=lambda self, *sizes: paths(*sizes))())


def scheme(base=Cophased, **methods):
    return air.Link(with_methods(base, **methods)(users=2), "awgn", csi="perfect")


def source(**methods):
    return air.Link(air.Ideal(users=2, quantiser=with_methods(OneBit, **methods)()))


def receiving(sums):
    return scheme(receive_grid=lambda self, grid, *rest: air.Reception(sums, rest[-1], jnp.ones(3, bool)))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fading(lambda key, d, a: (jnp.ones((d, 1)), [0])), r"devices=2, antennas=1, paths=1"),
        (lambda: fading(lambda key, d, a: jnp.ones((d, a, 1))), "two things"),
        (lambda: fading(lambda key, d, a: (jnp.ones((d, a, 1)), [300])), "in seconds"),
        (lambda: fading(lambda key, d, a: (jnp.ones((d, a, 1)), jax.random.uniform(key, (1,)))), "random"),
        (lambda: air.Link(Cophased(), TwoPath), "an instance"),
        (lambda: air.Channel(TwoPath(), correlation=0.5), "how it evolves"),
        (lambda: air.Link(Cophased(), csi="estimated"), "no method receive"),
        (lambda: air.Link(Cophased(), air.Channel("flat", antennas=2)), "receive_array"),
        (lambda: scheme(data_symbols=lambda self, blocks: blocks), r"Mine.modulate's grid .*data_symbols=3"),
        (lambda: scheme(modulate=lambda self, key, symbols, *rest: symbols), "must return a Transmission"),
        (lambda: receiving(jnp.ones(48)), r"Reception.sums must be an array \[blocks=3, block_size=48\]"),
        (lambda: receiving(jnp.ones((3, 48), complex)), "must be real"),
        (lambda: scheme(Repetition, encode=lambda self, source: source), "n=144"),
        (lambda: source(encode=lambda self, key, values: values > 0), "Mine.encode"),
        (lambda: source(decode=lambda self, sums, senders: sums), "Mine.decode"),
        (lambda: air.Ldpc(bits=4, quantiser=OneBit()), "leave out bits"),
        (lambda: air.Ldpc(quantiser=air.Reals()), "gives digits"),
    ],
)
def test_a_mistake_in_a_subclass_is_named(build, cause, monkeypatch):
    monkeypatch.setattr("tests.shapes.complain", lambda *_: None)  # It would speak before the package.
    with pytest.raises(air.UsageError, match=cause):
        jax.eval_shape(build().aggregate, KEY, UPDATES)
