"""A link for a training loop that is not JAX's, such as one in PyTorch."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._compat import replaces_round, take_step
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._io.progress import can_show_progress, progress_bar
from aircomp_jax.fl import _aggregator_state as states
from aircomp_jax.fl import _resident_means
from aircomp_jax.fl._client_models import Models
from aircomp_jax.fl._foreign_arrays import as_numpy, is_whole, size_of
from aircomp_jax.fl._foreign_trees import Path
from aircomp_jax.fl._gpu_sharing import can_call_host, leave_memory_to_others
from aircomp_jax.fl._private_routes import private_routes
from aircomp_jax.fl._round_size import require_memory, require_room
from aircomp_jax.fl._tensor_means import Result, assemble, by_tensor, update_rows, update_size
from aircomp_jax.fl._tensor_names import as_patterns, listed, named, statistics
from aircomp_jax.fl._tensor_routes import Routes, doubts, find_routes
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._flag_stages import stages_of
from aircomp_jax.link._frame_loops import FRAMES_PER_REPORT
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import require_rounds
from aircomp_jax.link._privacy_scope import is_private
from aircomp_jax.link._state import LinkState, population_of
from aircomp_jax.link._weights import checked_weights
from aircomp_jax.schemes.interface import Cost
from aircomp_jax.stages._joined import Joined, as_tree

__all__ = ["Aggregator"]

_USELESS_NMSE = 0.9

Exact = str | int | Iterable[str | int] | None


class _NoClientError(UsageError):
    """No client can take part, and there is no reference to return instead."""


class Aggregator:
    """Averages clients' models over a link, round after round. It compiles once, and keeps the link's state.

    Args:
        link: what carries the values. Its scheme must give a mean, so it cannot be one that votes.
        seed: draws every round's channels and noise.
        exact: the leaves that go on the control link, without errors: by name, with `*` for any text, or by
            their number in the tree. By default the whole-number ones and the batch statistics.
        frozen: the leaves that stay bit for bit and are not sent, named as in `exact`.
        population: the number of all clients, if a round has only some and the link has a state.

    Attributes:
        rounds: how many averages it has taken.
        diagnostics: the last round's `Aggregate`, without its mean: `nmse`, `error_rate`, `trusted`, ...
            The NMSE includes rounding to the tensors' own types. It is NaN if nothing was sent.
        tensor_nmse: the last round's NMSE of each tensor that went over the air, by its name. It is NaN
            where the exact mean has no change.
        received: of how many clients the server received anything over the air in the last round.
        cost: the last round's `Cost`. Its `side_bits` include the exact leaves.
        total_cost: the sum of all rounds' costs.
        state: the link's, or None.

    >>> import aircomp_jax as air, numpy as np
    >>> aggregator = air.Aggregator(air.Link(air.Ideal()))
    >>> clients = [{"weight": np.array([value]), "steps": 3} for value in (1.0, 5.0)]
    >>> aggregator.average(clients, weights=[3, 1])
    {'weight': array([2.]), 'steps': 3}
    """

    total_cost: Cost = states.NO_COST

    def __init__(
        self,
        link: Link,
        seed: int = 0,
        *,
        exact: Exact = None,
        frozen: Exact = None,
        population: int | None = None,
    ) -> None:
        if not isinstance(link, Link):
            raise UsageError(f"An Aggregator needs a link, such as Link(Ldpc()), not {type(link).__name__}.")
        if link.scheme.source.majority:
            raise UsageError(
                f"{link.scheme.name} computes a majority of signs, and not a mean; choose a scheme such as "
                "ldpc or analog, or train with SignSGD."
            )
        require_integer("seed", seed, 0, 2**32 - 1)
        leave_memory_to_others()
        self.link, self.seed, self.rounds = link, seed, 0
        self.diagnostics: Aggregate | None = None
        self.tensor_nmse: dict[str, float] = {}
        self.received: int | None = None
        self.cost: Cost | None = None
        self.state: Any = None
        self._exact, self._frozen = as_patterns(exact), as_patterns(frozen)
        self._population, self._layout = population, states.Layout()
        self._given_population, self._may_grow = population, False

    def average(
        self,
        clients: Sequence[Any],
        weights: Any = None,
        reference: Any = None,
        *,
        exact: Exact = None,
        frozen: Exact = None,
        devices: Sequence[int] | None = None,
    ) -> Any:
        """What the server makes of the clients' mean, with the keys, order, types and devices of the first.

        Args:
            clients: `state_dict`s, or any trees of NumPy, PyTorch or JAX arrays. A client sits out if it has
                a value that is not finite or reaches 1e32, unless the reference or all other clients have it.
            weights: one for each client, such as its number of examples.
            reference: the global model that the clients began from. They then send their differences from
                it, which errors hurt far less, and a value that is lost stays as it was. So does a tensor
                that no client has changed or returned, which is not sent.
            exact, frozen: in place of the aggregator's own, for this round.
            devices: who each client is, so that it keeps its place in the cell, its fading and its residual.
        """
        require_rounds(self.link, self.rounds + 1)
        models = Models(clients, reference)
        shares = np.ones(len(models.clients)) if weights is None else _shares(weights, len(models.clients))
        order = tuple(dict.fromkeys([*self._layout.order, *models.reference, *models.leaves]))
        exact_paths, frozen_paths = self._chosen(models, order, exact, frozen)
        routes = (private_routes if is_private(self.link) else find_routes)(
            models,
            [path for path in order if path in models.leaves],
            shares > 0,
            exact_paths,
            frozen_paths,
            lambda paths: require_room(models, paths, exact_paths),
        )
        if not routes.active.any() and not (
            models.reference and models.leaves.keys() <= models.reference.keys()
        ):
            raise _NoClientError(
                "No client has both a weight above 0 and finite values. With a reference, such a round would "
                "leave the model as it is."
            )
        for message in (*doubts(models, routes, frozen_paths), *self._risks(models, routes)):
            warnings.warn(message, stacklevel=2)

        updates, means = self._carry(models, routes, None if weights is None else shares, devices)
        self.rounds, self._layout = self.rounds + 1, dataclasses.replace(self._layout, order=order)
        self.total_cost = _added(self.total_cost, self.cost)
        result = assemble(models, routes, shares, updates, means)
        self.tensor_nmse = result.tensor_nmse
        if result.nmse is not None:
            self.diagnostics = dataclasses.replace(self.diagnostics, nmse=np.asarray(result.nmse, np.float32))  # type: ignore[type-var]
        for message in self._mishaps(routes, result, bool(models.reference)):
            warnings.warn(message, stacklevel=2)
        return result.model

    def state_dict(self) -> dict[str, np.ndarray]:
        """The seed, the rounds, their cost and the link's state, as arrays for `torch.save` or `np.savez`."""
        return states.saved(self.seed, self.rounds, self.state, self._layout, self.total_cost)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continues, bit for bit, the aggregator that gave `state_dict`. This one needs the same settings."""
        seed, rounds, state, layout, total_cost = states.loaded(self.link, state_dict)
        saved, given = population_of(state), self._given_population
        if saved and given and (saved < given if self._may_grow else saved != given):
            raise UsageError(
                f"The saved state has a population of {saved}, and this aggregator one of {given}. Give the "
                f"constructor population={saved}."
            )
        self.seed, self.rounds, self.state, self._layout = seed, rounds, state, layout
        self.diagnostics = self.received = self.cost = None
        self.tensor_nmse, self.total_cost = {}, total_cost

    @property
    def epsilons(self) -> dict[str, float]:
        """The privacy that all rounds have spent, on a link with `clip`; see `Link.epsilons`."""
        return self.link.epsilons(self.state or LinkState(None, mu_squared=jnp.zeros((1, 3))))

    def _chosen(
        self, models: Models, known: Sequence[Path], exact: Exact, frozen: Exact
    ) -> tuple[set[Path], set[Path]]:
        """The exact and the frozen tensors."""
        numbered, leaves = list(models.clients[0]), models.leaves
        patterns = self._frozen if frozen is None else as_patterns(frozen)
        still = named("frozen", patterns or [], numbered, known)
        if (patterns := self._exact if exact is None else as_patterns(exact)) is None:
            return _exact_by_default(models, still), still
        chosen = named("exact", patterns, numbered, known)
        if chosen and all(
            path in chosen or not size_of(leaf) for path, leaf in (models.reference | leaves).items()
        ):
            raise UsageError("Every leaf is exact or empty, so nothing is left to send over the air.")
        return chosen, still

    def _risks(self, models: Models, routes: Routes) -> Iterator[str]:
        """Settings that are allowed, and that spoil most models."""
        if self.link.keep < 1 and routes.air and not models.reference:
            yield (
                f"With keep={self.link.keep:g} and no reference, the link drops a fraction of the clients' "
                "values themselves, and not of their changes. This ruins a model's weights. Unless the "
                "values are gradients or updates, give the global model as reference."
            )
        if stages_of(self.link) and routes.air and not models.reference:
            yield (
                "Without a reference, the link's stages act on the clients' whole values, and not on their "
                "changes. Unless these are gradients or updates, give the global model as reference."
            )
        delicate = _exact_by_default(models, models.leaves.keys() - set(routes.air))
        if sent := [path for path in routes.air if path in delicate]:
            yield (
                f"Whole numbers or batch statistics go over the air, where they get errors: {listed(sent)}. "
                "Your argument exact replaces the default list, so add them to it."
            )

    def _carry(
        self, models: Models, routes: Routes, weights: Any, devices: Any
    ) -> tuple[dict[Path, Any], dict[Path, Any]]:
        """The updates that cross the air, and what the link makes of them. It notes the round's measures."""
        if not routes.air:
            unknown: Any = np.asarray(np.nan, np.float32)
            senders: Any = np.asarray(routes.active.sum(), np.int32)
            self.diagnostics, self.received = Aggregate(None, unknown, unknown, unknown, senders), 0
            self.cost = Cost(0, 0.0, 0, routes.side_bits, device_csi=False)
            return {}, {}
        link, key, clients = self.link, jax.random.key(self.seed), len(models.clients)
        sizes = {path: update_size(models.leaves[path]) for path in routes.air}
        states.require_same_tensors(link, self.state, self._layout, sizes)
        shapes, population = states.update_shapes(sizes, clients), population_of(self.state)
        state = states.state_shapes(link, sizes, 1 if population else clients, population or self._population)
        weights, devices = link._checked(state, shapes, routes.active, weights, devices)
        cost, frames = (
            link.cost(shapes),
            link.packing(sum(sizes.values())).frames * -(-clients // link.scheme.users),
        )
        # JAX does not store a program that calls the host in its compile cache.
        shown = frames > FRAMES_PER_REPORT and can_show_progress() and can_call_host()
        link, step = link._with(_on_frame=_COUNTER if shown else None), _compiled(_step)
        rows_shape = jax.ShapeDtypeStruct((clients, sum(sizes.values())), np.float32)
        rest = key, np.uint32(self.rounds), routes.active, *_filled(link, clients, weights, devices)
        require_memory(models, step, link, state, Joined.holding(rows_shape, shapes), *rest)

        if self.state is None:
            state = states.first_state(self.link, key, sizes, clients, self._population)
            layout = states.Layout(self._layout.order, sizes)
        else:
            state, layout = states.laid_out(self.state, self._layout, sizes)
        state, layout = states.for_rows(state, layout, clients)
        sent: Any
        if is_resident := models.resident >= sizes.keys():
            rows, sent = _resident_means.update_rows(models, routes.air, routes.active)
        else:
            rows = sent = update_rows(models, sizes, routes.active)
        with progress_bar("Over the air", frames, shown=shown) as update:
            _COUNTER.done, _COUNTER.update = 0, update
            result, received, self.state = jax.block_until_ready(
                step(link, state, Joined.holding(sent, shapes), *rest)
            )
        self._layout, self.received = layout, int(received)
        self.cost = dataclasses.replace(cost, side_bits=cost.side_bits + routes.side_bits)
        self.diagnostics = jax.device_get(dataclasses.replace(result, mean=None))
        mean = _resident_means.as_tensor(result.mean) if is_resident else np.asarray(result.mean)
        return by_tensor(rows, sizes), by_tensor(mean, sizes)

    def _mishaps(self, routes: Routes, result: Result, has_reference: bool) -> Iterator[str]:
        last: Any = self.diagnostics
        if not routes.active.any():
            yield (
                f"Nobody was received in round {self.rounds}: no client has both a weight above 0 and finite "
                "values. The model stays as it was."
            )
        elif not routes.air:
            yield f"Nothing was sent in round {self.rounds}: every tensor is unchanged, frozen or exact."
        elif not self.received or (last.trusted == 0 and last.nmse > _USELESS_NMSE):
            outcome = "stay as they were" if has_reference else "are 0"
            yield (
                f"Nobody was received in round {self.rounds}"
                + (
                    ": the receiver trusted no block"
                    if self.received
                    else f", so the tensors that were sent {outcome}"
                )
                + ". Check the link's SNR, and the devices' power."
            )
        if result.negative and not is_private(self.link):  # There the noise is wanted.
            yield (
                f"Transmission errors have made {listed(result.negative)} negative, although it is not "
                "negative on any client. If it is a variance, list it in the argument exact."
            )

    def _admit(self, population: int, replaced: list[int]) -> None:
        """Makes room for `population` devices, of which those `replaced` now stand for other clients."""
        if population > (population_of(self.state) or population):
            key = jax.random.key(self.seed)
            self.state, self._layout = states.grown(self.link, key, self.state, self._layout, population)
        self.state, self._layout = states.forgotten(self.link, self.state, self._layout, replaced)
        self._population = population


def _added(total: Cost, cost: Any) -> Cost:
    sums = {name: getattr(total, name) + getattr(cost, name) for name in states.AMOUNTS}
    return Cost(**sums, device_csi=total.device_csi or cost.device_csi)


def _exact_by_default(models: Models, unsent: set[Path]) -> set[Path]:
    whole = {path for path in models.leaves.keys() - unsent if is_whole(models.leaves[path])}
    return whole | statistics(models.whole, models.leaves)


def _step(
    link: Link, state: Any, updates: Joined, key: Any, number: Any, active: Any, weights: Any, devices: Any
) -> tuple[Aggregate, jax.Array, Any]:
    """The round with its mean as one row, of how many clients anything was received, and the next state."""
    key = jax.random.fold_in(key, number)
    sent = as_tree(updates) if replaces_round(link) else updates
    result, state = take_step(link, key, state, sent, active, weights=weights, devices=devices)
    mean = jnp.concatenate(jax.tree.leaves(result.mean))
    # A subclass's own aggregation does not say whom it has received.
    received = result.senders * mean.any() if result._heard is None else result._heard.count_heard(active)
    return dataclasses.replace(result, mean=mean, _heard=None), received, state


@functools.cache
def _compiled(step: Callable[..., Any]) -> Any:
    """One for all aggregators, so that another seed or SNR finds its program compiled."""
    return jax.jit(step, compiler_options=compiler_options())


def _filled(link: Link, clients: int, weights: Any, devices: Any) -> tuple[Any, Any]:
    """Defaults as arrays, so that giving others compiles nothing. A subclass may not take them at all."""
    if replaces_round(link):
        return weights, devices
    return (
        np.ones(clients, np.float32) if weights is None else weights,
        np.asarray(range(clients) if devices is None else devices, np.int32),
    )


class _FrameCounter:
    """The compiled round tells it of newly done frames. It is a part of the program, so all share one."""

    done = 0
    update: Callable[..., None]

    def __call__(self, frames: int) -> None:
        self.done += frames
        self.update(self.done)


_COUNTER = _FrameCounter()


def _shares(weights: Any, clients: int) -> np.ndarray:
    shares = as_numpy("weights", weights if hasattr(weights, "shape") else list(weights))
    if shares.shape != (clients,):
        raise UsageError(f"{clients} clients need one weight each, not {shares.shape}.")
    checked_weights(shares)
    return shares.astype(float)
