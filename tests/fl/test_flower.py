"""Flower's own server loops, clients and records, in one process."""

import pytest

import aircomp_jax as air

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture
def loop():
    for package in ("torch", "flwr"):
        pytest.importorskip(package)
    from flwr.supercore import telemetry

    from tests.fl import torch_loop

    assert telemetry.FLWR_TELEMETRY_ENABLED == "0"
    return torch_loop


def test_a_cnn_learns_through_the_message_api(loop, monkeypatch):
    from flwr.app import ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
    from flwr.clientapp import ClientApp
    from flwr.serverapp import Grid
    from flwr.supercore.task_identity import TaskIdentity

    from aircomp_jax.fl.flower import AirFedAvg

    for name in ("_run_id", "_node_id", "_task_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    app = ClientApp()

    @app.train()
    def train(message, context):
        client, number = context.node_id - 10, message.content["config"]["server-round"]
        if client == len(loop.SIZES):
            return Message(Error(0, "This node has no data."), reply_to=message)
        state = loop.train_client(message.content["arrays"].to_torch_state_dict(), client, number)
        metrics = MetricRecord({"num-examples": loop.SIZES[client], "client": client})
        return Message(RecordDict({"arrays": ArrayRecord(state), "metrics": metrics}), reply_to=message)

    class LocalGrid(Grid):
        set_run = run = create_message = push_messages = pull_messages = None

        def get_node_ids(self):
            return range(10, 15)

        def send_and_receive(self, messages, *, timeout=None):
            return [
                app(each, Context(1, each.metadata.dst_node_id, {}, RecordDict(), {})) for each in messages
            ]

    strategy = AirFedAvg(air.Link(air.Ldpc()), fraction_evaluate=0.0)
    result = strategy.start(LocalGrid(), ArrayRecord(loop.network().state_dict()), loop.ROUNDS)
    found, metrics = (
        loop.accuracy(result.arrays.to_torch_state_dict()),
        result.train_metrics_clientapp[loop.ROUNDS],
    )
    print(f"exact {loop.final_accuracy():.1%}, through Flower {found:.1%}")
    assert abs(found - loop.final_accuracy()) <= 0.01
    assert (
        metrics["client"] == pytest.approx(1.75) and metrics["air_nmse"] > 0 and metrics["air_airtime_s"] > 0
    )


def test_a_cnn_learns_through_the_older_api(loop):
    import torch
    from flwr.client import NumPyClient
    from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
    from flwr.server import Server, SimpleClientManager
    from flwr.server.client_proxy import ClientProxy

    from aircomp_jax.fl.flower import LegacyAirFedAvg

    first = loop.network().state_dict()

    def state_of(arrays):
        return dict(zip(first, map(torch.tensor, arrays), strict=True))

    class Client(NumPyClient):
        def fit(self, parameters, config):
            state = loop.train_client(state_of(parameters), config["client"], config["round"])
            return [leaf.numpy() for leaf in state.values()], loop.SIZES[config["client"]], {}

    class Proxy(ClientProxy):
        get_properties = get_parameters = evaluate = reconnect = None

        def fit(self, ins, timeout, group_id):
            return (
                Client()
                .to_client()
                .fit(type(ins)(ins.parameters, {"client": int(self.cid), "round": group_id}))
            )

    strategy = LegacyAirFedAvg(
        air.Link(air.Ldpc()),
        exact=[at for at, name in enumerate(first) if "running" in name or "tracked" in name],
        fraction_evaluate=0.0,
        initial_parameters=ndarrays_to_parameters([leaf.numpy() for leaf in first.values()]),
    )
    server = Server(client_manager=SimpleClientManager(), strategy=strategy)
    server.set_max_workers(1)
    for client in range(len(loop.SIZES)):
        server.client_manager().register(Proxy(str(client)))
    history, _ = server.fit(loop.ROUNDS, timeout=None)
    found = loop.accuracy(state_of(parameters_to_ndarrays(server.parameters)))
    print(f"through the older API {found:.1%}")
    assert abs(found - loop.final_accuracy()) <= 0.01
    assert len(history.metrics_distributed_fit["air_nmse"]) == loop.ROUNDS
