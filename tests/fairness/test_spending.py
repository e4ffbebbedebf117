"""What a round spends, against the samples themselves and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fairness._knowledge import csit_words
from aircomp_jax.fairness._spending import (
    Spending,
    power_over_limit,
    snr_for_value_snr,
    snrs_for_value_snrs,
)
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
ANALOG = air.Link(air.Analog(users=2, repeats=2), "awgn")
SPENDING = Spending.of(ANALOG, np.zeros((2, 96)))


class Amplified(air.Analog):
    """Its grid does not show how loud it is."""

    name = "amplified"

    def transmit(self, transmission):
        return 3 * super().transmit(transmission)


@pytest.mark.parametrize(
    "scheme",
    [air.Analog(users=2, repeats=3), Amplified(users=2, repeats=3), air.Conv(users=2), air.FskVote(users=2)],
    ids=lambda scheme: scheme.name,
)
def test_power_and_value_snr_are_those_of_the_samples(scheme):
    link, active, blocks = air.Link(scheme, "awgn", snr_db=7), jnp.ones(2, bool), 4
    values = blocks * link.packing(1).block_values
    shape = (2, blocks, scheme.block_size)
    symbols = jax.random.bernoulli(KEY, 0.5, shape).astype(int)
    symbols = symbols if scheme.name == "conv" else 2 * symbols - 1
    symbols = symbols if scheme.source.discrete else jax.random.normal(KEY, shape)

    def measure(link):
        sent, realisation, _ = link.transmitted(KEY, symbols, active)
        noise = link._air.capture(KEY, 0 * sent, realisation)
        return link.send(KEY, symbols, active).energy, sent, noise

    energy, sent, noise = map(np.asarray, quick_jit(measure)(link))
    spending, ofdm = Spending.of(link, np.zeros((2, values))), scheme.ofdm
    assert spending.sending_s == pytest.approx(sent.shape[1] / ofdm.sample_rate_hz)
    full_power = len(ofdm.subcarriers) / ofdm.fft_size  # Of samples whose subcarriers all have a power of 1.
    assert spending.mean_power(energy.mean()) == pytest.approx(np.mean(abs(sent) ** 2) / full_power, rel=0.03)
    per_value = np.sum(abs(sent) ** 2) / 2 / values / np.mean(abs(noise) ** 2)
    found = 10 ** (spending.value_snr_db(energy.mean(), float(link.noise_power)) / 10)
    assert found == pytest.approx(per_value, rel=0.03 + 4 / np.sqrt(noise.size))


def test_side_bits_take_their_time_and_the_devices_share_their_energy():
    charged = Spending.of(ANALOG, np.zeros((2, 96)), control_mbps=0.5, more_side_bits=100)
    seconds = (ANALOG.cost(np.zeros((2, 96))).side_bits + 100) / 5e5
    assert charged.airtime_s - SPENDING.airtime_s == pytest.approx(seconds)
    assert charged.value_snr_db(1e-4, 0.1) == pytest.approx(SPENDING.value_snr_db(1e-4 + seconds / 2, 0.1))
    assert Spending.of(air.Link(air.Ideal()), np.zeros((4, 9)), control_mbps=1).airtime_s == 0


@pytest.mark.parametrize("rate", [0, -1, np.inf, np.nan, "3", True])
def test_a_rate_that_is_no_positive_number_is_refused(rate):
    with pytest.raises(air.UsageError, match="control_mbps must be a positive"):
        Spending.of(ANALOG, np.zeros((2, 96)), rate)


@given(st.lists(st.floats(-20, 40), min_size=1, max_size=3), st.floats(-0.6, 0.3), st.floats(-20, 20))
def test_calibration_solves_a_power_law_and_levels_do_not_affect_each_other(levels, slope, gain_db):
    def radiated_at(snr_db):
        return SPENDING.sending_s * 10 ** ((gain_db + slope * snr_db) / 10)

    together = snrs_for_value_snrs(levels, ANALOG, SPENDING, lambda snrs: list(map(radiated_at, snrs)))
    at_0_db = SPENDING.value_snr_db(radiated_at(0), noise_power=2)
    np.testing.assert_allclose(together, (np.array(levels) - at_0_db) / (1 + slope), atol=0.02)
    assert together[-1] == snr_for_value_snr(levels[-1], ANALOG, SPENDING, radiated_at)


def test_a_level_that_no_snr_gives_is_not_passed_over():
    first = snr_for_value_snr(10, ANALOG, SPENDING, lambda snr_db: SPENDING.sending_s)
    with pytest.warns(UserWarning, match="No SNR was found"):
        snr_for_value_snr(
            10, ANALOG, SPENDING, lambda snr: SPENDING.sending_s * (4 if snr > first - 1 else 0.25)
        )
    with pytest.raises(air.UsageError, match="radiates no measurable energy"):
        snr_for_value_snr(10, ANALOG, SPENDING, lambda snr_db: 0.0)


def test_the_limit_is_on_the_mean_and_in_a_cell_on_each_device():
    energy = jnp.array([4.0, 0.0])  # A fade has silenced one, and the other may have its share.
    assert power_over_limit(ANALOG, energy, 2.0) == 1
    assert power_over_limit(ANALOG, energy, 2.0, active=jnp.array([True, False])) == 2
    cell = dataclasses.replace(ANALOG, cell=air.Cell([0.0, 0, 0], max_power=np.array([1, 0.5, 4.0])))
    assert [power_over_limit(cell, energy, 2.0, jnp.array([at, 0])) for at in range(3)] == [2, 4, 0.5]


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (air.Link(air.Ideal()), None),
        (air.Link(air.Ldpc()), "no CSIT"),
        (air.Link(air.Analog(precoding="none")), "no CSIT"),
        (ANALOG, "perfect CSIT"),
        (air.Link(air.Analog(), air.Channel("flat", device_csi_error_db=-10)), "noisy CSIT"),
        (air.Link(air.Analog(), air.Channel("flat", correlation=0.9, csi_age=1)), "outdated CSIT"),
    ],
)
def test_what_the_devices_know(link, words):
    assert csit_words(link) == words


def test_the_unit_of_power_in_a_cell_does_not_change_the_price_of_side_bits():
    def level_db(power):
        link = air.Link(air.Analog(), "flat", cell=air.Cell(np.zeros(4), max_power=power))
        spending = Spending.of(link, np.zeros((4, 100)), control_mbps=0.1)
        return spending.value_snr_db(power * spending.sending_s, noise_power=power)

    assert level_db(100) == pytest.approx(level_db(1))
