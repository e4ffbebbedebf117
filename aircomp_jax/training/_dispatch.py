"""Which processes train which runs of a grid, and for how many rounds before they are saved.

A job is the runs of one checkpoint. It goes to a crew of processes, each of which takes a share of its runs.
They train up to a round that they are told, and send their arrays back, which are joined and saved. So the
folder is always as one process would have left it, and any number of processes can resume it.
"""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from aircomp_jax.fl._checkpoint import read_checkpoint, save_checkpoint
from aircomp_jax.fl._checkpoint_shares import joined, share_of
from aircomp_jax.report._train_folder import TrainingFolder, checkpoint_of
from aircomp_jax.sweep._kernel import split_range
from aircomp_jax.sweep._mail import Letter, Mailbox, polled, relay_warnings

_SAVE_EVERY_S = 5.0
_MAX_GROWTH = 16


def save_interval_s(saving_s: float) -> float:
    """The time from one save to the next, which is long enough for saving to cost little."""
    return max(_SAVE_EVERY_S, 20 * saving_s)


class Job(NamedTuple):
    """A `part` of the folder, whose `runs` follow the `plan` of that index from `done` to `rounds` rounds."""

    part: int
    plan: int
    runs: int
    done: int
    rounds: int


@dataclasses.dataclass
class _Crew:
    """`reports` has those of its `processes` that have reached round `until` since they were `ordered_at`."""

    job: Job
    processes: list[int]
    until: int
    ordered_at: float = dataclasses.field(default_factory=time.monotonic)
    reports: dict[int, Letter] = dataclasses.field(default_factory=dict)


def shares_for(runs: int, idle: Collection[int], devices: Sequence[int]) -> dict[int, range]:
    """The runs of each process in a job's crew, or nothing if the job should wait for more processes.

    A crew has a device for each run, or else all processes. `devices` has the number that each process has.
    """
    crew: list[int] = []
    for process in sorted(idle, reverse=True):  # Process 0 has the folder to keep, so it comes last.
        if sum(devices[member] for member in crew) < runs:
            crew.insert(0, process)
    weights = [devices[member] for member in crew]
    if sum(weights) < runs and len(crew) < len(devices):
        return {}
    shares = itertools.starmap(range, itertools.pairwise(split_range(0, runs, weights, 1)))
    return {member: share for member, share in zip(crew, shares, strict=True) if share}


class Dispatcher:
    """Runs in process 0. It computes nothing, so it can answer at once while that process trains too.

    Args:
        devices: how many each process has.
        orders: each process's mailbox.
        reports: where they answer.
    """

    def __init__(
        self, folder: TrainingFolder, devices: Sequence[int], orders: Sequence[Mailbox], reports: Mailbox
    ) -> None:
        self._folder, self._devices, self._orders, self._reports = folder, devices, orders, reports
        self._crews: list[_Crew] = []

    def run(
        self, jobs: Sequence[Job], stopped: Callable[[], set[int]], on_saved: Callable[[int], None]
    ) -> None:
        """Returns when all `jobs` are done. `on_saved` is told how many rounds of a job each save adds.

        Once any process has `stopped`, it gives no more orders, and saves what the other crews still send.
        """
        # The largest first, so that the small ones fill the gaps.
        waiting = self._started(sorted(jobs, key=lambda job: -job.runs))
        if jobs and not waiting and (idle := self._idle()):
            warnings.warn(
                f"This grid has too few runs left for {len(self._devices)} processes: {len(idle)} of them "
                "will have nothing to train.",
                stacklevel=1,
            )
        gone: set[int] = set()

        def has_news() -> bool:
            before = len(gone)
            gone.update(
                stopped()
            )  # First, so that no report is missed which a process sent before it stopped.
            relay_warnings()
            for letter in self._reports.take():
                for crew in (crew for crew in self._crews if letter.sender in crew.processes):
                    crew.reports[letter.sender] = letter
            return len(gone) > before or any(len(crew.reports) == len(crew.processes) for crew in self._crews)

        while self._crews:
            polled(has_news)
            for crew in list(self._crews):
                if not (awaited := set(crew.processes) - crew.reports.keys()):
                    self._save(crew)
                    on_saved(crew.until - crew.job.done)
                    self._crews.remove(crew)
                    if crew.until < crew.job.rounds and not gone:
                        self._go_on(crew)
                elif awaited & gone:
                    self._crews.remove(crew)
            waiting = [] if gone else self._started(waiting)

    def _idle(self) -> set[int]:
        return set(range(len(self._devices))).difference(*(crew.processes for crew in self._crews))

    def _started(self, jobs: Sequence[Job]) -> list[Job]:
        """Starts those for which a crew is free, with one round. Returns the others."""
        waiting = []
        for job in jobs:
            if not (shares := shares_for(job.runs, self._idle(), self._devices)):
                waiting.append(job)
                continue
            self._crews.append(_Crew(job, list(shares), job.done + 1))
            path, snrs_db = checkpoint_of(self._folder.path, job.part), self._folder.parts[job.part]["snr_db"]
            saved = read_checkpoint(path) if path.exists() else {}
            for process, share in shares.items():
                start = [job.plan, snrs_db, share.start, share.stop, str(path)]
                order = {"until": job.done + 1, "start": start}
                self._orders[process].send(order, share_of(saved, share, job.runs, path))
        return waiting

    def _save(self, crew: _Crew) -> None:
        arrays = joined([crew.reports[process].arrays for process in crew.processes])
        save_checkpoint(checkpoint_of(self._folder.path, crew.job.part), arrays)
        history = {
            name.removeprefix("history/"): arrays[name] for name in arrays if name.startswith("history/")
        }
        self._folder.put(crew.job.part, history)
        self._folder.write_metrics()

    def _go_on(self, crew: _Crew) -> None:
        """Orders as many rounds as the slowest of the crew takes until the next save is due."""
        training_s = max(report.message for report in crew.reports.values())
        interval_s = save_interval_s(time.monotonic() - crew.ordered_at - training_s)
        growth = interval_s / max(training_s, interval_s / _MAX_GROWTH)
        until = min(crew.until + max(int((crew.until - crew.job.done) * growth), 1), crew.job.rounds)
        self._crews.append(_Crew(crew.job._replace(done=crew.until), crew.processes, until))
        for process in crew.processes:
            self._orders[process].send({"until": until})
