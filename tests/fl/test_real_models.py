"""What real models bring to an `Aggregator`. Most cases send 4 x 64 values, and share one program."""

import copy
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse

import aircomp_jax as air

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:(?s).*(beta state|experimental|deprecated|invariant checks|kernels)"
)

IDEAL = air.Link(air.Ideal())
NOISY = air.Link(air.Analog(users=4, repeats=1), "awgn", 10, csi="perfect")
FEEDBACK = air.Link(air.Ideal(quantiser="rotated", bits=2), error_feedback=True)
AIRTIME = NOISY.cost(np.zeros((4, 64))).channel_uses
SIDE_BITS = NOISY.cost(np.zeros((4, 64))).side_bits


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape or 64, np.float32)


def bits(array):
    return np.asarray(array).tobytes()


def adapted(reference):
    return [copy.deepcopy(reference) | {"lora_B": normal(k)} for k in range(4)]


def lora():
    base = np.r_[-0.0, np.nan, -np.inf, normal(7, 997)].astype(np.float32)
    return {"base": base, "packed": np.arange(99, dtype=np.uint8), "lora_A": normal(8), "lora_B": normal(9)}


@pytest.mark.parametrize("link", [NOISY, FEEDBACK], ids=["analog", "rotated"])
def test_unchanged_tensors_stay_bit_for_bit_and_the_rest_crosses_as_if_alone(link):
    reference, whole, alone = lora(), air.Aggregator(link), air.Aggregator(link)
    for _ in range(2):
        mean = whole.average(adapted(reference), reference=reference)
        only = alone.average(adapted({}), reference={"lora_B": reference["lora_B"]})
        assert {name: bits(leaf) for name, leaf in mean.items()} == {
            name: bits(leaf) for name, leaf in (reference | only).items()
        }
    assert not np.shares_memory(mean["base"], reference["base"])
    assert whole.cost.channel_uses == alone.cost.channel_uses
    assert whole.cost.side_bits == alone.cost.side_bits + (4 + 1) * len(reference)


def test_frozen_tensors_stay_whatever_the_clients_do_and_cost_nothing():
    reference = lora() | {"note": "text"}
    clients = [own | {"base": own["base"] + np.nan, "lora_A": normal(1)} for own in adapted(reference)]
    names = ["base", "note", 1, "*_A"]
    for aggregator, more in (
        (air.Aggregator(NOISY, frozen=names), {}),
        (air.Aggregator(NOISY), {"frozen": names}),
    ):
        mean = aggregator.average(clients, reference=reference, **more)
        assert [bits(mean[name]) == bits(reference[name]) for name in reference] == [1, 1, 1, 0, 1]
        assert (aggregator.cost.channel_uses, aggregator.cost.side_bits) == (AIRTIME, SIDE_BITS)
        assert aggregator.received == 4


def test_without_a_reference_it_takes_frozen_tensors_from_a_client_and_says_when_that_is_in_doubt():
    clients, aggregator = adapted({"lora_A": normal(8)}), air.Aggregator(NOISY)
    assert bits(aggregator.average(clients, frozen="lora_A")["lora_A"]) == bits(normal(8))
    with pytest.warns(UserWarning, match="same lora_A.*frozen"):
        aggregator.average(clients)
    clients[2]["lora_A"] += 1
    with pytest.warns(UserWarning, match="differ in lora_A"):
        aggregator.average(clients, frozen="lora_A")


def test_a_residual_waits_while_its_tensor_is_unchanged_or_absent():
    """Error feedback's invariant: what was delivered and what is left add up to what the clients had."""
    aggregator, zero = air.Aggregator(FEEDBACK), {"a": np.zeros(64, "f"), "b": np.zeros(64, "f")}
    delivered, wanted = dict(zero), dict(zero)
    for number, names in enumerate(["ab", "a", "ba", "b", "a", "ba"]):
        clients = [
            {name: normal([number, k, ord(name)]) * (99 if name == "a" else 1) for name in names}
            for k in range(4)
        ]
        mean = aggregator.average([zero | own for own in clients] if number % 2 else clients, reference=zero)
        for name in zero:
            assert name in names or not mean[name].any()
            delivered[name] = delivered[name] + mean[name]
            wanted[name] = wanted[name] + np.mean([(zero | own)[name] for own in clients], 0)
    left = np.asarray(aggregator.state.residuals).mean(0)
    assert np.abs(left).mean() > 1
    np.testing.assert_allclose(np.r_[*delivered.values()] + left, np.r_[*wanted.values()], atol=2e-3)


@given(st.lists(st.booleans(), min_size=12, max_size=12))
def test_the_order_of_keys_changes_nothing(reversals):
    reference, flips = {"b": normal(0), "a": normal(1)}, iter(reversals)
    plain, mixed = air.Aggregator(FEEDBACK), air.Aggregator(FEEDBACK)
    for number in range(3):
        clients = [{name: normal([number, k, ord(name)]) for name in reference} for k in range(4)]
        shuffled = [dict(sorted(own.items(), reverse=next(flips))) for own in clients]
        mean = mixed.average(shuffled, reference=dict(sorted(reference.items(), reverse=not number)))
        assert list(mean) == list(shuffled[0])
        np.testing.assert_equal(mean, plain.average(clients, reference=reference))


def test_clients_may_return_part_of_the_model():
    reference = {"body": {"w": normal(8), "b": normal(9)}, "head": normal(7)}
    clients = [{"body": {"b": normal(k)}} for k in range(4)]
    mean = air.Aggregator(IDEAL, frozen="head").average(clients, reference=reference)
    assert bits(mean["head"]) == bits(normal(7)) and bits(mean["body"]["w"]) == bits(normal(8))
    np.testing.assert_allclose(mean["body"]["b"], np.mean([normal(k) for k in range(4)], 0), atol=1e-6)
    clients[0] = {"head": normal(7) + 4}
    with pytest.warns(UserWarning, match="Only some clients have"):
        mean = air.Aggregator(IDEAL).average(clients, reference=reference)
    np.testing.assert_allclose(mean["head"], normal(7) + 1, atol=1e-6)


def test_a_tensor_that_the_reference_lacks_is_sent_whole():
    with pytest.warns(UserWarning, match="reference lacks new"):
        mean = air.Aggregator(IDEAL).average(
            [{"new": np.full(64, k, "f"), "old": normal(1)} for k in range(4)],
            reference={"old": normal(1), "x": 1},
        )
    assert mean["new"] == pytest.approx(np.full(64, 1.5)) and list(mean) == ["new", "old", "x"]


@pytest.mark.parametrize(
    "named",
    [
        lambda mean, var: {"bn.running_mean": mean, "bn.running_var": var},
        lambda mean, var: {"batch_stats": {"Norm_0": {"first": mean, "second": var}}},
        lambda mean, var: {"bn": {"mean": mean, "var": var}},
        lambda mean, var: {"bn/moving_mean:0": mean, "bn/moving_variance:0": var},
        lambda mean, var: {"normalization/mean": mean, "normalization/variance": var},
        lambda mean, var: {"bn": nnx.State({"first": nnx.BatchStat(mean), "second": nnx.BatchStat(var)})},
    ],
    ids=["pytorch", "linen", "flax", "keras", "keras normalization", "nnx"],
)
def test_batch_statistics_are_exact_and_a_learned_mean_is_not(named):
    clients = [
        named(np.float32([k, 1]), np.float32([2.0**-20 * k, 9])) | {"z.mean": normal(k)} for k in range(4)
    ]
    aggregator = air.Aggregator(NOISY)
    mean = aggregator.average(clients)
    np.testing.assert_array_equal(jax.tree.leaves(mean)[:2], [[1.5, 1], [2.0**-20 * 1.5, 9]])
    assert aggregator.cost.side_bits == SIDE_BITS + 5 * 4 * 32


def test_a_whole_nnx_state_with_dropout():
    def state(k):
        rngs = nnx.Rngs(k)
        layers = nnx.Linear(8, 8, use_bias=False, rngs=rngs), nnx.BatchNorm(8, rngs=rngs)
        model = nnx.Sequential(*layers, nnx.Dropout(0.5, rngs=rngs))
        model(normal(k, 5, 8))
        return nnx.state(model)

    with jax.numpy_rank_promotion("allow"):
        reference, *clients = map(state, range(5))
    aggregator = air.Aggregator(NOISY, frozen="scale")
    mean = aggregator.average(clients, reference=reference)
    assert jax.tree.structure(mean) == jax.tree.structure(reference)
    variances = [own["layers"][1]["var"][...] for own in (mean, *clients)]
    np.testing.assert_allclose(variances[0], np.mean(variances[1:], 0), rtol=1e-6)
    assert aggregator.cost.channel_uses == AIRTIME


def test_a_variance_without_a_name_draws_a_warning():
    with pytest.warns(UserWarning, match="made 0 negative.*exact"):
        air.Aggregator(NOISY).average([[np.logspace(-4, 2, 64, dtype="f") * (1 + k)] for k in range(4)])


def test_infinities_in_the_reference():
    def model(low, bias):
        return {"min_val": np.float32([low, np.inf]), "bias": np.r_[-np.inf, np.full(63, bias)].astype("f")}

    clients, aggregator = [model(-k, k) for k in (1, 2, 3)] + [model(-9, np.inf)], air.Aggregator(IDEAL)
    mean = aggregator.average(clients, reference=model(np.inf, 0))
    for name, leaf in model(-2, 2).items():
        np.testing.assert_allclose(mean[name], leaf, rtol=1e-6)
    assert aggregator.diagnostics.senders == aggregator.received == 3
    assert aggregator.cost.side_bits == 5 * 2 * 32


@pytest.mark.parametrize("second", [lambda x: x, np.copy, np.transpose], ids=["shared", "copy", "transpose"])
def test_tied_tensors_cross_once(second):
    reference, *clients = [{"in": (table := normal(k, 4, 16)), "out": second(table)} for k in range(5)]
    tied, single = air.Aggregator(NOISY), air.Aggregator(NOISY)
    mean = tied.average(clients, reference=reference)
    once = single.average([own["in"] for own in clients], reference=reference["in"])
    np.testing.assert_equal(mean, {"in": once, "out": second(once)})
    assert vars(tied.cost) == vars(single.cost)


def test_tensors_that_are_equal_only_in_some_clients_or_by_chance_are_not_tied():
    for first, second in (
        (lambda k: normal(k), lambda k: normal(k % 3)),
        (lambda k: np.full(64, -k, "f"),) * 2,
    ):
        aggregator = air.Aggregator(NOISY)
        aggregator.average([{"a": first(k), "b": second(k)} for k in range(4)])
        assert aggregator.cost.side_bits == SIDE_BITS + 5 * 32


def tied_model(torch, seed):
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Embedding(16, 4), torch.nn.Linear(4, 16, bias=False))
    model[1].weight = model[0].weight
    return model


def test_named_parameters_give_a_tied_tensor_once_and_both_names_get_its_mean(torch):
    reference, aggregator = tied_model(torch, 9).state_dict(), air.Aggregator(IDEAL)
    for first in (0, 4):
        models = [tied_model(torch, first + k) for k in range(4)]
        reference = aggregator.average([model.named_parameters() for model in models], reference=reference)
        torch.testing.assert_close(reference["1.weight"], sum(model[0].weight for model in models) / 4)
    start = tied_model(torch, 9).parameters()
    listed = aggregator.average([model.parameters() for model in models], reference=start)
    torch.testing.assert_close(listed, [reference["0.weight"]])


def test_freezing_one_name_of_a_tied_tensor_freezes_both(torch):
    reference, *clients = [tied_model(torch, k).state_dict() | {"w": normal(k)} for k in range(5)]
    mean = air.Aggregator(NOISY, frozen="1.weight").average(clients, reference=reference)
    assert torch.equal(mean["0.weight"], reference["0.weight"])


def test_clients_that_are_one_model_draw_a_warning_and_those_that_share_a_frozen_base_do_not(torch):
    model, aggregator = tied_model(torch, 0), air.Aggregator(IDEAL)
    for reference in (None, tied_model(torch, 1).state_dict(), model.state_dict()):
        with pytest.warns(UserWarning) as said:
            aggregator.average([model.state_dict() for _ in range(4)], reference=reference)
        assert "deepcopy" in str(said[0].message)
    reference = model.state_dict() | {"w": normal(9)}
    aggregator.average([reference | {"w": normal(k)} for k in range(4)], reference=reference)


def test_a_reference_that_is_one_of_the_clients_draws_a_warning():
    aggregator, clients = air.Aggregator(IDEAL), adapted(lora())
    with pytest.warns(UserWarning, match="Client 3 equals the reference.*did not train.*deepcopy"):
        aggregator.average(clients, reference=copy.deepcopy(clients[3]))
    aggregator.average(clients, [1, 1, 1, 0], reference=clients[3])
    aggregator.average([*clients[:2], lora(), lora()], reference=lora())
    aggregator.average([lora(), *clients[1:]], reference=lora())


def test_dropping_values_without_a_reference_draws_a_warning():
    link, clients = air.Link(air.Ideal(quantiser="rotated", bits=2), keep=0.5), adapted({})
    with pytest.warns(UserWarning, match="keep=0.5 and no reference"):
        air.Aggregator(link).average(clients)
    air.Aggregator(link).average(clients, reference={"lora_B": normal(9)})
    air.Aggregator(FEEDBACK).average(clients)


@pytest.mark.parametrize(("name", "kind"), [("bn.running_var", "f"), ("steps", int)])
def test_an_exact_that_puts_counters_or_statistics_on_the_air_draws_a_warning(name, kind):
    clients = [{"bias": normal(k), name: np.full(64, 1 + k, kind)} for k in range(4)]
    with pytest.warns(UserWarning, match=f"over the air.*{name}.*exact"):
        air.Aggregator(IDEAL, exact="bias").average(clients)
    air.Aggregator(IDEAL, exact=name).average(clients)


@pytest.mark.parametrize(("kind", "largest"), [("half", 65504), ("chalf", 65504), ("float8_e4m3fn", 448)])
def test_short_floats_saturate(torch, kind, largest):
    values = largest * torch.tensor([1.0, -1]).repeat(16 if kind == "chalf" else 32)
    clients = [values.to(getattr(torch, kind), copy=True) for _ in range(4)]
    mean = air.Aggregator(NOISY).average(clients).to(torch.complex64).real
    assert (mean.min(), mean.max()) == (-largest, largest)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_mask_of_the_lowest_float_is_kept_as_an_infinite_one_is(kind):
    mask = np.r_[np.finfo(kind).min, np.zeros(63)].astype(kind)
    clients = [{"mask": mask, "w": normal(k)} for k in range(4)]
    mean = air.Aggregator(IDEAL).average(clients, [1, 2, 3, 4])
    assert bits(mean["mask"]) == bits(mask) == bits(air.Aggregator(IDEAL).average(clients[:1])["mask"])
    np.testing.assert_allclose(mean["w"], sum((1 + k) * normal(k) for k in range(4)) / 10, atol=1e-6)
    for reference in (None, mask):
        mean = air.Aggregator(IDEAL).average([mask + k for k in (1, 2, 3, 4)], reference=reference)
        np.testing.assert_allclose(mean, mask + 2.5, rtol=1e-6)


@pytest.mark.parametrize("link", [NOISY, FEEDBACK], ids=["analog", "rotated"])
@pytest.mark.parametrize(("size", "senders"), [(9e31, 4), (1e37, 3), (3e38, 3)])
def test_a_client_whose_values_could_overflow_counts_as_diverged(link, size, senders):
    aggregator, clients = air.Aggregator(link), [normal(0), normal(1), normal(2), size * np.sign(normal(3))]
    warnings.filterwarnings("ignore", "The devices' weights differ")
    mean = aggregator.average(clients, [1, 2, 3, 4], reference=normal(9))
    assert aggregator.diagnostics.senders == senders
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves([mean, aggregator.state]))
    assert senders == 4 or np.abs(mean).max() < 9


@pytest.mark.parametrize("partial", [0, 2])
def test_one_client_may_return_only_one_name_of_a_tied_tensor(partial):
    reference, *clients = [dict.fromkeys(("emb", "head"), normal(k)) for k in range(5)]
    del clients[partial]["head"]
    mean = air.Aggregator(IDEAL).average(clients, reference=reference)
    assert bits(mean["emb"]) == bits(mean["head"]) and "head" not in clients[partial]
    np.testing.assert_allclose(mean["head"], np.mean([normal(k) for k in range(1, 5)], 0), atol=1e-6)


KINDS = {
    "coo": lambda torch, x: x.to_sparse(),
    "embedding gradient": lambda torch, x: torch.sparse_coo_tensor([[*range(8)] * 2], torch.cat([x, x]) / 2),
    "csr": lambda torch, x: x.to_sparse_csr(),
    "bsr": lambda torch, x: x.to_sparse_bsr((2, 4)),
    "conjugate": lambda torch, x: (x[:4] * (1 + 2j)).conj(),
    "negative": lambda torch, x: (x * 1j).conj().imag,
    "complex32": lambda torch, x: (x[:4] * (1 + 2j)).chalf(),
    "float8": lambda torch, x: x.to(torch.float8_e4m3fn),
    "qint8": lambda torch, x: torch.quantize_per_tensor(x, x.max().item() / 127, 0, torch.qint8),
    "quint8 per channel": lambda torch, x: torch.quantize_per_channel(
        x, x.amax(0) / 200, torch.full((8,), 55), 1, torch.quint8
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_tensor_comes_back_as_that_kind(torch, kind):
    def tensor(k):
        return KINDS[kind](torch, k * (1 + torch.arange(64.0).reshape(8, 8) % 3))

    def dense(x):
        return (x.dequantize() if x.is_quantized else x.to_dense()).to(torch.complex64)

    clients = [{"x": tensor(k), "kept": tensor(1)} for k in (1, 2, 2, 3)]
    mean = air.Aggregator(IDEAL).average(clients, reference={"x": tensor(4), "kept": tensor(1)})
    assert (mean["x"].dtype, mean["x"].layout) == (tensor(2).dtype, tensor(2).layout)
    torch.testing.assert_close(dense(mean["x"]), dense(tensor(2)), rtol=0.02, atol=0)
    assert torch.equal(dense(mean["kept"]), dense(tensor(1)))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, sparse.BCOO.fromdense], ids=["scipy", "jax"])
def test_sparse_arrays_with_different_entries(kind):
    arrays = [np.roll(np.eye(8, dtype="f"), k, 0) for k in range(4)]
    mean = air.Aggregator(IDEAL).average([{"x": kind(array)} for array in arrays])["x"]
    assert type(mean) is type(kind(arrays[0]))
    np.testing.assert_allclose(mean.todense(), np.mean(arrays, 0), atol=1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_first_round_of_quantisation_aware_training(torch):
    """Its observers begin at infinity, and some of them without their number of channels."""

    def state(k):
        torch.manual_seed(k)
        model = torch.nn.Sequential(torch.nn.Linear(8, 8))
        model.qconfig = torch.ao.quantization.get_default_qat_qconfig("x86")
        model = torch.ao.quantization.prepare_qat(model)
        if k:
            model(torch.randn(3, 8))
        return model.state_dict() | {"_extra_state": "text"}

    reference, *clients = map(state, range(3))
    mean = air.Aggregator(IDEAL).average(clients, reference=reference)
    assert mean.pop("_extra_state") == "text"
    for name, leaf in mean.items():
        wanted = (clients[0][name] + clients[1][name]) / 2
        assert (leaf - wanted).abs().max() <= (1e-6 if leaf.is_floating_point() else 0.5)


def test_a_meta_tensor_is_refused_unless_frozen(torch):
    clients = [{"base": torch.empty(10**5, 10**5, device="meta"), "w": normal(k)} for k in range(4)]
    assert air.Aggregator(IDEAL).average(clients, frozen="base")["base"].is_meta
    with pytest.raises(air.UsageError, match="base is on the meta device"):
        air.Aggregator(IDEAL).average([{"base": torch.empty(3, device="meta")}])


@pytest.mark.parametrize("kind", [jnp.bfloat16, np.float16, np.float32])
@pytest.mark.parametrize("ups", [1, 3])
def test_rounding_to_the_tensors_type_counts_as_error(kind, ups):
    """A mean of 1/4 of a step is rounded to 0, and one of 3/4 to 1."""
    clients = [np.full(64, 1 + float(jnp.finfo(kind).eps) * (k < ups), kind) for k in range(4)]
    aggregator = air.Aggregator(IDEAL)
    warnings.filterwarnings("ignore", "Client 3 equals the reference")
    assert aggregator.average(clients, reference=np.ones(64, kind)).dtype == kind
    assert aggregator.diagnostics.nmse == pytest.approx(1 / ups**2)


def test_a_reference_in_full_precision_keeps_it_where_clients_in_half_change_nothing():
    reference = {"base": normal(8), "w": normal(9), "running_var": np.ones(2, "f")}
    clients = [reference | {"w": normal(k), "running_var": np.full(2, k)} for k in range(4)]
    aggregator = air.Aggregator(NOISY)
    mean = aggregator.average([jax.tree.map(np.float16, own) for own in clients], reference=reference)
    assert bits(mean["base"]) == bits(normal(8)) and mean["w"].dtype == np.float16
    assert aggregator.cost.side_bits == SIDE_BITS + 5 * (3 + 2 * 16)


def test_a_round_in_which_every_client_diverged():
    aggregator = air.Aggregator(NOISY)
    with pytest.warns(UserWarning, match="Nobody was received in round 1"):
        mean = aggregator.average([normal(k) + np.nan for k in range(4)], reference=normal(9))
    assert bits(mean) == bits(normal(9))
    assert np.isnan(aggregator.diagnostics.nmse) and aggregator.received == aggregator.cost.frames == 0


@pytest.mark.slow
def test_a_round_in_which_every_block_was_lost():
    link = air.Link(air.Orthogonal(users=2), "awgn", -20, csi="perfect", aggregation="trusted")
    aggregator = air.Aggregator(link)
    with pytest.warns(UserWarning, match="Nobody was received in round 1.*stay as they were"):
        mean = aggregator.average([normal(k) for k in range(2)], reference=normal(9))
    assert bits(mean) == bits(normal(9))
    assert (aggregator.diagnostics.nmse, aggregator.diagnostics.senders, aggregator.received) == (1, 2, 0)


def test_a_round_with_nothing_to_send():
    aggregator = air.Aggregator(NOISY)
    with pytest.warns(UserWarning, match="Nothing was sent"):
        mean = aggregator.average(
            [{"w": normal(0), "n": k} for k in (2, 4)], reference={"w": normal(0), "n": 0}
        )
    assert (bits(mean["w"]), mean["n"], aggregator.cost.airtime_s) == (bits(normal(0)), 3, 0)
    assert np.isnan(aggregator.diagnostics.nmse)


@pytest.mark.parametrize("setting", ["exact", "frozen"])
@pytest.mark.parametrize(
    ("name", "guess"), [("lora_A", "lora_A.*"), ("lora", "*lora*"), ("q.lora_A.wieght", "q.lora_A.weight")]
)
def test_a_name_that_matches_nothing_gets_a_suggestion_that_works(setting, name, guess):
    clients = [{"q.lora_A.weight": np.ones(2), "head": normal(k)} for k in range(4)]
    with pytest.raises(air.UsageError) as refusal:
        air.Aggregator(IDEAL).average(clients, **{setting: name})
    assert str(refusal.value).startswith(setting) and f'"{guess}"' in str(refusal.value)
    with warnings.catch_warnings(action="error"):
        air.Aggregator(IDEAL).average(clients, **{setting: guess})


@pytest.mark.parametrize(
    ("clients", "reference", "cause"),
    [
        ([{"module.w": normal(0)}], {"w": normal(1)}, "same names"),
        ([[normal(0)]], [normal(1), normal(2)], "lists of 1 and of 2"),
        (iter([("w", normal(0))]), None, "must be a list"),
        ([np.broadcast_to(k, 2**40) for k in (0.0, 1.0)], np.broadcast_to(0.0, 2**40), "the limit is"),
        ([iter([])], {"w": normal(1)}, "yields nothing"),
        ([{1: normal(0), "1": normal(1)}], None, "Two tensors are named 1"),
    ],
)
def test_mistakes_are_refused_by_name(clients, reference, cause):
    with pytest.raises(air.UsageError, match=cause):
        air.Aggregator(IDEAL).average(clients, reference=reference)
