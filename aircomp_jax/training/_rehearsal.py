"""What a plan's first round radiates, measured before any round is taken."""

import math
from collections.abc import Sequence

import numpy as np

from aircomp_jax.fairness._spending import Spending
from aircomp_jax.fl._schedulers import reads_channel
from aircomp_jax.fl._training import Record, Training
from aircomp_jax.link._round import holds_fading
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.training._plan import TrainingPlan

_CHANNEL_DRAWS = 16
_ENOUGH_IF_EQUAL = 3
_MAX_ROUNDS = 64
"""That are tried until somebody sends."""


def rounds_to_average(plan: TrainingPlan) -> int:
    """One, unless the energy depends on fading or on positions, of which a round has too few."""
    link = plan.link
    if link.cell is None and not as_radio_scheme(link.scheme).device_csi:
        return 1
    lasting = holds_fading(link) or reads_channel(plan.federation.scheduler, link)
    frames = 1 if lasting else link.packing(plan.spending.values).frames
    return math.ceil(_CHANNEL_DRAWS / (plan.settings["runs"] * frames))


def rehearse(training: Training, runs: int, rounds: int, snrs_db: Sequence[float] | None = None) -> Record:
    """A history of first rounds, each with other devices and channels. Each SNR has so many `runs`."""
    records: list[Record] = []
    while len(records) < _MAX_ROUNDS:
        records.append(training.rehearse(len(records) + 1, snrs_db))
        history = {name: np.transpose([record[name] for record in records]) for name in records[0]}
        energy, senders = history["energy"], history["senders"]
        equal = len(records) >= _ENOUGH_IF_EQUAL and np.allclose(energy, energy[:, :1], rtol=1e-3, atol=0)
        if (len(records) >= rounds or equal) and senders.reshape(-1, runs * len(records)).any(1).all():
            break
    return history


def radiated_by_snr(history: Record, runs: int, spending: Spending) -> list[float]:
    """The mean energy of a device that sends, in one round. It is NaN if none did."""
    energy, senders = (
        history[name].reshape(-1, runs * history[name].shape[1]) for name in ("energy", "senders")
    )
    counted = np.isfinite(energy) & (senders > 0)
    spent, count = energy.sum(1, where=counted), senders.sum(1, where=counted)
    return (spent / np.where(count > 0, count, np.nan) - spending.control_energy).tolist()
