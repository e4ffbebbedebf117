"""A link's state with residuals that follow the tensors' names, and its form in a checkpoint."""

import dataclasses
import json
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.fl._foreign_arrays import as_numpy
from aircomp_jax.fl._foreign_trees import Path
from aircomp_jax.fl._tensor_names import listed
from aircomp_jax.link._flag_stages import stages_of
from aircomp_jax.link._link import Link
from aircomp_jax.link._state import LinkState, of_devices, population_of
from aircomp_jax.schemes.interface import Cost

FORMAT_VERSION = 2
"""Format 1 lacks the total cost, which then counts from 0."""
NO_COST = Cost(0, 0.0, 0, 0, device_csi=False)
AMOUNTS = ("channel_uses", "airtime_s", "frames", "side_bits")
"""The parts of a `Cost` that add up."""
_FIRST_STATE = 2**31
"""No round has this number."""
_REMEDY = "Load what state_dict() gave into an Aggregator with the same link."

Sizes = dict[Path, int]
"""How many values each tensor has on the air, in the order in which they are sent."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What an aggregator remembers of a model's tensors.

    Attributes:
        order: all that it has seen, in the order in which they first came.
        sizes: those that were last sent, whose residuals lie side by side in the link's state.
        waiting: the residuals [population, values] of the others, until they are sent again.
        rows: the number of clients when tensors were last sent. A residual r adds r / rows to a mean.
    """

    order: tuple[Path, ...] = ()
    sizes: Sizes = dataclasses.field(default_factory=dict)
    waiting: dict[Path, np.ndarray] = dataclasses.field(default_factory=dict)
    rows: int = 0


def update_shapes(sizes: Sizes, clients: int) -> dict[str, Any]:
    """Under keys that JAX's sorting leaves in order, and that do not make one model's program its own."""
    return {
        f"{at:09}": jax.ShapeDtypeStruct((clients, size), np.float32)
        for at, size in enumerate(sizes.values())
    }


def state_shapes(link: Link, sizes: Sizes, clients: int, population: int | None) -> Any:
    shapes = update_shapes(sizes, clients)
    return jax.eval_shape(lambda: link.init(jax.random.key(0), shapes, population=population))


def first_state(link: Link, key: Any, sizes: Sizes, clients: int, population: int | None) -> Any:
    return _init(
        link, jax.random.fold_in(key, _FIRST_STATE), _Shapes((*sizes.values(),), clients), population
    )


@dataclasses.dataclass(frozen=True)
class _Shapes:
    sizes: tuple[int, ...]
    clients: int


@compiled_once
def _init(link: Link, key: Any, shapes: _Shapes, population: int | None) -> Any:
    sizes: Sizes = {(str(at),): size for at, size in enumerate(shapes.sizes)}
    return link.init(key, update_shapes(sizes, shapes.clients), population=population)


def _has_residuals(state: Any) -> bool:
    return getattr(state, "residuals", None) is not None


def require_same_tensors(link: Link, state: Any, layout: Layout, sizes: Sizes) -> None:
    """Only a stage knows which part of its memory belongs to which tensor."""
    keeps_values = stages_of(link) and (_has_residuals(state) or getattr(state, "memories", None) is not None)
    if keeps_values and layout.sizes and list(sizes.items()) != list(layout.sizes.items()):
        changed = [path for path in sizes | layout.sizes if sizes.get(path) != layout.sizes.get(path)]
        raise UsageError(
            "The link has stages and a memory, so each round must send the same tensors. These differ: "
            f"{listed(changed)}. A tensor that no client has changed is not sent. List such tensors in the "
            "argument frozen or exact."
        )


def laid_out(state: Any, layout: Layout, sizes: Sizes) -> tuple[Any, Layout]:
    """With the residuals of the tensors in `sizes`. One that is new, or has a new size, begins at 0."""
    if not _has_residuals(state) or not layout.sizes or list(sizes.items()) == list(layout.sizes.items()):
        return state, dataclasses.replace(layout, sizes=sizes)
    parts = np.split(np.asarray(state.residuals), np.cumsum(list(layout.sizes.values()))[:-1], 1)
    owned = layout.waiting | dict(zip(layout.sizes, parts, strict=True))
    columns = [
        owned[path]
        if path in owned and owned[path].shape[1] == size
        else np.zeros((len(parts[0]), size), parts[0].dtype)
        for path, size in sizes.items()
    ]
    waiting = {path: part.copy() for path, part in owned.items() if path not in sizes}
    state = dataclasses.replace(state, residuals=jax.device_put(np.concatenate(columns, 1)))
    return state, dataclasses.replace(layout, sizes=sizes, waiting=waiting)


def for_rows(state: Any, layout: Layout, rows: int) -> tuple[Any, Layout]:
    """With residuals that add as much to a mean of `rows` clients as they would have to the last one."""
    if _has_residuals(state) and layout.rows not in (0, rows):
        factor = rows / layout.rows
        state = dataclasses.replace(state, residuals=jax.device_put(np.asarray(state.residuals) * factor))
        waiting = {path: part * factor for path, part in layout.waiting.items()}
        layout = dataclasses.replace(layout, waiting=waiting)
    return state, dataclasses.replace(layout, rows=rows)


def grown(link: Link, key: Any, state: Any, layout: Layout, population: int) -> tuple[Any, Layout]:
    """With more devices, which have fading of their own and no residuals."""
    more = population - (population_of(state) or 0)
    new = first_state(link, jax.random.fold_in(key, _FIRST_STATE + population), layout.sizes, more, more)
    waiting = {path: np.pad(part, [(0, more), (0, 0)]) for path, part in layout.waiting.items()}
    every = jax.tree.map(lambda *parts: jnp.concatenate(parts), of_devices(state), of_devices(new))
    state = dataclasses.replace(every, server=state.server) if isinstance(state, LinkState) else every
    return state, dataclasses.replace(layout, waiting=waiting)


def forgotten(link: Link, state: Any, layout: Layout, devices: list[int]) -> tuple[Any, Layout]:
    """Without the residuals and the memories of `devices`, which now stand for other clients."""
    if not (devices and isinstance(state, LinkState) and jax.tree.leaves((state.residuals, state.memories))):
        return state, layout
    first = first_state(link, jax.random.key(0), layout.sizes, 1, None if link.cell else 1)
    residuals, memories = jax.tree.map(
        lambda every, new: jnp.asarray(every).at[np.array(devices)].set(new[0]),
        (state.residuals, state.memories),
        (first.residuals, first.memories),
    )
    waiting = {
        path: np.where(np.isin(np.arange(len(part)), devices)[:, None], 0, part)
        for path, part in layout.waiting.items()
    }
    state = dataclasses.replace(state, residuals=residuals, memories=memories)
    return state, dataclasses.replace(layout, waiting=waiting)


class _Portable(np.ndarray):
    """An array that `torch.save` stores as a tensor, since `torch.load` refuses NumPy's by default."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain, torch = np.asarray(self), sys.modules.get("torch")
        is_torch_save = torch is not None and protocol == torch.serialization.DEFAULT_PROTOCOL
        return (torch.from_numpy(plain.copy()) if torch and is_torch_save else plain).__reduce_ex__(protocol)


def saved(seed: int, rounds: int, state: Any, layout: Layout, total_cost: Cost) -> dict[str, np.ndarray]:
    """`tensors` is JSON in bytes: the paths in order, and by their numbers those sent and those waiting."""
    number = {path: at for at, path in enumerate(layout.order)}
    tensors = {
        "order": layout.order,
        "sent": [(number[path], size) for path, size in layout.sizes.items()],
        "waiting": [number[path] for path in layout.waiting],
    }
    arrays = {
        "format_version": np.int64(FORMAT_VERSION),
        "seed": np.int64(seed),
        "rounds": np.int64(rounds),
        "rows": np.int64(layout.rows),
        "tensors": np.frombuffer(json.dumps(tensors).encode(), np.uint8),
        **{f"total_cost.{name}": value for name, value in vars(total_cost).items()},
        **_named(state),
        **{f"waiting.{number[path]}": part for path, part in layout.waiting.items()},
    }
    return {name: np.array(array).view(_Portable) for name, array in arrays.items()}


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {f"state.{jax.tree_util.keystr(at, simple=True, separator='.')}": leaf for at, leaf in leaves}


def loaded(link: Link, arrays: Any) -> tuple[int, int, Any, Layout, Cost]:
    """Undoes `saved`, and refuses what does not fit `link`."""
    if not isinstance(arrays, Mapping):
        raise UsageError(
            f"An Aggregator's state is a dict of arrays, not a {type(arrays).__name__}. {_REMEDY}"
        )

    def read(name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
        if name not in arrays:
            raise UsageError(f"The saved state lacks {name}. {_REMEDY}")
        array = as_numpy(name, arrays[name])
        if shape not in (None, array.shape):
            raise UsageError(f"The saved {name} has shape {array.shape}, and not {shape}. {_REMEDY}")
        return array

    version, seed, rounds = (read(name, ()).item() for name in ("format_version", "seed", "rounds"))
    if version not in range(1, FORMAT_VERSION + 1):
        raise UsageError(f"The saved state has format {version}; upgrade aircomp_jax to read it.")
    require_integer("The saved seed", seed, 0, 2**32 - 1)
    require_integer("The saved number of rounds", rounds, 0, _FIRST_STATE - 1)
    require_integer("The saved number of rows", rows := read("rows", ()).item(), 0, 2**31)
    order, sizes, waiting = _tensors(read("tensors"))
    total_cost = NO_COST
    if version > 1:
        total_cost = _cost({name: read(f"total_cost.{name}", ()).item() for name in vars(NO_COST)})

    names = [name for name in arrays if str(name).startswith("state.")]
    of_each = (name for name in names if not name.startswith("state.server."))
    population = next((len(np.atleast_1d(read(name))) for name in of_each), None)
    shapes = state_shapes(link, sizes, 1, population) if sizes else None
    if extra := sorted(set(names) - _named(shapes).keys()):
        raise UsageError(f"The saved state has {extra[0]}, which this link does not keep. {_REMEDY}")
    leaves = [
        jax.device_put(read(name, leaf.shape).astype(leaf.dtype)) for name, leaf in _named(shapes).items()
    ]
    parts = {path: read(f"waiting.{at}").astype(np.float32) for at, path in waiting.items()}
    if any(part.ndim != 2 or len(part) != population for part in parts.values()):
        raise UsageError(f"The saved residuals are not those of {population} devices. {_REMEDY}")
    state = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
    return seed, rounds, state, Layout(order, sizes, parts, rows), total_cost


def _cost(parts: dict[str, Any]) -> Cost:
    if not all(isinstance(value, int | float) and 0 <= value < np.inf for value in parts.values()):
        raise UsageError(f"The saved total_cost is damaged. {_REMEDY}")
    return Cost(**{name: type(getattr(NO_COST, name))(value) for name, value in parts.items()})


def _tensors(text: np.ndarray) -> tuple[tuple[Path, ...], Sizes, dict[int, Path]]:
    try:
        tensors = json.loads(text.tobytes())
        order = tuple(tuple(map(str, path)) for path in tensors["order"])
        sizes = {order[at]: size for at, size in tensors["sent"]}
        for size in sizes.values():
            require_integer("size", size, 1, 2**31)
        return order, sizes, {at: order[at] for at in tensors["waiting"]}
    except (ValueError, LookupError, TypeError, RecursionError):
        raise UsageError(f"The saved list of tensors is damaged. {_REMEDY}") from None
