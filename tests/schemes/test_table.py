import json

import jax
import numpy as np
import pytest
from scipy import stats

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import link_from_settings, settings_of
from aircomp_jax.schemes.table import Table

TABLE = """scheme,decoder,users,snr_per,snr_db,blocks,block_errors,error_rate
ldpc,joint,4,total,4,1000,100,1e-3
ldpc,joint,4,total,0,1000,1000,1e-1
ldpc,joint,4,total,6,1000,0,0
ldpc,joint,2,user,0,1000,10,2e-3
ldpc,separate,2,total,0,1000,10,5e-3
fsk_vote,,3,total,0,1000,10,5e-3
"""
SEND = jax.jit(Link.send)
BITS = np.random.default_rng(0).integers(0, 2, (4, 256, 648))
EVERYBODY = np.ones(4, bool)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "results.csv").write_text(TABLE)
    return tmp_path / "results.csv"


def assert_rate(events, rate):
    assert stats.binomtest(int(events.sum()), events.size, rate).pvalue > 1e-4


@pytest.mark.parametrize(("snr_db", "rate"), [(0, 1e-1), (2, 1e-2), (4, 1e-3), (5, 5e-4), (6, 0), (30, 0)])
def test_sums_are_wrong_at_the_interpolated_rate(path, snr_db, rate):
    reception = SEND(Link(Table(table=path), snr_db=snr_db), jax.random.key(1), BITS, EVERYBODY)
    assert_rate(np.asarray(reception.sums) != BITS.sum(0), rate)
    assert np.all(reception.trusted)


@pytest.mark.parametrize("rate", [0.2, 1.0])
@pytest.mark.parametrize("active", [EVERYBODY, np.array([True, False, True, True]), ~EVERYBODY])
def test_a_wrong_sum_is_one_senders_bit_flipped(active, rate):
    truth, senders = BITS[active].sum(0), active.sum()
    change = np.asarray(SEND(Link(Table(error_rate=rate)), jax.random.key(2), BITS, active).sums) - truth
    assert np.abs(change).max() == (senders > 0)
    for ones in range(senders + 1) if senders else ():
        assert_rate(change[truth == ones] == -1, rate * ones / senders)
        assert_rate(change[truth == ones] == 1, rate * (1 - ones / senders))


def test_bursts_put_the_errors_in_untrusted_blocks(path):
    link = Link(Table(table=path, table_errors="bursts"), snr_db=4)
    reception = jax.device_get(SEND(link, jax.random.key(3), BITS, EVERYBODY))
    wrong = reception.sums != BITS.sum(0)
    assert_rate(~reception.trusted, 0.1)
    assert_rate(wrong[~reception.trusted], 1e-2)
    assert not wrong[reception.trusted].any()


def test_a_curve_is_chosen_and_its_snr_convention_converted(path):
    scheme = Table(users=2, table=path, table_curve="decoder = joint")
    assert Link(scheme, snr_db=0, snr_per="user").scheme.rates(3.0103)[0] == pytest.approx(2e-3)
    with pytest.raises(UsageError, match=r"from 3\.01 to 3\.01 dB, not 0"):
        Link(scheme, snr_db=0)


def test_settings_hold_the_numbers_and_not_the_path(path):
    link = link_from_settings({"scheme": "table", "table": str(path)})
    settings = json.loads(json.dumps(settings_of(link)))
    path.unlink()
    assert link_from_settings(settings) == link


@pytest.mark.parametrize(
    ("options", "extra_row", "complaint"),
    [
        ({"table": None}, "", "either --table"),
        ({"error_rate": 0.1}, "", "either --table"),
        ({"users": 5}, "", "no rows for --users=5, only for 4, 2, 3"),
        ({"users": 2}, "", "--table_curve: decoder=joint,snr_per=user or decoder=separate"),
        ({"users": 3}, "", "not errors in sums of bits"),
        ({"table_curve": "decoder=full"}, "", "--table_curve: scheme=ldpc,decoder=joint"),
        ({}, "ldpc,joint,4,total,4,1000,100,2e-3", "two error rates at 4 dB"),
        ({}, "ldpc,joint,4,total,5,1000,100,1.5", "line 8: error_rate '1.5'"),
        ({"table_errors": "bursts"}, "ldpc,joint,4,total,5,,,1e-4", "needs the table's blocks"),
    ],
)
def test_what_cannot_be_used_is_named(path, options, extra_row, complaint):
    path.write_text(TABLE + extra_row)
    with pytest.raises(UsageError, match=complaint):
        Table(**{"table": path} | options)
