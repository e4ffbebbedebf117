"""How each tensor of a round reaches the server: over the air, on the control link, or not at all."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import (
    all_in_range,
    as_numpy,
    bytes_of,
    in_range,
    is_inert,
    is_whole,
    like,
    memory_of,
    size_of,
    tying_memory,
    type_of,
)
from aircomp_jax.fl._foreign_trees import Path, name_of
from aircomp_jax.fl._tensor_names import listed

_PROBE = 1024
"""Tensors that differ nearly always do so in their first values."""
_LARGE = 2**22


@dataclasses.dataclass(frozen=True)
class Routes:
    """A tensor that is in none of `air`, `exact` and `tied` stays as it is.

    Attributes:
        active: the clients that have a weight and have not diverged.
        idle: those of them that have returned the reference's values of all that others have changed.
        tied: for a tensor's second name, its first, and whether it is the transpose of that.
        side_bits: for the exact tensors, and for saying which tensors nobody has changed.
    """

    active: np.ndarray
    idle: list[int]
    air: list[Path]
    exact: list[Path]
    tied: dict[Path, tuple[Path, bool]]
    side_bits: int


def find_routes(
    models: Models,
    order: Sequence[Path],
    weighted: np.ndarray,
    exact: set[Path],
    frozen: set[Path],
    require_room: Callable[[list[Path]], None],
) -> Routes:
    """`require_room` is told what must be sent as soon as that is known, and before all of it is read."""
    frozen, exact = _with_other_names(models, frozen), _with_other_names(models, exact) | models.resized
    free = [path for path in order if path not in frozen and _has_mean(models, path)]
    require_room([path for path in free if _is_plainly_sent(models, path, weighted)])
    changed = {path: _changed(models, path) for path in free}

    active = weighted.copy()
    for path in free:
        active &= ~_diverged(models, path, np.flatnonzero(changed[path] & weighted))
    senders = np.flatnonzero(active)
    moved = [path for path in free if changed[path][active].any()]
    # Each client says which tensors it has changed, and the server which are to be sent: a bit for each.
    bits = len(free) if len(senders) and len(moved) < len(free) else 0

    compared = [path for path in moved if path in models.reference]
    idle = [
        int(k)
        for k in senders
        if compared and all(path in models.clients[k] and not changed[path][k] for path in compared)
    ]

    moved = [path for path in moved if not _is_mask(models, path, senders)]
    exact = exact | {path for path in moved if _leaves_infinity(models, path, senders)}
    groups = [path for path in moved if path not in exact], [path for path in moved if path in exact]
    tied = {path: first for group in groups for path, first in _ties(models, group, senders)}
    air, control = ([path for path in group if path not in tied] for group in groups)
    require_room(air + control)
    bits += sum(8 * bytes_of(models.leaves[path]) for path in control)
    tied |= {path: tied.get(first, (first, False)) for path, first in _omitted_names(models, moved)}
    return Routes(active, idle, air, control, tied, (len(active) + 1) * bits)


def _has_mean(models: Models, path: Path) -> bool:
    """Text has none either, but is accepted only if it is the reference's."""
    if isinstance(leaf := models.leaves[path], str | bytes) and path in models.reference:
        return any(own.get(path, leaf) != models.reference[path] for own in models.clients)
    return size_of(leaf) > 0 and not is_inert(leaf)


def _is_plainly_sent(models: Models, path: Path, weighted: np.ndarray) -> bool:
    """Judged by a tensor's first values, if it is so large that reading them all takes long."""
    if path not in models.reference:
        return True
    if size_of(models.leaves[path]) < _LARGE or path in models.resident:
        return False
    base = _start(models, path).flat[:_PROBE]
    probes = (
        models.values(path, k).flat[:_PROBE] for k in np.flatnonzero(weighted) if path in models.clients[k]
    )
    return any(in_range(own).all() and (own != base).any() for own in probes)


def are_same(first: Any, other: Any) -> bool:
    """Of two arrays of NumPy, or two resident tensors. NaN counts as equal to NaN."""
    if not isinstance(first, np.ndarray):
        return first.shape == other.shape and bool(_same_values(first, other).all())
    return (
        first.shape == other.shape
        and _same_values(first.flat[:_PROBE], other.flat[:_PROBE]).all()
        and (np.array_equal(first, other) or bool(_same_values(first, other).all()))
    )


def _same_values(first: np.ndarray, other: np.ndarray) -> Any:
    return (first == other) | ((first != first) & (other != other))


def _start(models: Models, path: Path) -> Any:
    """The reference's values as the clients hold them, which in half precision are rounded."""
    leaf, base = models.leaves[path], models.base_in_place(path)
    if type_of(leaf) == type_of(models.reference[path]) or is_whole(leaf) or base.dtype.kind != "f":
        return base
    return as_numpy(name_of(path), like(leaf, base))


def _changed(models: Models, path: Path) -> np.ndarray:
    """Which clients have changed it."""
    if path not in models.reference:
        return np.ones(len(models.clients), bool)
    base = _start(models, path)
    return np.array(
        [path in own and not are_same(models.in_place(path, k), base) for k, own in enumerate(models.clients)]
    )


def _diverged(models: Models, path: Path, clients: np.ndarray) -> np.ndarray:
    """Which of `clients` have a value that is out of range, and that is not simply a part of the model."""
    diverged = np.zeros(len(models.clients), bool)
    suspects = [k for k in clients if not all_in_range(models.in_place(path, k))]
    if not suspects:
        return diverged
    if (usual := models.base(path)) is None:
        usual = _shared_values([models.values(path, k) for k in clients])
    for k in suspects:
        own = models.values(path, k)
        diverged[k] = not (in_range(own) | _same_values(own, usual)).all()
    return diverged


def _shared_values(arrays: list[np.ndarray]) -> np.ndarray:
    """What all of two or more arrays without NaN agree on, and 0 elsewhere. Of one, what is finite."""
    if len(arrays) == 1:
        return np.where(np.isfinite(arrays[0]), arrays[0], 0)
    sound = [array for array in arrays if not np.isnan(array).any()]
    if len(sound) < 2:
        return np.zeros(())
    return np.where(np.all([array == sound[0] for array in sound], 0), sound[0], 0)


def _is_mask(models: Models, path: Path, senders: np.ndarray) -> bool:
    """Without a reference, a tensor with values out of range that all clients share is a constant."""
    if path in models.reference or all_in_range(models.in_place(path, senders[0])):
        return False
    return _is_agreed(models, path, senders)


def _is_agreed(models: Models, path: Path, clients: np.ndarray) -> bool:
    first = models.in_place(path, clients[0])
    return all(are_same(first, models.in_place(path, k)) for k in clients[1:])


def _leaves_infinity(models: Models, path: Path, senders: np.ndarray) -> bool:
    """Whether a client has a number where the reference has none, so that no difference can be sent."""
    if (base := models.base_in_place(path)) is None or all_in_range(base):
        return False
    holes = ~in_range(base)
    return any(in_range(models.in_place(path, k)[holes]).any() for k in senders)


def _with_other_names(models: Models, chosen: set[Path]) -> set[Path]:
    """Naming a tied tensor once is enough."""

    def places(path: Path) -> tuple[Any, ...]:
        return tuple(memory_of(own.get(path)) for own in models.clients)

    def is_tied(path: Path, other: Path) -> bool:
        return all(
            are_same(models.values(path, k), models.values(other, k)) for k in range(len(models.clients))
        )

    in_clients = {own for path in chosen if all(own := places(path))}
    in_reference = {memory_of(models.reference.get(path)): path for path in chosen & models.leaves.keys()}
    in_reference.pop(None, None)
    return chosen | {
        path
        for path in models.leaves.keys() - chosen
        if places(path) in in_clients
        or ((other := in_reference.get(memory_of(models.reference.get(path)))) and is_tied(path, other))
    }


def _ties(models: Models, paths: list[Path], senders: np.ndarray) -> Iterator[tuple[Path, tuple[Path, bool]]]:
    """Tensors that equal an earlier one, or its transpose, in all clients and in the reference.

    Values are compared, since a copy or a message loses shared memory. But a tensor that holds one number
    throughout may equal another by chance, so it must share memory too.
    """

    def are_tied(path: Path, first: Path, transposed: bool) -> bool:
        def same(own: Any, other: Any) -> bool:
            return (
                own is other
                if own is None or other is None
                else are_same(own, other.T if transposed else other)
            )

        return same(models.base(path), models.base(first)) and all(
            same(models.values(path, k), models.values(first, k)) for k in senders
        )

    def share_memory(path: Path, first: Path) -> bool:
        trees = models.clients[senders[0]], models.reference
        return any(
            (place := memory_of(own.get(path))) and place == memory_of(own.get(first)) for own in trees
        )

    earlier: dict[Any, list[Path]] = collections.defaultdict(list)
    for path in paths:
        values = models.in_place(path, senders[0])
        low, high = values.real.min().item(), values.real.max().item()
        alike = earlier[type_of(models.leaves[path]), size_of(values), low, high]
        candidates = (
            (first, transposed)
            for first in alike
            if low < high or share_memory(path, first)
            for transposed in (False, True)[: 1 + (values.ndim == 2)]
        )
        if tie := next((each for each in candidates if are_tied(path, *each)), None):
            yield path, tie
        else:
            alike.append(path)


def _omitted_names(models: Models, moved: list[Path]) -> Iterator[tuple[Path, Path]]:
    """Second names that only the reference has: `named_parameters()` gives a tied tensor once."""
    places = {memory_of(models.reference.get(path)): path for path in moved}
    for path, leaf in models.reference.items():
        if path not in models.leaves and (place := memory_of(leaf)) in places and tying_memory(leaf):
            yield path, places[place]


def doubts(models: Models, routes: Routes, frozen: set[Path]) -> Iterator[str]:
    """What a user should be warned of before the round is sent."""
    senders = np.flatnonzero(routes.active)
    sent = [path for path in (*routes.air, *routes.exact, *routes.tied) if path in models.leaves]
    if pair := _one_model(models, sent or [path for path in models.leaves if path not in frozen]):
        yield (
            f"Clients {pair[0]} and {pair[1]} share their memory, so they are the same model. state_dict() "
            "makes no copy: keep copy.deepcopy(model.state_dict()) for each client."
        )
    # One model that trains all clients in turn ends as the last of them.
    if list(routes.idle) == [len(models.clients) - 1]:
        yield (
            f"Client {routes.idle[0]} equals the reference. Unless that client did not train, the reference "
            "is its trained model, and the link's errors are measured against the wrong updates. "
            "state_dict() makes no copy: take copy.deepcopy(model.state_dict()) before the clients train."
        )
    if partly := [path for path in sent if any(path not in models.clients[k] for k in senders)]:
        yield (
            f"Only some clients have {listed(partly)}. For the other clients the reference's values are "
            "used, as if those clients had returned them unchanged."
        )
    whole = [path for path in routes.air if path not in models.reference]
    if whole and models.reference:
        yield f"reference lacks {listed(whole)}, so the clients send whole values there, and not differences."
    if len(senders) < 2:
        return
    if 0 < len(agreed := [path for path in whole if _is_agreed(models, path, senders)]) < len(routes.air):
        yield (
            f"All clients have the same {listed(agreed)}. Sending it costs airtime and adds errors. List the "
            "tensors that are not trained in the argument frozen, or give a reference, so that unchanged "
            "tensors are not sent."
        )
    unsure = [path for path in models.leaves if path in frozen and path not in models.reference]
    if unsure := [path for path in unsure if _differs(models, path, senders)]:
        yield (
            f"The clients differ in {listed(unsure)}, although it is listed in frozen. The result has client "
            f"{senders[0]}'s values. Give a reference to keep those of the global model."
        )


def _one_model(models: Models, paths: list[Path]) -> tuple[int, int] | None:
    """Two clients that have all of `paths` in the same memory. JAX's arrays cannot have been overwritten."""
    paths = [path for path in paths if not isinstance(models.leaves[path], jax.Array)]
    paths = [path for path in paths if memory_of(models.leaves[path]) and size_of(models.leaves[path])]
    seen: dict[Any, int] = {}
    for k, own in enumerate(models.clients):
        places = tuple(memory_of(own.get(path)) for path in paths)
        if any(places) and seen.setdefault(places, k) != k:
            return seen[places], k
    return None


def _differs(models: Models, path: Path, senders: np.ndarray) -> bool:
    try:
        return not _is_agreed(models, path, senders)
    except ValueError:  # What is frozen need not be numbers.
        return False
