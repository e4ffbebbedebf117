"""Holds what a scheme's receiver returns to the shapes of its frame."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Num

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import check_real, check_shape
from aircomp_jax.schemes.interface import Reception, Scheme

Symbols = Num[Array, "users blocks block_size"]


def checked_reception(scheme: Scheme, reception: Any, symbols: Symbols) -> Reception:
    if not isinstance(reception, Reception):
        raise UsageError(f"The receiver of {type(scheme).__name__} must return a Reception.")
    users, blocks, block_size = symbols.shape
    check_shape(scheme, "Reception.sums", reception.sums, blocks=blocks, block_size=block_size)
    check_shape(scheme, "Reception.senders", reception.senders, users=users)
    check_shape(scheme, "Reception.trusted", reception.trusted, blocks=blocks)
    check_real(scheme, "Reception.sums", reception.sums)
    if reception.per_device is not None:
        _check_words(scheme, reception.per_device, symbols)
    if reception.gains is not None or reception.noise_variance is not None:
        checked_effective_channel(scheme, (reception.gains, reception.noise_variance), symbols, "Reception.")
    return dataclasses.replace(reception, shares=_checked_shares(scheme, reception.shares, symbols))


def checked_effective_channel(
    scheme: Scheme, found: Any, symbols: Symbols, source: str = "report_effective_channel's "
) -> dict[str, Array]:
    """As fields of a `Reception`. Messages name their `source`."""
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise UsageError(
            f"{type(scheme).__name__}.report_effective_channel must return gains and a noise variance, "
            "or None."
        )
    (gains, variance), (users, blocks, block_size) = found, symbols.shape
    axes = {"blocks": {1, blocks}, "block_size": {1, block_size}}
    check_shape(scheme, f"{source}gains", gains, users=users, **axes)
    check_shape(scheme, f"{source}noise_variance", variance, **axes)
    check_real(scheme, f"{source}gains", gains)
    check_real(scheme, f"{source}noise_variance", variance)
    return {"gains": gains, "noise_variance": variance}


def _check_words(scheme: Scheme, words: Any, symbols: Symbols) -> None:
    if not isinstance(words, Reception):
        raise UsageError(f"{type(scheme).__name__}.Reception.per_device must be a Reception.")
    users, blocks, block_size = symbols.shape
    check_shape(
        scheme, "Reception.per_device.sums", words.sums, users=users, blocks=blocks, block_size=block_size
    )
    check_shape(scheme, "Reception.per_device.senders", words.senders, users=users, one=1)
    check_shape(scheme, "Reception.per_device.trusted", words.trusted, users=users, blocks=blocks)


def _checked_shares(scheme: Scheme, shares: Any, symbols: Symbols) -> Array | None:
    """With all devices and symbols. One row may still stand for all blocks."""
    if shares is None:
        return None
    check_shape(scheme, "Reception.shares", shares, users=None, blocks=None, block_size=None)
    if all(found in (1, wanted) for found, wanted in zip(shares.shape, symbols.shape, strict=True)):
        return jnp.broadcast_to(shares, (len(symbols), shares.shape[1], symbols.shape[2]))
    # No error, since released subclasses rearrange the sums of a built-in receiver and pass the rest on.
    warnings.warn(
        f"{type(scheme).__name__}.Reception.shares has shape {shares.shape}, which does not fit the frame's "
        f"{symbols.shape}. The shares are therefore left out, and a weighted mean ignores truncation.",
        stacklevel=2,
    )
    return None
