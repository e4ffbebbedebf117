"""What kept a model from learning, with a remedy among the flags that its link takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aircomp_jax.link._chain import feeds_back
from aircomp_jax.link._flag_stages import stages_of
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy_scope import is_private
from aircomp_jax.report._learning_curves import Curves
from aircomp_jax.report._train_terms import value_snrs_of
from aircomp_jax.sweep._varied import LEVELS

# An estimate of zero has an NMSE of 1.
_NOTHING_ARRIVED = 0.98
_HARMFUL_ERROR_RATE = 0.05
# An energy detector on one antenna has an NMSE of up to about 3 without any noise, and learns well with it.
_HARMFUL_SCATTER = 10.0


def diagnoses(curves: Curves, link: Link, settings: dict[str, Any]) -> Iterator[str]:
    """A line for each SNR at which something went wrong. `settings` are the run's, named like the flags."""
    for index, label in enumerate(curves.labels):
        history = {name: values[index] for name, values in curves.history.items()}
        if cause := _diagnose(history, link, settings):
            name = f"{curves.name}: " if curves.name else ""
            yield f"{name}At {label}{' SNR' if curves.ignores_snr else ''} {cause}"


def _diagnose(history: dict[str, np.ndarray], link: Link, settings: dict[str, Any]) -> str | None:
    level = "value_snr_db" if value_snrs_of(settings) else next(iter(settings.get(LEVELS, ())), "snr_db")
    cleaner = [] if link.scheme.ignores_snr else [f"raise --{level}"]
    cleaner += ["lower --error_rate"] if link.channel is None and settings.get("error_rate") else []
    other_channel = ["choose a channel on which the scheme works"] if link.channel is not None else []
    if history["diverged"].any() or np.isinf(history["loss"]).any():
        return (
            "training diverged: the model or its updates overflowed or became NaN, and devices without a "
            f"finite update {'sent zeros' if is_private(link) else 'were excluded'}."
            + (" The attackers may be the cause." if link.attackers else "")
            + _either("lower --learning_rate", *(f"{each} if the NMSE is large" for each in cleaner))
        )
    sent = history["senders"] > 0
    if not sent.any():
        remedies = ["lower --dropout"] if settings.get("dropout") else []
        remedies += ["raise --mse_cap_db"] if "mse_cap_db" in settings else []
        return f"no device ever sent, so the model learned nothing.{_either(*remedies, *cleaner)}"
    error_rate, nmse, trusted = (_mean(history[name][sent]) for name in ("error_rate", "nmse", "trusted"))
    # Sending a share of the values, scaled up to be unbiased, costs an NMSE of 1 / keep - 1 on any channel.
    nmse_of_sent = nmse if feeds_back(link) else link.keep * (nmse + 1) - 1
    if trusted < 0.5:
        # Soft aggregation can get a useful estimate out of blocks that it does not trust.
        lost = nmse_of_sent > _NOTHING_ARRIVED or abs(nmse - 1) < 1 - _NOTHING_ARRIVED
        state, effect = ("failed", "could learn nothing") if lost else ("was poor", "may learn more slowly")
        fewer = ["lower --users"] if link.scheme.users > 1 and link.channel is not None else []
        return (
            f"the link {state}: the receiver trusted {trusted:.1%} of the blocks and {error_rate:.0%} of the "
            f"sums were wrong (NMSE {nmse:.2g}), so the model {effect}.{_either(*cleaner, *fewer)}"
        )
    if link.scheme.source.majority:
        chance = f"{error_rate:.0%} of the votes differed from the majority, which is close to chance."
        return chance + _either(*cleaner, *other_channel) if error_rate > 0.4 else None
    # The NMSE also counts what error feedback brings from earlier rounds, and what a user's code changes.
    only_the_air = not (feeds_back(link) or stages_of(link) or link.combine)
    harmful = _HARMFUL_SCATTER if link.scheme.right_on_average else 1
    if nmse_of_sent > harmful and only_the_air and _outweighs_rounding(error_rate, link.scheme.source):
        return (
            f"the aggregate's error was larger than the update itself (NMSE {nmse:.2g})."
            f"{_either(*cleaner, *other_channel)}"
        )
    return None


def _outweighs_rounding(error_rate: float, source: Any) -> bool:
    """A wrong sum errs by up to the quantiser's whole range, and rounding by 2^-bits of it."""
    bits = getattr(source, "bits", 0)
    return not source.discrete or error_rate > min(4.0**-bits, _HARMFUL_ERROR_RATE)


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _either(*remedies: str) -> str:
    text = ", or ".join(remedies)
    return f" {text[0].upper()}{text[1:]}." if text else ""
