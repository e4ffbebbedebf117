"""Runs the rows of a report in a child process, so that a crash or a hang costs only its own row."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from multiprocessing.connection import Connection
from typing import NamedTuple

OK, FAILED, SKIPPED = "ok", "FAILED", "skipped"


class Row(NamedTuple):
    """`measure()` gives a verdict and a text. It runs with these environment `variables`."""

    name: str
    measure: Callable[[], tuple[str, str]]
    variables: Mapping[str, str] = {}


def run_rows(rows: Iterable[Row], row_seconds: float, total_seconds: float) -> Iterator[tuple[str, str, str]]:
    """Each row's name, verdict and text, as soon as it ends.

    Rows with equal variables share a process until one fails, since a fault spoils a GPU's context.
    """
    deadline, worker = time.monotonic() + total_seconds, None
    try:
        for row in rows:
            if (left := deadline - time.monotonic()) <= 0:
                yield row.name, SKIPPED, "the report's time is used up"
                continue
            if worker is None or not worker.is_sound or worker.variables != row.variables:
                if worker:
                    worker.close()
                worker = _Worker(row.variables)
            yield row.name, *worker.ask(row.measure, min(row_seconds, left), cut_short=left < row_seconds)
    finally:
        if worker:
            worker.close()


class _Worker:
    def __init__(self, variables: Mapping[str, str]) -> None:
        context = multiprocessing.get_context("spawn")
        self.variables, self.is_sound = variables, True
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, dict(variables)), daemon=True)
        self._process.start()
        far_end.close()

    def ask(self, measure: Callable[[], tuple[str, str]], seconds: float, cut_short: bool) -> tuple[str, str]:
        self.is_sound = False
        try:
            self._pipe.send(measure)
            if not self._pipe.poll(seconds):
                return SKIPPED if cut_short else FAILED, f"it did not end within {seconds:.0f} s"
            verdict, text = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(5)
            return FAILED, f"its process ended with status {self._process.exitcode}"
        self.is_sound = verdict != FAILED
        return verdict, text

    def close(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.join(5)


def _serve(pipe: Connection, variables: dict[str, str]) -> None:
    os.environ.update(variables)
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            measure = pipe.recv()
            try:
                answer = measure()
            except Exception as error:
                answer = FAILED, f"{type(error).__name__}: {error}".strip().partition("\n")[0][:300]
            pipe.send(answer)
