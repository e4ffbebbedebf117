"""The flags of a sweep of values."""

from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import Setting, define_setting, value_of
from aircomp_jax.cli._plugins import load_plugin
from aircomp_jax.link._fields import prefixed
from aircomp_jax.link.nomographic import FUNCTIONS
from aircomp_jax.sweep._values import DEFAULT_DRAWS, DEFAULT_LENGTH, DISTRIBUTIONS, SYMBOLS

_GROUP = "Sweeps of values"
SETTINGS = {
    "values": Setting(
        str,
        "What the devices send. The default, symbols, sends random source symbols and measures error rates. "
        "gaussian, uniform and FILE.npy send real values through the whole link, and measure the end-to-end "
        "NMSE. The file holds an array of shape [devices, values] or [draws, devices, values].",
        _GROUP,
        choices=(SYMBOLS, *DISTRIBUTIONS),
    ),
    "length": Setting(
        int,
        f"With --values, the number of values that each device sends in a round. Default: {DEFAULT_LENGTH}.",
        _GROUP,
    ),
    "draws": Setting(
        int,
        f"With --values, the number of rounds that are simulated at each point. Default: {DEFAULT_DRAWS}, or "
        "the number of draws in the file.",
        _GROUP,
    ),
    "value_correlation": Setting(
        float,
        "With --values=gaussian, the correlation coefficient between the values of any two devices, from 0 "
        "to 1. Default: 0.",
        _GROUP,
    ),
    "function": Setting(
        str,
        f"With --values, the function that the server computes: {', '.join(FUNCTIONS)}. You can also give "
        "file.py:name, your own function that returns a Nomographic. The maximum is approximated by the "
        "8-norm. Default: mean.",
        _GROUP,
        choices=tuple(FUNCTIONS),
    ),
    "selected": Setting(
        int,
        "With --values, the number of devices in a round. They send in groups of --users devices. Default: "
        "one group.",
        _GROUP,
    ),
    "control_mbps": Setting(
        float,
        "The rate of the error-free control link, in Mb/s. If you give it, the side bits (signalling "
        "overhead) cost airtime and energy. By default they cost nothing.",
        _GROUP,
    ),
}


class ValueFlags:
    """Defines them. One whose name a plug-in has taken becomes `link_NAME`."""

    def __init__(self, flags: absl.FlagValues) -> None:
        self._flags, self._names = flags, {name: prefixed("link", name, list(flags)) for name in SETTINGS}
        for name, setting in SETTINGS.items():
            define_setting(flags, self._names[name], setting)

    def given(self) -> dict[str, Any]:
        """As `ValueAxes` takes them."""
        lists = {name: value_of(self._flags, flag) for name, flag in self._names.items()}
        given = {name: values for name, values in lists.items() if values is not None}
        if "function" in given:
            given["function"] = [load_plugin("function", text, None) or text for text in given["function"]]
        if "draws" in given:
            if len(given["draws"]) > 1:
                raise UsageError(
                    "--draws must be one number. Raise it later to add draws to the same folder."
                )
            (given["draws"],) = given["draws"]
        return given
