"""A grid of runs on several processes. All of them train, and only process 0 touches the folder."""

import concurrent.futures
import contextlib
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax

from aircomp_jax._io.progress import progress_bar
from aircomp_jax._version import VERSION
from aircomp_jax.report._train_folder import TrainingFolder
from aircomp_jax.report._workdir import to_plain
from aircomp_jax.sweep._cluster import (
    arrived_at,
    exchange,
    next_exchange,
    require_agreement,
    stopping_together,
)
from aircomp_jax.sweep._mail import Mailbox, polled, warning_once
from aircomp_jax.training._dispatch import Dispatcher, Job
from aircomp_jax.training._plan import TrainingPlan


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Around all that a process does for a grid. An error stops every process, and one shows the warnings."""
    with warning_once(), stopping_together():
        yield


def require_same_plans(plans: Sequence[TrainingPlan]) -> None:
    """The data is recognised by its digest, so each host may keep it where it likes."""
    if jax.process_count() == 1:
        return
    rows = [
        to_plain(plan.settings) | {"dataset": None, "the kind of SNR": plan.comparison.level}
        for plan in plans
    ]
    # Each setting's values come first, since one more of them would make every column of the rows differ.
    values = {
        name: sorted({json.dumps(row.get(name), sort_keys=True) for row in rows})
        for name in set(itertools.chain(*rows))
    }
    require_agreement(values | {"the version of aircomp_jax": VERSION})
    require_agreement({"the order of their lists": json.dumps(rows, sort_keys=True)})


class Hosts:
    """Every process makes one for the same `plans`. Process 0 then calls `lead`, and the others `follow`."""

    def __init__(self, plans: Sequence[TrainingPlan]) -> None:
        self._plans, self._devices = plans, exchange(jax.local_device_count())
        self._end = next_exchange()  # A process that comes to it has no more to do, or has failed.
        self._orders = [Mailbox(f"{self._end}/orders/{process}") for process in range(jax.process_count())]
        self._reports = Mailbox(f"{self._end}/reports")

    def lead(self, folder: TrainingFolder, jobs: Sequence[Job]) -> None:
        """Returns when the `jobs` are done and saved."""
        dispatcher = Dispatcher(folder, self._devices, self._orders, self._reports)
        done, total, failed = sum(job.done for job in jobs), sum(job.rounds for job in jobs), set[int]()

        def on_saved(rounds: int) -> None:
            nonlocal done
            update(done := done + rounds, f"on {len(self._devices)} processes")

        with progress_bar("Training", total, done) as update, concurrent.futures.ThreadPoolExecutor() as pool:
            try:
                dispatching = pool.submit(
                    dispatcher.run, jobs, lambda: failed | arrived_at(self._end), on_saved
                )
                self._work(dispatching.done)
            finally:
                failed.add(0)
            dispatching.result()
        exchange(None)

    def follow(self) -> None:
        """Returns when process 0 has no more orders."""
        self._work(lambda: 0 in arrived_at(self._end))
        exchange(None)

    def _work(self, is_over: Callable[[], bool]) -> None:
        """Carries out each order, and reports the seconds that it took and the arrays of the runs."""
        mailbox = self._orders[jax.process_index()]
        while (letter := polled(lambda: is_over() or next(mailbox.take(), None))) is not True:
            began, order = time.monotonic(), letter.message
            if "start" in order:
                training = None  # Its memory is needed for the next.
                index, snrs_db, first, stop, path = order["start"]
                settings = self._plans[index].settings
                training = self._plans[index].training(snrs_db, slice(first, stop))
                training.restore(Path(path), letter.arrays) if letter.arrays else training.start()
            assert training is not None
            while (number := training.rounds + 1) <= order["until"]:
                training.advance(number % settings["eval_every"] == 0)
            if training.rounds == settings["rounds"]:
                training.evaluate()
            self._reports.send(time.monotonic() - began, training.arrays())
