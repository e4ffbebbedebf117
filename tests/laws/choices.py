"""The values that the laws draw for each public setting. A new setting gets a line here.

A function stands for a value that follows the number of `users` or of `devices` in the cell.
"""

import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import aircomp_jax as air
from aircomp_jax.channel.noise import complex_normal


class Sign(air.Source):
    """A user's quantiser, whose error can be as large as its input."""

    def encode(self, key, values):
        return (values > 0).astype(int)[..., None]

    def decode(self, sums, senders):
        return 2.0 * sums[..., 0] - senders


class Still(air.Fading):
    """A user's channel on the grid, which holds for a frame."""

    def grid_gains(self, key, devices, antennas, symbols, subcarriers):
        return complex_normal(key, (devices, antennas, 1, subcarriers))


class Echo(air.Fading):
    """A user's multipath."""

    def paths(self, key, devices, antennas):
        return complex_normal(key, (devices, antennas, 2)) * jnp.sqrt(jnp.array([[[0.8, 0.2]]])), [0.0, 2e-7]


class Scramble(air.Stage):
    """A user's stage that the server undoes: random signs, which all devices share."""

    def encode(self, round, updates, memory):
        rows = self.to_rows(updates)
        signs = jax.random.rademacher(round.key, (1, rows.shape[1]), float)
        return self.from_rows(rows * signs, updates), (signs, updates)

    def decode(self, context, received):
        signs, updates = context
        return received.replace(
            mean=jax.tree.map(jnp.multiply, received.mean, self.from_rows(signs[0], updates))
        )

    def echo(self, context, delivered, memory):
        return delivered * context[0], memory

    def side_bits(self, devices, values):
        return 32


class Linger(air.Stage):
    """A user's stage with both memories. It changes nothing in the first round."""

    def init(self, values):
        return jnp.zeros(values)

    init_server = init

    def encode(self, round, updates, memory):
        return self.from_rows(self.to_rows(updates) + memory / 8, updates), updates

    def decode(self, context, received):
        mean = jax.flatten_util.ravel_pytree(received.mean)[0]
        return received.replace(
            mean=self.from_rows(mean + received.server_memory / 8, context), server_memory=mean
        )

    def echo(self, context, delivered, memory):
        return delivered, self.to_rows(context)


def weighted_mean(means, counts):
    """A user's rule over the groups, for which the laws of a mean hold."""
    return counts @ means / jnp.where(counts.sum() > 0, counts.sum(), 1)


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    root, random = Path(folder.name), np.random.default_rng(0)
    checks = np.eye(48, dtype=int) + np.eye(48, k=-1, dtype=int)
    sources = sum(np.roll(np.eye(48, dtype=int), shift, 1) for shift in (0, 7, 23))
    np.savetxt(root / "code.txt", np.hstack([sources, checks]), "%d")
    for name, rate in (("table.csv", 0.2), ("worse.csv", 0.3)):
        rows = [
            f"{decoder},{snr_db},{errors * share},100,{lost}"
            for decoder, share in (("joint", 1), ("separate", 1.5))
            for snr_db, errors, lost in ((-60, rate, 90), (30, 0.01, 20), (60, 0, 0))
        ]
        (root / name).write_text("\n".join(["decoder,snr_db,error_rate,blocks,block_errors", *rows]))
    tones_hz = np.r_[-26:0, 1:27] * 156_250.0
    gains = (random.normal(size=(8, 2)) + 1j * random.normal(size=(8, 2))) * [1, 0.3]
    responses = gains @ np.exp(-2j * np.pi * np.outer([0, 2e-7], tones_hz))
    np.savez(root / "channels.npz", responses=responses, frequencies_hz=tones_hz)
    return folder


def _file(name):
    return lambda users, devices: str(Path(_folder().name) / name)


def _per_user(*values):
    return lambda users, devices: np.resize(values, users).tolist()


def _per_device(*values):
    return lambda users, devices: np.resize(values, devices).tolist()


@functools.cache
def _imported(are_rays, users, devices):
    """As many draws as devices, so that either order of those axes fits."""
    path, random = Path(_folder().name) / f"{are_rays}{devices}.npz", np.random.default_rng(0)
    gains = random.normal(size=(devices, devices, 2, 2)) @ [1, 1j] * [1, 0.3]
    delays_s = random.uniform(0, 1e-7, (devices, devices, 1)) + np.array([0, 2e-7])
    if are_rays:
        np.savez(path, gains=gains, delays_s=delays_s, axes="draw,device,path")
    else:
        waves = np.exp(-2j * np.pi * delays_s[..., None] * np.arange(128) * 156_250)
        np.savez(path, H=(gains[..., None] * waves).sum(2), axes="draw,device,subcarrier")
    return str(path)


MEASURED = _file("channels.npz")
RAYS, RESPONSES = (functools.partial(_imported, are_rays) for are_rays in (True, False))

CHOICES = {
    # The link.
    "snr_db": [0.0, 10.0, 25.0],
    "snr_per": ["total", "user"],
    "csi": ["estimated", "perfect"],
    "aggregation": ["soft", "trusted", "hard"],
    "frame_blocks": [2, 3],
    "keep": [0.5, 0.3],
    "error_feedback": [True, True, False],
    "stages": [(Scramble(), Linger()), (Scramble(),), (Linger(),)],
    "combine": [
        weighted_mean,
        weighted_mean,
        "median",
        "trimmed_mean",
        "geometric_median",
        "centred_clipping",
    ],
    "trim": [0, None],
    "stragglers": [1, 2],
    "staleness": [2, 1],
    "top_k": [0.5, 0.25],
    "attack": ["sign_flip", "gaussian", "ipm", "alie", "jam"],
    "attackers": [1, 2],
    "attack_strength": [0.5, 1.0],
    "mask": ["random", "round_robin", "age_top"],
    "recovery": ["amp", "linear"],
    "clip": [2.0, 0.5],
    "dp_noise": [0.1, 1.0],
    "dp_epsilon": [3.0, 1.0],
    "dp_delta": [1e-3, 1e-6],
    "dp_rounds": [50, 100],
    "csit": ["feedback", "reciprocity", "feedback", "reciprocity", "given"],
    "sounding_symbols": [1, 3],
    "feedback_bits": [4, 9],
    "reply_us": [100.0, 0.0],
    "ebn0_db": [2.0, 12.0],
    "power_dbm": [0.0, 10.0],
    "noise_dbm": [-90.0, -80.0],
    "reference_loss_db": [35.0, 45.0],
    # The channel.
    "channel": [*air.Channel.names(), MEASURED, RAYS, Still, Echo],
    "phase_deg": [50.0, 20.0],
    "cfo_hz": [100.0, 1500.0],
    "delay_ns": [30.0, 150.0],
    "power_spread_db": [0.5, 3.0],
    "device_csi_error_db": [-25.0, -10.0],
    "backoff_db": [3.0, 9.0],
    "rapp_smoothness": [1.0, 3.0],
    "delay_spread_ns": [10.0, 30.0],
    "rician_k_db": [0.0, 10.0],
    "antennas": [2, 3],
    "correlation": [0.5, 0.95],
    "csi_age": [1, 2],
    "doppler_hz": [20.0, 500.0],
    "keep_levels": [True, False],
    "array_rows": [2, 1],
    "array_spacing": [0.3, 2.0],
    "bearing_deg": [20.0, -70.0],
    "elements": [4, 9],
    "element_db": [-10.0, -25.0],
    "surface_m": [[20.0, 0.0], [-5.0, 25.0]],
    "phases": ["random", "optimised"],
    "phase_bits": [1, 3],
    "axes": ["device,draw,path", "draw,device,path"],
    "levels": ["equal", "absolute", "relative"],
    "timing_advance": [True, False],
    "channel_spacing_hz": [156_250.0, 200_000.0],
    "sir_db": [5.0, 20.0],
    "interferers": [2, 3],
    "interferer_channel": ["epa", "awgn", "rayleigh"],
    "whiten": [False, True],
    "linewidth_hz": [0.5, 50.0],
    # The cell.
    "gain_db": [_per_device(0, 8, 3), _per_device(-29), _per_device(-5, 6, 0), _per_device(-95, -103)],
    "max_power": [_per_device(1), _per_device(0.1), _per_device(2, 0.5, 1)],
    "power_control": ["slow", "none"],
    "cell_radius_m": [30.0, 50.0],
    "inner_radius_m": [15.0, 20.0],
    "path_loss_exponent": [2.0, 3.5],
    "shadowing_db": [1.0, 4.0],
    # The schemes. Where two of them mean different things by a name, `scheme.name` comes first.
    "users": [2, 3, 1, 2],
    "numerology": ["nr60", air.Ofdm(64, 16, 5e6, (*range(-20, 0), *range(1, 22))).to_json()],
    "resource_blocks": [4, 3],
    "quantiser": ["rotated", "rotated", "uniform", Sign()],
    "bits": [1, 2, 4, 8],
    "dither": [True, False],
    "device_phase_deg": [_per_user(0, 70, 130), _per_user(10, 40, 100)],
    "device_power": [_per_user(1, 2, 1), _per_user(3, 1, 2)],
    "block_length": [648, 1296],
    "conv.block_length": [96, 144],
    "code_rate": ["2/3", "3/4"],
    "schedule": ["flooding", "layered"],
    "iterations": [12, 25],
    "stop_early": [False, True],
    "modulation": ["qpsk", "bpsk"],
    "ldpc.decoder": ["iterative", "separate", "joint"],
    "conv.decoder": ["reduced", "bcjr", "reduced_bcjr", "separate", "full"],
    "analog.decoder": ["genie", "average"],
    "lattice.decoder": ["modulo", "direct"],
    "reestimations": [1, 0],
    "detector": ["amp", "mmse"],
    "shared_training": [16, 33],
    "code": [_file("code.txt"), None],
    "bit_power": [[1.0, 2.0, 1.0], [2.0, 1.0, 1.5]],
    "states": [64, 128],
    "generators": ["7,5", "15,17"],
    "systematic": [True, False],
    "coding": ["conv", "ldpc"],
    "absentee_threshold": [0.05, 0.5],
    "votes_for": [0, 3],
    "mapping": ["halves", "scattered", "adjacent"],
    "downlink": [True, False],
    "subcarriers": [48, 36],
    "fft_size": [64, 128],
    "prefix": [16, 24],
    "spacing_hz": [15e3, 60e3],
    "pulse_size": [2, 3],
    "gap_size": [3, 4],
    "pulse": [[1.0, -0.5], [1.0, 1.0]],
    "precoding": ["inversion", "none", "random", "uniform_forcing", "minimum_mse"],
    "truncation": [0.1, 0.6],
    "repeats": [2, 3],
    "subtract_mean": [False, True],
    "scale": [1.0, 3.0],
    "table": [_file("table.csv"), _file("worse.csv")],
    "table_curve": ["decoder=joint", "decoder=separate"],
    "table_errors": ["bursts", "independent"],
    "error_rate": [0.02, 0.2],
    "lattice.base": [3, 2],
    "balanced.base": [3, 7],
    "modulus": [11, 13],
    "dimensions": [1, 2],
    "coded": [False, True],
    "code_seed": [1, 2],
    "prior": ["uniform_digits", "flat", "learned"],
    "residual_phase_deg": [3.0, 15.0],
    "digits": [1, 3],
    "balanced.quantiser": ["rotated", "rotated", "uniform"],
    "clip_sigmas": [2.0, 2.5],
    "md_aircomp.quantiser": ["rotated", "rotated", "learned", "uniform"],
    "md_aircomp.precoding": ["uniform_forcing", "inversion"],
    "vector_size": [2, 4],
    "centroids": [8, 12],
    "kmeans_steps": [2, 1],
    "sequence_length": [24, 32],
}

SMALL = {
    "ldpc": {"block_length": 648},
    "conv": {"block_length": 96, "generators": "7,5"},
    "lattice": {"block_length": 648},
    "orthogonal": {"block_length": 648},
    "analog": {"repeats": 2},
    "obda": {"subcarriers": 48, "fft_size": 64, "prefix": 16},
    "ppm_vote": {"subcarriers": 48, "fft_size": 64, "prefix": 16, "gap_size": 3},
    "md_aircomp": {"vector_size": 2, "centroids": 8, "sequence_length": 24, "iterations": 12},
    "table": {"error_rate": 0.02},
}
"""Where a scheme starts, so that it compiles and runs quickly."""

_WITH_TABLE = {"table": CHOICES["table"][0], "table_curve": "decoder=joint", "error_rate": None}
_ON_RING = {"cell_radius_m": 30.0}
_BUDGET = {"power_dbm": 0.0, "noise_dbm": -80.0, "reference_loss_db": 35.0, "snr_per": None, "snr_db": None}
_ON_ARRAY = {"channel": "cdl_b", "antennas": 2, "precoding": "uniform_forcing", "truncation": None}
_EVOLVING = {"channel": "flat", "correlation": 0.95}
_INTERFERED = {"sir_db": 5.0}
_ON_NR = {"numerology": "nr60", "resource_blocks": 4, "csi": None}
_ON_NR |= dict.fromkeys(("subcarriers", "fft_size", "prefix", "spacing_hz"))
_UPLINK_GRID = {"subcarriers": 48, "fft_size": 64, "prefix": 16, "spacing_hz": 156_250.0}
_SOUNDED = {
    "csit": "feedback",
    "channel": "epa",
    "device_csi_error_db": None,
    "csi_age": None,
    "numerology": None,
    "resource_blocks": None,
    **_UPLINK_GRID,
}
COMPANIONS = {
    **dict.fromkeys(("csit", "sounding_symbols", "feedback_bits"), _SOUNDED),
    **dict.fromkeys(_UPLINK_GRID, _UPLINK_GRID),
    "keep": {"quantiser": "rotated", "bits": 4},
    "trim": {"combine": "trimmed_mean"},
    "staleness": {"stragglers": 1},
    "attack": {"attackers": 1},
    "attackers": {"attack": "ipm"},
    "attack_strength": {"attack": "alie", "attackers": 1},
    "mask": {"keep": 0.5},
    "recovery": {"keep": 0.5, "quantiser": "rotated", "bits": 4, "mask": None},
    "quantiser": {"bits": None, "kmeans_steps": None},
    "clip_sigmas": {"quantiser": "rotated"},
    "kmeans_steps": {"quantiser": None, "keep": None},
    **dict.fromkeys(("dp_noise", "dp_epsilon", "dp_delta"), {"clip": 2.0}),  # noqa: RUF024
    "dp_rounds": {"clip": 2.0, "dp_epsilon": 3.0},
    "ebn0_db": {"snr_db": None},
    "power_dbm": _BUDGET,
    "noise_dbm": _BUDGET,
    "reference_loss_db": _BUDGET,
    "phase_deg": {"channel": "aligned"},
    "rapp_smoothness": {"backoff_db": 3.0},
    "delay_spread_ns": {"channel": "tdl_a"},
    "rician_k_db": {"channel": "flat"},
    "antennas": {"precoding": "uniform_forcing", "truncation": None},
    "correlation": _EVOLVING,
    "csi_age": _EVOLVING,
    "keep_levels": {"channel": MEASURED},
    "array_rows": _ON_ARRAY,
    "array_spacing": _ON_ARRAY,
    "bearing_deg": _ON_ARRAY,
    **{name: {"channel": "ris"} for name in ("elements", "element_db", "phases", "phase_bits")},
    "surface_m": {"channel": "ris", **_ON_RING},
    **{name: {"channel": RAYS} for name in ("axes", "levels", "timing_advance")},
    "channel_spacing_hz": {"channel": RESPONSES, "axes": None},
    **dict.fromkeys(("interferers", "interferer_channel", "whiten"), _INTERFERED),
    **dict.fromkeys(("numerology", "resource_blocks"), _ON_NR),
    "max_power": {"gain_db": CHOICES["gain_db"][0]},
    "power_control": {"gain_db": CHOICES["gain_db"][0]},
    "inner_radius_m": _ON_RING,
    "path_loss_exponent": _ON_RING,
    "shadowing_db": _ON_RING,
    **{name: {"decoder": "iterative"} for name in ("reestimations", "detector")},
    "shared_training": {"decoder": "iterative", "numerology": None, "resource_blocks": None},
    "code": {"block_length": None, "code_rate": None},
    "bit_power": {"bits": 2},
    "states": {"decoder": "reduced"},
    "generators": {"coding": "conv"},
    "systematic": {"coding": "conv"},
    "coded": dict.fromkeys(
        ("block_length", "code_rate", "schedule", "iterations", "stop_early", "code_seed")
    ),
    "coding": dict.fromkeys(("schedule", "iterations", "stop_early", "code")),
    "votes_for": {"users": 3},
    "subtract_mean": {"precoding": "uniform_forcing", "truncation": None},
    "table": _WITH_TABLE,
    "table_curve": _WITH_TABLE,
    "table_errors": _WITH_TABLE,
}
"""What a setting is tried with if it is refused alone. None takes a setting away."""

CLEAN = {
    "snr_db": 1000.0,
    "cfo_hz": 0.0,
    "delay_ns": 0.0,
    "power_spread_db": 0.0,
    "device_csi_error_db": -300.0,
    "backoff_db": 60.0,
    "sir_db": 1000.0,
    "doppler_hz": 0.0,
    "linewidth_hz": 0.0,
    "correlation": 1.0,
    "residual_phase_deg": 0.0,
    "error_rate": 0.0,
    "absentee_threshold": 0.0,
}
"""The values at which noise and the impairments vanish. They are array leaves, so the program stays."""

TRAINING = {
    "selected": [None],
    "dropout": [0.0, 0.3],
    "scheduler": ["uniform", "round_robin", "strongest", "proportional_fair", "mse_cap"],
    "mse_cap_db": [0.0, 20.0],
    "learning_rate": [0.5, 2.0],
    "local_steps": [1, 2],
    "local_learning_rate": [0.25, 2.0],
    "batch_size": [1, 3],
    "server_learning_rate": [1.0, 0.25],
    "payload": ["updates", "weights"],
    "absentee_threshold": [0.0],
    "prox": [None, 0.25],
    "decay": [1.0, 0.5],
    "rule": ["built_in", "proximal", "remembering", "scaffold"],
}
"""Of `Federation` and its rules. It selects every device, and a vote scheme has the threshold itself."""


def choices(scheme, name):
    return CHOICES.get(f"{scheme}.{name}") or CHOICES[name]
