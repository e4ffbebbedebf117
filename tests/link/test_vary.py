import jax
import pytest

import aircomp_jax as air
from aircomp_jax.link._grid import LinkGrid, lists_of, templates_of
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.schemes._names import SCHEMES
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._varied import varied_names


def variants(links, vary):
    return list(LinkGrid(lists_of(vary), templates_of(links, "A test")))


def varied(link, **vary):
    return [settings_of(variant.link) for variant in variants(link, vary)]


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


def test_other_schemes_take_over_the_links_options_or_a_warning_names_them():
    link = air.Link(air.Ldpc(bits=3, decoder="separate"))
    ldpc, conv = varied(link, scheme=["ldpc", "conv"])
    assert (ldpc, conv["bits"], conv["decoder"]) == (settings_of(link), 3, "separate")
    with pytest.warns(UserWarning, match="link's bits, decoder does not fit"):
        assert [own["bits"] for own in varied(link, scheme=["ldpc", "sumcomp"])] == [8, 4]
    with pytest.warns(UserWarning, match="link's truncation does not fit"):
        varied(air.Link(air.Analog(truncation=0.1)), precoding=["none"])


def test_what_is_no_setting_stays():
    class Mine(air.Link):
        pass

    scheme = air.Ideal(quantiser=air.Quantiser(3))
    ((_, link, _),) = variants(Mine(scheme), {"users": 2})
    assert type(link) is Mine and link.scheme.quantiser is scheme.quantiser and link.scheme.users == 2


def test_instances_bring_their_own_settings_and_only_links_with_a_cell_vary_it():
    link, channels = (
        air.Link(air.Ldpc(), air.Channel("flat", cfo_hz=5)),
        [air.Channel("epa", delay_ns=9), "eva"],
    )
    assert varied(link, channel=channels, scheme=[air.Conv(bits=2)]) == built(
        {"scheme": "conv", "bits": 2, "channel": "epa", "delay_ns": 9},
        {"scheme": "conv", "bits": 2, "channel": "eva", "cfo_hz": 5},
    )
    links = {"a": link, "b": air.Link(air.Ldpc(), cell=air.Cell([0, 1, 2, 3]))}
    assert [variant.label for variant in variants(links, {"max_power": [1, 2]})] == ["a", "b", "b"]


def test_a_link_that_is_left_with_one_antenna_says_so():
    with pytest.warns(UserWarning, match="antennas .* of analog"):
        varied(air.Link(air.Ldpc()), scheme=["ldpc", "analog"], antennas=4)


class Clipped(air.Link):
    def aggregate(self, key, updates, active=None, **more):
        return super().aggregate(key, updates.clip(-1, 1), active, **more)


@pytest.mark.parametrize(
    ("link", "vary", "names"),
    [
        (
            air.Link(air.Analog(), air.Channel("flat", correlation=0.1)),
            {"csi_age": [0, 3]},
            "correlation, csi_age",
        ),
        (air.Link(air.Ldpc(quantiser="rotated"), keep=0.5), None, "keep"),
        (air.Link(air.Ldpc()), {"error_feedback": [False, True]}, "error_feedback"),
        (air.Link(air.FskVote(absentee_threshold=0.1, downlink=True)), None, "absentee_threshold, downlink"),
        (air.Link(air.MdAirComp()), {"kmeans_steps": [0, 5]}, "kmeans_steps"),
        (Clipped(air.Ideal()), None, "Clipped.aggregate"),
    ],
)
def test_a_sweep_names_what_it_ignores(link, vary, names):
    method = "aggregate" if isinstance(link, Clipped) else "step"
    with pytest.warns(UserWarning, match=rf"ignores {names}\. .* call its {method} over"):
        SweepPlan.of(link, 0, 0, Stopping(), vary=vary)


@pytest.mark.filterwarnings("error")
def test_a_sweep_of_defaults_draws_no_warning():
    links = [link_from_settings({"scheme": name}) for name in SCHEMES if name != "table"]
    SweepPlan.of(links, 0, 0, Stopping(), vary={"snr_per": ["total", "user"], "cfo_hz": [0, 1]})
