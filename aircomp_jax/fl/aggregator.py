"""A link for a training loop that is not JAX's, such as one in PyTorch."""

import dataclasses
import fnmatch
import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.fl._foreign_trees import Path, as_numpy, leaves_by_path, like, map_leaves, name_of
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._link import Link, take_step
from aircomp_jax.link._weights import checked_weights
from aircomp_jax.schemes.interface import Cost

__all__ = ["Aggregator"]

_MAX_VALUES = 2**30
"""Of all clients together."""
_FRAMES_FOR_A_BAR = 100
_FIRST_STATE = 2**31
"""No round has this number."""

Exact = str | int | Iterable[str | int] | None


class Aggregator:
    """Averages clients' models over a link, round after round. It compiles once, and keeps the link's state.

    Args:
        link: what carries the values. Its scheme must give a mean, so it cannot be one that votes.
        seed: draws every round's channels and noise.
        exact: the leaves that go on the control link, without errors: by name, with `*` for any text, or by
            their number in the tree. By default the whole-number ones and those named `running_*`.
        population: the number of all clients, if a round has only some and the link has a state.

    Attributes:
        rounds: how many averages it has taken.
        diagnostics: the last round's `Aggregate`, without its mean: `nmse`, `error_rate`, `trusted`, ...
        cost: the last round's `Cost`. Its `side_bits` include the exact leaves.
        state: the link's, or None.

    >>> import aircomp_jax as air, numpy as np
    >>> aggregator = air.Aggregator(air.Link(air.Ideal()))
    >>> clients = [{"weight": np.array([value]), "steps": 3} for value in (1.0, 5.0)]
    >>> aggregator.average(clients, weights=[3, 1])
    {'weight': array([2.]), 'steps': 3}
    """

    def __init__(
        self, link: Link, seed: int = 0, *, exact: Exact = None, population: int | None = None
    ) -> None:
        if not isinstance(link, Link):
            raise UsageError(f"An Aggregator needs a link, such as Link(Ldpc()), not {type(link).__name__}.")
        if link.scheme.source.majority:
            raise UsageError(
                f"{link.scheme.name} finds a majority of signs and no mean; choose a scheme such as ldpc or "
                "analog, or train with SignSGD."
            )
        require_integer("seed", seed, 0, 2**32 - 1)
        self.link, self.seed, self.rounds = link, seed, 0
        self.diagnostics: Aggregate | None = None
        self.cost: Cost | None = None
        self.state: Any = None
        self._exact, self._population, self._counter = _patterns(exact), population, _FrameCounter()
        self._step = jax.jit(functools.partial(_step), compiler_options=compiler_options())

    def average(
        self,
        clients: Sequence[Any],
        weights: Any = None,
        reference: Any = None,
        *,
        exact: Exact = None,
        devices: Sequence[int] | None = None,
    ) -> Any:
        """What the server makes of the clients' mean, with the keys, order, types and devices of the first.

        Args:
            clients: `state_dict`s, or any trees of NumPy, PyTorch or JAX arrays that are all alike.
                One with a value that is not finite sits out, unless all have that leaf alike.
            weights: one for each client, such as its number of examples.
            reference: the global model that the clients began from. They then send their differences from
                it, which errors hurt far less, and a value that is lost stays as it was.
            exact: in place of the aggregator's own, for this round.
            devices: who each client is, so that it keeps its place in the cell, its fading and its residual.
        """
        clients = _listed(clients)
        arrays = [_arrays(client) for client in clients]
        base = None if reference is None else _arrays(reference)
        trees = arrays if base is None else [*arrays, base]
        for number, own in enumerate(trees):
            _require_alike(arrays[0], own, "reference" if number == len(arrays) else f"Client {number}")
        shares = np.ones(len(clients)) if weights is None else _shares(weights, len(clients))
        if (values := len(clients) * sum(leaf.size for leaf in arrays[0].values())) > _MAX_VALUES:
            raise UsageError(
                f"The clients have {values:,} values together, and the limit is {_MAX_VALUES:,}."
            )
        masks = _masks(trees)
        finite = [all(np.isfinite(own[path]).all() for path in own.keys() - masks) for own in arrays]
        if not (active := np.array(finite) & (shares > 0)).any():
            raise UsageError("No client has both a weight above 0 and finite values.")
        chosen = _exact_paths(arrays[0], self._exact if exact is None else _patterns(exact))
        means = {path: _exact_mean([own[path] for own in arrays], shares * active) for path in chosen}
        side_bits = (len(clients) + 1) * sum(8 * mean.nbytes for mean in means.values())

        sent = {path: leaf for path, leaf in arrays[0].items() if path not in {*chosen, *masks} and leaf.size}
        if not sent:
            raise UsageError("Every leaf is exact or empty, so nothing is left to send over the air.")
        updates = {f"{at:09}": _rows(path, arrays, base) for at, path in enumerate(sent)}
        found = self._carry(updates, active, None if weights is None else shares, devices, side_bits)
        for path, mean in zip(sent, found.values(), strict=True):
            means[path] = _restored(np.asarray(mean), sent[path], None if base is None else base[path])
        return map_leaves(lambda path, leaf: like(leaf, means.get(path, arrays[0][path])), clients[0])

    def _carry(
        self, updates: dict[str, np.ndarray], active: np.ndarray, weights: Any, devices: Any, side_bits: int
    ) -> dict[str, jax.Array]:
        link, key = self.link, jax.random.key(self.seed)
        if self.state is None:
            self.state = link.init(
                jax.random.fold_in(key, _FIRST_STATE), updates, population=self._population
            )
        weights, devices = link._checked(self.state, updates, active, weights, devices)
        cost = link.cost(updates)
        values = sum(rows.shape[1] for rows in updates.values())
        frames = link.packing(values).frames * -(-len(active) // link.scheme.users)
        shown = frames >= _FRAMES_FOR_A_BAR
        with progress_bar("Over the air", frames, shown=shown) as update:
            self._counter.done, self._counter.update = 0, update
            link = link._with(_on_frame=self._counter if shown else None)
            result, self.state = jax.block_until_ready(
                self._step(link, key, np.uint32(self.rounds), self.state, updates, active, weights, devices)
            )
        self.rounds += 1
        self.cost = dataclasses.replace(cost, side_bits=cost.side_bits + side_bits)
        self.diagnostics = jax.device_get(dataclasses.replace(result, mean=None))
        return result.mean


def _step(
    link: Link, key: Any, number: Any, state: Any, updates: Any, active: Any, weights: Any, devices: Any
) -> tuple[Aggregate, Any]:
    key = jax.random.fold_in(key, number)
    result, state = take_step(link, key, state, updates, active, weights=weights, devices=devices)
    return dataclasses.replace(result, _heard=None), state


class _FrameCounter:
    """The compiled round calls it after each frame."""

    done = 0
    update: Callable[..., None]

    def __call__(self) -> None:
        self.done += 1
        self.update(self.done)


def _listed(clients: Any) -> list[Any]:
    if not _is_several(clients) or hasattr(clients, "shape") or not (clients := list(clients)):
        raise UsageError(
            "clients must be a list with a state_dict, or another tree of arrays, for each client."
        )
    return clients


def _arrays(tree: Any) -> dict[Path, np.ndarray]:
    return {path: as_numpy(path, leaf) for path, leaf in leaves_by_path(tree).items()}


def _require_alike(first: dict[Path, np.ndarray], other: dict[Path, np.ndarray], who: str) -> None:
    for path in {**first, **other}:
        if path not in first or path not in other:
            raise UsageError(f"{who} {'lacks' if path in first else 'has'} {name_of(path)}, unlike client 0.")
        if first[path].shape != other[path].shape:
            raise UsageError(
                f"{who} has {name_of(path)} of shape {other[path].shape}, and client 0 {first[path].shape}."
            )


def _shares(weights: Any, clients: int) -> np.ndarray:
    shares = as_numpy(("weights",), weights if hasattr(weights, "shape") else list(weights))
    if shares.shape != (clients,):
        raise UsageError(f"{clients} clients need one weight each, not {shares.shape}.")
    checked_weights(shares)
    return shares.astype(float)


def _masks(trees: list[dict[Path, np.ndarray]]) -> set[Path]:
    """Leaves with infinities that are the same in all `trees`, such as attention masks. None is sent."""
    return {
        path
        for path, leaf in trees[0].items()
        if len(trees) > 1 and np.isinf(leaf).any() and all(np.array_equal(leaf, own[path]) for own in trees)
    }


def _patterns(exact: Any) -> list[Any] | None:
    if exact is None:
        return None
    return list(exact) if _is_several(exact) else [exact]


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, dict | str)


def _exact_paths(leaves: dict[Path, np.ndarray], exact: list[Any] | None) -> list[Path]:
    def named(pattern: str) -> set[Path]:
        """A pattern may leave out the names of the modules round a leaf."""
        return {
            path
            for path in leaves
            if name_of(path) == pattern or fnmatch.fnmatchcase(f".{name_of(path)}", f"*.{pattern}")
        }

    if exact is None:
        chosen = named("running_*") | {path for path, leaf in leaves.items() if leaf.dtype.kind in "biu"}
        return [path for path in leaves if path in chosen]
    chosen, order = set(), list(leaves)
    for each in exact:
        is_number = isinstance(each, numbers.Integral) and -len(order) <= int(each) < len(order)
        if not (found := {order[int(each)]} if is_number else named(str(each))):
            names = ", ".join(map(name_of, order[:4])) + ", ..." * (len(order) > 4)
            raise UsageError(f"exact names {each!r}, which is none of the {len(order)} leaves: {names}.")
        chosen |= found
    return [path for path in leaves if path in chosen]


def _exact_mean(leaves: list[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """Whole numbers take the nearest one, and switches the majority. What all agree on survives exactly."""
    rows, shares, kind = np.stack(leaves)[shares > 0], shares[shares > 0] / shares.sum(), leaves[0].dtype
    if kind.kind in "fc":
        return np.asarray(np.where((rows == rows[0]).all(0), rows[0], np.tensordot(shares, rows, 1)), kind)
    if kind.kind == "b":
        return np.asarray(np.tensordot(shares, rows, 1) > 0.5)
    # A float cannot hold a large counter, but it can hold the counters' distances from the lowest.
    unsigned, lowest = f"u{kind.itemsize}", rows.min(0, keepdims=True)
    above = np.rint(np.tensordot(shares, (rows - lowest).astype(unsigned), 1))[None].astype(unsigned)
    return (lowest + above.astype(kind)).reshape(leaves[0].shape)


def _rows(
    path: Path, arrays: list[dict[Path, np.ndarray]], base: dict[Path, np.ndarray] | None
) -> np.ndarray:
    """[clients, values] in single precision. A complex number is two values."""
    wide = np.result_type(arrays[0][path], np.float32)
    rows = np.stack([own[path].ravel() for own in arrays], dtype=wide, casting="unsafe")
    if base is not None:
        rows -= base[path].ravel()
    return rows.view(rows.real.dtype).astype(np.float32, copy=False)


def _restored(mean: np.ndarray, first: np.ndarray, base: np.ndarray | None) -> np.ndarray:
    """Undoes `_rows`."""
    values = (mean.astype(np.float32).view(np.complex64) if first.dtype.kind == "c" else mean).reshape(
        first.shape
    )
    values = np.asarray(values if base is None else base + values)
    if first.dtype.kind in "fc":
        return values
    low, high = (0, 1) if first.dtype.kind == "b" else (np.iinfo(first.dtype).min, np.iinfo(first.dtype).max)
    return np.asarray(np.rint(values).clip(low, high)).astype(first.dtype)
