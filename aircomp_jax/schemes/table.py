"""Errors injected at a measured rate, in place of a receiver (You et al., section VI-B)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax.channel._error_table import ErrorTable, Row
from aircomp_jax.schemes._quantised import Quantised
from aircomp_jax.schemes.interface import EmulatedScheme, Reception
from aircomp_jax.sources import Source
from aircomp_jax.sources._quantiser import MAX_BITS

__all__ = ["Table"]

_SNR_SLACK_DB = 1e-3
_LARGEST_WORD = 2.0**32 - 256  # That float32 can hold.


@pytree
class Table(Quantised, EmulatedScheme):
    """Sums of quantised bits, wrong as often as a sweep found. In a wrong sum, one sender's bit is flipped.

    Between the table's SNRs the rate is interpolated on a log scale, or linearly beside a zero.

    Attributes:
        users: devices that transmit at once.
        bits, quantiser: bits per value, and "uniform" or "rotated"; or a `Source` in place of both.
        table: a sweep's results.csv, or any CSV file with snr_db and error_rate columns.
        table_curve: picks among the table's curves for these users, as in "decoder=joint,phase_deg=90".
        table_errors: "independent": each sum is wrong by itself and every block is trusted, as in the paper.
            "bursts": blocks fail at the table's block error rate, hold all the errors, and are not trusted.
        error_rate: one SUM error rate for every SNR, in place of `table`.

    >>> import aircomp_jax as air, jax, pathlib
    >>> _ = pathlib.Path("rates.csv").write_text("snr_db,error_rate\\n0,0.1\\n10,0.001\\n")
    >>> rate, _ = jax.jit(air.Table(table="rates.csv").rates)(5.0)
    >>> round(rate.item(), 4)
    0.01
    """

    name: ClassVar[str] = "table"

    bits: int = option(
        "The number of bits to which each value is quantised.", default=8, low=1, high=MAX_BITS
    )
    table: Any = option(
        "The table of error rates: a sweep's results.csv, or any CSV file with the columns snr_db and "
        "error_rate.",
        default=None,
        load=ErrorTable.load,
    )
    table_curve: str | None = marked(
        option(
            "Selects one curve if the table has several for this number of --users, for example "
            "decoder=joint,phase_deg=90.",
            default=None,
        ),
        has_commas=True,
    )
    table_errors: str = marked(
        option(
            "How errors are drawn. independent: each sum is wrong independently, and the receiver detects no "
            "errors, as in the original paper. bursts: blocks fail at the table's block error rate. All "
            "errors lie in those blocks, and the receiver marks them as not trusted.",
            default="independent",
        ),
        choices=("independent", "bursts"),
    )
    error_rate: float | Float[Array, ""] | None = option(
        "A fixed error rate of the summed bits (the SUM BER), which is used at every SNR. Give it in place "
        "of --table.",
        default=None,
        leaf=True,
        low=0,
        high=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.table is None) == (self.error_rate is None):
            raise UsageError("--scheme=table needs either --table=results.csv from a sweep, or --error_rate.")
        if self.table is None:
            if self.table_curve or self.table_errors == "bursts":
                raise UsageError("--table_curve and --table_errors=bursts need a --table.")
            return
        vars(self).update(table=ErrorTable.load(self.table))
        rows = self._rows
        if self.table_errors == "bursts" and any(row.block_error_rate is None for row in rows):
            raise UsageError("--table_errors=bursts needs the table's blocks and block_errors columns.")

    @property
    def source(self) -> Source:
        return self._digit_source()

    @property
    def block_size(self) -> int:
        return 648

    @property
    def max_frame_blocks(self) -> int:
        return 256

    @property
    def _rows(self) -> list[Row]:
        return self.table.curve(self.users, self.table_curve or "")

    @property
    def ignores_snr(self) -> bool:
        return self.table is None

    def check_snr(self, total_snr_db: float) -> None:
        """Refuses a `total_snr_db` beyond the table. A last point with no errors holds above it."""
        if self.table is None:
            return
        first, last = self._rows[0], self._rows[-1]
        highest = last.snr_db if last.error_rate else np.inf
        if not first.snr_db - _SNR_SLACK_DB <= total_snr_db <= highest + _SNR_SLACK_DB:
            raise UsageError(
                f"The table covers total SNRs from {first.snr_db:.4g} to {last.snr_db:.4g} dB, not "
                f"{total_snr_db:.4g}. Change --snr_db, or extend the sweep."
            )

    def rates(self, snr_db: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The SUM error rate at this total `snr_db`, and the share of the blocks that the errors fall in."""
        if self.table is None:
            return jnp.asarray(self.error_rate, float), jnp.ones(())
        _, levels, rates, block_rates = zip(*self._rows, strict=True)
        share = _interpolate(snr_db, levels, block_rates) if self.table_errors == "bursts" else jnp.ones(())
        return _interpolate(snr_db, levels, rates), share

    def emulate(
        self,
        key: PRNGKeyArray,
        symbols: Int[Array, "users blocks symbols"],
        active: Bool[Array, " users"],
        snr_db: Float[Array, ""],
    ) -> Reception:
        rate, share = self.rates(snr_db)
        block_key, symbol_key = jax.random.split(key)
        exposed = _happens(jax.random.bits(block_key, symbols.shape[1:2], jnp.uint32), share)
        words = jax.random.bits(symbol_key, symbols.shape[1:], jnp.uint32)
        wrong = exposed[:, None] & _happens(words, rate / jnp.where(share > 0, share, 1))
        sums, senders = self.source.truth(symbols, active), active.sum()
        # A random sender's bit is a one with probability sums / senders; the word's low end draws that.
        lowered = (words % jnp.maximum(senders, 1).astype(jnp.uint32)).astype(jnp.int32) < sums
        sums += jnp.where(wrong & (senders > 0), jnp.where(lowered, -1, 1), 0)
        return Reception(sums, active, ~exposed | (self.table_errors == "independent"))


def _happens(words: Array, probability: Float[Array, ""]) -> Array:
    """Whole words resolve 2e-10; a float32 uniform is zero once in 8 million, whatever the probability."""
    return (words < jnp.minimum(probability * 2.0**32, _LARGEST_WORD).astype(jnp.uint32)) | (probability >= 1)


def _interpolate(snr_db: Float[Array, ""], levels: Any, rates: Any) -> Float[Array, ""]:
    levels, rates = np.array(levels), np.array(rates)
    logarithmic = jnp.exp(jnp.interp(snr_db, levels, np.log(np.where(rates > 0, rates, 1))))
    beside_zero = jnp.interp(snr_db, levels, 1.0 * (rates == 0)) > 0
    return jnp.where(beside_zero, jnp.interp(snr_db, levels, rates), logarithmic)
