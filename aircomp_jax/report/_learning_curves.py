"""What a training run leaves and says: the rows of `metrics.csv`, and the summary."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

COLUMNS = (
    *("snr_db", "run", "round", "accuracy", "loss", "error_rate", "nmse", "airtime_s"),
    *("trusted", "senders", "train_loss", "energy", "served"),
)
_AVERAGED = ("error_rate", "nmse", "trusted", "senders", "train_loss")


@dataclasses.dataclass(frozen=True)
class Curves:
    """The evaluated rounds of every run.

    Attributes:
        rounds: their numbers, from 1.
        columns: the measures at those rounds. Airtime and energy add up from the start. The link's figures
            and the training loss are means over the rounds since the one before, or NaN if nobody sent.
        history: every round's own measures.
        ignores_snr: whether the link is the same at every SNR, so that none is shown.
        name: the settings that tell it from others in its folder.
    """

    snrs_db: Sequence[float]
    rounds: np.ndarray
    columns: dict[str, Float[np.ndarray, "snrs runs evaluated"]]
    history: dict[str, Float[np.ndarray, "snrs runs rounds"]]
    ignores_snr: bool = False
    name: str = ""

    @classmethod
    def of(
        cls,
        history: dict[str, np.ndarray],
        snrs_db: Sequence[float],
        every: int,
        *,
        ignores_snr: bool = False,
        name: str = "",
        metrics: Sequence[str] = (),
    ) -> "Curves":
        """Picks each `every`-th round, and the last, from a history whose runs are grouped by SNR."""
        shape = history["accuracy"].shape
        history = {name: each.reshape(len(snrs_db), -1, shape[1]) for name, each in history.items()}
        numbers = np.arange(1, shape[1] + 1)
        wanted = (numbers % every == 0) | (numbers == shape[1])
        rounds = numbers[wanted & ~np.isnan(history["accuracy"][0, 0])]
        starts = np.concatenate([[0], rounds])[:-1]
        columns = {name: history[name][..., rounds - 1] for name in ("accuracy", "loss", "served", *metrics)}
        columns |= {name: history[name].cumsum(-1)[..., rounds - 1] for name in ("airtime_s", "energy")}
        for measure in _AVERAGED:
            counted = _counted(history, measure)
            sums, counts = (
                np.add.reduceat(part[..., : rounds.max(initial=0)], starts, axis=-1, dtype=float)
                for part in (np.where(counted, history[measure], 0), counted)
            )
            columns[measure] = _ratio(sums, counts)
        return cls(snrs_db, rounds, columns, history, ignores_snr, name)

    @property
    def labels(self) -> list[str]:
        return ["any" if self.ignores_snr else f"{snr_db:g} dB" for snr_db in self.snrs_db]

    def rows(self) -> Iterator[dict[str, Any]]:
        """Those of metrics.csv: one for each SNR, run and evaluated round."""
        for index in np.ndindex(self.columns["accuracy"].shape):
            # The measures were taken in single precision: further digits would be noise.
            row = {name: float(f"{values[index]:.6g}") for name, values in self.columns.items()}
            yield {"snr_db": self.snrs_db[index[0]], "run": index[1], "round": self.rounds[index[2]], **row}

    def summary_cells(self, index: int) -> list[str]:
        """At one of the SNRs: the final accuracy and loss, and the link's figures over all rounds."""
        accuracy, loss = (self.columns[name][index, :, -1] for name in ("accuracy", "loss"))
        error_rate, nmse, trusted = (self._overall(name, index) for name in _AVERAGED[:3])
        spread = f" ± {100 * accuracy.std(ddof=1):.1f}" if len(accuracy) > 1 else ""
        link = [(error_rate, ".2g"), (nmse, ".2g"), (trusted, ".1%")]
        cells = ["-" if np.isnan(value) else format(value, form) for value, form in link]
        return [f"{accuracy.mean():.1%}{spread}", f"{loss.mean():.3g}", *cells]

    def _overall(self, name: str, index: int) -> np.ndarray:
        counted = _counted(self.history, name)[index]
        return _ratio(self.history[name][index][counted].sum(), counted.sum())


def _counted(history: dict[str, np.ndarray], name: str) -> np.ndarray:
    """The rounds in which a measure means something. One in which nobody sent is not one without errors."""
    sent = (history["senders"] > 0) | (name == "senders")
    # On radios, devices that had an update may all have missed their trigger.
    return (sent if name == "error_rate" else sent | (history["nmse"] > 0)) & ~np.isnan(history[name])


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
