"""An in-process stand-in for UHD's bindings, with their traps. Its radios share an ideal medium.

Public names and signatures are UHD's, which a test checks. The rest is under `bench`.
"""

import dataclasses
import enum
import weakref
from types import SimpleNamespace

import numpy as np

PACKET = 2000

StreamMode = enum.Enum("StreamMode", "num_done stop_cont")
RXMetadataErrorCode = enum.Enum(
    "RXMetadataErrorCode", "none timeout late broken_chain overflow alignment bad_packet"
)
TXMetadataEventCode = enum.Enum(
    "TXMetadataEventCode",
    "burst_ack underflow seq_error time_error underflow_in_packet seq_error_in_packet user_payload",
)


@dataclasses.dataclass
class Bench:
    """The medium, and the faults to come.

    Attributes:
        rx_script: for the packet of that number: (error or None, samples lost, whether the stream ends).
        rx_late: by how many samples a stream starts after the time ordered. It need not be whole.
        stops_at_once: as an RFNoC device does. An N210 or a B200 finishes its order before it obeys a stop.
        streamers: those that are alive, by address and kind.
        tx_events: reported before the next acknowledgement.
        tx_room: samples that are taken before every send times out.
        on_send, on_recv: called at each of those.
    """

    now: float = 0.0
    bursts: list = dataclasses.field(default_factory=list)
    opened: list = dataclasses.field(default_factory=list)
    ambient: object = np.zeros_like
    rx_script: dict = dataclasses.field(default_factory=dict)
    rx_late: float = 3
    stops_at_once: bool = True
    streamers: object = dataclasses.field(default_factory=weakref.WeakValueDictionary)
    tx_events: list = dataclasses.field(default_factory=list)
    tx_room: float = np.inf
    acknowledges: bool = True
    on_send: object = lambda: None
    on_recv: object = lambda packet: None


class TimeSpec:
    def __init__(self, seconds):
        self._seconds = seconds

    def get_real_secs(self):
        return self._seconds


@dataclasses.dataclass(slots=True)
class TuneRequest:
    target_freq: float


@dataclasses.dataclass(slots=True)
class StreamArgs:
    _cpu: str
    _wire: str
    channels: tuple = ()


@dataclasses.dataclass(slots=True)
class StreamCMD:
    _mode: StreamMode
    num_samps: int = 0
    stream_now: bool = True
    time_spec: TimeSpec = None


@dataclasses.dataclass(slots=True)
class TXMetadata:
    has_time_spec: bool = False
    start_of_burst: bool = False
    end_of_burst: bool = False
    time_spec: TimeSpec = None


@dataclasses.dataclass(slots=True)
class RXMetadata:
    error_code: RXMetadataErrorCode = RXMetadataErrorCode.none
    time_spec: TimeSpec = None


@dataclasses.dataclass(slots=True)
class TXAsyncMetadata:
    event_code: TXMetadataEventCode = None


def _first_channel(array):
    assert array.dtype == np.complex64, "UHD takes raw memory"
    assert array.flags.c_contiguous
    if array.shape[0] < 1:  # The binding takes the first axis for the channels, even of a vector.
        raise RuntimeError("The array has fewer rows than the stream has channels")
    return array[0] if array.ndim == 2 else array


class TXStreamer:
    def __init__(self, usrp):
        self._usrp, self._bench, self._burst, self._events = usrp, usrp._bench, None, []
        self._ends = 0.0

    def send(self, np_array, metadata, timeout=0.1):
        np_array = _first_channel(np_array)
        bench = self._bench
        assert np.abs(np_array.view(np.float32)).max(initial=0) <= 1
        if metadata.end_of_burst:
            self._events += bench.tx_events + ["burst_ack"] * bench.acknowledges
            if self._burst:
                self._ends = self._burst.start + len(self._burst.samples) / self._usrp._values["tx_rate"]
                self._burst.ended, self._burst = True, None
            return len(np_array)
        bench.on_send()
        assert metadata.start_of_burst == metadata.has_time_spec == (self._burst is None)
        if self._burst is None:
            start = metadata.time_spec.get_real_secs()
            if start - bench.now > timeout:
                return 0
            if start < bench.now:
                self._events.append("time_error")
            gain = self._usrp._values["tx_gain"]
            self._burst = SimpleNamespace(
                usrp=self._usrp, start=start, gain=gain, samples=np_array[:0], ended=False
            )
            bench.bursts.append(self._burst)
        taken = int(min(len(np_array), 5 * PACKET, bench.tx_room))
        bench.tx_room -= taken
        self._burst.samples = np.concatenate([self._burst.samples, np_array[:taken]])
        return taken

    def recv_async_msg(self, async_metadata, timeout=0.1):
        # `send` only queues. The acknowledgement comes when the last sample has left.
        if not self._events or (self._events[0] == "burst_ack" and self._ends - self._bench.now > timeout):
            return False
        async_metadata.event_code = TXMetadataEventCode[self._events.pop(0)]
        return True


class RXStreamer:
    def __init__(self, usrp):
        self._usrp, self._bench, self._next, self._packets = usrp, usrp._bench, 0, 0
        self._unread, self._overflowed, usrp._left = None, False, 0

    def _stamp(self):
        return TimeSpec((self._next + self._bench.rx_late % 1) / self._usrp._values["rx_rate"])

    def issue_stream_cmd(self, stream_cmd):
        if stream_cmd._mode == StreamMode.stop_cont:
            if self._bench.stops_at_once:
                self._usrp._left = min(self._usrp._left, PACKET)  # That much is on its way.
            return
        assert 0 < stream_cmd.num_samps < 2**28
        if self._usrp._left:  # What an earlier order left unread comes first, as far as there was room.
            self._overflowed = self._usrp._left > PACKET
            self._unread = self._stamp(), min(self._usrp._left, PACKET)
        self._usrp._left = stream_cmd.num_samps
        start = self._bench.now if stream_cmd.stream_now else stream_cmd.time_spec.get_real_secs()
        first = round(start * self._usrp._values["rx_rate"]) + int(self._bench.rx_late)
        self._next = max(first, self._next * stream_cmd.stream_now)

    def recv(self, np_array, metadata, timeout=0.1):
        np_array = _first_channel(np_array)
        bench, rate = self._bench, self._usrp._values["rx_rate"]
        if self._unread:
            (metadata.time_spec, count), self._unread = self._unread, None
            metadata.error_code, np_array[:count] = RXMetadataErrorCode.none, 1
            return min(count, len(np_array))
        if self._overflowed:
            metadata.error_code, self._overflowed = RXMetadataErrorCode.overflow, False
            return 0
        self._packets += 1
        bench.on_recv(self._packets)
        error, lost, ends = bench.rx_script.get(self._packets, (None, 0, False))
        self._next += lost
        self._usrp._left = 0 if ends else max(self._usrp._left - lost, 0)
        if not error and (not self._usrp._left or self._next / rate - bench.now > timeout):
            error = "timeout"
        metadata.error_code = RXMetadataErrorCode[error or "none"]
        if error:
            return 0
        count = min(len(np_array), PACKET, self._usrp._left)
        np_array[:count] = bench.ambient(self._next + np.arange(count))
        for burst in bench.bursts:
            first = self._next - round(burst.start * rate)
            if -count < first < len(burst.samples):
                part = burst.samples[max(first, 0) : first + count] * 10 ** ((burst.gain - 20) / 20)
                np_array[max(-first, 0) :][: len(part)] += part
        metadata.time_spec = self._stamp()
        self._next, self._usrp._left = self._next + count, self._usrp._left - count
        self._usrp._latest = self._next / rate
        return count


class MultiUSRP:
    """Like an N210: rates that divide 100 MHz, and settings out of range replaced without a word."""

    _bench = None

    def __init__(self, args):
        if "absent" in args:
            raise RuntimeError("LookupError: KeyError: No devices found for ----->\nDevice Address:")
        self._values, self._address, self._latest = {"tx_gain": 15.0}, args, 0.0
        self._bench.opened.append(self)

    def _stream(self, kind, args):
        assert (args._cpu, args._wire, args.channels) == ("fc32", "sc16", [0])
        if (self._address, kind) in self._bench.streamers:
            raise RuntimeError("RfnocError: Attempting to reconnect output port!")
        self._bench.streamers[self._address, kind] = streamer = kind(self)
        return streamer

    def get_rx_stream(self, args):
        return self._stream(RXStreamer, args)

    def get_tx_stream(self, args):
        return self._stream(TXStreamer, args)

    def set_time_now(self, time_spec):
        self._bench.now = time_spec.get_real_secs()

    def get_time_now(self):
        return TimeSpec(self._bench.now)

    def get_tx_gain_range(self):
        return SimpleNamespace(start=lambda: 0.0)


def _add_setting(name, coerce):
    for side in ("rx", "tx"):
        key = f"{side}_{name}"
        setattr(MultiUSRP, f"get_{key}", lambda self, *, key=key: self._values[key])
        setattr(
            MultiUSRP, f"set_{key}", lambda self, value, *, key=key: self._values.update({key: coerce(value)})
        )


_add_setting("rate", lambda rate: 100e6 / round(100e6 / rate))
_add_setting("freq", lambda request: np.clip(request.target_freq, 10e6, 6e9))
_add_setting("gain", lambda gain: np.clip(round(2 * gain) / 2, 0, 31.5))

USRP = (MultiUSRP, StreamArgs, RXStreamer, TXStreamer)
TYPES = (
    *(TimeSpec, TuneRequest, StreamCMD, StreamMode, TXMetadata, RXMetadata, TXAsyncMetadata),
    *(RXMetadataErrorCode, TXMetadataEventCode),
)


def install(monkeypatch):
    """Puts the fake in UHD's place, and returns its bench."""
    usrp, types = (SimpleNamespace(**{kind.__name__: kind for kind in kinds}) for kinds in (USRP, TYPES))
    module = SimpleNamespace(usrp=usrp, types=types)
    monkeypatch.setattr("aircomp_jax.radio.uhd_radio._import_uhd", lambda: (module, ""))
    monkeypatch.setattr(MultiUSRP, "_bench", Bench())
    return MultiUSRP._bench
