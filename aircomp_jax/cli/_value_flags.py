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
        "What the devices send. symbols, the default, gives error rates. gaussian, uniform or FILE.npy, of "
        "shape [devices, values] or [draws, devices, values], go through the whole link and give the "
        "end-to-end NMSE.",
        _GROUP,
        choices=(SYMBOLS, *DISTRIBUTIONS),
    ),
    "length": Setting(int, f"The values on each device. Default: {DEFAULT_LENGTH}.", _GROUP),
    "draws": Setting(
        int, f"The rounds at each point. Default: {DEFAULT_DRAWS}, or as many as the file has.", _GROUP
    ),
    "value_correlation": Setting(
        float, "The correlation between any two devices' Gaussian values, from 0 to 1. Default: 0.", _GROUP
    ),
    "function": Setting(
        str,
        f"What the server computes: {', '.join(FUNCTIONS)}, or file.py:name for a function of yours that "
        "returns a Nomographic. The maximum is approximated by the 8-norm. Default: mean.",
        _GROUP,
        choices=tuple(FUNCTIONS),
    ),
    "selected": Setting(
        int, "The devices of a round, which send in groups of --users. Default: one group.", _GROUP
    ),
    "control_mbps": Setting(
        float,
        "The control link's rate, at which side bits cost airtime and energy. By default they are free.",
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
