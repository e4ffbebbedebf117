"""Flower's own server loops, with nodes that fail, come and go. Both APIs play the same rounds."""

import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aircomp_jax as air
from aircomp_jax.fl._node_devices import Devices, clients_of

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::DeprecationWarning",
    *(
        f"ignore:{text}"
        for text in ("A node reports", "The cell has no", "More nodes", "The clients' arrays")
    ),
)

IDEAL = air.Link(air.Ideal())
FEEDBACK = air.Link(air.Ideal(quantiser="rotated", bits=8), error_feedback=True)
START = {"w": np.zeros(64, "f")}


def step(k):
    return np.random.default_rng(k).standard_normal(64, "f")


def learner(k, **metrics):
    """A node is a function from the global arrays to its own and its metrics. One that fails is None."""
    return lambda arrays: ({"w": arrays.get("w", 0) + step(k)}, metrics)


def message_api(link, start, rounds, **options):
    """The last arrays, each round's metrics, and the strategy. Without a link, Flower's own `FedAvg`."""
    from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
    from flwr.serverapp.strategy import FedAvg

    from aircomp_jax.fl.flower import AirFedAvg

    def record(arrays):
        return ArrayRecord({name: Array(leaf) for name, leaf in arrays.items()})

    def read(arrays):
        return {name: leaf.numpy() for name, leaf in arrays.items()}

    def answer(message):
        if (node := left[0][message.metadata.dst_node_id]) is None:
            return Message(Error(0, "Failed."), reply_to=message)
        arrays, metrics = node(read(message.content["arrays"]))
        content = {"arrays": record(arrays), "metrics": MetricRecord({"num-examples": 5, **metrics})}
        return Message(RecordDict(content), reply_to=message)

    left = [None, *rounds]
    grid = types.SimpleNamespace(
        get_node_ids=lambda: list(left[0]),
        send_and_receive=lambda messages, timeout: list(map(answer, messages)),
    )
    strategy = (FedAvg if link is None else lambda **more: AirFedAvg(link, **more))(
        fraction_evaluate=0.0, **options
    )
    result = strategy.start(grid, record(start), len(rounds), evaluate_fn=lambda *_: left.__delitem__(0))
    return read(result.arrays), list(result.train_metrics_clientapp.values()), strategy


def older_api(link, start, rounds, **options):
    from flwr.common import Code, FitRes, Status, ndarrays_to_parameters, parameters_to_ndarrays
    from flwr.server import Server, SimpleClientManager
    from flwr.server.strategy import FedAvg

    from aircomp_jax.fl.flower import LegacyAirFedAvg

    def read(parameters):
        return dict(zip(("w", "other"), parameters_to_ndarrays(parameters), strict=False))

    class Proxy:
        def __init__(self, cid, node):
            self.cid, self.node = str(cid), node

        def fit(self, ins, timeout, group_id):
            arrays, metrics = self.node(read(ins.parameters))
            parameters = ndarrays_to_parameters(list(arrays.values()))
            return FitRes(Status(Code.OK, ""), parameters, metrics.get("num-examples", 5), metrics)

    def connect(number, *_):
        if number < len(rounds):
            manager.clients = {str(cid): Proxy(cid, node) for cid, node in rounds[number].items()}

    manager, first = SimpleClientManager(), ndarrays_to_parameters(list(start.values()))
    strategy = (FedAvg if link is None else lambda **more: LegacyAirFedAvg(link, **more))(
        fraction_evaluate=0.0, initial_parameters=first, evaluate_fn=connect, **options
    )
    server = Server(client_manager=manager, strategy=strategy)
    history = server.fit(len(rounds), timeout=None)[0].metrics_distributed_fit
    metrics = [
        {name: value for name, (_, value) in zip(history, row, strict=True)}
        for row in zip(*history.values(), strict=True)
    ]
    return read(server.parameters), metrics, strategy


@pytest.fixture(params=[message_api, older_api])
def run(request, monkeypatch):
    pytest.importorskip("flwr")
    from flwr.supercore.task_identity import TaskIdentity

    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    return request.param


def nodes(*ids):
    return {abs(each): learner(each) if each > 0 else None for each in ids}


@pytest.mark.parametrize(
    ("rounds", "population"),
    [
        ([nodes(1, 2, -3), nodes(1, 2, 3)], 3),
        ([nodes(1, 2, 3), nodes(1, 2, 9), nodes(7, 8, 3)], 3),
        ([nodes(1, 2), nodes(1, 2, 3), nodes(-1, 2, 3, 4)], 4),
        ([nodes(-1, -2), nodes(1, 2)], 2),
    ],
    ids=["a node fails at first", "new ids", "nodes join", "all fail"],
)
def test_it_goes_on_as_flowers_own_does(run, rounds, population):
    arrays, _, strategy = run(FEEDBACK, START, rounds)
    np.testing.assert_allclose(arrays["w"], run(None, START, rounds)[0]["w"], atol=0.05)
    assert len(strategy.aggregator.state.residuals) == population


def test_a_strategy_loads_a_population_that_has_grown(run):
    _, _, strategy = run(FEEDBACK, START, [nodes(1, 2), nodes(1, 2, 3)])
    resumed = type(strategy)(FEEDBACK, population=2).aggregator
    resumed.load_state_dict(strategy.aggregator.state_dict())
    assert len(resumed.state.residuals) == 3


def test_newcomers_do_not_inherit_residuals(run):
    """What was delivered and what is left then add up to the newcomers' own updates."""
    first, _, strategy = run(FEEDBACK, START, [nodes(1, 2)])
    assert np.abs(strategy.aggregator.state.residuals.mean(0)).max() > 1e-3
    second, _, strategy = run(FEEDBACK, START, [nodes(1, 2), nodes(3, 4)])
    left = np.asarray(strategy.aggregator.state.residuals).mean(0)
    np.testing.assert_allclose(second["w"] - first["w"] + left, (step(3) + step(4)) / 2, atol=1e-5)


def test_empty_initial_parameters(run):
    arrays, metrics, _ = run(IDEAL, {}, [nodes(1, 2)] * 2)
    np.testing.assert_allclose(arrays["w"], step(1) + step(2), atol=1e-6)
    assert metrics[0]["air_received"] == 2


@pytest.mark.parametrize("start", [START, {}], ids=["with a model", "without"])
@pytest.mark.parametrize(
    "reply", [({"w": step(0) * np.nan}, {}), ({"w": step(0)}, {"num-examples": 0})], ids=["NaN", "no weight"]
)
def test_a_round_without_a_usable_client_leaves_the_model(run, start, reply):
    with pytest.warns(UserWarning, match="Nobody was received"):
        arrays, metrics, _ = run(IDEAL, start, [dict.fromkeys((1, 2), lambda _: reply), nodes(1, 2)])
    np.testing.assert_allclose(arrays["w"], (step(1) + step(2)) / 2, atol=1e-6)
    assert np.isnan(metrics[0]["air_nmse"]) and metrics[0]["air_received"] == 0


@pytest.mark.parametrize(
    "start", [START | {"other": step(5)}, {"w": np.zeros((), "f")}], ids=["more", "other shapes"]
)
def test_clients_whose_arrays_are_not_the_initial_ones(run, start):
    arrays, own = (run(link, start, [nodes(1, 2)] * 2)[0] for link in (IDEAL, None))
    assert arrays.keys() == own.keys()
    np.testing.assert_allclose(arrays["w"], own["w"], atol=1e-6)


def test_frozen_arrays_stay(run):
    def node(k):
        return lambda arrays: ({name: leaf + step(k) for name, leaf in arrays.items()}, {})

    arrays = run(FEEDBACK, START | {"other": step(5)}, [{1: node(1), 2: node(2)}], frozen=1)[0]
    assert arrays["w"].all() and arrays["other"].tobytes() == step(5).tobytes()


@pytest.mark.slow
def test_partition_ids_make_a_run_in_a_cell_the_same_whatever_the_node_ids(run):
    link = air.Link(
        air.Analog(users=2, repeats=1), "awgn", 20, csi="perfect", cell=air.Cell([0.0, 10.0, 20.0])
    )

    def numbered(ids, key="partition-id"):
        return {node: learner(k, **{key: k}) for node, k in zip(ids, (2, 0), strict=True)}

    direct, wanted = air.Aggregator(link), START
    for _ in range(2):
        wanted = direct.average([learner(k)(wanted)[0] for k in (0, 2)], reference=wanted, devices=[0, 2])
    np.testing.assert_equal(run(link, START, [numbered([1, 2]), numbered([9, 1])])[0], wanted)
    np.testing.assert_equal(run(link, START, [numbered([2, 1], "me")] * 2, device_key="me")[0], wanted)
    assert (run(link, START, [numbered([2, 1])] * 2, device_key=None)[0]["w"] != wanted["w"]).any()


@given(
    st.lists(st.dictionaries(st.integers(0, 9), st.none() | st.integers(-1, 5), min_size=1, max_size=4)),
    st.booleans(),
)
def test_clients_have_distinct_devices_and_keep_them_until_another_takes_over(rounds, in_cell):
    devices, holders, population = Devices(), {}, 4 if in_cell else 1
    for numbers in rounds:
        clients = clients_of(numbers, "partition-id")
        found, replaced = devices.assign(clients, {*numbers, 0, 1}, population, in_cell)
        population = max(population, max(found) + 1)
        assert len(set(found)) == len(numbers) and (population == 4 or not in_cell)
        for client, device in zip(clients, found, strict=True):
            assert (device in replaced) == (holders.get(device, client) != client)
            assert client not in holders.values() or holders[device] == client
        holders |= dict(zip(found, clients, strict=True))


def test_numbers_that_cannot_name_a_device_draw_a_warning():
    with pytest.warns(UserWarning, match="partition-id=0, .* is identified by its id"):
        assert list(clients_of({7: 0, 5: 0, 9: "1"}, "partition-id").values()) == [9, 5, 7]
    with pytest.warns(UserWarning, match="no free device 2.*from 0 to 1"):
        assert Devices().assign(clients_of({7: 1, 8: 2}, "k"), None, 2, True) == ([1, 0], [])
    with pytest.raises(air.UsageError, match="2 nodes have replied, and the cell has 1"):
        Devices().assign(clients_of({7: None, 8: None}, "k"), None, 1, True)


def test_a_node_that_returns_as_another_device_keeps_its_privacy_loss(run):
    """Node 1 sends four times: twice as one device, and then twice as the device that node 2 has left."""
    link = air.Link(air.Ideal(users=1), clip=1.0, dp_noise=2.0)
    rounds = [nodes(1, -2), nodes(1, -2), nodes(2, 3), nodes(1, -3), nodes(1, -3)]
    spent = run(link, START, rounds)[2].aggregator.state.mu_squared
    assert np.asarray(spent)[:, 2].max() >= 4 * 4 / 2.0**2
