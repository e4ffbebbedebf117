"""Simulates some frames, and writes the signal that the server receives as a SigMF recording.

  aircomp synth --users=3 --snr_db=15 --datatype=ci16_le --workdir=runs/synth
  aircomp decode runs/synth/recording

The data that was sent is saved beside the recording, so that `aircomp decode` can count its errors.
With --antennas, the recording has one channel for each antenna.
With --per_device, each device's own waveform is written too. `aircomp radio` can play those files.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice, require_integer
from aircomp_jax._io.array_archives import write_arrays
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.capture import _synthesis as synthesis
from aircomp_jax.capture import _truth as truth
from aircomp_jax.capture._front_end import FrontEnd
from aircomp_jax.capture._streaming import channelwise
from aircomp_jax.capture._synthesis import Traffic
from aircomp_jax.capture.uplink_format import ANNOUNCED, radio_scheme
from aircomp_jax.cli import _recording_flags as shared
from aircomp_jax.cli._flags import CELL_FLAGS, define_link_flags, link_settings, only_for, refuse_unused
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._parsing import with_choices
from aircomp_jax.frames import _ppdu as ppdu
from aircomp_jax.frames import wifi
from aircomp_jax.iq._sigmf_reader import META
from aircomp_jax.iq.sigmf_writer import writable_datatype, write_sigmf
from aircomp_jax.link._build import take_channel
from aircomp_jax.link._csit_settings import CSIT_SETTINGS
from aircomp_jax.link._fields import fading_fields
from aircomp_jax.link._file_cell import refuse_imported
from aircomp_jax.link.settings import _channel_settings, _from_inner_settings, settings_of
from aircomp_jax.report._workdir import open_workdir, to_plain

MAX_FRAMES = 100_000
MAX_GAP = 10**10
MAX_DEVICE_FILES = 128
_STEM = "recording"
_OUTPUTS = (f"{_STEM}.sigmf-*", "device_*.sigmf-*", "trigger.sigmf-*", truth.FILE_NAME)
_PACKET_SNR_DB = 30.0
_PACKET_LINK = (
    "channel",
    "snr_db",
    "cfo_hz",
    "delay_ns",
    "power_spread_db",
    "delay_spread_ns",
    "rician_k_db",
    "doppler_hz",
    "linewidth_hz",
    "keep_levels",
)
_UNUSED = ("csi", "aggregation", "value_snr_db", *only_for("train"), *CELL_FLAGS, *CSIT_SETTINGS)
COMMON = ("frame", "scheme", "channel", "users", "snr_db", "frames", "workdir")
_WIFI_FLAGS = ("rate_mbps", "length", "width_mhz")


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "synth"}
    absl.DEFINE_string("workdir", "runs/synth", "Folder for the recordings.", **own)
    absl.DEFINE_integer("seed", 0, "The random seed. The same seed gives the same samples.", **own)
    text = (
        "The frame format. uplink: the frames of an AirComp scheme. wifi: 802.11a frames. ppdu: the "
        "polar-coded frames of the Pluto testbed. For wifi and ppdu the defaults are --channel=aligned "
        f"--snr_db={_PACKET_SNR_DB:g}."
    )
    absl.DEFINE_string("frame", "uplink", text, **own)
    absl.DEFINE_integer("frames", 4, "The number of frames to write.", **own)
    absl.DEFINE_integer(
        "gap", 1000, "The number of idle samples before, between and after the frames.", **own
    )
    absl.DEFINE_string(
        "datatype", "cf32_le", "The sample format of the recording: cf32_le, ci16_le, ci8, ...", **own
    )
    absl.DEFINE_boolean(
        "per_device",
        False,
        "Also write the waveform that each device sends, as a recording named device_N.",
        **own,
    )
    shared.define_options(FrontEnd, **own)
    absl.DEFINE_string(
        "senders",
        None,
        "[uplink] The indices of the devices that send, such as 0,2. By default all devices send.",
        **own,
    )
    absl.DEFINE_integer(
        "rate_mbps",
        6,
        "[wifi] The data rate in Mb/s, as it would be in a 20 MHz channel. One of "
        f"{', '.join(map(str, wifi.RATES))}.",
        **own,
    )
    absl.DEFINE_integer(
        "length",
        100,
        "[wifi] The length of each frame in bytes, including the frame check sequence (FCS).",
        **own,
    )
    absl.DEFINE_integer("width_mhz", 20, "[wifi] The channel bandwidth in MHz: 20, 10 or 5.", **own)
    absl.DEFINE_string(
        "payload_hex",
        None,
        "[wifi, ppdu] The bytes of each frame, in hexadecimal. They are sent unchanged.",
        **own,
    )
    define_link_flags(flags, refused=_UNUSED)
    with_choices(flags, "frame", shared.FRAMES)


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    require_choice("--frame", flags.frame, shared.FRAMES)
    require_integer("--frames", flags.frames, 1, MAX_FRAMES)
    require_integer("--gap", flags.gap, 0, MAX_GAP)
    require_integer("--seed", flags.seed, 0, 2**32 - 1)
    datatype = writable_datatype(flags.datatype).name
    front_end = FrontEnd(**shared.given_options(FrontEnd, flags))
    traffic, settings = _uplink(flags) if flags.frame == "uplink" else _packets(flags)
    front_end.check(traffic.ofdm)
    if flags.per_device and len(traffic.transmitters) > MAX_DEVICE_FILES:
        raise UsageError(f"--per_device writes at most {MAX_DEVICE_FILES} files; lower --users.")
    chosen = {name: flags[name].value for name in ("seed", "frames", "gap", "per_device")}
    everything = {**settings, **settings.get("link", {}), **chosen, **vars(front_end), "datatype": datatype}
    everything.pop("link", None)
    with open_workdir(
        flags.workdir, "synth", everything, outputs=_OUTPUTS, extendable=["per_device"]
    ) as workdir:
        writer = _Writer(traffic, front_end, to_plain(settings), datatype, flags.frames, flags.gap)
        for row, name in [(None, _STEM), *(enumerate(traffic.transmitters) if flags.per_device else ())]:
            path = workdir.path / f"{name}{META}"
            if path.exists():
                print(f"Kept {path}")
            else:
                print(
                    f"Wrote {writer.reception(path, flags.seed) if row is None else writer.device(path, row)}"
                )


def _uplink(flags: absl.FlagValues) -> tuple[Traffic, dict[str, Any]]:
    given = link_settings(flags)
    unused = [name for name in _UNUSED if name in given]
    refuse_unused(unused + shared.present(flags, "payload_hex", *_WIFI_FLAGS), "synth --frame=uplink")
    link = _from_inner_settings(given)
    refuse_imported(link.channel, "synth")
    scheme = radio_scheme(link.scheme)
    blocks = link.frame_blocks or scheme.max_frame_blocks
    if flags.frames * blocks * scheme.block_size > truth.MAX_SUMS:
        raise UsageError(f"The file of sent sums holds at most {truth.MAX_SUMS:,} sums; lower --frames.")
    senders = (
        list(range(scheme.users)) if flags.senders is None else parse_list("senders", flags.senders, int)
    )
    for sender in senders:
        require_integer("Each of --senders", sender, 0, scheme.users - 1)
    traffic = synthesis.uplink_traffic(link, blocks, np.isin(np.arange(scheme.users), senders), flags.seed)
    return traffic, {
        "frame": "uplink",
        "senders": senders,
        "link": settings_of(link) | {"frame_blocks": blocks},
    }


def _packets(flags: absl.FlagValues) -> tuple[Traffic, dict[str, Any]]:
    given: dict[str, Any] = {"channel": "aligned", "snr_db": _PACKET_SNR_DB} | link_settings(flags)
    unused = shared.present(flags, "senders", *(_WIFI_FLAGS if flags.frame == "ppdu" else ()))
    usable = {*_PACKET_LINK, *fading_fields(given["channel"])}
    refuse_unused(unused + [name for name in given if name not in usable], f"--frame={flags.frame}")
    if not given["snr_db"] >= -200:
        raise UsageError(f"--snr_db must be a number of at least -200, not {given['snr_db']}.")
    channel = take_channel(dict(given))
    refuse_imported(channel, "synth")
    if isinstance(given["channel"], type):
        given |= _channel_settings(channel)
    air = (channel, given["snr_db"], flags.seed)
    settings = {"frame": flags.frame, "link": given, "payload_hex": flags.payload_hex}
    if flags.frame == "ppdu":
        return synthesis.ppdu_traffic(*air, payload=_payload(flags, ppdu.MAX_BITS // 8)), settings
    require_choice("--rate_mbps", flags.rate_mbps, wifi.RATES)
    require_choice("--width_mhz", flags.width_mhz, shared.WIFI_WIDTHS_MHZ)
    require_integer("--length", flags.length, 5, wifi.MAX_LENGTH)
    if payload := _payload(flags, wifi.MAX_LENGTH):
        refuse_unused(shared.present(flags, "length"), "--payload_hex")
    traffic = synthesis.wifi_traffic(
        *air, rate_mbps=flags.rate_mbps, payload=payload or flags.length, sample_rate_hz=1e6 * flags.width_mhz
    )
    return traffic, settings | {name: flags[name].value for name in _WIFI_FLAGS}


def _payload(flags: absl.FlagValues, most: int) -> bytes | None:
    if flags.payload_hex is None:
        return None
    try:
        payload = bytes.fromhex(flags.payload_hex.lower().removeprefix("0x").replace(":", " "))
    except ValueError:
        raise UsageError("--payload_hex must be pairs of hexadecimal digits, such as d40000.") from None
    require_integer("The number of bytes in --payload_hex", len(payload), 1, most)
    return payload


@dataclasses.dataclass(frozen=True)
class _Writer:
    traffic: Traffic
    front_end: FrontEnd
    settings: dict[str, Any]
    datatype: str
    frames: int
    gap: int

    def reception(self, path: Path, seed: int) -> Path:
        """Writes the sum after the channel, and the truth."""
        traffic, step = self.traffic, self.front_end.step(self.traffic.ofdm)
        annotations: list[dict[str, Any]] = []

        def arriving() -> Iterator[tuple[np.ndarray, int]]:
            start, truths = self.gap, []
            for burst in self._bursts(path):
                length = burst.sent.shape[1]
                marks = {"core:sample_start": round(start / step), "core:sample_count": int(length / step)}
                announced = {ANNOUNCED: burst.announced} if burst.announced else {}
                annotations.append(marks | {"core:label": self.settings["frame"]} | announced)
                truths.append(burst.truth | {"starts": marks["core:sample_start"]})
                yield burst.arriving, length
                start += length + self.gap
            columns = {name: np.array([each[name] for each in truths]) for name in truths[0]}
            write_arrays(path.with_name(truth.FILE_NAME), truth.FORMAT_VERSION, **columns)

        def recorded(stream: Iterator[np.ndarray], antenna: int = 0) -> Iterator[np.ndarray]:
            return self.front_end.apply(stream, traffic.ofdm, traffic.power + traffic.noise_power)

        stream = synthesis.spaced(arriving(), self.gap, traffic.antennas)
        stream = synthesis.with_noise(stream, traffic.noise_power, seed)
        stream = channelwise(recorded, stream, traffic.antennas) if traffic.antennas > 1 else recorded(stream)
        fields = {truth.FIELD: truth.FILE_NAME}
        return self._write(path, stream, annotations=annotations, fields=fields, channels=traffic.antennas)

    def device(self, path: Path, row: int) -> Path:
        """Writes one transmitter's waveform. All share one gain, and none has the receiver's flaws."""
        flawless = FrontEnd(self.front_end.sample_rate, level_db=self.front_end.level_db)
        waveforms = ((burst.sent[row], burst.sent.shape[1]) for burst in self._bursts(path))
        return self._write(
            path, flawless.apply(synthesis.spaced(waveforms, self.gap), self.traffic.ofdm, self.traffic.power)
        )

    def _bursts(self, path: Path) -> Iterator[synthesis.Burst]:
        with progress_bar(path.stem, self.frames) as update:
            for index in range(self.frames):
                yield self.traffic.burst(index)
                update(index + 1)

    def _write(self, path: Path, stream: Iterator[np.ndarray], **more: Any) -> Path:
        rate_hz = self.front_end.sample_rate or self.traffic.ofdm.sample_rate_hz
        # Only a data file without its metadata can be there, which a run of these settings left half done.
        return write_sigmf(
            path, stream, rate_hz, datatype=self.datatype, settings=self.settings, overwrite=True, **more
        )
