"""Flags and `run_sweep(vary=)` build the same links from one grid, or both refuse it. Nothing is compiled."""

import dataclasses
import warnings

import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core.pytree import options_of
from aircomp_jax.cli._flags import as_lists, link_options
from aircomp_jax.cli._sweep import plan_of
from aircomp_jax.cli._value_flags import SETTINGS
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._grid import LinkGrid, Template
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.schemes._names import SCHEMES
from aircomp_jax.sweep._plan import SweepPlan
from aircomp_jax.sweep._stopping import Stopping
from aircomp_jax.sweep._varied import comparable
from tests.laws.choices import RAYS

# The first value is no scheme's default: a link does not know whether it was given a default.
VALUES = {
    "channel": ["flat", "aligned", "awgn", "rayleigh", "epa", "tdl_a", "cdl_c", "tdl_d", "ris", RAYS(2, 3)],
    "snr_per": ["user", "total"],
    "csi": ["perfect", "estimated"],
    "aggregation": ["hard", "soft"],
    "frame_blocks": [1, 2, None],
    "keep": [0.5, 1.0],
    "error_feedback": [True, False],
    "trim": [1],
    "stragglers": [1, 0],
    "staleness": [2, 3],
    "top_k": [0.1, None],
    "attack": ["ipm", "jam", None],
    "attackers": [1, 0],
    "attack_strength": [3.0, None],
    "mask": ["round_robin", "age_top", None],
    "recovery": ["amp", "linear"],
    "clip": [0.5, None],
    "dp_noise": [1.0, 2.0],
    "dp_epsilon": [3.0, None],
    "dp_delta": [1e-3, 1e-5],
    "dp_rounds": [5, None],
    "scale": [2.0, None],
    "power_control": ["slow", "none"],
    "csit": ["feedback", "reciprocity", "given"],
    "sounding_symbols": [4, 2],
    "feedback_bits": [4, 6],
    "reply_us": [100.0, 32.0],
    "linewidth_hz": [5.0, None],
    "phase_deg": [90.0, 30.0],
    "cfo_hz": [100.0, None],
    "delay_ns": [50.0, 500.0],
    "power_spread_db": [2.0, None],
    "device_csi_error_db": [-10.0, None],
    "backoff_db": [6.0, None],
    "rapp_smoothness": [3.0, 1.0],
    "delay_spread_ns": [30.0, 300.0],
    "rician_k_db": [6.0, None],
    "antennas": [4, 1],
    "correlation": [0.9, None],
    "csi_age": [2, 0],
    "doppler_hz": [10.0, None],
    "keep_levels": [True],
    "array_rows": [2, 1],
    "array_spacing": [1.0, 0.25],
    "bearing_deg": [30.0, None],
    "elements": [8, 16],
    "element_db": [-10.0, -20.0],
    "phases": ["random", "optimised"],
    "phase_bits": [2, None],
    "levels": ["equal", "absolute"],
    "timing_advance": [True, False],
    "axes": ["device,draw,path"],
    "channel_spacing_hz": [1e5],
    "sir_db": [5.0, 20.0],
    "interferers": [2, 3],
    "interferer_channel": ["epa", "rayleigh"],
    "whiten": [False, True],
    "numerology": ["nr30", "nr15", None],
    "resource_blocks": [8, 25],
    "cell_radius_m": [100.0, 50.0, None],
    "inner_radius_m": [5.0, 20.0],
    "path_loss_exponent": [2.0, 4.0],
    "shadowing_db": [4.0, 8.0],
    "quantiser": ["rotated", "uniform"],
    "bits": [2, 3, 6],
    "dither": [True, False],
    "block_length": [648, 1944],
    "code_rate": ["3/4", "1/2"],
    "schedule": ["flooding", "layered"],
    "iterations": [7, 9],
    "stop_early": [False, True],
    "modulation": ["qpsk", "bpsk"],
    "decoder": ["iterative", "joint", "reduced", "full", "genie", "modulo"],
    "reestimations": [1, 2],
    "detector": ["amp", "mmse"],
    "shared_training": [16, 0],
    "states": [16, 64],
    "systematic": [True, False],
    "coding": ["conv", "ldpc"],
    "coded": [False, True],
    "code_seed": [1, 2],
    "base": [3, 7],
    "modulus": [17, 19],
    "dimensions": [1, 2],
    "prior": ["flat", "learned"],
    "residual_phase_deg": [5.0, None],
    "precoding": ["uniform_forcing", "inversion", "none", "minimum_mse"],
    "truncation": [0.1, 0.2],
    "repeats": [1, 2],
    "absentee_threshold": [0.1, 0.0],
    "votes_for": [2, None],
    "mapping": ["halves", "adjacent"],
    "downlink": [True, False],
    "subcarriers": [48, 96],
    "fft_size": [4096, 2048],
    "prefix": [16, 32],
    "spacing_hz": [3e4, 6e4],
    "pulse_size": [2, 4],
    "gap_size": [3, 5],
    "digits": [1, 3],
    "clip_sigmas": [1.5, 2.0],
    "subtract_mean": [False, True],
    "vector_size": [4, 8],
    "centroids": [8, 16],
    "kmeans_steps": [1, 2],
    "sequence_length": [8, 16],
    "error_rate": [0.1, 0.2],
    "table_errors": ["bursts", "independent"],
}
VECTORS = {
    "gain_db": "0,-3,6",
    "max_power": "0.5",
    "surface_m": "20,0",
    "device_phase_deg": "0,10",
    "device_power": "1,2",
    "bit_power": "1,2",
    "generators": "5,7",
    "pulse": "1,2",
}
LEFT_OUT = {"scheme", "users", "snr_db", *BUDGET, "table", "table_curve", "code"}
"""The first two are always drawn, the levels are no part of `vary`, and the last three need files."""
OF_VALUES = {
    "values": ["gaussian", "uniform", "symbols"],
    "length": [50, 200],
    "draws": [3],
    "value_correlation": [0.5, 0.0, 2.0],
    "function": ["maximum", "mean", "geometric_mean"],
    "selected": [4, 2],
    "control_mbps": [3.0, None],
}
RELATED = [
    ["quantiser", "bits", "keep", "error_feedback"],
    ["channel", "correlation", "csi_age", "doppler_hz", "phase_deg", "rician_k_db", "csi"],
    ["precoding", "truncation", "antennas", "device_csi_error_db"],
    ["cell_radius_m", "shadowing_db", "power_control", "max_power", "gain_db"],
    ["decoder", "states", "reestimations", "schedule", "coding", "coded", "iterations", "generators"],
    ["bits", "keep", "error_feedback", "top_k", "mask", "recovery"],
    ["stragglers", "staleness", "attack", "attackers", "attack_strength"],
    [
        "csit",
        "sounding_symbols",
        "feedback_bits",
        "reply_us",
        "linewidth_hz",
        "precoding",
        "device_csi_error_db",
    ],
    ["backoff_db", "rapp_smoothness"],
    ["sir_db", "interferers", "interferer_channel", "whiten", "channel", "csi", "precoding"],
    ["numerology", "resource_blocks", "subcarriers", "spacing_hz", "csi"],
    ["channel", "array_rows", "bearing_deg", "delay_spread_ns", "elements", "phase_bits", "correlation"],
    ["channel", "levels", "timing_advance", "antennas", "max_power", "power_control"],
    ["clip", "dp_noise", "dp_epsilon", "dp_delta", "dp_rounds", "scale"],
    [*VALUES, *VECTORS],
]


@st.composite
def grids(draw):
    """A link's own settings, and the lists that vary it."""
    schemes = draw(st.lists(st.sampled_from(list(SCHEMES)), min_size=1, max_size=3, unique=True))
    own, lists = {"scheme": schemes[0], "users": 2}, {"scheme": schemes} if schemes[1:] else {}
    own |= {"error_rate": 0.1} if schemes[0] == "table" else {}
    names = st.sampled_from(draw(st.sampled_from(RELATED)))
    for name in draw(st.lists(names, min_size=1, max_size=4, unique=True)):
        values = VALUES.get(name) or [VECTORS[name]]
        if draw(st.booleans()) or not outcome(by_flags, own | {name: values[0]})[0]:
            some = st.lists(st.sampled_from(values), min_size=1, max_size=2, unique=True)
            lists[name] = draw(some.filter(lambda drawn: drawn != [None]))
        else:
            own[name] = values[0]
    if own.keys() & options_of(air.Channel):  # In Python they need a channel to stand in.
        own.setdefault("channel", draw(st.sampled_from(VALUES["channel"])))
    return own, lists


def outcome(build, *arguments):
    """The links' settings, or None if they are refused; and the warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            links = {comparable(settings_of(link)) for link in build(*arguments)}
        except air.UsageError:
            links = None
    return links, " ".join(str(each.message) for each in said)


def by_flags(given):
    return [variant.link for variant in LinkGrid(as_lists(given))]


def by_vary(own, lists):
    link = link_from_settings(own)
    if not own.keys() & {"channel", *options_of(air.Channel)}:
        link = dataclasses.replace(link, channel=None)
    return [variant.link for variant in LinkGrid(lists, [Template(link=link)])]


def test_every_flag_of_a_link_is_drawn():
    assert {*VALUES, *VECTORS, *LEFT_OUT} == set(link_options())
    assert OF_VALUES.keys() == SETTINGS.keys()


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(["analog", "obda", "sumcomp", "ideal"]), min_size=1, max_size=2, unique=True),
    st.sampled_from(["snr_db", "value_snr_db"]),
    st.fixed_dictionaries(
        {"values": st.sampled_from([["gaussian"], ["uniform"], ["gaussian", "uniform"], ["symbols"]])},
        optional={
            name: st.lists(st.sampled_from(values), min_size=1, max_size=2, unique=True)
            for name, values in OF_VALUES.items()
            if name != "values"
        },
    ),
)
def test_flags_and_run_sweep_plan_the_same_values_or_both_refuse(schemes, level, lists):
    def parts(plan):
        try:
            return sorted(map(comparable, plan().parts), key=lambda part: sorted(map(str, part)))
        except air.UsageError:
            return None

    assume([None] not in lists.values())
    arguments = {name: values[0] for name, values in lists.items() if len(values) == 1}
    vary = {name: values for name, values in lists.items() if name not in arguments}
    links = [link_from_settings({"scheme": scheme, "users": 2}) for scheme in schemes]
    of_flags = lists | {name: arguments[name] for name in lists.keys() & {"draws"}}
    flags = parts(lambda: plan_of({"scheme": schemes, "users": [2], level: [5.0]}, 0, Stopping(), of_flags))
    event("refused" if flags is None else "planned")
    assert flags == parts(lambda: SweepPlan.of(links, 5, 0, Stopping(), vary=vary, level=level, **arguments))


@settings(max_examples=400)
@given(grids())
def test_flags_and_vary_build_the_same_links_or_both_refuse(grid):
    own, lists = grid
    assume(lists and outcome(by_flags, own)[0])
    vectors = {name: values[0] for name, values in lists.items() if name in VECTORS}
    loaded = {name: [[float(x) for x in text.split(",")]] for name, text in vectors.items()}
    loaded |= {"generators": lists["generators"]} if "generators" in lists else {}
    flags, _ = outcome(by_flags, own | lists | vectors)
    varied, said = outcome(by_vary, own, lists | loaded)
    event("refused" if flags is None else f"{min(len(flags), 2)} or more links")
    # What a link came with, and no combination can take, draws a warning where a flag is refused.
    excused = flags is None and any(name in said for name in own.keys() - {"scheme"})
    assert varied == flags or excused


@pytest.mark.filterwarnings("ignore:antennas applies")
@pytest.mark.parametrize(
    ("axis", "takes", "lacks", "flags"),
    [
        ("scheme", "sumcomp", "analog", {"quantiser": "rotated", "error_feedback": True}),
        ("scheme", "analog", "ldpc", {"keep": 0.5}),
        ("scheme", "fsk_vote", "ideal", {"error_feedback": True}),
        ("scheme", "analog", "ldpc", {"device_csi_error_db": -10.0}),
        ("scheme", "ldpc", "analog", {"antennas": 2}),
        ("scheme", "lattice", "ldpc", {"phase_deg": 30.0}),
        ("quantiser", "rotated", "uniform", {"keep": 0.5}),
        ("channel", "flat", "rayleigh", {"correlation": 0.9, "csi_age": 2, "doppler_hz": 5.0}),
        ("channel", "aligned", "awgn", {"phase_deg": 30.0}),
        ("correlation", 0.9, None, {"csi_age": 2}),
        ("cell_radius_m", 50.0, None, {"shadowing_db": 3.0, "max_power": 0.5, "power_control": "slow"}),
        ("decoder", "joint", "iterative", {"schedule": "flooding"}),
        ("coding", "ldpc", "conv", {"iterations": 5, "schedule": "flooding"}),
        ("coding", "conv", "ldpc", {"generators": "5,7"}),
        ("coded", True, False, {"code_seed": 3, "block_length": 648}),
        ("precoding", "inversion", "none", {"truncation": 0.1, "device_csi_error_db": -10.0}),
        ("precoding", "uniform_forcing", "inversion", {"antennas": 2}),
    ],
)
def test_a_setting_goes_to_the_combinations_that_can_use_it(axis, takes, lacks, flags):
    scheme = {"coding": "orthogonal", "coded": "lattice", "precoding": "analog"}.get(axis, "ldpc")
    own = {"scheme": scheme, "users": 2}
    right = [link_from_settings(own | each) for each in ({axis: takes, **flags}, {axis: lacks})]
    lists = {name: [value] for name, value in flags.items()}
    routes = [
        by_flags(own | flags | {axis: [takes, lacks]}),
        by_vary(own, {axis: [takes, lacks]} | lists),
    ]
    if axis != "scheme" or not flags.keys() & options_of(air.Channel):  # They would pin the first's channel.
        routes.append(by_vary(own | flags | {axis: takes}, {axis: [takes, lacks]}))
    for links in routes:
        assert list(map(settings_of, links)) == list(map(settings_of, right))
    with pytest.raises(air.UsageError):
        by_flags(own | flags | {axis: [lacks], "aggregation": ["hard", "soft"]})


def test_analog_gets_error_feedback_where_it_keeps_a_share():
    links = by_flags({"scheme": ["analog"], "keep": [1.0, 0.5], "error_feedback": [True]})
    assert [(link.keep, link.error_feedback) for link in links] == [(1, None), (0.5, True)]
