"""A subclass of a link or a channel keeps a member whose name a newer setting has."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax._core.pytree import options_of
from aircomp_jax.link._fields import _newer_names
from aircomp_jax.link._flag_stages import stages_of

pytestmark = pytest.mark.filterwarnings("ignore:.*is your class's own")
KEY = jax.random.key(0)
UPDATES = np.float32([[100, 0.5], [100, 0.5]])


def subclass(base, name, form):
    if form == "field":
        return dataclasses.make_dataclass(
            "Mine", [("first", int, 0), (name, float, 3.0)], bases=(base,), frozen=True
        )
    member = {"constant": 3.0, "property": property(lambda self: 3.0)}[form]
    return type("Mine", (base,), {name: member})


def test_the_lists_have_every_newer_setting():
    assert set(air.Link._newer_fields) == options_of(air.Link).keys() & _newer_names()
    handed_on = {"sir_db", "interferers", "interferer_channel", "whiten"}
    assert set(air.Channel._newer_fields) == (options_of(air.Channel).keys() & _newer_names()) - handed_on


@pytest.mark.parametrize("form", ["field", "constant", "property"])
@pytest.mark.parametrize("name", air.Link._newer_fields)
def test_a_links_member_is_its_own(name, form):
    link = dataclasses.replace(subclass(air.Link, name, form)(air.Analog(users=2)), snr_db=5)
    assert getattr(jax.tree.map(lambda leaf: leaf, link), name) == 3
    assert stages_of(link) == () and link.cost(UPDATES) == air.Link(air.Analog(users=2)).cost(UPDATES)


def test_a_released_clip_clips_once_and_keeps_its_place_among_the_arguments():
    @dataclasses.dataclass(frozen=True)
    class Clipped(air.Link):
        gain: float = 1.0
        clip: float = 1.0

        def aggregate(self, key, updates, active=None, **more):
            return super().aggregate(
                key, self.gain * jnp.clip(updates, -self.clip, self.clip), active, **more
            )

    usual = [field.default for field in dataclasses.fields(air.Link) if not field.kw_only][1:]
    with pytest.warns(UserWarning, match="Clipped.clip is your class's own"):
        link = Clipped(air.Ideal(users=2), *usual, 10.0, 2.0)
    assert jax.jit(lambda link: link.aggregate(KEY, UPDATES).mean)(link) == pytest.approx([20, 5])


@pytest.mark.parametrize("form", ["field", "constant"])
def test_a_channels_own_linewidth_adds_no_phase_noise(form):
    channel = subclass(air.Channel, "linewidth_hz", form)("flat")
    assert channel.linewidth_hz == 3
    assert channel.draw(KEY, 2, air.Analog().ofdm, 1)._phase_noise is None
