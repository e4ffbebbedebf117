import numpy as np
import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.protocol.airtime import BurstTiming, round_airtime_s
from aircomp_jax.schemes.fsk_vote import FskVote
from aircomp_jax.schemes.ideal import Ideal

# DIFS, the mean back-off, 74 or 75 bytes at the lowest rate (26 symbols) behind their preamble, and a SIFS.
OVERHEAD_S = (58 + 97.5 + 40 + 26 * 8 + 32) * 1e-6


@pytest.mark.parametrize(
    ("users", "interval_s", "frames_in_500_s", "published_mbps"),
    [(2, 0.02, 25_000, 1.19), (3, 0.03, 16_500, 1.18), (4, 0.04, 12_500, 1.16)],
)
def test_table_1(users, interval_s, frames_in_500_s, published_mbps):
    timing = BurstTiming(interval_s=interval_s)
    assert 500 * timing.burst_frames(0.004) == frames_in_500_s
    # The paper's measurements fall short of what its intervals allow, by up to 3.4%.
    assert 1 < timing.throughput_bps(users, 0.004, 500 * 24) / 1e6 / published_mbps < 1.035


def test_a_burst_pays_for_one_trigger():
    assert BurstTiming().airtime_s(4, 0.004, 10) == pytest.approx(OVERHEAD_S + 10 * 0.004032)
    assert BurstTiming(burst_s=0.02).airtime_s(4, 0.004, 10) == pytest.approx(3 * OVERHEAD_S + 10 * 0.004032)
    assert BurstTiming(burst_s=0).airtime_s(4, 0.004, 10) == pytest.approx(10 * (OVERHEAD_S + 0.004032))


def test_each_group_of_a_round_has_its_own_trigger():
    updates = np.zeros((7, 96 * 640))
    assert round_airtime_s(Link(FskVote(users=4)), updates) == pytest.approx(
        2 * (OVERHEAD_S + 2 * (320 * 16e-6 + 32e-6))
    )
    assert round_airtime_s(Link(Ideal()), updates) == 0


def test_refuses_bad_times():
    with pytest.raises(UsageError, match="interval_s"):
        BurstTiming(interval_s=float("nan"))
