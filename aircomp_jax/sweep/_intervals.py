"""Confidence intervals for an error rate whose errors come in bursts. docs/sweeps.md gives the method."""

from scipy.special import betaincinv

from aircomp_jax.sweep._totals import Moments, real

_TAIL = 0.025


def error_interval(moments: Moments, realisations: int, failed: int) -> tuple[float, float]:
    """A 95% interval for errors / units, where only whole realisations are independent.

    Each end is a quantile of the Bayesian bootstrap, taken as a beta distribution, after one more
    realisation is imagined. For the lower end it is clean. For the upper it is a burst: the worst one
    seen, and while few have `failed`, nearer to a total loss. With one unit a realisation, this is
    exactly the Clopper-Pearson interval.
    """
    if moments.units == 0:
        return 0.0, 1.0
    rate = moments.errors / moments.units
    unseen_share = min(3 / (failed + 1), 1)  # The rule of three, for a kind of failure not met yet.
    burst = moments.most_errors + unseen_share * (moments.most_units - moments.most_errors)
    low = _quantile(moments, realisations, 0.0, _TAIL)
    high = _quantile(moments, realisations, burst, 1 - _TAIL)
    return min(low, rate), max(high, rate)


def _quantile(moments: Moments, realisations: int, imagined_errors: float, probability: float) -> float:
    units = moments.units + moments.most_units
    mean = (moments.errors + imagined_errors) / units
    if not 0 < mean < 1:
        return mean
    seen = real(moments.errors_squared) - 2 * mean * real(moments.errors_by_units)
    seen += mean**2 * real(moments.units_squared)
    residual = max(seen, 0) + (imagined_errors - mean * moments.most_units) ** 2
    variance = residual / units**2 * (realisations + 1) / (realisations + 2)
    if variance == 0:
        return mean
    weight = max(mean * (1 - mean) / variance - 1, 1)
    return float(betaincinv(mean * weight, (1 - mean) * weight, probability))
