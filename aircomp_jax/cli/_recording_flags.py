"""What `aircomp decode` and `aircomp synth` share."""

from typing import Any

from absl import flags as absl

from aircomp_jax._core.pytree import options_of
from aircomp_jax.cli._flags import DEFINE
from aircomp_jax.link.settings import option_type

FRAMES = ("uplink", "wifi", "ppdu")
WIFI_WIDTHS_MHZ = (20, 10, 5)


def define_options(kind: type, **where: Any) -> None:
    """Defines a flag for each option of a class."""
    for name, field in options_of(kind).items():
        DEFINE[option_type(field)](name, field.default, field.metadata["option"].help, **where)


def given_options(kind: type, flags: absl.FlagValues) -> dict[str, Any]:
    """The values of the flags that `define_options` defined."""
    return {name: flags[name].value for name in options_of(kind)}


def present(flags: absl.FlagValues, *names: str) -> list[str]:
    """Those of the flags that were given."""
    return [name for name in names if flags[name].present]
