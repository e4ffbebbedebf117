"""Finds and decodes the frames in a recording, and prints one line for each frame.

  aircomp decode runs/synth/recording --workdir=runs/decoded
  aircomp decode capture.dat --frame=wifi --datatype=sc16 --sample_rate=20e6 --pcap=capture.pcap

FILE can hold raw samples, or be a .npy, .npz, .mat, WAV or text file. It can also be a SigMF recording:
name either of its two files, their common stem, or the archive.
A recording that aircomp wrote stores its settings, so it needs no flags. A flag such as --decoder
overrides the stored setting.
"""

import contextlib
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import options_of
from aircomp_jax._io.progress import progress_bar
from aircomp_jax.capture import _truth as truth
from aircomp_jax.capture._streaming import Format, Found
from aircomp_jax.capture.decoding import Placement, _warn_of_channels, find_frames
from aircomp_jax.capture.packet_formats import ppdu_format, wifi_format
from aircomp_jax.capture.uplink_format import announcements, radio_scheme, uplink_format
from aircomp_jax.channel._channel import Channel
from aircomp_jax.cli import _recording_flags as shared
from aircomp_jax.cli._flags import CELL_FLAGS, define_link_flags, link_settings, refuse_unused
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._parsing import with_choices
from aircomp_jax.iq._recording import Recording, warn
from aircomp_jax.iq.iq_files import open_recording
from aircomp_jax.iq.sigmf_writer import refuse_existing
from aircomp_jax.link._budget import BUDGET
from aircomp_jax.link._fields import built_in_fading_fields, scheme_fields
from aircomp_jax.link._kept_names import KeptNames
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import _from_inner_settings, settings_of
from aircomp_jax.report import _recording_folder as folder
from aircomp_jax.report._recording_plot import Overview
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class

COMMON = ("frame", "sample_rate", "scheme", "users", "workdir")
ARGUMENTS = "FILE"
_FILE_FLAGS = ("datatype", "sample_rate", "header_bytes", "num_channels", "variable", "columns")
_LINK_FLAGS = {"frame_blocks", "antennas"}
_LONG_FIELDS = ("psdu_hex", "bits_hex")
_SHOWN_CHARACTERS = 32
_HINTS = {
    "uplink": "--frame, --datatype, --sample_rate and the scheme's flags",
    "wifi": "--datatype, --sample_rate and --swap_iq; 802.11b, n and later are not decoded",
    "ppdu": "--datatype, --sample_rate and --swap_iq",
}


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "decode"}
    absl.DEFINE_string(
        "frame",
        None,
        "The frame format. uplink: the frames of an AirComp scheme. wifi: 802.11a frames. ppdu: the "
        "polar-coded frames of the Pluto testbed. This flag is needed unless aircomp wrote the recording.",
        **own,
    )
    text = (
        "The format of raw samples. Give a SigMF name (ci16_le, cf32_le, ci8, cu8, ...), or one of sc16, "
        "fc32, rtlsdr, hackrf and pluto."
    )
    absl.DEFINE_string("datatype", None, text, **own)
    absl.DEFINE_float(
        "sample_rate",
        None,
        "The sample rate in Hz, such as 20e6. Give it if the file does not state one.",
        **own,
    )
    absl.DEFINE_boolean("json", False, "Print each frame as a line of JSON, with all of its data.", **own)
    absl.DEFINE_string(
        "workdir",
        None,
        "The folder in which to save the frames, the sums, the channel estimates and a plot.",
        **own,
    )
    absl.DEFINE_string(
        "truth",
        None,
        "[uplink] A .npz or .npy file with the sums that were sent. The decoded sums are checked against it.",
        **own,
    )
    absl.DEFINE_string(
        "pcap", None, "[wifi] Write the decoded frames to this pcap file, which Wireshark can open.", **own
    )
    absl.DEFINE_boolean("overwrite", False, "[wifi] Replace the --pcap file if it exists.", **own)
    text = (
        "[wifi] The channel bandwidth in MHz: 20, 10 or 5. The default is the widest that fits in the sample "
        "rate."
    )
    absl.DEFINE_integer("width_mhz", None, text, **own)
    shared.define_options(Placement, **own)
    absl.DEFINE_integer("header_bytes", 0, "The number of bytes to skip at the start of a raw file.", **own)
    absl.DEFINE_integer(
        "num_channels",
        1,
        "The number of receive channels in a raw file, or in a table of I and Q values.",
        **own,
    )
    absl.DEFINE_string("variable", None, "The name of the array to read from a .mat or .npz file.", **own)
    text = "Read a two-dimensional array as consecutive buffers of one channel, and not as several channels."
    absl.DEFINE_boolean("join_buffers", False, text, **own)
    absl.DEFINE_string("columns", None, "The columns of I and Q in a text file, such as 2,3.", **own)
    absl.DEFINE_boolean("verify", True, "Check a SigMF recording against its checksum.", **own)
    define_link_flags(
        flags,
        refused={
            "channel",
            *options_of(Channel),
            *options_of(Link),
            *CELL_FLAGS,
            *BUDGET,
            *built_in_fading_fields(),
        }
        - _LINK_FLAGS,
    )
    with_choices(flags, "frame", shared.FRAMES)
    flags["antennas"].help = (
        "The number of the recording's channels to decode together as antennas, starting at --rx_channel. "
        "Default: all channels if `aircomp synth` wrote the recording, otherwise 1."
    )


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    if len(arguments) != 1:
        raise UsageError(f"Name one recording, as in `aircomp decode FILE`, not {len(arguments)}.")
    if flags.frame is not None:
        require_choice("--frame", flags.frame, shared.FRAMES)
    placement, recording = Placement(**shared.given_options(Placement, flags)), _open(flags, arguments[0])
    frame = flags.frame or recording.settings.get("frame") or _frame_from_flags(flags, recording)
    require_choice("--frame", frame, shared.FRAMES)
    unused = shared.present(flags, *() if frame == "wifi" else ("pcap", "width_mhz"))
    unused += [] if frame == "uplink" else [*shared.present(flags, "truth"), *link_settings(flags)]
    refuse_unused(unused, f"--frame={frame}")
    refuse_unused(() if flags.pcap else shared.present(flags, "overwrite"), "Without --pcap, decode")
    kind, settings, sent = _FORMATS[frame](flags, recording)
    rate_hz = recording.sample_rate_hz or kind.ofdm.sample_rate_hz
    if not recording.sample_rate_hz:
        warn(
            f"{recording.path} gives no sample rate, so {rate_hz / 1000000.0:g}e6 is assumed. If that is "
            "wrong, give --sample_rate."
        )

    if not (shared.present(flags, "rx_channel", "num_channels", "antennas") or kind.antennas > 1):
        _warn_of_channels(recording)

    overview = Overview(recording.length)
    with contextlib.ExitStack() as stack:
        update = stack.enter_context(progress_bar(recording.path.name, recording.length))

        def observe(block: Any) -> None:
            overview.add_samples(block)
            update(overview.seen, f"{sum(overview.counts.values()):,} frames")

        frames = find_frames(recording, kind, placement, observe)
        settings = {"frame": frame, **_identity(flags, recording), **vars(placement), **settings}
        sinks = stack.enter_context(_outputs(flags, recording, kind, settings, overview))
        for found in map(sent.score, frames) if sent else frames:
            for sink in sinks:
                sink(found)
            print(_json_line(found) if flags.json else _text_line(found), flush=sys.stdout.isatty())
    print(_summary(frame, recording, overview, sent, flags), file=sys.stderr if flags.json else None)


def _open(flags: absl.FlagValues, path: str) -> Recording:
    wants_channels = flags["rx_channel"].present or link_settings(flags).get("antennas", 1) != 1
    return open_recording(
        path,
        datatype=flags.datatype,
        sample_rate_hz=flags.sample_rate,
        header_bytes=flags.header_bytes,
        channels=None if wants_channels and flags.num_channels == 1 else flags.num_channels,
        variable=flags.variable,
        columns=parse_list("columns", flags.columns, int) if flags.columns else None,
        verify=flags.verify,
        join_buffers=flags.join_buffers,
    )


def _frame_from_flags(flags: absl.FlagValues, recording: Recording) -> str:
    if link_settings(flags):
        return "uplink"
    recording.blocks(flags.rx_channel)  # A file that holds no I/Q is the first thing to tell of.
    raise UsageError(f"{recording.path} does not say what it holds; give --frame=wifi, uplink or ppdu.")


def _identity(flags: absl.FlagValues, recording: Recording) -> dict[str, Any]:
    """Tells this recording from another that later takes its name."""
    ends = [recording.read(start, 4096).tobytes() for start in (0, recording.length // 2)]
    digest = hashlib.sha256(b"".join(ends)).hexdigest()[:16]
    flagged = {name: flags[name].value for name in (*_FILE_FLAGS, "truth")}
    flagged |= {"join_buffers": True} if flags.join_buffers else {}  # Older folders have no such setting.
    return {"recording": f"{recording.path.name} ({recording.length} samples, {digest})", **flagged}


Chosen = tuple[Format, dict[str, Any], truth.Truth | None]


def _wifi(flags: absl.FlagValues, recording: Recording) -> Chosen:
    width_mhz = flags.width_mhz or recording.settings.get("width_mhz")
    if width_mhz is None:
        held = [
            width
            for width in shared.WIFI_WIDTHS_MHZ
            if 52 / 64 * width * 1e6 <= (recording.sample_rate_hz or 20e6)
        ]
        width_mhz = max(held, default=20)
        if width_mhz != 20:
            warn(f"This sample rate is too low for a 20 MHz channel, so --width_mhz={width_mhz} is assumed.")
    require_choice("--width_mhz", width_mhz, shared.WIFI_WIDTHS_MHZ)
    return wifi_format(1e6 * width_mhz), {"width_mhz": width_mhz}, None


def _uplink(flags: absl.FlagValues, recording: Recording) -> Chosen:
    given, stored = link_settings(flags), recording.settings.get("link", {})
    if not isinstance(stored, Mapping):
        raise UsageError(f"The link in the metadata of {recording.path} must be an object; correct it.")
    if "scheme_source" in stored and "scheme" not in given:
        raise UsageError(
            f"{recording.path} holds frames of {stored.get('scheme')!s:.40}, which is not a built-in scheme. "
            "Code is never loaded from a recording, so give the scheme as --scheme=file.py:Name."
        )
    kind = scheme_class(given.get("scheme") or stored.get("scheme") or DEFAULT_SCHEME)
    name, fields = kind.name, scheme_fields(kind)
    usable = {*_LINK_FLAGS, *fields}
    unusable = [flag for flag in given if flag not in {"scheme", *usable}]
    refuse_unused(shared.present(flags, *unusable), f"Decoding {name}")
    given = {flag: value for flag, value in given.items() if flag not in unusable}  # From a --design.
    same = stored.get("scheme") == name
    names = KeptNames.of([kind], (), ())
    kept = {flag: value for flag, value in names.inward(stored).items() if same and flag in usable}
    if flags["rx_channel"].present:
        kept.pop("antennas", None)
    for flag, field in fields.items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if other not in given or given[other] in fitting:
            continue
        value = kept.pop(flag, None)  # It belongs to the stored decoder, and another may refuse it.
        if value and field.metadata.get("shapes_frame"):
            raise UsageError(
                f"{recording.path} was sent with --{flag}={value}, which --{other}={given[other]} cannot "
                f"read; leave --{other} out."
            )
    link = _from_inner_settings({"scheme": kind, "antennas": kind.default_channel and 1} | kept | given)
    scheme = radio_scheme(link.scheme)
    if scheme.genie:
        raise UsageError(
            "A genie-aided decoder needs the data that was sent, which a real receiver does not have; give "
            "another --decoder."
        )
    blocks = link.frame_blocks or scheme.max_frame_blocks
    recorded = {"scheme", "scheme_source", *names.outward(dict.fromkeys(usable))}
    settings = {flag: value for flag, value in settings_of(link).items() if flag in recorded}
    shape = {"users": scheme.users, "frame_blocks": blocks}
    for flag, field in fields.items():
        other, fitting = field.metadata.get("needs", (None, ()))
        if field.metadata.get("shapes_frame") and getattr(scheme, other) in fitting:
            shape[flag] = getattr(scheme, field.name) or 0
    if not same and not shape.keys() <= given.keys():
        assumed = " ".join(f"--{flag}={value}" for flag, value in shape.items())
        warn(f"Assuming --scheme={name} {assumed}, because the file does not state its settings.")
    path = Path(flags.truth).expanduser() if flags.truth else truth.path_beside(recording)
    sent = truth.Truth(path, scheme.source, (blocks, scheme.block_size)) if path else None
    announced = announcements(recording, scheme, blocks)
    return uplink_format(scheme, blocks, announced, antennas=link.channel.antennas), settings, sent


_FORMATS = {"uplink": _uplink, "wifi": _wifi, "ppdu": lambda *_: (ppdu_format(), {}, None)}


@contextlib.contextmanager
def _outputs(
    flags: absl.FlagValues, recording: Recording, kind: Format, settings: dict[str, Any], overview: Overview
) -> Iterator[list[folder.Sink]]:
    """Yields what each frame is to be handed to. The files appear when the block ends."""
    rate_hz = recording.sample_rate_hz or kind.ofdm.sample_rate_hz
    sinks: list[folder.Sink] = [overview.add_frame]
    pcaps = [Path(flags.pcap).expanduser()] if flags.pcap else []
    if not flags.overwrite:
        refuse_existing(*pcaps)
    if any(path.is_dir() or (path.exists() and path.samefile(recording.path)) for path in pcaps):
        raise UsageError(f"--pcap={flags.pcap} is a folder or the recording itself; name a new file.")
    with contextlib.ExitStack() as stack:
        if flags.workdir is not None:
            workdir = stack.enter_context(
                open_workdir(flags.workdir, "decode", settings, outputs=folder.OUTPUTS, resumes=False)
            )
            sinks.append(stack.enter_context(folder.folder_sink(workdir.path, kind.ofdm)))
            pcaps += [workdir.path / folder.PCAP_FILE] if settings["frame"] == "wifi" else []
        band = {"width_hz": kind.ofdm.sample_rate_hz, "offset_hz": settings["offset_hz"]}
        sinks += [stack.enter_context(folder.pcap_sink(path, recording, rate_hz, **band)) for path in pcaps]
        yield sinks
        if flags.workdir is not None:
            overview.save(workdir.path / folder.PLOT_FILE, recording.path.name, rate_hz, kind.ofdm)


def _json_line(frame: Found) -> str:
    arrays = {name: array.tolist() for name, array in frame.arrays.items()}
    return json.dumps(folder.frame_fields(frame) | arrays)


def _text_line(frame: Found) -> str:
    words = []
    for name, value in folder.frame_fields(frame).items():
        text = (
            f"{value:.6g}"
            if isinstance(value, float)
            else json.dumps(value, separators=(",", ":")).strip('"')
        )
        cut = name in _LONG_FIELDS and len(text) > _SHOWN_CHARACTERS
        words.append(f"{name}={text[:_SHOWN_CHARACTERS] + '...' if cut else text}")
    return " ".join(words)


def _summary(
    frame: str, recording: Recording, overview: Overview, sent: truth.Truth | None, flags: absl.FlagValues
) -> str:
    count, where = sum(overview.counts.values()), f"in the {recording.length:,} samples of {recording.path}"
    good = {"uplink": "with every block trusted", "wifi": "with a good FCS", "ppdu": "with good CRCs"}[frame]
    if not count:
        return f"Found no frames {where}." + (f" Check {_HINTS[frame]}." if overview.energy.any() else "")
    lines = [f"Found {count:,} frame{'' if count == 1 else 's'}, {overview.counts[True]:,} {good}, {where}."]
    lines += [sent.summary()] if sent else []
    if flags.workdir is not None:
        lines.append(f"Saved in {flags.workdir}")
    elif frame == "uplink" and not flags.json:
        lines.append("--workdir saves the sums, and --json prints them.")
    return "\n".join(lines)
