from pathlib import Path

import numpy as np
import pytest

from tests.link.pinned_links import LINKS, outcome


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_a_seeded_link_gives_what_it_always_gave(name):
    """Processors differ in the last bits, and in nothing else."""
    with np.load(Path(__file__).with_name("pinned_links.npz")) as stored:
        pinned = {key.partition(": ")[2]: stored[key] for key in stored if key.startswith(f"{name}: ")}
    found = outcome(name)
    assert found.keys() == pinned.keys()
    np.testing.assert_array_equal(found.pop("cost"), pinned["cost"])
    for part, values in found.items():
        np.testing.assert_allclose(values, pinned[part], rtol=1e-3, atol=1e-4, err_msg=part)
