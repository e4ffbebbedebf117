"""The reported μ against the one that is measured. `experiments/privacy_audit.py` tries more links."""

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.link import _privacy
from aircomp_jax.testing import audit_privacy
from experiments.privacy_audit import LINKS, holds


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["truncation and repeats", "an odd value, without precoding", "beams, a target"]
)
def test_the_audit_finds_each_reported_mu(name):
    make, options = LINKS[name]
    audit = audit_privacy(make(), **{"values": 16} | options)
    assert holds(audit) and audit.same_announcements and not audit.fallbacks, audit


@pytest.mark.slow
def test_the_audit_catches_a_figure_that_is_too_small_and_an_announcement_that_tells(monkeypatch):
    monkeypatch.setattr(_privacy, "in_phase_only", lambda gains: gains)
    audit = audit_privacy(LINKS["an odd value, without precoding"][0](), values=1, rounds=1000)
    assert audit.ratios["epsilon"] > 1.2

    class Measuring(air.Analog):
        """A subclass keeps the ranges and the power control."""

    link = air.Link(Measuring(users=2, repeats=1), "awgn", csi="perfect", clip=1.0, dp_noise=1.0)
    audit = audit_privacy(link, values=2, rounds=1000)
    assert not audit.same_announcements and audit.ratios["epsilon"] < 0.9


def test_the_audit_refuses_what_it_cannot_measure():
    private = air.Link(air.Ideal(), clip=1.0, dp_noise=1.0)
    with pytest.raises(air.UsageError, match="clip"):
        audit_privacy(air.Link(air.Ideal()))
    with pytest.raises(air.UsageError, match="values"):
        audit_privacy(private, values=0)
    with pytest.raises(air.UsageError, match="Raise rounds"):
        audit_privacy(private, values=16, rounds=100, weights=np.ones(4))


@pytest.mark.slow
def test_a_result_that_is_far_from_gaussian_does_not_overstate_the_leak():
    """A range that follows two values leaves little more than their sign, whose deviation is small."""
    link = air.Link(
        air.Blind(users=3), air.Channel("flat", antennas=4), csi="perfect", clip=1.0, dp_noise=0.5
    )
    assert 0.3 < audit_privacy(link, values=2, rounds=4000).ratios["epsilon"] < 1.03
