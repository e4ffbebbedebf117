"""Plays or records a SigMF file on a USRP or a Pluto. It uses only the radio that --address names.

  aircomp radio --address=ip:192.168.2.1 --frequency_hz=915e6 --sample_rate=10e6 --record=air --seconds=0.5
  aircomp radio --address=addr=192.168.10.2 --frequency_hz=915e6 --tx_gain_db=0 --play=frame.sigmf-meta

You are responsible for what you transmit. Use a cable and an attenuator, or a band in which you are
allowed to transmit.
"""

import contextlib
import dataclasses
import datetime
import math
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags as absl

from aircomp_jax._core.cleanup import followed_by
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax.frames._outliers import without_outliers
from aircomp_jax.iq._recording import Recording, warn
from aircomp_jax.iq._sigmf_reader import pair_paths
from aircomp_jax.iq.iq_files import open_recording
from aircomp_jax.iq.sigmf_writer import refuse_existing, write_sigmf
from aircomp_jax.protocol.radio import Capture, RadioError
from aircomp_jax.radio.hardware import HardwareRadio, Tuning
from aircomp_jax.radio.pluto_radio import PlutoRadio
from aircomp_jax.radio.uhd_radio import UhdRadio
from aircomp_jax.report._workdir import open_workdir

_BLOCK = 1 << 20
_PLAY_FLAGS = ("tx_gain_db", "peak", "repeat", "datatype")
_RECORD_FLAGS = ("seconds", "rx_gain_db", "overwrite")


def define_flags(flags: absl.FlagValues) -> None:
    text, number = absl.DEFINE_string, absl.DEFINE_float
    definitions: list[tuple[Any, str, Any, str]] = [
        (
            text,
            "address",
            None,
            "The radio's address: a Pluto's URI (ip:192.168.2.1), or a USRP's device arguments "
            "(addr=192.168.10.2).",
        ),
        (
            number,
            "frequency_hz",
            None,
            "The carrier frequency, in Hz. You must always give it, because it is never read from a file.",
        ),
        (
            number,
            "sample_rate",
            None,
            "The sample rate, in Hz. The default is the sample rate of the --play file.",
        ),
        (text, "play", None, "The recording to transmit."),
        (
            number,
            "tx_gain_db",
            None,
            "The transmit gain, in dB. It is required with --play. On a Pluto it ranges from -89.75 to 0.",
        ),
        (
            number,
            "peak",
            0.7,
            "The peak amplitude, as a fraction of full scale. The file is scaled so that its largest I or Q "
            "value has this size.",
        ),
        (absl.DEFINE_integer, "repeat", 1, "How many times to play the file, with no gap in between."),
        (
            text,
            "datatype",
            None,
            "The sample format of the --play file, such as ci16_le, if that file holds raw samples.",
        ),
        (
            text,
            "record",
            None,
            "The name of the SigMF recording to write. It consists of a data file and a metadata file.",
        ),
        (
            text,
            "workdir",
            None,
            "A folder in which to write the recording (named `recording`) and run.json. Use it in place of "
            "--record.",
        ),
        (
            number,
            "seconds",
            None,
            "How long to record, in seconds. With --play, the recording may be made longer to cover the wait "
            "before the transmission.",
        ),
        (number, "rx_gain_db", Tuning.rx_gain_db, "The receiver's gain, in dB."),
        (absl.DEFINE_boolean, "overwrite", False, "Replace the recording if it exists."),
    ]
    for define, name, default, help in definitions:
        define(name, default, help, flag_values=flags)


def run(flags: absl.FlagValues, arguments: list[str]) -> None:
    _check_flags(flags)
    driver = UhdRadio if "=" in flags.address else PlutoRadio
    source = None
    if flags.play:
        source = open_recording(flags.play, datatype=flags.datatype, sample_rate_hz=flags.sample_rate)
    tuning = Tuning(flags.frequency_hz, _sample_rate(flags, source), flags.rx_gain_db, flags.tx_gain_db)
    burst = _burst(source, flags.peak, flags.repeat, driver.max_samples) if source else None
    count = None if flags.seconds is None else _count(flags.seconds, tuning, driver.max_samples)
    if count and burst is not None:
        count = _lengthened(count, len(burst), tuning, driver)
    fields = {"core:hw": f"{driver.name} at {flags.address}", "aircomp:rx_gain_db": tuning.rx_gain_db}

    def keep(path: Path, capture: Capture | None, began: str) -> None:
        assert capture
        segment = {"core:sample_start": 0, "core:frequency": tuning.frequency_hz, "core:datetime": began}
        _save(path, capture, tuning, segment, fields, source.settings if source else {})

    with (
        _destination(flags, tuning) as path,
        contextlib.ExitStack() as once_closed,
        _signals_interrupt(),
        driver(flags.address, tuning) as radio,
    ):
        if path and count:
            began = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            captured = radio.capture(count)
            # What was recorded is kept after a fault, an interrupt or a failure to close.
            once_closed.enter_context(followed_by(lambda: keep(path, captured(), began)))
        try:
            if burst is not None:
                radio.transmit(burst)()
                print(f"Played {len(burst):,} samples.", file=sys.stderr)
            if path and count:
                captured()
                if burst is not None:
                    _warn_if_missed(count, len(burst), tuning, radio)
        except (KeyboardInterrupt, RadioError) as error:
            fields["aircomp:stopped"] = str(error) or "interrupted"
            raise


def _check_flags(flags: absl.FlagValues) -> None:
    if not flags.address:
        raise UsageError(
            "Give --address, such as ip:192.168.2.1 for a Pluto or addr=192.168.10.2 for a USRP."
        )
    recording = bool(flags.record or flags.workdir)
    if not (flags.play or recording):
        raise UsageError("Give --play=FILE, --record=FILE or both.")
    if flags.record and flags.workdir:
        raise UsageError("Give --record or --workdir, not both.")
    needed = {"frequency_hz": True, "tx_gain_db": bool(flags.play), "seconds": recording}
    for name in (name for name, is_needed in needed.items() if is_needed and flags[name].value is None):
        raise UsageError(f"Give --{name}; it has no default.")
    for names, action, in_use in ((_PLAY_FLAGS, "play", flags.play), (_RECORD_FLAGS, "record", recording)):
        for name in (name for name in names if flags[name].present and not in_use):
            raise UsageError(f"--{name} has no use without --{action}.")


def _sample_rate(flags: absl.FlagValues, source: Recording | None) -> float:
    rate_hz = source.sample_rate_hz if source else flags.sample_rate
    if rate_hz is None:
        raise UsageError("Give --sample_rate, in samples a second.")
    return rate_hz


def _count(seconds: float, tuning: Tuning, limit: int) -> int:
    count = seconds * tuning.sample_rate_hz
    if not 1 <= count <= limit:
        longest = math.floor(1e3 * limit / tuning.sample_rate_hz) / 1e3
        raise UsageError(
            f"--seconds must be above 0 and at most {longest:g} on this radio at this sample rate."
        )
    return round(count)


def _lengthened(count: int, played: int, tuning: Tuning, driver: type[UhdRadio | PlutoRadio]) -> int:
    """The samples to record: `count`, and the wait for the burst too if that would crowd the burst out."""
    wait = math.ceil(driver._expected_offset_s(played) * tuning.sample_rate_hz)
    longer = min(count + wait, driver.max_samples)
    if count >= wait + played or longer == count:
        return count
    print(
        f"Recording for {longer / tuning.sample_rate_hz:.3g} s, to allow for the wait before the burst.",
        file=sys.stderr,
    )
    return longer


def _warn_if_missed(count: int, played: int, tuning: Tuning, radio: HardwareRadio) -> None:
    offset_s, recorded_s = radio._burst_offset_s(), count / tuning.sample_rate_hz
    end_s = offset_s + played / tuning.sample_rate_hz
    if end_s > recorded_s:
        fits = (enough_s := math.ceil(110 * end_s) / 100) * tuning.sample_rate_hz <= radio.max_samples
        warn(
            "The recording of "
            f"{recorded_s:.3g} s may "
            "miss "
            f"{'all' if offset_s >= recorded_s else 'the end'} "
            "of the burst, which ran "
            "from about "
            f"{offset_s:.3g} s to "
            f"{end_s:.3g} s. To "
            "record all of it, " + (f"give --seconds={enough_s:g}." if fits else "play fewer samples.")
        )


def _burst(source: Recording, peak: float, repeat: int, limit: int) -> np.ndarray:
    """The file's samples, scaled so that none can saturate."""
    if not 0 < peak <= 1:
        raise UsageError(f"--peak must be above 0 and at most 1, not {peak}.")
    if source.channels != 1:
        raise UsageError(f"{source.path} has {source.channels} channels; give a file with one.")
    if not 0 < source.length <= limit:
        raise UsageError(f"{source.path} has {source.length:,} samples; this radio plays 1 to {limit:,}.")
    require_integer("--repeat", repeat, 1, limit // source.length)
    samples = np.concatenate(list(source.blocks()))
    largest = float(np.abs(samples.view(np.float32)).max())
    if not 1e-30 < largest < math.inf:
        raise UsageError(f"{source.path} is silent, or holds NaN or infinity; there is nothing to play.")
    if np.abs(without_outliers(samples).view(np.float32)).max() < largest:
        warn(
            f"{source.path} has an extremely large sample of {largest:.3g}. After scaling to that peak, the "
            "rest of the signal is nearly silent."
        )
    samples *= np.float32(peak / largest)
    return np.tile(samples, repeat)


@contextlib.contextmanager
def _destination(flags: absl.FlagValues, tuning: Tuning) -> Iterator[Path | None]:
    """Where to record, checked before the radio is opened."""
    if not (flags.record or flags.workdir):
        yield None
        return
    path = Path(flags.record or Path(flags.workdir, "recording")).expanduser()
    if not flags.overwrite:
        refuse_existing(*pair_paths(path))
    settings = {"address": flags.address, "play": flags.play, "seconds": flags.seconds}
    with contextlib.ExitStack() as folder:
        if flags.workdir:
            settings |= dataclasses.asdict(tuning)
            folder.enter_context(
                open_workdir(path.parent, "radio", settings, outputs=["recording.sigmf-*"], resumes=False)
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        yield path


@contextlib.contextmanager
def _signals_interrupt() -> Iterator[None]:
    """Makes `kill` and a closed terminal unwind like Ctrl-C, so that the transmitter is silenced."""
    names = ("SIGTERM", "SIGHUP", "SIGQUIT") if threading.current_thread() is threading.main_thread() else ()
    with contextlib.ExitStack() as handlers:
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            if signal.getsignal(number) == signal.SIG_DFL:  # Under nohup a hang-up stays ignored.
                handlers.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


def _save(
    path: Path,
    capture: Capture,
    tuning: Tuning,
    segment: Mapping[str, Any],
    fields: Mapping[str, Any],
    settings: Mapping[str, Any],
) -> None:
    samples, gaps = capture
    if gaps and gaps[-1].start + gaps[-1].samples == len(samples):
        samples = samples[: gaps[-1].start]
    blocks = [samples[start : start + _BLOCK] for start in range(0, len(samples), _BLOCK)]
    clipped = sum(np.count_nonzero(np.abs(block.view(np.float32)) >= 2047 / 2048) for block in blocks)
    annotations = [
        {
            "core:sample_start": gap.start,
            "core:sample_count": min(gap.samples, len(samples) - gap.start),
            "core:label": "gap",
            "core:comment": f"{gap.samples} samples lost: {gap.cause}",
        }
        for gap in gaps
    ]
    lost = sum(gap.samples for gap in gaps)
    written = write_sigmf(
        path,
        iter(blocks),
        tuning.sample_rate_hz,
        datatype="ci16_le",
        settings=settings,
        fields={**fields, "aircomp:lost_samples": lost, "aircomp:clipped_values": clipped},
        captures=[segment],
        annotations=annotations,
        overwrite=True,
    )
    print(f"Recorded {len(samples):,} samples in {written}.", file=sys.stderr)
    if gaps:
        causes = ", ".join(sorted({gap.cause for gap in gaps}))
        warn(f"{lost:,} samples were lost ({causes}); the annotations say where.")
    if clipped:
        warn(f"{clipped:,} values reached full scale; lower --rx_gain_db.")
