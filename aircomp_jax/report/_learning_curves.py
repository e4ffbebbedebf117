"""What a training run leaves and says: `metrics.csv`, the plot, the summary and the diagnosis."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from aircomp_jax.report import _plotting as plotting
from aircomp_jax.report._progress import format_table
from aircomp_jax.report._tables import write_csv

COLUMNS = (
    *("snr_db", "run", "round", "accuracy", "loss", "error_rate", "nmse", "airtime_s"),
    *("trusted", "senders", "train_loss"),
)
_AVERAGED = ("error_rate", "nmse", "trusted", "senders", "train_loss")
_MAX_LEGEND = 12
# An estimate of zero has an NMSE of 1.
_NOTHING_ARRIVED = 0.98


@dataclasses.dataclass(frozen=True)
class Curves:
    """The evaluated rounds of every run.

    Attributes:
        rounds: their numbers, from 1.
        columns: the measures at those rounds. Airtime adds up from the start; the link's figures and the
            training loss are means over the rounds since the one before, or NaN if nobody sent in those.
        history: every round's own measures.
        ignores_snr: whether the link is the same at every SNR, so that none is shown.
    """

    snrs_db: Sequence[float]
    rounds: np.ndarray
    columns: dict[str, Float[np.ndarray, "snrs runs evaluated"]]
    history: dict[str, Float[np.ndarray, "snrs runs rounds"]]
    ignores_snr: bool = False

    @classmethod
    def of(
        cls,
        history: dict[str, np.ndarray],
        snrs_db: Sequence[float],
        every: int,
        *,
        ignores_snr: bool = False,
    ) -> "Curves":
        """Picks each `every`-th round, and the last, from a history whose runs are grouped by SNR."""
        shape = history["accuracy"].shape
        history = {name: each.reshape(len(snrs_db), -1, shape[1]) for name, each in history.items()}
        numbers = np.arange(1, shape[1] + 1)
        wanted = (numbers % every == 0) | (numbers == shape[1])
        rounds = numbers[wanted & ~np.isnan(history["accuracy"][0, 0])]
        starts = np.concatenate([[0], rounds])[:-1]
        columns = {name: history[name][..., rounds - 1] for name in ("accuracy", "loss")}
        columns["airtime_s"] = history["airtime_s"].cumsum(-1)[..., rounds - 1]
        for name in _AVERAGED:
            counted = _counted(history, name)
            sums, counts = (
                np.add.reduceat(part[..., : rounds.max(initial=0)], starts, axis=-1, dtype=float)
                for part in (history[name] * counted, counted)
            )
            columns[name] = _ratio(sums, counts)
        return cls(snrs_db, rounds, columns, history, ignores_snr)

    @property
    def _labels(self) -> list[str]:
        return ["any" if self.ignores_snr else f"{snr_db:g} dB" for snr_db in self.snrs_db]

    def write_metrics(self, path: Path) -> None:
        """Writes one row for each SNR, run and evaluated round."""
        write_csv(path, COLUMNS, self._rows())

    def _rows(self) -> Iterator[dict[str, Any]]:
        for index in np.ndindex(self.columns["accuracy"].shape):
            # The measures were taken in single precision: further digits would be noise.
            row = {name: float(f"{values[index]:.6g}") for name, values in self.columns.items()}
            yield {"snr_db": self.snrs_db[index[0]], "run": index[1], "round": self.rounds[index[2]], **row}

    def plot(self, path: Path, title: str) -> None:
        """Accuracy and the aggregate's error against rounds: the mean of the runs, and their range."""
        with plotting.figure(path, columns=2) as (left, right):
            for index, label in enumerate(self._labels):
                style = plotting.line_style(index) | {"markevery": max(len(self.rounds) // 10, 1)}
                for axes, values in (left, self.columns["accuracy"]), (right, self.columns["nmse"]):
                    runs = np.ma.masked_where(np.isnan(values[index]), values[index])  # Where nobody sent.
                    axes.plot(self.rounds, runs.mean(0), label=label + " SNR" * self.ignores_snr, **style)
                    axes.fill_between(
                        self.rounds, runs.min(0), runs.max(0), color=style["color"], alpha=0.2, lw=0
                    )
            left.set(xlabel="Round", ylabel="Test accuracy", ylim=(0, 1))
            right.set(xlabel="Round", ylabel="NMSE of the aggregate")
            nmse = self.columns["nmse"]
            drawn = nmse[np.isfinite(nmse) & (nmse > 0)]
            if drawn.size and drawn.max() > 10 * drawn.min():
                right.set_yscale("log", nonpositive="mask")
            else:
                right.set_ylim(bottom=0)
            for axes in left, right:
                axes.locator_params(axis="x", integer=True)
            step = -(-len(self.snrs_db) // _MAX_LEGEND)
            left.figure.legend(handles=left.lines[::step], loc="outside right center")
            left.figure.suptitle(plotting.literal(title), fontsize="medium")

    def summary(self) -> str:
        """A line for each SNR: the final model, and the link over all rounds."""
        rows = []
        for index, label in enumerate(self._labels):
            accuracy, loss, airtime_s = (
                self.columns[name][index, :, -1] for name in ("accuracy", "loss", "airtime_s")
            )
            error_rate, nmse, trusted = (self._overall(name, index) for name in _AVERAGED[:3])
            spread = f" ± {100 * accuracy.std(ddof=1):.1f}" if len(accuracy) > 1 else ""
            model = [label, f"{accuracy.mean():.1%}{spread}", f"{loss.mean():.3g}"]
            link = [(error_rate, ".2g"), (nmse, ".2g"), (trusted, ".1%")]
            cells = ["-" if np.isnan(value) else format(value, form) for value, form in link]
            rows.append([*model, *cells, f"{airtime_s.mean():.3g} s"])
        return format_table(["SNR", "accuracy", "loss", "error rate", "NMSE", "trusted", "airtime"], rows)

    def _overall(self, name: str, index: int) -> np.ndarray:
        counted = _counted(self.history, name)[index]
        return _ratio(self.history[name][index][counted].sum(), counted.sum())

    def diagnoses(self, majority: bool) -> Iterator[str]:
        """For each SNR at which something kept the model from learning: what, and the remedy."""
        for index, label in enumerate(self._labels):
            history = {name: values[index] for name, values in self.history.items()}
            if cause := _diagnose(history, majority):
                yield f"At {label}{' SNR' * self.ignores_snr} {cause}"


def _counted(history: dict[str, np.ndarray], name: str) -> np.ndarray:
    """The rounds in which a measure means something. One in which nobody sent is not one without errors."""
    sent = (history["senders"] > 0) | (name == "senders")
    # On radios, devices that had an update may all have missed their trigger.
    return sent if name == "error_rate" else sent | (history["nmse"] > 0)


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _diagnose(history: dict[str, np.ndarray], majority: bool) -> str | None:
    if history["diverged"].any() or np.isinf(history["loss"]).any():
        return (
            "training diverged: the model or its updates overflowed, and devices without a finite update sat "
            "out. Lower --learning_rate or, if the NMSE is large, raise --snr_db."
        )
    sent = history["senders"] > 0
    if not sent.any():
        return "no device ever sent, so the model learned nothing. Lower --dropout or raise --snr_db."
    error_rate, nmse, trusted = (history[name][sent].mean() for name in _AVERAGED[:3])
    if trusted < 0.5:
        # Soft aggregation can get a useful estimate out of blocks that it does not trust.
        lost = nmse > _NOTHING_ARRIVED
        state, effect = ("failed", "could learn nothing") if lost else ("was poor", "may learn more slowly")
        return (
            f"the link {state}: the receiver trusted {trusted:.1%} of the blocks and {error_rate:.0%} of the "
            f"sums were wrong (NMSE {nmse:.2g}), so the model {effect}. Raise --snr_db or lower --users."
        )
    if majority and error_rate > 0.4:
        return (
            f"{error_rate:.0%} of the votes differed from the majority, which is close to chance. "
            "Raise --snr_db, or choose a channel that the scheme can survive."
        )
    if not majority and nmse > 1:
        return (
            f"the aggregate's error was larger than the update itself (NMSE {nmse:.2g}). "
            "Raise --snr_db or --bits, or choose a channel that the scheme can survive."
        )
    return None
