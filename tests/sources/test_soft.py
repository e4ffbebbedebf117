import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aircomp_jax.link._link import Link
from aircomp_jax.schemes.ideal import Ideal
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.schemes.lattice import Lattice
from aircomp_jax.schemes.ldpc import Ldpc
from aircomp_jax.sources import Quantiser
from aircomp_jax.sources import _posterior_mean as soft
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.mark.parametrize(("bits", "base", "users", "senders"), [(4, 2, 3, 3), (4, 2, 3, 2), (3, 3, 2, 2)])
def test_each_class_has_the_law_that_enumeration_gives(bits, base, users, senders):
    source, half, levels = Quantiser(bits, base), 2 ** (bits - 1), users * (base - 1) + 1
    laws = quick_jit(soft._sum_laws, static_argnums=(0, 1))(source, levels, senders)
    for (index, scale), positives in itertools.product(enumerate(soft._SCALES), range(senders + 1)):
        expected = np.zeros(laws.shape[2:])
        for magnitudes in itertools.product(range(half), repeat=senders):
            sent = [half + m if k < positives else half - 1 - m for k, m in enumerate(magnitudes)]
            for digit, law in enumerate(expected):
                law[sum(x // base**digit % base for x in sent)] += np.exp(
                    -sum(magnitudes) * source.step / scale
                )
        np.testing.assert_allclose(laws[index, positives], expected / expected[0].sum(), atol=1e-5)


def noisy_sums(deviation, heard=None, trusted=False, claimed=None):
    """Stands in for a radio: each sum in Gaussian noise, with the exact posterior of uniform bits."""

    def send(key, symbols, active):
        seen = symbols.sum(0) + deviation * np.random.default_rng(0).normal(size=symbols.shape[1:])
        chances = np.exp(
            -((seen[:, None] - np.arange(5)[None, :, None]) ** 2) / (2 * (claimed or deviation) ** 2)
        )
        chances *= np.array([1, 4, 6, 4, 1])[None, :, None]
        posterior = jnp.asarray(chances / chances.sum(1, keepdims=True), float)
        senders = active if heard is None else jnp.array(heard)
        return Reception(posterior.argmax(1), senders, jnp.full(len(seen), trusted), posterior)

    return lambda key, symbols, active: send(key, np.asarray(symbols), active)


def nmse(rule, updates, send):
    return Link(Ideal(users=4, bits=8), aggregation=rule).aggregate(KEY, updates, send=send).nmse


def updates_like_a_model(count=810):
    rng = np.random.default_rng(1)
    return np.float32(rng.normal(size=(4, count)) * rng.exponential(size=(1, count)))


def test_soft_beats_both_keeping_and_dropping_doubted_blocks():
    sent, send = updates_like_a_model(), noisy_sums(0.5)
    assert nmse("trusted", sent, send) == pytest.approx(1)
    assert nmse("hard", sent, send) > 5
    assert nmse("soft", sent, send) < 0.5


def test_values_that_fill_the_range_do_not_mislead_it():
    sent, send = np.float32(np.random.default_rng(2).uniform(-1, 1, (4, 810))), noisy_sums(0.5, trusted=True)
    assert nmse("soft", sent, send) < 0.9 * nmse("hard", sent, send)
    assert nmse("soft", sent, noisy_sums(0.5)) < 1


def test_a_decoder_that_is_sure_and_wrong_does_far_less_harm_than_its_decisions():
    sent, send = updates_like_a_model(), noisy_sums(1.5, claimed=0.2)
    assert nmse("soft", sent, send) < 3 < 20 < nmse("hard", sent, send)


def test_a_certain_posterior_gives_exactly_the_decisions():
    sent, send = updates_like_a_model(), noisy_sums(0.02, trusted=True)
    assert nmse("soft", sent, send) == nmse("hard", sent, send) < 1e-2


def test_a_doubted_block_is_dropped_if_the_receiver_missed_a_device():
    send = noisy_sums(0.5, heard=[True, True, False, True])
    assert nmse("soft", updates_like_a_model(), send) == pytest.approx(1)


@pytest.mark.parametrize(
    ("scheme", "channel", "snr_db", "most"),
    [
        (Ldpc(users=4), "random_phase", 5, 0.8),
        (Lattice(users=4), "aligned", 10, 0.8),
        (Lattice(users=2, base=3), "aligned", 9, 1),
    ],
    ids=["ldpc", "lattice", "base 3"],
)
def test_below_the_waterfall_it_beats_dropping_every_block(scheme, channel, snr_db, most):
    link, sent = Link(scheme, channel, snr_db, csi="perfect"), updates_like_a_model()[: scheme.users]
    result = quick_jit(Link.aggregate)(link, KEY, sent)
    assert result.trusted == 0
    assert result.nmse < most


def test_in_a_sweep_the_posterior_mean_has_less_error_than_the_decisions():
    link = Link(Ldpc(users=2, block_length=648), "random_phase", 0, frame_blocks=8)
    rules = [dataclasses.replace(link, aggregation=rule) for rule in ("soft", "hard")]
    mean, decided = quick_jit(lambda links: [each.trial(KEY) for each in links])(rules)
    assert mean.symbol_errors == decided.symbol_errors > 0
    assert mean.squared_error < 0.9 * decided.squared_error
