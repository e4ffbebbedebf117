"""What a built-in scheme does, a user's can do with public members, and with the same result."""

import ast
import dataclasses
import inspect
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.transceiver import uniform_forcing
from tests.quick_jit import quick_jit

KEY = jax.random.key(0)
UPDATES = np.float32(np.random.default_rng(0).normal(0.3, 1, (3, 250)))
"""In frames of two blocks, the last frame has a short block and an empty one."""
WEIGHTS = np.float32([1, 5, 2])
CELL = air.Cell([-8.0, -13.0, -4.0], max_power=[1, 2, 0.5])


def to_grid(symbols):
    return symbols[..., 0::2] + 1j * symbols[..., 1::2]


def from_grid(grid):
    return jnp.stack([grid.real, grid.imag], -1).reshape(len(grid), -1)


class Inverting(air.RadioScheme):
    source, block_size, device_csi = air.Analog().source, 96, True

    def modulate_with_csit(self, key, symbols, active, csit):
        return air.Transmission(*csit.invert(to_grid(symbols), active, csit.threshold(0.5)))

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        sums = from_grid(grid * announced.shares.max(0) / announced.amplitude)
        shares = announced.shares.repeat(2, axis=2)
        return air.Reception(sums, announced.senders, jnp.full(blocks, announced.heard.any()), shares=shares)

    def report_effective_channel(self, gains, announced, csit):
        scale = announced.shares.max(0) / announced.amplitude
        gains = announced.equivalent_gains(gains, csit.knowledge).real * scale[None]
        return gains.repeat(2, axis=2), (csit.noise_power / 2 * scale**2).repeat(2, axis=1)


class Beamforming(air.RadioScheme):
    source, block_size, fft_advance_samples = air.Analog().source, 96, air.Analog().fft_advance_samples
    device_csi = needs_gain_reports = power_is_limit = receives_antenna_samples = True

    def modulate_with_csit(self, key, symbols, active, csit):
        real = jnp.ones(symbols.shape[1:], bool) if csit.real_symbols is None else csit.real_symbols
        means = symbols.mean((1, 2), keepdims=True, where=real[None])
        centred = jnp.where(real[None], symbols - means, 0)
        grid, alignment = csit.beamform(to_grid(centred), active, uniform_forcing)
        return air.Transmission(grid, announced=(alignment, means.sum()))

    def receive(self, samples, blocks, announced=None):
        return self.receive_array(
            self.ofdm.demodulate(samples, self.fft_advance_samples), 0, 0, blocks, announced
        )

    def receive_array(self, grid, gains, noise_power, blocks, announced=None):
        alignment, offset = announced
        sums = from_grid(alignment.combine(grid)) + offset
        return air.Reception(sums, alignment.senders, jnp.ones(blocks, bool))


class TakingTurns(air.RadioScheme):
    """Uncoded BPSK, after a preamble at four times the power."""

    source, block_size = air.Ldpc(quantiser="rotated", bits=2).source, 48
    decodes_each_device, preamble_samples = True, 80

    def data_symbols(self, blocks):
        return self.users * blocks

    def frame_training_energy(self, blocks):
        return 4.0

    def modulate(self, key, symbols, active, knowledge):
        turns = jnp.eye(self.users)[:, :, None, None] * (2.0 * symbols[:, None] - 1)
        return air.Transmission(self.users**0.5 * turns.reshape(self.users, -1, 48) + 0j, announced=active)

    def transmit(self, transmission):
        return self.ofdm.modulate(jnp.pad(transmission.grid, [(0, 0), (1, 0), (0, 0)], constant_values=2))

    def receive_grid(self, grid, gains, noise_power, blocks, announced=None):
        own = gains.reshape(self.users, self.users, blocks, 48)[np.diag_indices(self.users)]
        bits = ((grid.reshape(own.shape) * own.conj()).real > 0) * announced[:, None, None].astype(int)
        words = air.Reception(bits, announced[:, None], jnp.ones((self.users, blocks), bool))
        return air.Reception(bits.sum(0), announced, jnp.ones(blocks, bool), per_device=words)


def aggregate(scheme, *channel, **settings):
    return quick_jit(air.Link(scheme, *channel, **settings).aggregate)(KEY, UPDATES, weights=WEIGHTS)


@pytest.mark.parametrize("kind", [Inverting, Beamforming, TakingTurns])
def test_they_use_no_underscore(kind):
    nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind)))))
    names = [getattr(node, field, None) for node in nodes for field in ("attr", "name", "id", "arg")]
    assert "self" in names and not [name for name in names if name and name.startswith("_")]


@pytest.mark.slow
def test_truncated_inversion_in_a_cell_gives_analogs_weighted_mean_and_effective_channel():
    settings = {"cell": CELL, "csi": "perfect", "frame_blocks": 2}
    mine = aggregate(Inverting(users=3), "epa", **settings)
    built_in = aggregate(air.Analog(users=3, repeats=1, truncation=0.5), "epa", **settings)
    assert np.abs(built_in.gains - WEIGHTS / WEIGHTS.sum()).max() > 0.02  # Some were truncated.
    for part in ("mean", "gains", "noise_variance", "energy"):
        np.testing.assert_allclose(
            getattr(mine, part), getattr(built_in, part), rtol=1e-3, atol=1e-9, err_msg=part
        )


@pytest.mark.slow
def test_a_beam_on_the_samples_of_two_antennas_gives_analogs_mean():
    channel, settings = air.Channel("flat", antennas=2), {"cell": CELL, "frame_blocks": 2}
    assert air.Link(Beamforming(users=3), channel, **settings).csi == "estimated"
    mine = aggregate(Beamforming(users=3), channel, **settings)
    built_in = aggregate(air.Analog(users=3, repeats=1, precoding="uniform_forcing"), channel, **settings)
    np.testing.assert_allclose(mine.mean, built_in.mean, atol=1e-4)
    np.testing.assert_allclose(mine.energy, built_in.energy, rtol=1e-4)


def test_a_new_receiver_must_say_again_that_it_takes_several_antennas():
    class One(Beamforming):
        def receive(self, samples, blocks, announced=None):
            return super().receive(samples[None], blocks, announced)

    with pytest.raises(air.UsageError, match="accepts the samples of only one antenna"):
        air.Link(One(), air.Channel("flat", antennas=2))


@pytest.mark.slow
def test_each_devices_word_gives_the_mean_of_orthogonal():
    """The rotated quantiser then gives each device a range of its own, which sums alone could not undo."""
    built_in = air.Orthogonal(users=3, coding="conv", quantiser="rotated", bits=2)
    mine, built_in = (aggregate(each, "awgn", 60, csi="perfect") for each in (TakingTurns(users=3), built_in))
    np.testing.assert_allclose(mine.mean, built_in.mean, atol=1e-5)


def test_the_energy_counts_a_schemes_own_training():
    link = air.Link(TakingTurns(users=2), "awgn")
    energy = quick_jit(link.send)(KEY, np.ones((2, 1, 48), int)).energy
    np.testing.assert_allclose(energy, (4 + 2) * 8e-6, rtol=1e-5)


@pytest.mark.slow
def test_a_released_subclass_that_wraps_modulate_still_knows_its_cell():
    class Wrapping(air.Analog):
        def modulate(self, key, symbols, active, knowledge):
            return super().modulate(key, symbols, active, knowledge)

    settings = {"cell": CELL, "csi": "perfect", "frame_blocks": 2}
    mine, built_in = (
        aggregate(kind(users=3, repeats=1, truncation=0.5), "epa", **settings)
        for kind in (Wrapping, air.Analog)
    )
    np.testing.assert_allclose(mine.mean, built_in.mean, atol=1e-6)
    assert mine.gains is None  # It might have changed what is sent.


def test_at_noise_still_sets_a_scheme_up_for_modulate():
    assert air.Analog(users=2, repeats=1).at_noise(0.1).truncation == pytest.approx(0.05)
    scheme, frame = (
        air.Analog(users=2, precoding="uniform_forcing"),
        (KEY, np.ones((2, 1, 96)), np.ones(2, bool)),
    )
    knowledge = np.ones((2, 1, 48), complex)
    assert jax.eval_shape(scheme.at_noise(0.1).modulate, *frame, knowledge).grid.shape == (2, 32, 48)
    with pytest.raises(air.UsageError, match="at_noise"):
        scheme.modulate(*frame, knowledge)


def test_a_released_scheme_keeps_fields_with_the_names_of_former_hooks():
    class Mine(Inverting):
        peak_power: float = 2.0
        protocol: str = "mine"
        server: int = 0
        shares: int = 3
        training_energy: float = 0.5

    link = air.Link(Mine(users=3, server=1), "epa", cell=CELL)
    assert link.scheme.server == 1 and jax.eval_shape(link.aggregate, KEY, UPDATES).mean.shape == (250,)


def trace(scheme):
    return jax.eval_shape(air.Link(scheme, "flat").aggregate, KEY, UPDATES)


def giving(**fields):
    class Faulty(Inverting):
        def receive_grid(self, *arguments):
            return dataclasses.replace(super().receive_grid(*arguments), **fields)

    return Faulty(users=3)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"shares": np.ones(3)}, r"Faulty.Reception.shares must be an array \[users, blocks, block_size\]"),
        ({"per_device": np.ones(3)}, "per_device must be a Reception"),
        ({"per_device": air.Reception(np.ones(3), None, None)}, r"per_device.sums must be .*users=3"),
        ({"gains": np.ones((3, 1, 1))}, "noise_variance must be an array"),
        ({"gains": np.ones((3, 1, 1), complex), "noise_variance": np.ones((1, 1))}, "gains must be real"),
    ],
)
def test_a_wrong_part_of_a_reception_is_named(fields, message):
    with pytest.raises(air.UsageError, match=message):
        trace(giving(**fields))


def test_shares_of_another_frame_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match=r"shares has shape \(3, 1, 48\)"):
        trace(giving(shares=np.ones((3, 1, 48))))


def test_a_wrong_effective_channel_or_no_transmitter_is_named():
    class Single(Inverting):
        def report_effective_channel(self, gains, announced, csit):
            return gains

    class Mute(air.RadioScheme):
        source, block_size = air.Reals(), 48

    with pytest.raises(
        air.UsageError, match=r"Single.report_effective_channel must return gains and a noise"
    ):
        trace(Single(users=3))
    with pytest.raises(air.UsageError, match="Mute needs a method modulate"):
        trace(Mute(users=3))


def test_the_keywords_of_release_0_2_still_fill_a_reception():
    shares = jnp.ones((2, 1, 1))
    reception = air.Reception(jnp.zeros((1, 4)), jnp.ones(2, bool), jnp.ones(1, bool), _shares=shares)
    assert reception.shares is shares and len(jax.tree.leaves(reception)) == 4
