"""A link's settings for earning CSIT: their options, what they refuse, and the exchange that they make."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aircomp_jax._compat import replaces
from aircomp_jax._core.defaults import is_default, with_default
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.extensible import is_traced
from aircomp_jax._core.pytree import marked, option, options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.frames import wifi
from aircomp_jax.frames._uplink import OFDM
from aircomp_jax.link._exchange import Exchange
from aircomp_jax.link._pilots import pilot_seconds
from aircomp_jax.schemes.interface import RadioScheme, as_radio_scheme
from aircomp_jax.transceiver._handshake import Handshake, Reciprocity

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

CSIT_SETTINGS = ("csit", "sounding_symbols", "feedback_bits", "reply_us")
_HANDSHAKES = {"reciprocity": Reciprocity, "feedback": Handshake}
_LINEWIDTH_HZ = 0.2
"""About that of a USRP N200."""
_MAX_USERS = 256
"""A trigger names each device by a byte."""
_MAX_GAP_US = 20_000
_REACH = {"cfo_hz": 62_000, "delay_ns": 600}
"""Half a turn in a symbol, and the room in a device's FFT window."""
UPLINK_SIZES: dict[str, Any] = {"subcarriers": 48, "fft_size": 64, "prefix": 16, "spacing_hz": 156_250}
"""The settings that give a voting scheme the numerology of the uplink."""


def csit_option() -> Any:
    text = (
        "How the devices acquire their channel knowledge (CSIT). given: they know their channels exactly, at "
        "no cost. reciprocity: they estimate them from the server's trigger frame, with a calibration. "
        "feedback: the server estimates them from pilots, and feeds back quantised precoders. The last two "
        "are handshakes, which cost airtime and energy. You can also give your own handshake, as "
        "file.py:Name."
    )
    choices = ("given", *_HANDSHAKES)
    return marked(option(text, default="given"), choices=choices, takes_function=True, added=True)


def sounding_symbols_option() -> Any:
    return marked(
        option(
            "The number of pilot symbols that each device sends in a handshake (see --csit).",
            default=2,
            low=1,
            high=64,
        ),
        added=True,
    )


def feedback_bits_option() -> Any:
    text = (
        "With --csit=feedback, the number of bits for each amplitude and for each phase that the server "
        "feeds back."
    )
    return marked(option(text, default=6, low=2, high=16), added=True)


def reply_us_option() -> Any:
    text = (
        "The time that a radio needs before it can reply, in µs. One such gap follows a trigger frame, and a "
        "handshake has three."
    )
    return marked(option(text, default=32.0, low=0, high=1_000_000), added=True)


def exchange_of(link: "Link") -> Exchange | None:
    """None if any CSIT is given."""
    if (handshake := _handshake_of(link.csit)) is None:
        return None
    scheme = as_radio_scheme(link.scheme)
    settings = link.sounding_symbols, link.feedback_bits, link.reply_us
    return Exchange(handshake, scheme.users, tuple(scheme.ofdm.subcarriers), *settings)


def _handshake_of(csit: Any) -> Handshake | None:
    if isinstance(csit, str):
        return _HANDSHAKES[csit]() if csit in _HANDSHAKES else None
    handshake = csit() if isinstance(csit, type) and issubclass(csit, Handshake) else csit
    if not isinstance(handshake, Handshake):
        raise UsageError(
            f"csit must be given, {', '.join(_HANDSHAKES)} or a subclass of air.transceiver.Handshake, "
            f"not {csit!r:.60}."
        )
    return handshake


def with_default_linewidth(channel: Channel, csit: Any) -> Channel:
    """A handshake needs real oscillators. The default goes again when the handshake does."""
    if _handshake_of(csit) is None:
        return dataclasses.replace(channel) if is_default(channel, "linewidth_hz") else channel
    return with_default(channel, "linewidth_hz", _LINEWIDTH_HZ) if channel.linewidth_hz is None else channel


def unused_csit_settings(link: "Link", given: Mapping[str, Any]) -> Iterator[str]:
    """Those that `link` would have no use for, if it had the `csit` that is `given`."""
    yield from _why_unused(link, handshake := _handshake_of(given.get("csit", "given")))
    if handshake is not None and link.channel is not None and as_radio_scheme(link.scheme).device_csi:
        yield from ("device_csi_error_db", "csi_age")


def _why_unused(link: "Link", handshake: Handshake | None) -> dict[str, str]:
    scheme = link.scheme
    if link.channel is None:
        return dict.fromkeys(CSIT_SETTINGS, f"the {scheme.name} scheme has no channel; leave it out")
    if not as_radio_scheme(scheme).device_csi:
        remedy = "give precoding=inversion, or " if "precoding" in options_of(scheme) else ""
        reason = f"these {scheme.name} devices use no channel knowledge; {remedy}leave it out"
        return dict.fromkeys(("csit", "sounding_symbols", "feedback_bits"), reason)
    if handshake is None:
        return dict.fromkeys(
            ("sounding_symbols", "feedback_bits"), "it needs a handshake; give csit=feedback"
        )
    if handshake.band_size is None:
        return {"feedback_bits": "this handshake returns no precoders; give csit=feedback"}
    return {}


def check_csit(link: "Link") -> None:
    """Of a `link` whose scheme and channel are settled."""
    for name, reason in _why_unused(link, _handshake_of(link.csit)).items():
        if name in options_of(link) and getattr(link, name) != options_of(link)[name].default:
            raise UsageError(f"{name} has no use: {reason}.")
    if (exchange := exchange_of(link)) is None:
        return
    scheme = as_radio_scheme(link.scheme)
    _check_handshake(exchange.handshake, scheme, link.channel.antennas)
    _check_channel(link.channel)
    _warn_beyond_reach(link.channel)
    if pilot_seconds(link, 1):
        raise UsageError(
            f"The {link.channel.name} channel adapts to the true gains, which are not known with a "
            "handshake; give csit=given, or on the ris channel phases=random."
        )
    _check_numerology(scheme)
    _check_sizes(exchange)


def _check_handshake(handshake: Handshake, scheme: RadioScheme, antennas: int) -> None:
    name = type(handshake).__name__
    try:
        hash(handshake)
    except TypeError:
        raise UsageError(f"The fields of csit={name} must be plain numbers, text or tuples.") from None
    require_integer(f"{name}.answer_bytes", handshake.answer_bytes, 0, wifi.MAX_LENGTH)
    if handshake.band_size is not None:
        require_integer(f"{name}.band_size", handshake.band_size, 1, len(OFDM.subcarriers))
    elif scheme.needs_gain_reports:
        raise UsageError(
            "With this csit only the devices learn the gains, but a transceiver design needs them at the "
            "server; give csit=feedback, or precoding=inversion."
        )
    elif antennas > 1:
        raise UsageError(
            "With this csit a device learns its channel to only one antenna of the server; give "
            "csit=feedback, or antennas=1."
        )


def _check_channel(channel: Channel) -> None:
    if channel.grid_only:
        raise UsageError(
            f"A handshake is simulated in the time domain, but the {channel.name} channel exists only on the "
            "grid of subcarriers; give channel=epa or channel=flat, or csit=given."
        )
    if replaces(channel, "draw"):
        raise UsageError(
            "A handshake needs a subclass of Fading, and cannot use your own Channel.draw. Write the channel "
            "as a Fading, or give csit=given."
        )
    for name, is_set in (
        ("device_csi_error_db", channel.device_csi_error_db is not None),
        ("csi_age", channel.csi_age),
    ):
        if is_set:
            raise UsageError(
                f"{name} applies only to csit=given, because a handshake measures the channels itself; leave "
                "it out, or give csit=given."
            )


def _warn_beyond_reach(channel: Channel) -> None:
    for name, most in _REACH.items():
        if (value := getattr(channel, name)) is not None and not is_traced(value) and np.max(value) > most:
            warnings.warn(
                f"A handshake corrects {name} only up to {most:,}. Devices with a larger error distort the "
                "sum.",
                stacklevel=2,
            )


def has_uplink_numerology(scheme: RadioScheme) -> bool:
    """Whether it has the symbols of 802.11a in 10 MHz, and keeps to that band."""
    ofdm = scheme.ofdm
    is_alike = dataclasses.replace(OFDM, subcarriers=ofdm.subcarriers) == ofdm
    return is_alike and set(ofdm.subcarriers) <= {0, *OFDM.subcarriers}


def _check_numerology(scheme: RadioScheme) -> None:
    if not has_uplink_numerology(scheme):
        has_sizes = "spacing_hz" in options_of(scheme) and scheme._chosen_ofdm is None
        *others, last = (f"{name}={size}" for name, size in UPLINK_SIZES.items())
        remedy = f"give {', '.join(others)} and {last}" if has_sizes else "leave its numerology out"
        raise UsageError(
            f"A handshake runs on 802.11a's subcarriers in 10 MHz, and this {scheme.name} link does not; "
            f"{remedy}, or give csit=given."
        )


def _check_sizes(exchange: Exchange) -> None:
    if exchange.users > _MAX_USERS:
        raise UsageError(
            f"With a handshake users must be at most {_MAX_USERS}; lower it, or give csit=given."
        )
    if exchange.answer_bytes > wifi.MAX_LENGTH:
        raise UsageError(
            f"With this csit the server's feedback has {exchange.answer_bytes:,} bytes, but a frame holds "
            f"only {wifi.MAX_LENGTH:,}; lower users or feedback_bits."
        )
    if exchange.reply_us > _MAX_GAP_US:
        raise UsageError(
            f"With a handshake reply_us must be at most {_MAX_GAP_US:,}; lower it, or give csit=given."
        )
