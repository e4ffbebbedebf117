"""Names as people type them: in any letter case, and with hyphens for underscores."""

from collections.abc import Iterable
from typing import Any

_AXES = {
    "rounds": "round",
    "airtime": "airtime_s",
    "snr": "snr_db",
    "ebn0": "ebn0_db",
    "value_snr": "value_snr_db",
    "bler": "block_error_rate",
}


def folded(text: str) -> str:
    return text.lower().replace("-", "_")


def named(text: Any, choices: Iterable[Any]) -> Any:
    """The one of `choices` that `text` means, or else `text`."""
    if not isinstance(text, str) or text in (choices := [each for each in choices if isinstance(each, str)]):
        return text
    return next((each for each in choices if folded(each) == folded(text)), text)


def axis_name(text: str | None) -> str | None:
    """The setting or measure that --x or --y means."""
    return text and _AXES.get(folded(text), folded(text))
