"""The one exception that stands for a user's mistake."""

from collections.abc import Iterable
from numbers import Integral


class UsageError(ValueError):
    """Bad settings or input. The message names the cause and the remedy, in a line or two.

    >>> import aircomp_jax as air
    >>> try:
    ...     air.Quantiser(bits=0)
    ... except air.UsageError as error:
    ...     print(error)
    bits must be a whole number from 1 to 16, not 0.
    """


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuses a `value` that is not among `choices`."""
    choices = tuple(choices)
    if value not in choices:
        raise UsageError(f"{name}={value} is unknown; choose from {', '.join(map(str, choices))}.")


def require_integer(name: str, value: object, low: int, high: int) -> None:
    """Refuses anything but a whole number from `low` to `high`, both included."""
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise UsageError(f"{name} must be a whole number from {low:,} to {high:,}, not {value}.")
