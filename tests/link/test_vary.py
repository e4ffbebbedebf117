import jax
import pytest

import aircomp_jax as air
from aircomp_jax.link._vary import listed, variants
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.sweep._varied import varied_names


def varied(link, **vary):
    return [settings_of(each) for _, each in variants([(None, link)], listed(vary))]


def built(*each):
    return [settings_of(link_from_settings(own)) for own in each]


def test_a_varied_link_is_the_one_that_the_flags_build():
    assert varied(air.Link(air.Ldpc()), scheme=["analog", "ideal", "ldpc"], cfo_hz=5, bits=[2, 4]) == built(
        {"scheme": "analog", "cfo_hz": 5},
        *({"scheme": "ideal", "bits": bits} for bits in (2, 4)),
        *({"bits": bits, "cfo_hz": 5} for bits in (2, 4)),
    )
    assert varied(air.Link(air.Ldpc()), channel=["aligned", "rayleigh"], phase_deg=[0, 90]) == built(
        *({"channel": "aligned", "phase_deg": phase} for phase in (0, 90)), {"channel": "rayleigh"}
    )
    ring = air.Link(air.FskVote(), cell=air.Cell.ring(jax.random.key(0), 4))
    assert varied(ring, cell_radius_m=[50], power_control="slow") == built(
        {"scheme": "fsk_vote", "cell_radius_m": 50, "power_control": "slow"}
    )


def test_a_users_fading_has_its_fields_varied():
    class Echo(air.Fading):
        share: float = 0.5

        def paths(self, key, devices, antennas):
            return jax.numpy.full((devices, antennas, 1), self.share), [0.0]

    assert [own["share"] for own in varied(air.Link(air.Ldpc(), Echo()), share=[0.1, 0.2])] == [0.1, 0.2]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"vary": {"cfo": [1]}}, "a setting cfo"),
        ({"vary": {"bits": []}}, "needs values"),
        ({"vary": {"cfo_hz": range(10**4), "delay_ns": range(10**4)}}, "not 100,000,000"),
        ({"ebn0_db": 1}, "either snr_db or ebn0_db"),
    ],
)
def test_mistakes_are_refused_by_name(keywords, cause):
    with pytest.raises(air.UsageError, match=cause):
        air.run_sweep(air.Link(air.Ldpc()), 0, **keywords)


def test_only_what_was_varied_names_a_curve_and_not_the_defaults_that_follow_it():
    assert varied_names(built({}, {"scheme": "analog"}, {"scheme": "conv"})) == ["scheme"]
    assert varied_names(built({}, {"channel": "rayleigh"})) == ["channel"]
    assert varied_names(built({"backoff_db": 3}, {})) == ["backoff_db"]
    assert varied_names(built({"bits": 2}, {"bits": 4, "cfo_hz": 1}, {"scheme": "obda"})) == [
        "scheme",
        "bits",
        "cfo_hz",
    ]
