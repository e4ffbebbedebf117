"""What the devices of a sweep of values send, and what the server computes of it."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._cell import MAX_DEVICES
from aircomp_jax.fairness._spending import Spending, checked_control_rate
from aircomp_jax.link._fields import Settings, chosen_settings, prefixed
from aircomp_jax.link._link import Link
from aircomp_jax.link.nomographic import FUNCTIONS, Nomographic, fingerprint
from aircomp_jax.link.settings import _function_settings
from aircomp_jax.sweep._value_file import MAX_ROUND_VALUES, OwnValues, require_round_fits

SYMBOLS = "symbols"
DISTRIBUTIONS = ("gaussian", "uniform")
DEFAULT_LENGTH, DEFAULT_DRAWS, MAX_DRAWS = 4096, 100, 10**9
AXES = ("values", "length", "value_correlation", "function", "selected", "control_mbps")
"""The settings of a sweep of values that give curves. A plug-in's field of such a name keeps it."""


@dataclasses.dataclass(frozen=True)
class Values:
    """One curve's.

    Attributes:
        source: one of `DISTRIBUTIONS`, or the user's own.
        rows: the devices of a round.
        function: None is the link's own mean, or its majority.
        chosen: the settings that say all this, but for `draws`, which may be raised.
    """

    source: str | OwnValues
    rows: int
    length: int
    draws: int
    correlation: float
    function: Nomographic | None
    control_mbps: float | None
    chosen: Settings

    @classmethod
    def of(cls, link: Link, given: Mapping[str, Any], draws: int | None) -> "Values":
        """Checks one combination of `AXES`, in which `values` has been through `source_of`."""
        source, users = given["values"], link.scheme.users
        rows, length = _shape(source, users, given.get("selected"), given.get("length"))
        if draws is None:
            draws = (
                source.shape[0] if isinstance(source, OwnValues) and source.shape[0] > 1 else DEFAULT_DRAWS
            )
        require_integer("--draws", draws, 1, MAX_DRAWS)
        correlation = given.get("value_correlation", 0.0)
        if not (isinstance(correlation, numbers.Real) and 0 <= float(correlation) <= 1):
            raise UsageError(f"--value_correlation must be from 0 to 1, not {correlation!r:.40}.")
        if correlation and source != "gaussian":
            raise UsageError("--value_correlation is for --values=gaussian; leave it out.")
        control_mbps = checked_control_rate(given.get("control_mbps"))
        function, named = _function(given.get("function", "mean"), link, source, (rows, length))
        chosen: Settings = {"values": source}
        if isinstance(source, OwnValues):
            chosen = {"values": source.name, "values_source": source.digest}
        chosen |= {
            "length": length,
            "value_correlation": float(correlation),
            **named,
            "control_mbps": control_mbps,
        }
        chosen |= {} if rows == users else {"selected": rows}
        values = cls(source, rows, length, int(draws), float(correlation), function, control_mbps, chosen)
        _check_link(link, rows)
        values.spending(link)  # What a link refuses of these shapes is heard before starting.
        return values

    def settings(self, taken: Collection[str]) -> Settings:
        """For a part. One whose name a plug-in has `taken` becomes `link_NAME`."""
        return {
            f"link_{name}" if name.removesuffix("_source") in taken else name: value
            for name, value in self.chosen.items()
            if value is not None
        }

    def shown(self, taken: Collection[str]) -> list[str]:
        """The settings that tables and titles give even if all curves share them."""
        usual = {"value_correlation": 0, "function": "mean"}
        names = (name for name in AXES if self.chosen.get(name) not in (None, usual.get(name)))
        return [prefixed("link", name, taken) for name in names]

    @functools.cached_property
    def terms(self) -> Any:
        """The shapes of what the devices hand to the link."""
        values = jax.ShapeDtypeStruct((self.rows, self.length), jnp.result_type(float))
        return values if self.function is None else jax.eval_shape(jax.vmap(self.function.pre), values)

    def spending(self, link: Link) -> Spending:
        """Per value of the user's, of which a function may make several numbers."""
        return dataclasses.replace(Spending.of(link, self.terms, self.control_mbps), values=self.length)


def source_of(given: Any) -> str | OwnValues:
    return given if isinstance(given, str) and given in (SYMBOLS, *DISTRIBUTIONS) else OwnValues.of(given)


def _shape(source: str | OwnValues, users: int, selected: Any, length: Any) -> tuple[int, int]:
    if selected is not None:
        require_integer("--selected", selected, 1, MAX_DEVICES)
    if length is not None:
        require_integer("--length", length, 1, MAX_ROUND_VALUES)
    if not isinstance(source, OwnValues):
        rows, length = int(selected or users), int(length or DEFAULT_LENGTH)
        require_round_fits("--length", rows, length)
        return rows, length
    _, rows, columns = source.shape
    has = f"The shape of {source.name} gives {rows:,} devices with {columns:,} values each"
    for name, value, own in (("length", length, columns), ("selected", selected, rows)):
        if value not in (None, own):
            raise UsageError(f"{has}; leave --{name}={value} out.")
    # More devices than values is more likely a transposed table than a round of so many groups.
    if selected is None and rows != users and (rows % users or rows > columns):
        raise UsageError(
            f"{has}, and {users} devices send at once. Give --users={rows}, or --selected={rows} to send in "
            "groups. If the last axis has the devices, transpose it."
        )
    return rows, columns


def _function(
    given: Any, link: Link, source: Any, shape: tuple[int, int]
) -> tuple[Nomographic | None, Settings]:
    """From a name, a `Nomographic`, or a function without arguments that returns one."""
    if isinstance(given, str):
        given = {"max": "maximum"}.get(given, given)
        if given not in FUNCTIONS:
            raise UsageError(
                f"--function={given} is unknown; choose from {', '.join(FUNCTIONS)}, or give file.py:name."
            )
        if given == "mean":
            return None, {"function": given}
        function, named = FUNCTIONS[given](), {"function": given}
        if isinstance(source, OwnValues):
            for end in (end for end in source.extremes if not jnp.isfinite(function.pre(jnp.float32(end)))):
                raise UsageError(f"{source.name} holds {end:g}, which --function={given} cannot take.")
    else:
        function = _made(given)
        named = _function_settings("function", function.pre if function is given else given)
        digest = hashlib.sha256(fingerprint(function, *shape).encode()).hexdigest()[:16]
        named = {"function": f"{named['function']} {digest[:6]}"} if len(named) == 1 else named
    if link.scheme.source.majority:
        raise UsageError(
            f"{link.scheme.name} computes a majority vote, not a sum, so it takes no --function."
        )
    return function, named


def _made(given: Any) -> Nomographic:
    try:
        if callable(given):
            inspect.signature(given).bind()
    except (TypeError, ValueError):
        given = None
    if not isinstance(function := given() if callable(given) else given, Nomographic):
        raise UsageError(
            "--function must be a name, a Nomographic, or a function without arguments that returns one."
        )
    return function


def _check_link(link: Link, rows: int) -> None:
    fields = options_of(link.scheme)
    idle = {name: field for name, field in fields.items() if field.metadata.get("only") == "sweep"}
    for name in chosen_settings(link.scheme, idle):
        raise UsageError(
            f"--{name} is for --values=symbols. Here the values decide what is sent, so leave it out."
        )
    if link.scheme.broadcasts_majority:
        raise UsageError("A sweep simulates only the uplink, so it has no use for --downlink; leave it out.")
    cell = link.cell
    if cell is not None and cell.devices < rows and (cell.annulus is None or np.ndim(cell.max_power)):
        raise UsageError(f"The cell has {cell.devices} devices, and a round has {rows}.")
