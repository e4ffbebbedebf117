"""What every scheme in the table of names must do. One compiled function serves several tests."""

import dataclasses
import functools
import json
import re

import jax
import numpy as np
import pytest

from aircomp_jax import testing
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.schemes._names import SCHEMES, scheme_class
from aircomp_jax.schemes.interface import RadioScheme
from tests import xla_flags
from tests.quick_jit import quick_jit
from tests.schemes.cases import CASES, case_link

pytestmark = pytest.mark.slow

RADIO_SCHEMES = [name for name in SCHEMES if issubclass(scheme_class(name), RadioScheme)]
MEASURED_DB = 7.0
MEASURED_BLOCKS, MEASURED_FRAMES = 2, 12

fully_optimised = functools.partial(jax.jit, compiler_options=xla_flags.known(xla_flags.DEFAULTS))
every_scheme = pytest.mark.parametrize("name", SCHEMES)
every_radio_scheme = pytest.mark.parametrize("name", RADIO_SCHEMES)


every_receiver = pytest.mark.parametrize(
    ("name", "csi"),
    [
        (name, csi)
        for name in SCHEMES
        for csi in (("estimated", "perfect") if name in RADIO_SCHEMES else [None])
    ],
)


@functools.cache
def checked(name, csi):
    """The link, its updates, and the result and slope in each of the public suite's cases."""
    link = case_link(name, csi=csi, frame_blocks=2)
    return link, *testing._aggregate_cases(link)


def aggregated(name, csi):
    link, updates, cases = checked(name, csi)
    return link, updates, {case: result for case, (result, _) in cases.items()}


def assert_recovers(name, link, result, updates):
    for part, tensor in updates.items():
        expected = np.sign(tensor[0]) if link.scheme.source.majority else tensor.mean(0)
        assert (result.mean[part].shape, result.mean[part].dtype) == (expected.shape, np.float32)
        np.testing.assert_allclose(result.mean[part], expected, rtol=0, atol=CASES[name].tolerance)
    assert (result.trusted, result.senders) == (1, len(updates["scalar"]))
    assert result.error_rate == 0 or link.scheme.right_on_average
    assert result.nmse < CASES[name].nmse


@every_scheme
def test_it_has_a_case_and_its_own_name(name):
    assert name in CASES, f"Add a line for {name} to tests/schemes/cases.py."
    assert scheme_class(name).name == name


@every_receiver
def test_it_passes_the_public_suite(name, csi, monkeypatch):
    link, *outcome = checked(name, csi)
    monkeypatch.setattr(testing, "_aggregate_cases", lambda same: outcome)  # Compiled once for all tests.
    testing.check_scheme(
        link.scheme,
        link.channel,
        csi=csi,
        tolerance=CASES[name].nmse if link.scheme.right_on_average else 1e-6,
    )


@every_receiver
def test_noiseless_recovery_of_odd_sizes_under_jit_and_vmap(name, csi):
    link, updates, cases = aggregated(name, csi)
    assert_recovers(name, link, cases["everybody"], updates)


@every_receiver
def test_empty_slots_are_left_out_of_the_mean(name, csi):
    link, updates, cases = aggregated(name, csi)
    others = {part: tensor[1:] for part, tensor in updates.items()}
    assert_recovers(name, link, cases["first absent"], others)
    assert_recovers(name, link, cases["not finite"], others)
    nobody = cases["nobody"]
    # There is no mean to compare with. The check scores a scheme that is right on average by itself.
    assert np.isnan(nobody.nmse) or link.scheme.right_on_average
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(dataclasses.replace(nobody, nmse=0)))


@every_receiver
def test_noise_does_harm_and_leaves_numbers_finite(name, csi):
    noisy = aggregated(name, csi)[2]["noisy"]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(noisy))
    # Nearly all counts of md_aircomp are zero, and so right by chance.
    assert (noisy.error_rate > (0.01 if name == "md_aircomp" else 0.1)) == (name in RADIO_SCHEMES)


@every_scheme
def test_settings_survive_json_and_a_new_snr_does_not_recompile(name):
    link, traces = case_link(name), []
    settings = json.loads(json.dumps(settings_of(link)))
    assert settings_of(link_from_settings(settings)) == settings
    count_traces = quick_jit(lambda link: traces.append(link))
    for snr_db in (3, 4.5, np.float32(6)):
        count_traces(link_from_settings(settings | {"snr_db": float(snr_db)}))
        count_traces(dataclasses.replace(link, snr_db=snr_db))
    assert len(traces) == 1


@functools.cache
def measured(name):
    """Frames as they leave the devices on the scheme's own channel, and as they arrive on a flat one."""
    own = case_link(name, channel=None, phase_deg=None)
    scheme, users = own.scheme, own.scheme.users
    flat = Link(scheme, "aligned", MEASURED_DB)
    # Each device alone without noise, and then the noise alone.
    senders, snr_db = np.eye(users + 1, users, dtype=bool), np.array([np.inf] * users + [MEASURED_DB])

    def frame(key):
        symbols_key, key = jax.random.split(key)
        symbols = scheme.source.draw(symbols_key, (users, MEASURED_BLOCKS, scheme.block_size))
        channel = own.channel.draw(key, users, scheme.ofdm, scheme.data_symbols(MEASURED_BLOCKS))
        sent = scheme.modulate(
            key, symbols, np.ones(users, bool), channel.knowledge if scheme.device_csi else None
        )

        def capture(snr_db, active):
            return dataclasses.replace(flat, snr_db=snr_db).received_samples(key, symbols, active)[0]

        return {
            "grid": sent.grid,
            "sent": scheme.waveforms(sent, np.ones(users, bool)),
            "first absent": scheme.waveforms(sent, np.arange(users) > 0),
            "captures": jax.vmap(capture)(snr_db, senders),
        }

    frames = quick_jit(lambda: jax.lax.map(frame, jax.random.split(jax.random.key(1), MEASURED_FRAMES)))()
    return flat, jax.device_get(frames)


def subcarriers_of(ofdm, samples):
    """[..., symbols, subcarriers] of the whole symbols at the end of `samples`, by NumPy's FFT."""
    symbols = samples[..., samples.shape[-1] % ofdm.symbol_samples :]
    bodies = symbols.reshape(*samples.shape[:-1], -1, ofdm.symbol_samples)[..., ofdm.prefix :]
    return np.fft.fft(bodies, norm="ortho")[..., ofdm.subcarriers]


def data_rows(scheme, frames):
    """Which symbols of the waveform hold the data: those that equal a row of the grid."""
    found, stated = subcarriers_of(scheme.ofdm, frames["sent"][0]), frames["grid"][0]
    return np.abs(found[:, :, None] - stated[:, None]).max((0, 3)).min(1) < 1e-3


@every_radio_scheme
def test_channel_uses_and_airtime_are_as_stated(name):
    link, frames = measured(name)
    scheme = link.scheme
    cost = link.cost(np.zeros((scheme.users, MEASURED_BLOCKS * link.packing(1).block_values)))
    assert cost.frames == 1
    assert cost.channel_uses == data_rows(scheme, frames).sum() * len(scheme.ofdm.subcarriers)
    assert cost.airtime_s == pytest.approx(frames["sent"].shape[-1] / scheme.ofdm.sample_rate_hz)
    assert cost.device_csi == scheme.device_csi


@every_radio_scheme
def test_devices_send_unit_power_and_absent_ones_nothing(name):
    link, frames = measured(name)
    powers = (
        np.abs(subcarriers_of(link.scheme.ofdm, frames["sent"])[:, :, data_rows(link.scheme, frames)]) ** 2
    )
    # A balanced numeral is 0, and so silent, for about one uniform value in five.
    assert powers.mean() == pytest.approx(0.8 if name == "balanced" else 1, abs=4 / np.sqrt(powers.size))
    assert not frames["first absent"][:, 0].any()
    np.testing.assert_allclose(frames["first absent"][:, 1:], frames["sent"][:, 1:], atol=1e-6)


@every_radio_scheme
def test_the_measured_snr_is_the_stated_one(name):
    link, frames = measured(name)
    scheme, length = link.scheme, link.scheme.frame_samples(MEASURED_BLOCKS)
    powers = []
    for captures in frames["captures"]:
        start = np.argmax(np.abs(captures[0]) > 1e-6) if scheme.search_samples else 0
        grids = subcarriers_of(scheme.ofdm, captures[:, start : start + length])
        powers.append(np.abs(grids[:, data_rows(scheme, frames)]) ** 2)
    *signals, noise = np.swapaxes(powers, 0, 1)
    snr = sum(signal.mean() for signal in signals) / noise.mean()
    assert snr == pytest.approx(
        10 ** (MEASURED_DB / 10) * (0.8 if name == "balanced" else 1), rel=4 * np.sqrt(2 / noise.size)
    )


@every_scheme
def test_vmap_and_full_optimisation_change_no_count(name):
    link = case_link(name, csi="perfect" if name in RADIO_SCHEMES else None, frame_blocks=2, snr_db=3)
    keys = jax.random.split(jax.random.key(2), 3)
    together, one = fully_optimised(jax.vmap(link.trial))(keys), quick_jit(link.trial)
    alone = jax.tree.map(lambda *leaves: np.stack(leaves), *(one(key) for key in keys))
    np.testing.assert_array_equal(together.symbols, alone.symbols)
    # Rounding may tip a decision that lies on the edge.
    np.testing.assert_allclose(together.symbol_errors, alone.symbol_errors, rtol=0.05, atol=2)
    np.testing.assert_allclose(together.energy, alone.energy, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "changes"),
    [(name, {}) for name in SCHEMES]
    + [("conv", {"decoder": decoder}) for decoder in ("reduced", "bcjr", "reduced_bcjr")],
)
def test_it_lowers_for_accelerators_with_no_native_call_and_no_callback(name, changes, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    link = case_link(name, channel=None, phase_deg=None, **changes)
    aggregate = jax.jit(lambda key, updates: link.aggregate(key, updates).mean)
    updates = np.zeros((link.scheme.users, 3000), np.float32)
    module = jax.export.export(aggregate, platforms=["cuda", "tpu"])(jax.random.key(0), updates).mlir_module()
    assert not re.findall(r"custom_call @(aircomp_\w+|\w*callback\w*)|is_host_transfer", module)
