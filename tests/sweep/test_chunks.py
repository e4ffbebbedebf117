"""Real receivers near their thresholds, where a difference in the last bit would grow into other counts."""

import jax
import pytest

from aircomp_jax.link.settings import link_from_settings
from aircomp_jax.sweep._kernel import _chunk
from aircomp_jax.sweep.driver import run_sweep

ON_THE_GRID = {
    "ldpc": {"users": 2, "channel": "random_phase", "snr_db": 1.5},
    "conv": {"users": 2, "channel": "rayleigh", "snr_db": 2, "decoder": "reduced_bcjr", "block_length": 96},
}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ON_THE_GRID)
def test_counts_on_the_grid_do_not_depend_on_the_chunk_size(scheme):
    link = link_from_settings({"scheme": scheme, "csi": "perfect"} | ON_THE_GRID[scheme])
    one, many = (run_sweep(link, link.snr_db, min_errors=0, max_blocks=150, chunk_size=n)[0] for n in (1, 19))
    assert one.block_errors > 20
    assert (one.totals.symbols, one.totals.blocks) == (many.totals.symbols, many.totals.blocks)
    assert one.nmse == pytest.approx(many.nmse, rel=1e-6)


@pytest.mark.parametrize(("channel", "csi"), [("testbed", "perfect"), ("aligned", "estimated")])
def test_links_with_filters_or_estimators_run_one_program_on_a_cpu(channel, csi):
    link = link_from_settings({"channel": channel, "csi": csi, "frame_blocks": 1})
    assert {_chunk(link, jax.devices("cpu")[0], size) for size in (None, 1, 64)} == {1}
