"""The two papers' testbeds, built from emulated radios."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._interference import refuse_interference
from aircomp_jax.link._link import Link
from aircomp_jax.link._pilots import refuse_pilots
from aircomp_jax.protocol import trigger_mac, voting
from aircomp_jax.protocol._network import Network
from aircomp_jax.protocol._retiming import FREQUENCIES, MAX_DELAY
from aircomp_jax.protocol.sync_block import Clock
from aircomp_jax.radio._emulated_radio import EmulatedRadio, Hardware, Medium
from aircomp_jax.schemes.interface import RadioScheme, as_radio_scheme, refuse_numerology

_DC_OFFSET = 0.008 + 0.006j
"""Every receiver's, 40 dB under full scale."""


@dataclasses.dataclass(frozen=True)
class Testbed:
    """The kind of radio in a room. What it says of devices is drawn once for each, uniformly within ±.

    Attributes:
        clock_ppm: a device's clock against the server's.
        jitter_s: of every radio; see `Clock`.
        gain_error_db: of a device's transmitter, and of its receiver.
        headroom_db, path_spread_db: by how much a device at full power would exceed the target.
        device_rx_gain_db: the gain that devices receive at, against the server's.
    """

    carrier_hz: float
    clock_ppm: float
    jitter_s: float
    converter_bits: int
    gain_error_db: float
    headroom_db: float
    path_spread_db: float
    device_rx_gain_db: float = 0.0


PLUTOS = Testbed(1e9, 20, 1e-6 / (2 * 0.8) ** 0.5, 12, 1.0, 8, 3, device_rx_gain_db=-12)
"""Şahin's: a device's and the server's jitter come to 1 µs together, over 0.8 s."""
USRPS = Testbed(5.85e9, 2.5, 1e-8, 14, 0.5, 10, 3)
"""That of You et al., with the N210's oscillator."""


def emulated_network(link: Link, seed: int = 0, testbed: Testbed | None = None) -> Network:
    """The protocol of the link's scheme on emulated radios, whose clocks and paths `seed` draws.

    The link's SNR holds at the server once power control has met its target. Its channel gives the
    multipath, which stays as it is and is the same both ways.
    """
    scheme = link.scheme
    if scheme.radio_protocol == "voting":
        radios = emulated_radios(link, seed, testbed or PLUTOS)
        network: Network = voting.VotingNetwork(link, radios[0], radios[1:])
    elif scheme.radio_protocol == "trigger":
        radios = emulated_radios(link, seed, testbed or USRPS)
        network = trigger_mac.TriggerNetwork(link, radios[0], radios[1:])
    else:
        raise UsageError(f"No protocol carries {scheme.name} on radios; choose fsk_vote, ldpc or conv.")

    def restart(key: PRNGKeyArray) -> None:
        radios[0].medium.restart(np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32))))

    network.before_round = restart
    return network


def emulated_radios(link: Link, seed: int, testbed: Testbed) -> Sequence[EmulatedRadio]:
    """The server's radio, and then one for each user."""
    scheme, random = as_radio_scheme(link.scheme), np.random.default_rng(seed)
    refuse_numerology(scheme, "Radios")
    _check_channel(link)
    # The power of a unit symbol as it should arrive, and as it leaves.
    if scheme.radio_protocol == "voting":
        arriving, leaving = voting.RECEIVED_POWER / scheme.users, voting.BACK_OFF**2 / scheme.users
    else:
        arriving, leaving = 10 ** (trigger_mac.TARGET_DB / 10), trigger_mac.BACK_OFF**2
    medium = Medium(scheme.ofdm.sample_rate_hz, testbed.carrier_hz, arriving * float(link.noise_power), seed)
    nominal = Hardware(
        Clock(0, testbed.jitter_s), converter_bits=testbed.converter_bits, dc_offset=_DC_OFFSET
    )
    server = EmulatedRadio(medium, dataclasses.replace(nominal, antennas=link.channel.antennas))
    for response in _responses(scheme, link.channel, jax.random.key(random.integers(2**31))):
        clock, transmitter, receiver, path = random.uniform(-1, 1, 4)
        front_end = dataclasses.replace(
            nominal,
            clock=Clock(clock * testbed.clock_ppm, testbed.jitter_s),
            tx_gain_db=transmitter * testbed.gain_error_db,
            rx_gain_db=receiver * testbed.gain_error_db + testbed.device_rx_gain_db,
        )
        gain = arriving / leaving * 10 ** ((testbed.headroom_db + path * testbed.path_spread_db) / 10)
        medium.connect(server, EmulatedRadio(medium, front_end), np.sqrt(gain) * response)
    return medium.radios


def _check_channel(link: Link) -> None:
    channel = link.channel
    refuse_interference(channel, "Emulated radios")
    if channel.grid_only:
        raise UsageError(
            f"The {channel.name} channel has no samples in the time domain, which radios need; choose "
            "another."
        )
    refuse_pilots(link, "emulated radios")
    if link.csi == "perfect":
        raise UsageError("Radios have no perfect CSI; leave csi out.")
    for name, field in options_of(Channel).items():
        plain = dataclasses.replace(channel, **{name: field.default})
        if name not in ("delay_spread_ns", "antennas") and getattr(channel, name) != getattr(plain, name):
            raise UsageError(
                f"{name} has no use on emulated radios, whose own hardware sets that; leave it out."
            )


def _responses(scheme: RadioScheme, channel: Channel, key: PRNGKeyArray) -> np.ndarray:
    """[users, (antennas,) frequencies]: each multipath, of unit power over the scheme's subcarriers."""
    if channel.antennas == 1:
        paths = channel.paths(key, scheme.users, scheme.ofdm)
    else:  # Even flat gains then matter, since their phases set the devices apart.
        flat, paths = channel._fade(key, scheme.users, scheme.ofdm, 1, None)
        paths = paths or (flat[..., 0], np.zeros(1))
    if paths is None:
        return np.ones((scheme.users, len(FREQUENCIES)))
    gains, delays = np.asarray(paths[0]), paths[1]
    if delays.max() > MAX_DELAY:
        longest_us = 1e6 * MAX_DELAY / scheme.ofdm.sample_rate_hz
        raise UsageError(
            f"Emulated radios support echoes of up to {longest_us:.1f} µs; lower the delay spread."
        )
    used, everywhere = (
        gains @ np.exp(-2j * np.pi * np.outer(delays, points))
        for points in (scheme.ofdm.frequencies, FREQUENCIES)
    )
    return everywhere / np.sqrt(np.mean(np.abs(used) ** 2, axis=-1, keepdims=True))
