"""Training a classifier at several SNRs and seeds at once, with a record that a checkpoint can hold."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree, static
from aircomp_jax.fairness._spending import Spending, power_over_limit
from aircomp_jax.fl._checkpoint import IF_DAMAGED, Arrays, load_checkpoint, named_leaves, save_checkpoint
from aircomp_jax.fl._metrics import Metrics
from aircomp_jax.fl._model_state import with_key_data, with_keys
from aircomp_jax.fl._parallel_runs import ParallelRuns
from aircomp_jax.fl._private_round import check_private_model
from aircomp_jax.fl._round_spending import count_numbers
from aircomp_jax.fl._state import Usage
from aircomp_jax.fl.classifier import Classifier
from aircomp_jax.fl.data._examples import MAX_BYTES, Dataset, Examples
from aircomp_jax.fl.data.partitions import Shards
from aircomp_jax.fl.federation import Federation, Report, State
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import epsilons_of
from aircomp_jax.link._privacy_scope import fallbacks, is_private
from aircomp_jax.protocol._network import Network

OVER_LIMIT = "power-over-limit"
"""The record of `power_over_limit`. None of a user's measures can have this name."""
# What is recorded of every round. Accuracy and loss are NaN in a round that was not evaluated.
MEASURES = ("accuracy", "loss", "airtime_s", *Report._fields, "energy", "served", OVER_LIMIT)
_SINCE_FORMAT_3 = ("served", "history/energy", "history/served", f"history/{OVER_LIMIT}")
Record = dict[str, np.ndarray]


class Run(NamedTuple):
    """One training run. Runs of equal `seed` start alike and draw the same devices and batches."""

    link: Link
    shards: Shards
    seed: UInt32[Array | np.ndarray, " 2"]


@pytree
class _Task:
    federation: Federation
    classifier: Classifier = static()


class _Progress(NamedTuple):
    """Replaced in one assignment, so an interrupt never leaves half a round."""

    rounds: int
    state: State
    radios: list[dict[str, np.ndarray]]
    served: np.ndarray


def _key(run: Run, number: Any) -> PRNGKeyArray:
    """The key of a round; 0 gives that of the initial model. Nothing else need be saved to resume."""
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(run.seed), impl="threefry2x32"), number)


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class Training:
    """Drives all `runs` through one compiled round, after `start` or `restore`.

    With `radios`, one network for each run, those take the place of the simulated air.
    The airtime and the energy of a round include the side bits that `spending` charges.
    The numbers of `metrics` are recorded beside `MEASURES` whenever the models are tested.
    On a private link, so are the `EPSILONS` of all rounds so far, in every round.
    If the runs are one process's share of a checkpoint, `among` is the number of all of its runs.
    """

    def __init__(
        self,
        federation: Federation,
        classifier: Classifier,
        dataset: Dataset,
        runs: Sequence[Run],
        spending: Spending,
        radios: Sequence[Network] = (),
        metrics: Metrics | None = None,
        among: int | None = None,
    ) -> None:
        self._metrics, self._own = metrics, metrics.names if metrics else ()
        self._fallbacks = fallbacks(runs[0].link, not radios) if is_private(runs[0].link) else None
        self._measures = (*MEASURES, *(() if self._fallbacks is None else EPSILONS), *self._own)
        self.federation, self.classifier, self.runs, self.radios = federation, classifier, runs, radios
        for network in radios:
            federation._check_radios(network, len(runs[0].shards.sizes))
        among = among or len(runs)
        self._parallel = parallel = ParallelRuns(len(runs), among)
        self._task = _Task(federation, classifier)
        self._shapes = state = jax.eval_shape(_start, runs[0], self._task)
        check_private_model(runs[0].link, state.statistics)
        self.parameters = count_numbers(state.params, federation.own_models)
        self._require_room(state, among)
        self.spending = spending

        self._placed = parallel.place(_stack(runs))
        self._train, self._test = parallel.share((dataset.train, dataset.test))
        self._compiled = functools.partial(_compiled, len(runs), among)
        self._records: list[Record] = []
        self._rehearsed: tuple[_Progress, Any] | None = None

    def start(self) -> None:
        """Begins with fresh models."""
        state, served = self._compiled(_start)(self._placed, self._task), self._nobody_served()
        self._progress = _Progress(0, state, [each.state() for each in self.radios], served)

    @property
    def rounds(self) -> int:
        """How many are done."""
        return self._progress.rounds

    @property
    def served(self) -> np.ndarray:
        """[runs, devices]: in how many rounds each has sent; NaN if an older format did not record that."""
        return self._progress.served

    @property
    def latest(self) -> Record:
        """The last round's `MEASURES`, each with one entry for each run."""
        return self._records[self.rounds - 1]

    def history(self) -> Record:
        """Each measure, shaped [runs, rounds]."""
        done, count = self._records[: self.rounds], len(self.runs)
        return {name: np.reshape([record[name] for record in done], (-1, count)).T for name in self._measures}

    def advance(self, evaluate: bool) -> None:
        """Trains every run for one more round."""
        number = self.rounds + 1
        if self.radios:
            state, *told = self._each_on_its_radios(number)
            airtime_s = [each.airtime_s + self.spending.control_s for each in self.radios]
        else:
            ahead, self._rehearsed = self._rehearsed, None
            state, *told = ahead[1] if ahead and ahead[0] is self._progress else self._round(number)
            airtime_s = [self.spending.airtime_s] * len(self.runs)
        scores = self._scores(state) if evaluate else np.full((2, len(self.runs)), np.nan)
        report, usage, power = self._parallel.fetch(told)
        served, spent = self.served + usage.served, self._spent(report, usage, power)
        more = spent["energy"], np.sign(served).mean(1), spent[OVER_LIMIT]
        record = dict(zip(MEASURES, np.array([*scores, airtime_s, *report, *more], np.float64), strict=True))
        record |= self._epsilons(state)
        untested = dict.fromkeys(self._own, np.full(len(self.runs), np.nan))
        self._records[self.rounds :] = [record | (self._own_scores(state, record) if evaluate else untested)]
        self._progress = _Progress(number, state, [each.state() for each in self.radios], served)

    def rehearse(self, number: int, snrs_db: Sequence[float] | None = None) -> Record:
        """The energy, senders and power of a round that is not taken, by the program that takes them.

        It has the models as they stand, the random draws of round `number`, and any other SNR for each run.
        """
        placed = self._placed
        if snrs_db is not None:
            runs = [
                run._replace(link=dataclasses.replace(run.link, snr_db=snr_db))
                for run, snr_db in zip(self.runs, snrs_db, strict=True)
            ]
            placed = self._parallel.place(_stack(runs))
        outcome = self._round(number, placed)
        if snrs_db is None and number == self.rounds + 1:
            self._rehearsed = self._progress, outcome  # `advance` need not repeat it.
        return self._spent(*self._parallel.fetch(outcome[1:]))

    def evaluate(self) -> None:
        """Tests the models as they stand, unless the last round did."""
        if np.isnan(self.latest["accuracy"]).any():
            state = self._progress.state
            scores = dict(zip(("accuracy", "loss"), self._scores(state), strict=True))
            self.latest.update(scores | self._own_scores(state, self.latest))

    def arrays(self) -> Arrays:
        """What a checkpoint holds. Every array has a leading axis of runs, or that index in its name."""
        _, state, radios, served = self._progress
        state = self._parallel.fetch(with_key_data(state))
        return named_leaves(
            {**state._asdict(), "history": self.history(), "radios": radios, "served": served}
        )

    def save(self, path: Path) -> None:
        """Writes a checkpoint."""
        save_checkpoint(path, self.arrays())

    def restore(self, path: Path, arrays: Arrays | None = None) -> None:
        """Carries on from what `save` wrote, or from the `arrays` of these runs that were read from there."""
        count = len(self.runs)
        shapes = jax.eval_shape(with_key_data, self._shapes)._asdict()
        like = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape), leaf.dtype), shapes)
        like["served"] = np.nan + self._nobody_served()
        like["history"] = dict.fromkeys(self._measures, np.empty((count, 0)))
        like["radios"] = [each.state() for each in self.radios]
        saved = load_checkpoint(path, like, _SINCE_FORMAT_3, arrays)
        history = _whole_history(path, saved.pop("history"))
        radios = saved.pop("radios")
        served = saved.pop("served")
        rounds = np.transpose([history[name] for name in self._measures], (2, 0, 1))
        self._records = [dict(zip(self._measures, measured, strict=True)) for measured in rounds]
        for each, radio_state in zip(self.radios, radios, strict=True):
            each.restore(radio_state)
        state = with_keys(self._parallel.place(type(self._shapes)(**saved)), self._shapes)
        self._progress = _Progress(len(rounds), state, radios, served)

    def _round(self, number: int, placed: Any = None) -> Any:
        own = self._placed if placed is None else placed, self._progress.state
        return self._compiled(_round)(own, (self._task, self._train, np.int32(number)))

    def _spent(self, report: Report, usage: Usage, over_limit_s: np.ndarray) -> Record:
        return {
            "energy": usage.energy + self.spending.control_energy * report.senders.astype(np.float64),
            "senders": report.senders,
            OVER_LIMIT: over_limit_s / (self.spending.sending_s or np.nan),
        }

    def _epsilons(self, state: Any) -> Record:
        if self._fallbacks is None:
            return {}
        spent = self._parallel.fetch(state.link.mu_squared)
        found = [epsilons_of(self.runs[0].link, each, self._fallbacks) for each in spent]
        return {name: np.array([each[name] for each in found]) for name in EPSILONS}

    def _nobody_served(self) -> np.ndarray:
        return np.zeros((len(self.runs), len(self.runs[0].shards.sizes)))

    def _scores(self, state: State) -> np.ndarray:
        return np.array(
            self._parallel.fetch(self._compiled(_score)(state, (self._task, self._test))), np.float64
        )

    def _own_scores(self, state: State, record: Record) -> Record:
        """Where devices have their own models, the mean over them, as for accuracy."""
        if self._metrics is None:
            return {}
        state, scores = with_keys(self._parallel.fetch(with_key_data(state)), self._shapes), []
        models = state.params, state.statistics
        devices = range(len(self.runs[0].shards.sizes))
        for run in range(len(self.runs)):
            places = [(run, device) for device in devices] if self.federation.own_models else [(run,)]
            measures = {name: values[run] for name, values in record.items()}
            own = [jax.tree.map(operator.itemgetter(place), models) for place in places]
            scores.append(np.mean([self._metrics.measure(model, measures) for model in own], axis=0))
        return dict(zip(self._own, np.transpose(scores), strict=True))

    def _each_on_its_radios(self, number: int) -> tuple[State, Report, Usage, np.ndarray]:
        """Radios work on the host, so the runs take their rounds in turn."""
        states, train = self._parallel.fetch(with_key_data(self._progress.state)), jax.device_get(self._train)
        outcomes = []
        for index, (run, radios) in enumerate(zip(self.runs, self.radios, strict=True)):
            state = with_keys(jax.tree.map(operator.itemgetter(index), states), self._shapes)
            outcomes.append(self.federation._round(_key(run, number), state, radios, train, run.shards))
        state, report, usage = self._parallel.place(_stack(with_key_data(outcomes)))
        return with_keys(state, self._shapes), report, usage, np.full(len(self.runs), np.nan)

    def _require_room(self, state: State, runs: int) -> None:
        run = self.runs[0]
        leaves = jax.tree.leaves((state, run.shards))
        held = runs * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        sent = self.parameters * (self.federation.selected or run.link.scheme.users)
        if held + 4 * sent > MAX_BYTES:
            raise UsageError(
                f"The models, updates and fading would take more than the limit of {MAX_BYTES >> 30} GiB; "
                "use fewer runs, SNRs or devices."
            )


def read_history(path: Path, runs: int, metrics: Sequence[str] = ()) -> Record:
    """A checkpoint's `Training.history`, without its model. `metrics` names any beyond `MEASURES`."""
    like = {"history": dict.fromkeys([*MEASURES, *metrics], np.empty((runs, 0)))}
    return _whole_history(path, load_checkpoint(path, like, _SINCE_FORMAT_3)["history"])


def _whole_history(path: Path, history: Record) -> Record:
    """What an older format did not record is NaN."""
    shape = history["accuracy"].shape
    history = {name: each if each.size else np.full(shape, np.nan) for name, each in history.items()}
    if len({values.shape for values in history.values()}) > 1:
        raise UsageError(f"{path} is damaged: the columns of its history differ in length. {IF_DAMAGED}")
    return history


@functools.lru_cache(maxsize=64)
def _compiled(runs: int, among: int, stage: Any) -> Any:
    """All trainings share it, so one that differs from the last only in numbers compiles nothing."""
    return ParallelRuns(runs, among).compile(stage, optimise=stage is not _start)


# The stages below are pure functions of one run, which `ParallelRuns.compile` lifts to all.


def _start(run: Run, task: _Task) -> State:
    model = task.classifier.init(_key(run, 0))
    return task.federation.init(*model, devices=len(run.shards.sizes), link=run.link)


def _round(
    own: tuple[Run, State], common: tuple[_Task, Examples, Array]
) -> tuple[State, Report, Usage, Array]:
    """The last result is the power over its limit, times the length of the frames in seconds."""
    (run, state), (task, train, number) = own, common
    state, report, usage = task.federation._round(_key(run, number), state, run.link, train, run.shards)
    if run.link.channel is None:
        return state, report, usage, jnp.zeros(())
    return state, report, usage, power_over_limit(run.link, usage.energies, 1.0, active=usage.served)


def _score(state: State, common: tuple[_Task, Examples]) -> tuple[Array, Array]:
    (task, test), model = common, (state.params, state.statistics)
    if not task.federation.own_models:
        return task.classifier.evaluate(*model, test)
    accuracy, loss = jax.lax.map(lambda each: task.classifier.evaluate(each[0], each[1], test), model)
    return accuracy.mean(), loss.mean()
