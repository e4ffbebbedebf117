"""Letters from one process to another, which unlike an `exchange` make no process wait for the rest."""

import contextlib
import io
import itertools
import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from aircomp_jax.sweep._cluster import PATIENCE_MS, shared_store

_PIECE_BYTES = 2 << 20  # Well below any limit on a message to the coordinator.
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.002, 0.05
_serials = itertools.count()


class Letter(NamedTuple):
    """`message` is JSON data. Nothing is pickled."""

    sender: int
    message: Any
    arrays: dict[str, np.ndarray]


class Mailbox:
    """It lies with the coordinator, under its `name`. Any process may send to it, and one takes from it."""

    def __init__(self, name: str) -> None:
        self._folder = f"aircomp/letters/{name}/"

    def send(self, message: Any, arrays: Mapping[str, Any] | None = None) -> None:
        store, me, packed = shared_store(), jax.process_index(), io.BytesIO()
        if arrays:
            np.savez(packed, allow_pickle=False, **arrays)
        data, stamp = packed.getbuffer(), f"{me}-{next(_serials):012}"
        pieces = {f"aircomp/pieces/{stamp}/{at}": at for at in range(0, len(data), _PIECE_BYTES)}
        for key, at in pieces.items():
            store.key_value_set_bytes(key, bytes(data[at : at + _PIECE_BYTES]))
        store.key_value_set(self._folder + stamp, json.dumps([me, message, list(pieces)]))

    def take(self) -> Iterator[Letter]:
        """Removes the letters that have arrived. Those of one sender are in their order."""
        store = shared_store()
        for key, text in sorted(store.key_value_dir_get(self._folder)):
            sender, message, pieces = json.loads(text)
            data = b"".join(store.blocking_key_value_get_bytes(piece, PATIENCE_MS) for piece in pieces)
            for each in (key, *pieces):
                store.key_value_delete(each)
            yield Letter(sender, message, dict(np.load(io.BytesIO(data), allow_pickle=False)) if data else {})


def polled(look: Callable[[], Any]) -> Any:
    """The first result of `look` that is true. Unlike a wait at the coordinator, this heeds Ctrl-C."""
    pause = _SHORTEST_PAUSE_S
    while not (found := look()):
        time.sleep(pause := min(2 * pause, _LONGEST_PAUSE_S))
    return found


_WARNINGS = Mailbox("warnings")


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """Process 0 shows each warning of the block once, whichever processes have it.

    Those of the others appear with `relay_warnings`, and at the end of the block.
    """
    if jax.process_count() == 1:
        yield
        return
    show, seen = warnings.showwarning, set()

    def show_once(message: Any, *details: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _WARNINGS.send(str(message)) if jax.process_index() else show(message, *details)

    warnings.showwarning = show_once  # type: ignore[assignment]
    try:
        yield
    finally:
        try:
            relay_warnings()
        finally:
            warnings.showwarning = show


def relay_warnings() -> None:
    """In process 0, shows what the others have warned of so far."""
    for letter in () if jax.process_index() else _WARNINGS.take():
        warnings.warn(letter.message, stacklevel=1)
