"""What a receiver's hardware does to a stream of samples."""

from collections.abc import Iterable, Iterator

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import check_options, option, pytree
from aircomp_jax.capture._resampling import resample, shift_frequency
from aircomp_jax.modem.ofdm import Ofdm


@pytree
class FrontEnd:
    """A tuner, a sample clock and a gain, each a little off."""

    sample_rate: float | None = option(
        "The sample rate of the recording, in Hz. The default is the sample rate of the frame format.",
        default=None,
        low=1,
        high=1e12,
    )
    common_cfo_hz: float = option(
        "A carrier frequency offset that is common to all senders, in Hz. It models the error of the "
        "receiver's oscillator.",
        default=0.0,
        low=-1e12,
        high=1e12,
    )
    clock_ppm: float = option(
        "How much faster the senders' sample clocks run than the receiver's, in parts per million.",
        default=0.0,
        low=-1000,
        high=1000,
    )
    level_db: float = option(
        "The mean power of signal plus noise during a frame, in dB relative to a full-scale tone.",
        default=-18.0,
        low=-300,
        high=300,
    )
    dc_offset: float = option(
        "A DC offset that is added to both I and Q. Full scale is 1.", default=0.0, low=-1e15, high=1e15
    )

    def __post_init__(self) -> None:
        check_options(self)

    def check(self, ofdm: Ofdm) -> None:
        """Refuses to record frames that do not fit its band."""
        require_band(self.sample_rate or ofdm.sample_rate_hz, ofdm, self.common_cfo_hz, "--common_cfo_hz")

    def step(self, ofdm: Ofdm) -> float:
        """Samples that are sent for each one that is recorded."""
        return ofdm.sample_rate_hz / (self.sample_rate or ofdm.sample_rate_hz) * (1 + 1e-6 * self.clock_ppm)

    def apply(self, blocks: Iterable[np.ndarray], ofdm: Ofdm, power: float) -> Iterator[np.ndarray]:
        """The recording of a stream at the sample rate of `ofdm` whose frames have mean `power`."""
        gain = np.float32(10 ** (self.level_db / 20) / np.sqrt(power))
        shift = self.common_cfo_hz / (self.sample_rate or ofdm.sample_rate_hz)
        for block in shift_frequency(resample(blocks, self.step(ofdm)), shift):
            yield gain * block + np.complex64(self.dc_offset * (1 + 1j))


def require_band(sample_rate_hz: float, ofdm: Ofdm, offset_hz: float, offset_flag: str) -> None:
    """Refuses a sample rate that cannot hold the subcarriers of `ofdm`, `offset_hz` from its centre."""
    needed_hz = 2 * (np.abs(ofdm.frequencies).max() * ofdm.sample_rate_hz + abs(offset_hz))
    if sample_rate_hz < needed_hz:
        raise UsageError(
            f"{sample_rate_hz:,.9g} samples a second are too few for these frames, which need "
            f"{needed_hz:,.0f}. Check --sample_rate (in Hz), --frame and {offset_flag}."
        )
