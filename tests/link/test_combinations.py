"""Features that would mislead together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.fairness._knowledge import csit_words
from aircomp_jax.link._state import LinkState, with_spent
from tests.fl.test_rules import DATA, SHARDS, quadratic

KEY = jax.random.key(0)
PRIVATE = air.Link(air.Ideal(users=4), clip=1.0, dp_noise=2.0)


def test_a_surfaces_gain_and_its_ideal_phases_are_named():
    with pytest.warns(UserWarning, match="mean power gain of ris"):
        link = air.Link(air.Reed(), "ris")
    assert csit_words(link) == "no CSIT, ideally tuned ris"
    assert csit_words(air.Link(air.Analog(), air.Surface(phases="random"))) == "perfect CSIT"


def test_a_median_of_skewed_sums_warns():
    link = air.Link(air.Reed(users=1), combine="median")
    with pytest.warns(UserWarning, match="skewed"):
        jax.eval_shape(link.aggregate, KEY, np.ones((3, 4)))


def test_scaffold_warns_of_clipping():
    link = air.Link(air.Ideal(users=2), clip=1.0)
    with pytest.warns(UserWarning, match="clip shortens"):
        air.Federation(quadratic, air.Scaffold()).count_selected(link, DATA, SHARDS)


def test_stacked_rounds_are_not_taken_for_one():
    rounds = jax.vmap(lambda key: PRIVATE.aggregate(key, jnp.ones((4, 2))))
    with pytest.raises(air.UsageError, match="several rounds"):
        PRIVATE.epsilons(jax.eval_shape(rounds, jax.random.split(KEY, 5)))


def test_a_device_in_two_rows_has_no_privacy():
    state = LinkState(None, mu_squared=jnp.zeros((3, 3)))
    spent = with_spent(state, jnp.array([0, 0, 1, 1]), jnp.array([[1.0] * 3] * 3 + [[0.0] * 3])).mu_squared
    assert spent[:, 0].tolist() == pytest.approx([np.inf, 1, 0])


def test_a_private_link_names_the_imported_channel():
    rays = air.Imported.rays([[1], [1j]], [[0], [0]], "device,path")
    link = air.Link(air.Analog(users=2), rays, csi="perfect", clip=1.0, dp_noise=1.0)
    with pytest.warns(UserWarning, match="no formula for the imported channel"):
        link.epsilons(LinkState(None, mu_squared=jnp.ones((2, 3))))


@pytest.mark.slow
def test_a_handshake_survives_a_jammer_that_the_server_can_whiten():
    def nmse(csit):
        channel = air.Channel("flat", antennas=4, sir_db=-10)
        link = air.Link(air.Analog(repeats=1, precoding="minimum_mse"), channel, 20, csit=csit)
        updates = jax.random.normal(KEY, (4, 192))
        return jax.lax.map(lambda key: link.aggregate(key, updates).nmse, jax.random.split(KEY, 40)).mean()

    given, earned = nmse("given"), nmse("feedback")
    print(given, earned)
    assert given < earned < 2 * given


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: air.Link(air.Analog(), air.Channel("flat", cfo_hz=1e5), csit="feedback"), "up to 62,000"),
        (
            lambda: air.Link(air.Analog(), air.Channel("flat", sir_db=0, interferer_channel="ris")),
            "sir_db sets",
        ),
        (lambda: air.Link(air.NcAirFl(), air.Channel("flat", sir_db=0)), "empty subcarriers"),
        (lambda: air.Imported.rays([[-60.0], [-71.0]], [0], "device,path"), "in dB"),
    ],
)
def test_what_would_mislead_draws_a_warning(make, words):
    with pytest.warns(UserWarning, match=words):
        make()


def test_the_report_of_a_file_has_the_powers_in_the_band():
    """Two equal rays of one delay add up to twice their power, and opposite halves to a fifth."""
    rays = air.Imported.rays([[1, 1], [1, -0.5]], [0, 0], "device,path")
    assert "by -7.0 to +3.0 dB" in rays._report(air.Analog().ofdm)


def test_nc_airfl_needs_an_empty_subcarrier():
    full = air.Ofdm(64, 16, 1e7, tuple(range(-32, 32)))
    link = air.Link(air.NcAirFl(numerology=full), error_feedback=False)
    with pytest.raises(air.UsageError, match="has none"):
        jax.eval_shape(link.aggregate, KEY, np.ones((4, 8)))
