"""Tensors that stay on their GPU give the round that the host gives. A CPU stands in for the GPU."""

import numpy as np
import pytest

import aircomp_jax as air
from aircomp_jax.fl import _foreign_arrays

torch = pytest.importorskip("torch")
LINK = air.Link(air.Analog(users=4, repeats=1), "awgn", 0, csi="perfect")


def model(seed):
    random = np.random.default_rng(seed)
    weight, scale = (torch.from_numpy(random.standard_normal(shape, np.float32)) for shape in ((8, 6), 13))
    mask = torch.tensor([-np.inf, seed, 1.0])
    tensors = {
        "weight": weight.T.requires_grad_(),
        "scale": scale.abs() * (torch.arange(13) > 9),
        "mask": mask,
    }
    return tensors | {"base": torch.ones(5), "steps": torch.tensor(seed)}


def one_round(clients, reference):
    aggregator = air.Aggregator(LINK, frozen=None if reference else "base")
    with pytest.warns(UserWarning, match="made scale negative"):
        mean = aggregator.average(clients, [1, 2, 3, 4], reference)
    return mean, float(aggregator.diagnostics.nmse), aggregator.received, aggregator.cost.side_bits


@pytest.mark.parametrize("has_reference", [True, False])
@pytest.mark.parametrize("mishap", [None, "diverged", "half precision"])
def test_resident_tensors_give_the_hosts_round_and_never_become_numpys(monkeypatch, has_reference, mishap):
    clients, reference = [model(seed) for seed in range(4)], model(9) if has_reference else None
    if mishap == "diverged":
        clients[0]["scale"][3] = np.nan
    if mishap == "half precision":
        clients = [own | {"weight": own["weight"].bfloat16()} for own in clients]
    wanted, copied, copy = one_round(clients, reference), set(), _foreign_arrays._tensor_values
    monkeypatch.setattr(_foreign_arrays, "_is_jax_gpu", lambda device: True)
    monkeypatch.setattr(
        _foreign_arrays, "_tensor_values", lambda name, own: copied.add(name) or copy(name, own)
    )
    found = one_round(clients, reference)
    torch.testing.assert_close(found[0], wanted[0], rtol=0, atol=0)
    assert not any(each.requires_grad for each in found[0].values())
    assert found[1:] == pytest.approx(wanted[1:])
    # Exact tensors cross the host, and so do values out of range, to be told from a divergence.
    usual = {"steps", "mask"}
    assert copied == usual | {None: set(), "diverged": {"scale"}}.get(mishap, {"scale", "weight"})
