"""The compiled part of a sweep of values: whole rounds, one after another on each device."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from aircomp_jax._compat import take_step
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax._core.memory import device_bytes, naming_exhaustion, scratch_bytes
from aircomp_jax.fairness._spending import power_over_limit
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy_scope import is_private
from aircomp_jax.link._radiated import placed
from aircomp_jax.link._state import acts_on_state
from aircomp_jax.link.nomographic import Nomographic, exact_value, needs_positive, step_of
from aircomp_jax.sweep._draw_sums import Draw
from aircomp_jax.sweep._kernel import split_range
from aircomp_jax.sweep._value_file import OwnValues
from aircomp_jax.sweep._values import Values

_MAX_BATCH = 256
_BATCH_VALUES = 1 << 18
"""Of a user's own, that a call hands to each device."""
_VALUES, _AIR, _START = range(3)
_REMEDY = "Send fewer values, or lower --frame_blocks."
"""Draws follow one another, so a smaller batch would need as much."""


class _Inputs(NamedTuple):
    """What may change without compiling."""

    link: Link
    function: Nomographic | None
    correlation: Any
    sending_s: Any
    key_data: UInt32[Any, "2"]


class _Form(NamedTuple):
    """`distribution` is None for a user's own values. With `only_energy`, XLA drops the receiver."""

    distribution: str | None
    shape: tuple[int, int]
    batch: int
    only_energy: bool


class ValueKernel:
    """A program for one curve at any SNR. It is compiled on construction, so calls can be timed.

    A draw's values and key follow from the seed and its index alone, so all curves and SNRs share them.

    Attributes:
        has_state: the draws then follow one another, on one device.
        devices, batch: how many it uses, and the most draws that each takes in a call.
    """

    def __init__(
        self,
        link: Link,
        values: Values,
        seed: int,
        devices: Sequence[Any],
        chunk_size: int | None,
        only_energy: bool = False,
    ) -> None:
        key_data = np.frombuffer(hashlib.sha256(f"values {seed}".encode()).digest()[:8], "<u4")
        sending_s = values.spending(link).sending_s or 1.0
        self._inputs = _Inputs(link, values.function, values.correlation, sending_s, key_data)
        self._own = values.source if isinstance(values.source, OwnValues) else None
        with naming_exhaustion("A draw", _REMEDY):
            self._first_state = jax.device_get(_first_state(self._inputs, values.terms.shape))
        self._state, self._reached = self._first_state, (None, 0)
        self.has_state = self._first_state is not None
        devices = devices[:1] if self.has_state else devices
        self.devices, self.batch = len(devices), min(chunk_size or _MAX_BATCH, _MAX_BATCH)
        self._held = 1
        if self._own and self._own.shape[0] > 1:
            self._held = self.batch = min(self.batch, max(_BATCH_VALUES // (values.rows * values.length), 1))
        distribution = None if self._own else str(values.source)
        form = _Form(distribution, (values.rows, values.length), self.batch, only_energy)
        arguments = self._arguments(link, [0] * (self.devices + 1))
        with naming_exhaustion("A draw", _REMEDY):
            self._compiled = _program(tuple(devices), form).lower(*arguments).compile()
            if (needed := scratch_bytes(self._compiled)) > (available := device_bytes(devices)):
                raise UsageError(
                    f"A draw needs {needed / 2**30:.1f} GiB on each CPU or GPU device, but only "
                    f"{available / 2**30:.1f} GiB are available. {_REMEDY}"
                )
            jax.block_until_ready(self._compiled(*arguments))  # Loads the program, with no draw to run.

    def __call__(self, link: Link, start: int, stop: int) -> Float[np.ndarray, "draws fields"]:
        """A row of `Draw` for each of `start` to `stop` - 1, which are at most `devices` times `batch`.

        On a private link each observer's largest μ² follows in the row.
        """
        if self.has_state and self._reached != (link.snr_db, start):
            # A state can be as large as the values, so it is not stored. The earlier draws make it again.
            self._state = self._first_state
            for first in range(0, start, self.batch):
                self._run(link, first, min(first + self.batch, start))
        return self._run(link, start, stop)

    def _run(self, link: Link, start: int, stop: int) -> Float[np.ndarray, "draws fields"]:
        edges = split_range(start, stop, [1] * self.devices, 1)
        with naming_exhaustion("A draw", _REMEDY):
            tables, self._state = jax.device_get(self._compiled(*self._arguments(link, edges)))
        self._reached = link.snr_db, stop  # type: ignore[assignment]
        rows = np.vstack(
            [table[:count] for table, count in zip(tables, np.diff(edges), strict=True)], dtype=float
        )
        unit, own_unit = rows.T[-2:]
        with np.errstate(all="ignore"):
            rows[:, :4] *= np.stack([unit**2, unit**2, unit * own_unit, own_unit**2], 1)
        return rows[:, :-2]

    def _arguments(self, link: Link, edges: list[int]) -> tuple[Any, ...]:
        bounds = np.array([edges[:-1], edges[1:]], np.int32).T
        own = self._own and self._own.at(bounds[:, :1] + np.arange(self._held))
        return self._inputs._replace(link=link), self._state, bounds, own


def _key(inputs: _Inputs, stream: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(inputs.key_data, impl="threefry2x32"), stream)


@functools.partial(jax.jit, static_argnums=1)
def _first_state(inputs: _Inputs, shape: tuple[int, ...]) -> Any:
    key = _key(inputs, _START)
    link = placed(inputs.link, key, shape[0])[0]
    if is_private(link) and not acts_on_state(link):  # Each draw's privacy is counted by itself.
        return None
    return link._with(dp_rounds=1).init(key, jnp.zeros(shape))


@functools.cache
def _program(devices: tuple[Any, ...], form: _Form) -> Any:
    def run(inputs: _Inputs, state: Any, bounds: Array, own: Array | None) -> tuple[Array, Any]:
        start, stop = bounds[0]

        def draw(index: Array, carried: tuple[Array, Any]) -> tuple[Array, Any]:
            if own is None:
                values = _drawn(inputs, form, jax.random.fold_in(_key(inputs, _VALUES), index))
            else:
                values = own[0, (index - start) % own.shape[1]].astype(float)
            row, state = _round(inputs, jax.random.fold_in(_key(inputs, _AIR), index), carried[1], values)
            if form.only_energy:
                row = Draw(0, 0, 0, 0, row[0].radiated, 0, 0), *[1] * (len(row) - 1)
            return carried[0].at[index - start].set(jnp.array([*row[0], *row[1:]], float)), state

        empty = jnp.zeros((form.batch, len(Draw._fields) + len(EPSILONS) * is_private(inputs.link) + 2))
        table, state = jax.lax.fori_loop(start, stop, draw, (empty, state))
        return table[None], state

    whole, split = PartitionSpec(), PartitionSpec("devices")
    sharded = jax.shard_map(
        run,
        mesh=Mesh(np.array(devices), ("devices",)),
        in_specs=(whole, whole, split, split),
        out_specs=(split, whole),
        check_vma=False,
    )
    return jax.jit(sharded, compiler_options=compiler_options(devices[0].platform))


def _drawn(inputs: _Inputs, form: _Form, key: PRNGKeyArray) -> Float[Array, "rows length"]:
    if form.distribution == "uniform":
        values = jax.random.uniform(key, form.shape, minval=-1)
    else:
        normal = jax.random.normal(key, (1 + form.shape[0], form.shape[1]))
        values = jnp.sqrt(inputs.correlation) * normal[:1] + jnp.sqrt(1 - inputs.correlation) * normal[1:]
    if needs_positive(inputs.function):
        return jnp.maximum(jnp.abs(values), jnp.finfo(jnp.float32).eps)
    return values


def _round(
    inputs: _Inputs, key: PRNGKeyArray, state: Any, values: Float[Array, "rows length"]
) -> tuple[tuple[Any, ...], Any]:
    """A draw, any μ², the units of the aggregate and of its estimate, and the next state.

    The units keep squares inside single precision. They differ only for a majority, whose `error` is unused.
    """
    link, devices = placed(inputs.link, key, len(values))
    if inputs.function is None:
        (result, state), truth = take_step(link, key, state, values, None, devices=devices), values.mean(0)
    else:
        result, state = step_of(inputs.function, key, link, state, values, None, devices)
        truth = exact_value(inputs.function, values)
    unit = jnp.where(truth.any(), jnp.abs(truth).max(), 1)
    truth = jnp.ravel(truth / unit)
    found = jnp.ravel(result.mean)
    own_unit = jnp.where(found.any(), jnp.abs(found).max(), 1) if link.scheme.source.majority else unit
    found /= own_unit
    energy = jnp.zeros(len(values)) if result.energy is None else result.energy
    over_limit = 0 if link.channel is None else power_over_limit(link, energy, inputs.sending_s, devices)
    products = (jnp.sum((found - truth) ** 2), jnp.sum(truth**2), jnp.sum(found * truth), jnp.sum(found**2))
    worst: Any = [] if not is_private(link) else [jnp.inf] * len(EPSILONS)
    worst = worst if result.mu_squared is None else result.mu_squared.max(0)
    return (Draw(*products, energy.mean(), over_limit, result.nmse), *worst, unit, own_unit), state
