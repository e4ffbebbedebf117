"""Closed forms from the papers, in double precision. They take numbers or arrays, and do not trace."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aircomp_jax._core.errors import UsageError, require_choice, require_integer

__all__ = [
    "fedavg_convergence_bound",
    "sign_error_rate",
    "sum_error_rate",
    "value_error_bound",
    "vote_convergence_bound",
    "vote_error_rate",
]

_MAX_USERS = 1024
_MAX_ROUNDS = 10**9


def vote_error_rate(
    users: int, snr_db: ArrayLike, *, votes_for: int | None = None, snr_per: str = "total"
) -> np.ndarray:
    """How often an energy detector misses the majority (Şahin, Everette and Hoque, eq. 14).

    It is (minority + 1/ξ) / (K + 2/ξ) with ξ = 2 / N0: exact for `fsk_vote` on Rayleigh fading, and an
    approximation for `ppm_vote`.

    Args:
        users: the K devices that vote.
        snr_db, snr_per: the SNR of all devices ("total") or of one ("user").
        votes_for: how many vote +1. Without it, devices toss coins and ties do not count.

    >>> vote_error_rate(3, snr_db=0, votes_for=2, snr_per="user").round(3).item()  # (1 + 1/2) / (3 + 1).
    0.375
    """
    require_integer("users", users, 1, _MAX_USERS)
    if votes_for is None:
        ways = {count: math.comb(users, count) for count in range((users + 1) // 2)}
        minority = sum(count * number for count, number in ways.items()) / sum(ways.values())
    else:
        require_integer("votes_for", votes_for, 0, users)
        minority = min(votes_for, users - votes_for)
    return sign_error_rate(users, snr_db, minority / users, snr_per=snr_per)


def sign_error_rate(
    users: int, snr_db: ArrayLike, device_error_rate: ArrayLike, *, snr_per: str = "total"
) -> np.ndarray:
    """How often the detected majority is not the true gradient's sign.

    Args:
        users: the devices that vote.
        snr_db, snr_per: the SNR of all devices ("total") or of one ("user").
        device_error_rate: how often each device's own sign is wrong.

    >>> sign_error_rate(10, snr_db=[0, 100], device_error_rate=0.1).round(3).tolist()
    [0.3, 0.1]
    """
    noise = _noise_per_voter(users, snr_db, snr_per)
    return (_probability("device_error_rate", device_error_rate) + noise) / (1 + 2 * noise)


def vote_convergence_bound(
    rounds: ArrayLike,
    users: int,
    snr_db: ArrayLike,
    *,
    batch_size: ArrayLike,
    loss_gap: float,
    smoothness: float,
    deviation: float,
    snr_per: str = "total",
) -> np.ndarray:
    """Bounds the gradient's L1 norm, averaged over the rounds (Şahin, Everette and Hoque, theorem 1).

    The learning rate is 1 / √(smoothness × batch_size), and the paper's γ is rounds / batch_size.

    Args:
        rounds: rounds of training.
        users: the devices that vote.
        snr_db, snr_per: the SNR of all devices ("total") or of one ("user").
        batch_size: examples per device and round.
        loss_gap: F(w⁰) - F*.
        smoothness: ‖L‖₁, the sum of the coordinates' smoothness constants.
        deviation: ‖σ‖₁, the sum of the standard deviations of one example's gradient.

    Noise at 0 dB doubles the bound of exact gradients:

    >>> problem = dict(batch_size=100, loss_gap=0.5, smoothness=1.0, deviation=0.0)
    >>> vote_convergence_bound(100, users=10, snr_db=[100, 0], **problem).round(3).tolist()
    [0.1, 0.2]
    """
    rounds = _positive("rounds", rounds)
    gamma = rounds / _positive("batch_size", batch_size)
    a = (1 + 2 * _noise_per_voter(users, snr_db, snr_per)) / np.sqrt(gamma)
    descent = a * np.sqrt(_positive("smoothness", smoothness)) * (loss_gap + gamma / 2)
    return (descent + 2 * np.sqrt(2 * gamma) / 3 * deviation) / np.sqrt(rounds)


def sum_error_rate(bit_error_rate: ArrayLike, users: int) -> np.ndarray:
    """The SUM BER β when the uniform bits of `users` devices flip independently at `bit_error_rate` α.

    You et al.'s 1 - (1 - α)^K is an upper bound, since it counts flips that cancel.

    >>> sum_error_rate(0.1, users=2).round(4).item()  # 1 - 0.9², less 0.1² / 2.
    0.185
    """
    require_integer("users", users, 1, _MAX_USERS)
    alpha = _probability("bit_error_rate", bit_error_rate)

    def wrong(alpha: float) -> float:
        # Adding the wrong sums, and not taking the right one from 1, keeps tiny rates exact.
        shifts = np.polynomial.polynomial.polypow([alpha / 2, 1 - alpha, alpha / 2], users, _MAX_USERS)
        return 2 * shifts[:users].sum()

    return np.vectorize(wrong, otypes=[float])(alpha)


def value_error_bound(bits: int, bit_error_rate: ArrayLike, magnitude: ArrayLike = 1.0) -> np.ndarray:
    """Bounds the mean squared error of a value within ±magnitude, quantised and sent with flipped bits.

    This is You et al.'s lemma 1 for one value, derived anew. Flips add variance, and they also shrink the
    value by 1 - 2α, a bias that the paper leaves out.

    Args:
        bits: of the quantiser, from 1 to 32.
        bit_error_rate: α, at which each bit flips independently.
        magnitude: the quantiser's range is ± this.

    >>> value_error_bound(bits=2, bit_error_rate=0.0, magnitude=3.0).item()  # Half a step of 2, squared.
    1.0
    """
    require_integer("bits", bits, 1, 32)
    alpha, magnitude = _probability("bit_error_rate", bit_error_rate), np.asarray(magnitude, float)
    step = 2 * magnitude / (2**bits - 1)
    rounding = ((1 - 2 * alpha) * step / 2) ** 2
    flips = alpha * (1 - alpha) * step**2 * (4**bits - 1) / 3
    return rounding + flips + (2 * alpha * magnitude) ** 2


def fedavg_convergence_bound(
    rounds: int,
    update_error: ArrayLike,
    *,
    smoothness: float,
    convexity: float,
    gamma: float,
    start_distance: float,
    local_steps: int,
    gradient_norm: float,
    gradient_variance: float,
    heterogeneity: float = 0.0,
) -> np.ndarray:
    """Bounds E[F(w) - F*] after `rounds` rounds of FedAvg with errors (You et al., theorem 1, eq. 29).

    The learning rate of round t is 2 / (μ (γ + t)). The proof takes the errors to be unbiased, which for
    flipped bits holds only as α tends to 0.

    Args:
        update_error: E‖error‖² of a device's update, the same in every round: the paper's J² + K, or the
            number of values times `value_error_bound`.
        smoothness, convexity: L and μ.
        gamma: γ, above max(2, 2/μ, L/μ).
        start_distance: ‖w(0) - w*‖.
        local_steps, gradient_norm, gradient_variance, heterogeneity: τ, G, the sum of σ², and Γ.

    With no errors and G = σ = 0, it is L γ ‖w(0) - w*‖² / (2 (γ + rounds)):

    >>> problem = dict(smoothness=2.0, convexity=1.0, gamma=4.0, start_distance=1.0, local_steps=1)
    >>> fedavg_convergence_bound(12, 0.0, gradient_norm=0.0, gradient_variance=0.0, **problem).item()
    0.25
    """
    require_integer("rounds", rounds, 0, _MAX_ROUNDS)
    least = max(2, max(2, smoothness) / float(_positive("convexity", convexity)))
    if not gamma > least:
        raise UsageError(f"The theorem needs gamma above max(2, 2/μ, L/μ) = {least:g}, not {gamma}.")
    tau = local_steps
    drift = (convexity + 2) * tau * (tau - 1) * (2 * tau - 1) / 6
    u = tau**2 * (gradient_variance + 2 * smoothness * heterogeneity) + (tau + drift) * gradient_norm**2
    fading = (4 * u / convexity**2 + gamma * start_distance**2) / (gamma + rounds)
    # The sum over rounds of the paper's products, which telescope.
    last = gamma + rounds - 1
    kept = ((last + 1) * last * (last - 1) - gamma * (gamma - 1) * (gamma - 2)) / (3 * last * (last - 1))
    return smoothness / 2 * (fading + kept * np.asarray(update_error, float))


def _noise_per_voter(users: int, snr_db: ArrayLike, snr_per: str) -> np.ndarray:
    """1 / (ξK): half the inverse of the total SNR."""
    require_integer("users", users, 1, _MAX_USERS)
    require_choice("snr_per", snr_per, ("total", "user"))
    return 10 ** (-np.asarray(snr_db, float) / 10) / (2 * (users if snr_per == "user" else 1))


def _probability(name: str, value: ArrayLike) -> np.ndarray:
    numbers = np.asarray(value, float)
    if not ((numbers >= 0) & (numbers <= 1)).all():
        raise UsageError(f"{name} must be from 0 to 1, not {numbers}.")
    return numbers


def _positive(name: str, value: ArrayLike) -> np.ndarray:
    numbers = np.asarray(value, float)
    if not (numbers > 0).all():
        raise UsageError(f"{name} must be above 0, not {numbers}.")
    return numbers
