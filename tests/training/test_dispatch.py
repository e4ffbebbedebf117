"""Who trains what, with stand-ins for the processes. `test_hosts.py` has real ones."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._checkpoint_shares import joined, share_of
from aircomp_jax.sweep._mail import Letter
from aircomp_jax.training import _dispatch
from aircomp_jax.training._dispatch import Dispatcher, Job, shares_for

ROUNDS = 40


def dispatched(runs, devices, failing=None):
    """The history that is saved of each part, and the orders of each process. One may fail at its second."""
    saved, posted, orders, stopped, held = {}, [], [[] for _ in devices], set(), {}

    def send(process, order):
        assert all(letter.sender != process for letter in posted), "It is still busy."
        orders[process].append(order)
        if process == failing and len(orders[process]) == 2:
            stopped.add(process)
            return
        plan, _, first, stop, _ = held[process] = order.get("start") or held[process]
        history = np.add.outer(1000 * plan + np.arange(first, stop), np.zeros(order["until"]))
        posted.append(Letter(process, 0.0, {"history/loss": history}))

    boxes = [SimpleNamespace(send=lambda order, _=None, to=to: send(to, order)) for to in range(len(devices))]
    reports = SimpleNamespace(take=lambda: [posted.pop(0)] if posted else [])
    parts = [{"snr_db": []}] * len(runs)
    folder = SimpleNamespace(path=Path("nowhere"), parts=parts, put=saved.__setitem__, write_metrics=list)
    jobs = [Job(at, at, count, 0, ROUNDS) for at, count in enumerate(runs)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_dispatch, "save_checkpoint", lambda *_: None)
        patch.setattr(_dispatch, "relay_warnings", list)
        patch.setattr("time.sleep", lambda seconds: None)
        Dispatcher(folder, devices, boxes, reports).run(jobs, lambda: stopped, lambda rounds: None)
    return {part: history["loss"] for part, history in saved.items()}, orders


@given(
    st.lists(st.integers(1, 20), min_size=1, max_size=6), st.lists(st.integers(1, 8), min_size=2, max_size=5)
)
def test_every_run_is_trained_once_and_saved_in_its_place(runs, devices):
    with warnings.catch_warnings(record=True, action="always") as said:
        saved, orders = dispatched(runs, devices)
    for part, count in enumerate(runs):
        np.testing.assert_array_equal(saved[part].T, [1000 * part + np.arange(count)] * ROUNDS)
    assert not said or not all(orders)


def test_many_runs_are_shared_by_devices_and_few_stay_together():
    assert shares_for(12, {0, 1}, [1, 3]) == {0: range(3), 1: range(3, 12)}
    assert shares_for(3, {0, 1}, [4, 4]) == {1: range(3)}
    assert shares_for(12, {1}, [4, 4]) == {}
    with pytest.warns(UserWarning, match="3 processes: 1 of them will have nothing"):
        dispatched([2, 1], [2, 2, 2])


def test_after_a_failure_the_work_of_the_others_is_saved_and_no_more_is_ordered():
    saved, orders = dispatched([1, 1, 1], [1, 1], failing=0)
    assert {part: history.shape[1] for part, history in saved.items()} == {0: 17, 1: 1}
    assert [[order["until"] for order in own] for own in orders] == [[1, 17], [1, 17]]


def test_shares_of_a_checkpoint_join_again_with_their_radios():
    whole = {"params/w": np.arange(24).reshape(12, 2)} | {f"radios/{run}/missed": run for run in range(12)}
    shares = [share_of(whole, share, 12, Path("x")) for share in (range(10), range(10, 12))]
    np.testing.assert_equal(
        shares[1], {"params/w": [[20, 21], [22, 23]], "radios/0/missed": 10, "radios/1/missed": 11}
    )
    np.testing.assert_equal(joined(shares), whole)
    with pytest.raises(UsageError, match="x is from another run: its params/w"):
        share_of(whole, range(2), 11, Path("x"))
