"""Transmitters that are no part of the link, and the settings that describe them."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from aircomp_jax._compat import replaces
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import Named, overrides
from aircomp_jax._core.pytree import Scalar, marked, option, options_of, pytree
from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel.noise import complex_normal
from aircomp_jax.modem.ofdm import Ofdm

if TYPE_CHECKING:
    from aircomp_jax.channel._channel import Channel

MAX_INTERFERERS = 64
SETTINGS = {
    "sir_db": "sir_db",
    "interferers": "interferers",
    "interferer_channel": "fading",
    "whiten": "whiten",
}
"""The field of `Interference` that each flag sets."""


@jax.tree_util.register_static
class _Name(str):
    """Text that is structure, in a field whose other values are pytrees."""


@pytree
class Interference(Named):
    """Transmitters of equal power that send on the scheme's subcarriers. A `Channel` adds them to the noise.

    Their gains last as long as the devices' fading: for a frame, or for a round. A jammer is a subclass that
    overrides `spectrum` or `symbols`.

    Attributes:
        sir_db: the power that the link's SNR refers to, over the mean power of all interferers together.
        interferers: how many there are, up to 64.
        fading: of their channels to the server: a name that `Channel` takes, or a `Fading`.
        whiten: whether the server knows their covariance on each subcarrier, at no cost. Transceiver designs,
            schedulers and joint decoders with perfect CSI then suppress them. Other receivers see noise.
            Without it, designs and schedulers know nothing of the interference.

    >>> import aircomp_jax as air, numpy as np
    >>> class HalfBand(air.Interference):
    ...     def spectrum(self, ofdm):
    ...         return np.where(ofdm.frequencies > 0, 2.0, 0.0)
    >>> air.Channel("flat", antennas=4, interference=HalfBand(sir_db=0)).interference.interferers
    1
    """

    sir_db: Scalar = option(
        "Add interference at this signal-to-interference ratio, in dB. The signal power is the one that "
        "--snr_db refers to, and the interference is the total of all interferers.",
        default=dataclasses.MISSING,
        leaf=True,
        low=-200,
    )
    interferers: int = option(
        "The number of interferers that share the power set by --sir_db. Default: 1.",
        default=1,
        low=1,
        high=MAX_INTERFERERS,
    )
    fading: Any = marked(
        option("The channel model of the interferers that --sir_db adds. Default: flat.", default="flat"),
        static=False,
    )
    whiten: bool = option(
        "Whiten the interference that --sir_db adds. Transceiver designs, schedulers and joint decoders with "
        "perfect CSI then know its covariance. This is on by default.",
        default=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sir_db is None:
            raise UsageError("Interference needs sir_db.")
        if not isinstance(self.fading, str | os.PathLike | Fading):
            raise UsageError(f"The interferers' fading must be a name or a Fading, not {self.fading!s:.40}.")
        try:
            own = self._channel(antennas=None).custom_fading
        except UsageError as error:
            raise UsageError(f"For interferer_channel: {error}") from None
        vars(self).update(fading=_Name(self.fading) if own is None else own)
        if isinstance(self.sir_db, int | np.number):  # One type for every number keeps it from recompiling.
            vars(self).update(sir_db=float(self.sir_db))

    def spectrum(self, ofdm: Ofdm) -> Float[ArrayLike, " subcarriers"]:
        """Each interferer's power on the subcarriers of `ofdm`. The link scales it to a mean of 1."""
        return np.ones(len(ofdm.subcarriers))

    def symbols(self, key: PRNGKeyArray, shape: tuple[int, int, int]) -> Complex[Array, "..."]:
        """What they send in a frame, drawn with `key`, at a mean power of 1: by default CN(0, 1).

        The `shape` is [interferers, OFDM symbols, subcarriers]. The `spectrum` is applied afterwards.
        """
        return complex_normal(key, shape)

    def _channel(self, antennas: int | None) -> "Channel":
        from aircomp_jax.channel._channel import Channel  # It imports this module.

        return Channel(self.fading) if antennas is None else Channel(self.fading, antennas=antennas)

    @property
    def _memoryless(self) -> bool:
        return self._channel(None).memoryless and not overrides(self, Interference, "symbols")


def interference_option(name: str) -> Any:
    """A keyword of `Channel` that only hands a flag on to its `interference`, and reads back as None."""
    own = options_of(Interference)[SETTINGS[name]].metadata["option"]
    field = option(own.help, default=None, leaf=own.leaf, low=own.low, high=own.high)
    field.repr = False
    return marked(field, added=True, hidden=True)


def settle_interference(channel: "Channel") -> None:
    """Moves those keywords into `channel.interference`. A subclass's members of these names are its own."""
    if replaces(channel, "interference"):
        return
    if not isinstance(channel.interference, Interference | None):
        raise UsageError(
            f"interference must be an Interference, such as Interference(sir_db=10), not "
            f"{channel.interference!r:.40}."
        )
    given = [name for name in SETTINGS if not replaces(channel, name) and getattr(channel, name) is not None]
    fields = {SETTINGS[name]: getattr(channel, name) for name in given}
    if not given:
        return
    if channel.interference is not None:
        interference = dataclasses.replace(channel.interference, **fields)
    elif "sir_db" in given:
        interference = Interference(**fields)
    else:
        raise UsageError(f"{given[0]} needs sir_db, which switches the interference on.")
    vars(channel).update(dict.fromkeys(given), interference=interference)


def interference_of(channel: "Channel | None") -> Interference | None:
    interference = getattr(channel, "interference", None)
    return interference if isinstance(interference, Interference) else None


def refuse_interference(channel: "Channel | None", who: str) -> None:
    if interference_of(channel) is not None:
        raise UsageError(f"{who} cannot have interference; leave sir_db out.")


def chosen_interference(channel: "Channel") -> dict[str, Any]:
    """The flags that would give `channel` its interference, but for those at their defaults."""
    if (interference := interference_of(channel)) is None:
        return {}
    values = {name: getattr(interference, field) for name, field in SETTINGS.items()}
    defaults = {name: options_of(Interference)[field].default for name, field in SETTINGS.items()}
    return {name: value for name, value in values.items() if name == "sir_db" or value != defaults[name]}


def reset_interference(channel: "Channel", given: dict[str, Any]) -> dict[str, Any]:
    """The keywords with which `channel` has only the `given` flags of its interference, or none at all."""
    if not (chosen := chosen_interference(channel)):
        return {}
    if "sir_db" not in given:
        return {"interference": None}
    return {name: options_of(Interference)[SETTINGS[name]].default for name in chosen.keys() - given.keys()}


def interference_settings(channel: "Channel") -> dict[str, Any]:
    """As plain values. The fields of a user's jammer or fading are named after that, and are no flags."""
    if (interference := interference_of(channel)) is None:
        return {}
    settings = {name: getattr(interference, field) for name, field in SETTINGS.items()}
    if isinstance(fading := interference.fading, Fading):
        settings["interferer_channel"] = fading.name
        settings |= {f"interferer_{name}": getattr(fading, name) for name in options_of(fading)}
    if type(interference) is not Interference:
        own = (name for name in options_of(interference) if name not in SETTINGS.values())
        settings["interference"] = interference.name
        settings |= {f"interference_{name}": getattr(interference, name) for name in own}
    return {name: np.asarray(value).tolist() for name, value in settings.items() if value is not None}
