"""Receives 802.11a/g frames: finds them, reads their SIGNAL fields, and decodes their data."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from aircomp_jax._core.fusion import power
from aircomp_jax.channel._filters import phasor
from aircomp_jax.codes.convolutional import ConvolutionalCode
from aircomp_jax.decoders.viterbi import viterbi
from aircomp_jax.frames import _training as training
from aircomp_jax.frames import wifi
from aircomp_jax.frames._detection import PREAMBLE_SAMPLES, TINY, Preambles, find_preambles
from aircomp_jax.frames._estimation import smooth_channel
from aircomp_jax.frames._excerpts import excerpts, in_batches, levelled, padded, rows_of
from aircomp_jax.frames._outliers import without_outliers
from aircomp_jax.frames._training import DATA_COLUMNS, FFT_SIZE, PILOT_COLUMNS, PREFIX
from aircomp_jax.frames._wifi_tracking import SLACK, Rows, Starts, Tracked, track
from aircomp_jax.frames.wifi import OFDM, RATES, Rate

__all__ = ["receive"]

_LONG_START = PREAMBLE_SAMPLES - 2 * FFT_SIZE
_HEAD_ROWS = 3
"""Two long training symbols and SIGNAL."""
_MAX_ROWS = _HEAD_ROWS + RATES[6].symbols(wifi.MAX_LENGTH)
_ROW_TIMES = np.r_[0, FFT_SIZE, 2 * FFT_SIZE + PREFIX + OFDM.symbol_samples * np.arange(_MAX_ROWS - 2)]
_KNOWN = np.zeros((_MAX_ROWS, len(OFDM.subcarriers)), np.complex64)
_KNOWN[:2], _KNOWN[2:, PILOT_COLUMNS] = training.LONG_TRAINING, training.pilot_values(_MAX_ROWS - 2)
_FRAMES_A_CALL = 128
_FEW_ROWS = 64
"""The size of a second, small kernel, so that one short frame does not cost as much as the longest."""
_CODE = ConvolutionalCode(2 * 1024, terminated=False)
_OVERLAP = 96
"""Trellis steps at each end of a block that only serve to settle the survivors."""
_MAX_LLR = 200.0
_PASSES = (3, 10)
"""Of refinement, at the first attempt on a frame and at the second."""
_MAX_SURPRISE = (48 - 15) * np.log(2) - 7
"""In nats. Within it, one of the 2^15 SIGNAL fields explains 48 bits e^7 times better than chance does."""
_CLEAR_NOISE = 0.7
"""What a preamble must show for its frame to be reported in spite of a bad FCS: about 0 dB."""


class WifiFrame(NamedTuple):
    """A frame that was received.

    Attributes:
        start, samples: where its preamble begins, and its duration.
        rate_mbps: as at 20 Msps.
        psdu: with its four FCS bytes.
        cfo: the carrier offset in cycles a sample.
        clock_ppm: by how much the sender's sample clock is fast. Short frames show little, and give about 0.
        snr_db: on a subcarrier, with distortion counted as noise.
        channel: [52] gains on the used subcarriers, of unit mean power.
        points: [symbols, 48] equalised data subcarriers.
    """

    start: int
    samples: int
    rate_mbps: int
    psdu: bytes
    fcs_ok: bool
    cfo: float
    clock_ppm: float
    snr_db: float
    channel: np.ndarray
    points: np.ndarray


class _Head(NamedTuple):
    """A preamble's measurements, in units of `amplitude`. FFT windows begin `lead` samples early.

    `on_q_axis` is near 1 if one of the two symbols after SIGNAL is BPSK on the Q axis, and below 0 if not.
    """

    lead: np.ndarray
    amplitude: np.ndarray
    channel: np.ndarray
    noise: np.ndarray
    signal_llr: np.ndarray
    on_q_axis: np.ndarray


class _Pending(NamedTuple):
    """A frame whose SIGNAL field is read. `guess` is its data subcarriers as last decoded."""

    preamble: Preambles
    head: _Head
    length: int
    rate_mbps: int
    signal: np.ndarray
    guess: np.ndarray | None = None

    @property
    def rate(self) -> Rate:
        return RATES[self.rate_mbps]

    @property
    def is_sure(self) -> bool:
        """Whether its SIGNAL field fits too well to be other symbols that happen to pass the checks."""
        return bool(np.logaddexp(0, -self.head.signal_llr * self.signal[0].real).sum() < _MAX_SURPRISE)

    @property
    def is_newer(self) -> bool:
        """Whether it is 802.11n or ac, which announce 6 Mbit/s and then rotate a symbol by 90°."""
        return self.rate_mbps == 6 and bool(self.head.on_q_axis > 0.3)

    @property
    def rows(self) -> int:
        return _HEAD_ROWS + self.rate.symbols(self.length)


def _window_lead(raw: Complex[Array, " 52"]) -> Array:
    """By how many samples to advance the FFT windows so that the prefix covers most of the channel."""
    delays, leads = np.arange(-PREFIX, PREFIX + 8), np.arange(1, PREFIX)
    taper = np.hanning(len(raw) + 2)[1:-1, None]
    steering = taper * np.exp(2j * np.pi * np.outer(OFDM.frequencies, delays))
    profile = power(jnp.matmul(raw, steering, precision="highest"))
    # A path beyond the prefix does harm in proportion; the square keeps paths clear of its edges.
    distance = np.abs(delays[:, None] + leads - PREFIX / 2)
    harm = np.maximum(distance - PREFIX / 2, 0) + (np.minimum(distance, PREFIX / 2) / PREFIX) ** 2
    paths = jnp.maximum(profile - 3 * jnp.median(profile), 0)
    return leads[0] + jnp.matmul(paths, harm, precision="highest").argmin()


def _read_head(window: Complex[Array, " samples"], cfo: Array, noise: Array) -> _Head:
    """Measures a window that begins a prefix before the first long training symbol."""
    window *= phasor(-cfo * jnp.arange(len(window)))

    def rows(lead: Array | int) -> Array:
        windows = window[PREFIX - lead + np.add.outer(_ROW_TIMES[: _HEAD_ROWS + 2], np.arange(FFT_SIZE))]
        return OFDM.analyse(windows) * phasor(cfo * (PREFIX - lead))

    unshift = np.exp(2j * np.pi * OFDM.frequencies * PREFIX / 2) * training.LONG_TRAINING
    lead = _window_lead(rows(PREFIX // 2)[:2].mean(0) * unshift)
    grid = rows(lead)
    amplitude = jnp.sqrt(power(grid[:2].mean(0)).mean()) + TINY**0.5
    grid, noise = grid / amplitude, jnp.maximum(noise / amplitude**2, 3e-4)
    raw = grid[:2].mean(0) * training.LONG_TRAINING
    channel = smooth_channel(raw[None], np.full(len(raw), 2.0), noise).gains[0]
    matched = grid[2] * channel.conj() / noise
    # The pilots correct the phase only as far as they are surer of it than the preamble is.
    rotation = (matched * _KNOWN[2]).sum() + 20
    llr = 4 * (matched * rotation.conj() / jnp.abs(rotation)).real[DATA_COLUMNS]
    after = (grid[_HEAD_ROWS:] * channel.conj()[None])[:, DATA_COLUMNS]
    on_q_axis = (jnp.abs(after.imag) - jnp.abs(after.real)).mean(1).max()
    return _Head(lead, amplitude, channel, noise, llr, on_q_axis)  # type: ignore[arg-type]


@jax.jit
def _decode_blocks(llr: Float[Array, "blocks n"]) -> tuple[Array, Array]:
    bits = viterbi(_CODE, jnp.stack([jnp.zeros_like(llr), llr], axis=1)).sums.astype(jnp.uint8)
    return bits, _CODE.encode(bits)


_read_heads = jax.jit(jax.vmap(_read_head))
_track = jax.jit(track)


def _decode_streams(streams: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The source bits and the codeword of each unpunctured stream of LLRs that ends with its tail.

    With known zeros between them the streams are one codeword, which is decoded in overlapping blocks.
    """
    if not streams:
        return []
    gap = np.full(4 * wifi.TAIL_BITS, -10 * _MAX_LLR, np.float32)
    parts = [part for stream in streams for part in (gap, np.clip(stream, -_MAX_LLR, _MAX_LLR))]
    joined = np.concatenate([*parts, gap])
    blocks = excerpts(joined, np.arange(0, len(joined), _CODE.n - 4 * _OVERLAP) - 2 * _OVERLAP, _CODE.n)
    blocks[:, : 2 * _CODE.memory] = 0  # Frees the state in which a block begins.
    bits, coded = in_batches(_decode_blocks, 8, blocks)
    bits, coded = bits[:, _OVERLAP:-_OVERLAP].ravel(), coded[:, 2 * _OVERLAP : -2 * _OVERLAP].ravel()
    edges = np.cumsum([len(part) for part in parts]).reshape(-1, 2)
    return [(bits[start // 2 : stop // 2], coded[start:stop]) for start, stop in edges]


def _stream(llr: np.ndarray, rate: Rate, length: int) -> np.ndarray:
    """LLRs [symbols, 48, 2, 3] up to the end of the tail, deinterleaved and depunctured."""
    stream, used = np.zeros((len(llr), 2 * rate.data_bits), np.float32), rate.layout >= 0
    stream[:, rate.layout[used]] = llr[:, used]
    return stream.ravel()[: 2 * (wifi.SERVICE_BITS + 8 * length + wifi.TAIL_BITS)]


def _announced(samples: np.ndarray, preambles: Preambles) -> list[_Pending]:
    """The frames among the preambles: those with a valid SIGNAL field."""
    if not len(preambles.start):
        return []
    length = PREFIX + _ROW_TIMES[_HEAD_ROWS + 1] + FFT_SIZE
    windows = excerpts(samples, preambles.start + _LONG_START - PREFIX, length) - preambles.dc[:, None]
    heads = in_batches(_read_heads, 16, windows, preambles.cfo, preambles.noise)
    streams = heads.signal_llr[:, np.argsort(RATES[6].layout[:, 0, 0])]
    return [
        _Pending(rows_of(preambles, row), rows_of(heads, row), *fields, RATES[6].cells(coded))
        for row, (bits, coded) in enumerate(_decode_streams(list(streams)))
        if (fields := wifi.parse_signal(bits))
    ]


def have_signal_field(samples: np.ndarray, preambles: Preambles) -> np.ndarray:
    """Which of the preambles in `levelled` samples are, beyond reasonable doubt, those of 802.11 frames."""
    starts = [frame.preamble.start for frame in _announced(samples, preambles) if frame.is_sure]
    return np.isin(preambles.start, starts)


def _rows(samples: np.ndarray, frame: _Pending, index: int) -> tuple[np.ndarray, ...]:
    """The fields of `Rows` for one frame."""
    time, expected = _ROW_TIMES[: frame.rows], _KNOWN[: frame.rows].copy()
    first = frame.preamble.start + _LONG_START - frame.head.lead - SLACK
    windows = excerpts(samples, first + time, FFT_SIZE + 2 * SLACK) - frame.preamble.dc
    expected[_HEAD_ROWS - 1, DATA_COLUMNS] = frame.signal
    certain = expected != 0
    if frame.guess is not None:
        expected[_HEAD_ROWS:, DATA_COLUMNS] = frame.guess
    levels = np.tile(frame.rate.levels, (frame.rows, 1, 1))
    indices = np.full(frame.rows, index, np.int32)
    return windows / frame.head.amplitude, indices, time.astype(np.float32), levels, expected, certain


def _groups(frames: Sequence[_Pending]) -> Iterator[list[_Pending]]:
    """Runs of frames that fit one call of the kernel, with a frame to spare for its padding."""
    group: list[_Pending] = []
    free = _MAX_ROWS
    for frame in frames:
        if frame.rows > free or len(group) == _FRAMES_A_CALL - 1:
            yield group
            group, free = [], _MAX_ROWS
        group.append(frame)
        free -= frame.rows
    if group:
        yield group


def _demodulate(samples: np.ndarray, frames: Sequence[_Pending], size: int, passes: int) -> Iterator[Any]:
    """What `track` gives for each frame's data symbols, from calls of `size` rows."""
    for group in _groups(frames):
        columns = zip(*(_rows(samples, frame, at) for at, frame in enumerate(group)), strict=True)
        rows = Rows._make(padded(np.concatenate(column), size) for column in columns)
        stops = np.cumsum([frame.rows for frame in group])
        rows.frame[stops[-1] :] = len(group)
        known = zip(*((each.preamble.cfo, each.head.channel, each.head.noise) for each in group), strict=True)
        starts = Starts._make(padded(np.array(column), _FRAMES_A_CALL) for column in known)
        starts.noise[len(group) :] = 1
        llr, points, *measures = jax.device_get(_track(rows, starts, passes))
        for at, (frame, stop) in enumerate(zip(group, stops, strict=True)):
            data = slice(stop - frame.rows + _HEAD_ROWS, stop)
            yield Tracked(llr[data], points[data], *(measure[at] for measure in measures))


def _decode(
    samples: np.ndarray, frames: Sequence[_Pending], size: int, passes: int
) -> Iterator[tuple[WifiFrame, np.ndarray]]:
    """Each frame as decoded, and its codeword."""
    tracks = list(_demodulate(samples, frames, size, passes))
    streams = [
        _stream(tracked.llr, frame.rate, frame.length) for frame, tracked in zip(frames, tracks, strict=True)
    ]
    for frame, tracked, (bits, coded) in zip(frames, tracks, _decode_streams(streams), strict=True):
        psdu, head = wifi.descramble(bits, frame.length), frame.head
        gain = np.mean(np.abs(head.channel) ** 2) + TINY
        received = WifiFrame(
            start=int(frame.preamble.start),
            samples=wifi.frame_samples(frame.length, frame.rate_mbps),
            rate_mbps=frame.rate_mbps,
            psdu=psdu,
            fcs_ok=wifi.has_good_fcs(psdu),
            cfo=float(tracked.cfo),
            clock_ppm=1e6 * float(tracked.drift),
            snr_db=float(10 * np.log10(gain / tracked.noise)),
            channel=head.channel * np.exp(2j * np.pi * OFDM.frequencies * head.lead) / gain**0.5,
            points=tracked.points,
        )
        yield received, coded


def _best_efforts(samples: np.ndarray, pending: list[_Pending]) -> list[WifiFrame]:
    """Decodes each frame, and one that fails again, with what was decoded as a hint to the estimators."""
    size = _FEW_ROWS if sum(frame.rows for frame in pending) <= _FEW_ROWS else _MAX_ROWS
    frames: dict[int, WifiFrame] = {}
    for passes in _PASSES:
        failed = []
        for frame, (received, coded) in zip(pending, _decode(samples, pending, size, passes), strict=True):
            frames[received.start] = received
            if not received.fcs_ok:
                guess = frame.rate.cells(padded(coded, 2 * frame.rate.data_bits * len(received.points)))
                failed.append(frame._replace(guess=guess))
        pending = failed
    return list(frames.values())


def receive(samples: np.ndarray | Array, starts: range | None = None) -> list[WifiFrame]:
    """Every whole frame in `samples`, in order, whatever their level and DC offset.

    A frame with a bad FCS is among them if its preamble and SIGNAL field are beyond doubt. This runs on
    the host, around kernels of fixed shapes; it cannot be traced.

    Args:
        samples: [samples] at 64 samples an FFT: 20 Msps, or 10 and 5 for the narrower channels.
        starts: decode only the frames that begin at these samples.

    Each result is a `WifiFrame`, whose `psdu` is what `wifi.transmit` was given. Silence holds none:

    >>> import numpy as np
    >>> receive(np.zeros(1000, np.complex64))
    []
    """
    samples, _ = levelled(without_outliers(np.asarray(samples)))
    preambles = find_preambles(samples, starts)
    announced = _announced(samples, preambles)
    decoded = iter(_best_efforts(samples, [each for each in announced if not each.is_newer]))
    frames, taken_until = [], -PREAMBLE_SAMPLES
    for each in announced:
        start = each.preamble.start
        end = start + wifi.frame_samples(each.length, each.rate_mbps) - PREFIX
        frame = None if each.is_newer else next(decoded)
        clear = each.is_sure and each.head.noise < _CLEAR_NOISE
        if frame and (frame.fcs_ok or (clear and start >= taken_until and end <= len(samples))):
            frames.append(frame)
        # The later training fields of 802.11n look much like a preamble.
        if not frame or frame.fcs_ok:
            taken_until = max(taken_until, end)
    return frames
