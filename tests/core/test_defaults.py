"""`dataclasses.replace` must equal building anew, for every class that has settings."""

import contextlib
import copy
import dataclasses
import inspect
import json
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax._core.pytree import options_of, pytree
from aircomp_jax.link.settings import settings_of

pytestmark = pytest.mark.filterwarnings("ignore:The (gap|.* channel spreads each pulse)")

# Values for each field, which include those that it would take by default.
VALUES = {
    "name": ["testbed", "epa", "aligned", "rayleigh", "tdl_a", "flat", "awgn"],
    "rician_k_db": [None, 3.0],
    "antennas": [1, 2],
    "modulation": ["bpsk", "qpsk"],
    "quantiser": [None, "uniform", "rotated"],
    "reestimations": [None, 3],
    "keep": [1.0, 0.5],
    "doppler_hz": [None, 50.0],
    "csi_age": [0, 1],
    "max_power": [1.0, [1.0, 2.0]],
    "error_feedback": [None, True],
    "correlation": [None, 0.5],
    "phase_deg": [None, 0.0, 45.0],
    "cfo_hz": [None, 2000.0, 500.0],
    "delay_ns": [None, 200.0, 1000.0],
    "power_spread_db": [None, 1.0],
    "device_csi_error_db": [None, -20.0],
    "backoff_db": [None, 3.0],
    "rapp_smoothness": [None, 2.0],
    "delay_spread_ns": [None, 100.0],
    "delay_room_ns": [0, 200, 1600],
    "users": [1, 2, 3, 4],
    "states": [None, 256, 1024],
    "pulse_size": [None, 1, 2],
    "pulse": [None, [1.0], [1.0, 0.5]],
    "precoding": [None, "none", "inversion", "uniform_forcing"],
    "truncation": [None, 0.1],
    "modulus": [None, 5],
    "iterations": [None, 20],
    "schedule": ["layered", "flooding"],
    "scheme": [
        air.Ldpc(),
        air.Analog(),
        air.Lattice(),
        air.Lattice(precoding="none"),
        air.Ideal(),
        air.Ldpc(quantiser="rotated"),
    ],
    "channel": [None, "epa", "rayleigh", "aligned", air.Channel("testbed")],
    "csi": [None, "perfect", "estimated"],
    "snr_db": [0, 12.0],
    "frame_blocks": [None, 1],
    "selected": [None, 4],
    "decoder": [None, "full", "reduced", "bcjr", "joint", "direct", "iterative"],
}
REQUIRED = {air.Link: {"scheme": air.Ldpc()}, air.Table: {"error_rate": 0.1}, air.Federation: {"loss": abs}}
REQUIRED[air.Cell] = {"gain_db": [0.0, 3.0]}
REQUIRED |= {air.Cdl: {"model": "c"}, air.Interference: {"sir_db": 3.0}}
REQUIRED[air.Imported] = {
    "name": "mine",
    "measured": air.Imported.rays([1], [0], "path").measured,
    "axes": "path",
}
EXPORTS = [getattr(air, name) for name in air.__all__]
CLASSES = [kind for kind in EXPORTS if dataclasses.is_dataclass(kind) and options_of(kind)]
CLASSES = [kind for kind in CLASSES if not inspect.isabstract(kind)] + [air.Quantiser]
JOURNEYS = [
    lambda instance: instance,
    copy.deepcopy,
    lambda instance: pickle.loads(pickle.dumps(instance)),
    lambda instance: jax.tree.map(lambda leaf: leaf, instance),
]


def described(instance):
    """Every field, as plain values."""
    if not dataclasses.is_dataclass(instance):
        return instance.tolist() if hasattr(instance, "tolist") else instance
    fields = (field.name for field in dataclasses.fields(instance) if field.compare)
    return {name: described(getattr(instance, name)) for name in fields}


def attempt(build, *arguments, **keywords):
    with contextlib.suppress(air.UsageError):
        return build(*arguments, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CLASSES)
@settings(max_examples=50)
@given(st.data())
def test_replacing_is_building_anew(kind, data):
    choices = {
        field.name: VALUES.get(field.name, [field.default])
        for field in dataclasses.fields(kind)
        if field.name in VALUES or field.default is not dataclasses.MISSING
        if "hidden" not in field.metadata  # Such a keyword only sets another field.
    }
    change = st.sampled_from(list(choices)).flatmap(
        lambda name: st.tuples(st.just(name), st.sampled_from(choices[name]))
    )
    given_so_far = REQUIRED.get(kind, {})
    instance = kind(**given_so_far)
    for changes in data.draw(st.lists(st.lists(change, min_size=1, max_size=2).map(dict), max_size=6)):
        travelled = data.draw(st.sampled_from(JOURNEYS))(instance)
        replaced, built = attempt(replace, travelled, **changes), attempt(kind, **given_so_far | changes)
        assert described(replaced) == described(built)
        if built is not None:
            instance, given_so_far = replaced, given_so_far | changes


def test_a_value_that_was_read_from_another_object_stays():
    grid, conv, testbed = (
        air.Link(air.Ldpc(), "rayleigh"),
        air.Conv(users=2, decoder="reduced"),
        air.Channel(),
    )
    assert replace(air.Link(air.Ldpc(), "rayleigh", csi=grid.csi), channel="epa").csi == "perfect"
    assert replace(replace(grid), channel="epa", csi=grid.csi).csi == "perfect"
    assert replace(replace(conv), users=3, states=conv.states).states == 256
    assert replace(air.Channel(), name="epa", cfo_hz=testbed.cfo_hz).cfo_hz == 2000
    assert replace(air.Link(air.Ldpc(), grid.channel), scheme=air.Analog()).channel.name == "rayleigh"


def test_defaults_read_as_plain_values():
    link = air.Link(air.Conv(users=2, decoder="reduced"))
    assert (link.csi, link.channel.cfo_hz, link.scheme.states) == ("estimated", 2000, 256)
    assert (type(link.csi), type(link.channel.cfo_hz)) == (str, float)
    assert json.loads(json.dumps(dataclasses.asdict(link)))["scheme"]["states"] == 256
    assert link == air.Link(air.Conv(users=2, decoder="reduced", states=256), "testbed", csi="estimated")


def test_the_precoding_that_one_link_chose_does_not_follow_the_scheme_to_another():
    aligned = air.Link(air.Lattice(users=2))
    assert aligned.scheme.precoding == "none"
    assert air.Link(aligned.scheme, "epa").scheme.precoding == "inversion"
    assert replace(aligned, scheme=replace(aligned.scheme, users=3), channel="epa").scheme.device_csi


def test_a_subclass_inherits_it():
    @pytree
    class Mine(air.Conv):
        gain: float = 1.0

    assert replace(Mine(3), users=4).states == 4096


def test_under_jit_defaults_follow_too():
    def moved(link):
        assert replace(link, channel="epa").csi == "estimated"
        return 0

    jax.eval_shape(moved, air.Link(air.Ldpc(), "rayleigh"))
    moved = jax.eval_shape(lambda channel: replace(channel, name="epa"), air.Channel("testbed"))
    assert described(moved) == described(air.Channel("epa"))


def test_a_gradient_reaches_a_default_through_replace():
    slopes = jax.grad(lambda link: 3 * replace(link, snr_db=0.0).channel.cfo_hz)(air.Link(air.Ldpc()))
    assert slopes.channel.cfo_hz == 3


def test_a_default_that_an_optimiser_moved_is_the_users_own():
    tuned = jax.tree.map(lambda leaf: leaf + 1, air.Link(air.PpmVote(pulse_size=2), "testbed"))
    assert list(replace(tuned.scheme, users=3).pulse) == [2, 0]
    assert replace(tuned.channel, name="epa").cfo_hz == 2001


def test_a_default_and_a_given_value_can_be_stacked():
    both = jax.tree.map(lambda *leaves: np.stack(leaves), air.Channel(), air.Channel(cfo_hz=500.0))
    assert list(replace(both, power_spread_db=0.0).cfo_hz) == [2000, 500]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: air.Link(air.Analog(), 0), "snr_db=0"),
        (lambda: air.Link(air.Ldpc(), 10.0), "snr_db=0"),
        (lambda: air.Link(air.Ideal(), np.zeros(3)), "snr_db=0"),
        (lambda: air.Link(air.Ldpc(), ""), "channel= is unknown"),
        (lambda: air.Link(air.Ldpc(), csi=False), "csi=False is unknown"),
        (lambda: air.Lattice(precoding=False), "precoding=False is unknown"),
        (lambda: air.Lattice(block_length=0), "648, 1296, 1944"),
        (lambda: air.Channel(delay_ns=[]), "must be a finite number"),
        (lambda: air.Link(air.Ldpc(), "x" * 5000), "is unknown"),
        (lambda: air.Ldpc(dither="false"), "True or False"),
        (lambda: air.Conv(generators=(133, 171)), "'133,171' or '205,253'"),
    ],
)
def test_a_value_that_would_be_misread_is_refused(build, cause):
    with pytest.raises(air.UsageError, match=cause):
        build()


def test_generators_may_be_a_pair_of_numbers():
    assert air.Conv(generators=(0o133, 0o171)) == air.Conv()
    link = air.Link(air.Orthogonal(coding="conv", generators=[7, 5]))
    assert settings_of(link)["generators"] == "7,5"
