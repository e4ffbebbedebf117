"""Flower strategies that average over the air. They need the `flower` extra."""

from collections.abc import Iterable
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.aggregator import Aggregator, Exact
from aircomp_jax.link._link import Link
from aircomp_jax.link._state import needs_state

try:
    from flwr import app, common, server, serverapp
    from flwr.serverapp import strategy as message_strategy
except ImportError as error:
    raise ImportError(
        'The Flower strategies need Flower; in a clone, run pip install ".[flower]".'
    ) from error

__all__ = ["AirFedAvg", "LegacyAirFedAvg"]


class _OverTheAir:
    def __init__(
        self, link: Link, seed: int = 0, *, exact: Exact = None, population: int | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.aggregator = Aggregator(link, seed, exact=exact, population=population)
        self._reference: Any = None
        self._devices: dict[Any, int] = {}

    def _average(self, replies: dict[Any, tuple[Any, float]]) -> tuple[Any, dict[str, Any]]:
        """`replies` has each node's model and weight. Nodes become devices as they first appear."""
        link, nodes, devices = self.aggregator.link, sorted(replies), None
        if needs_state(link) or link.cell is not None:
            devices = [self._devices.setdefault(node, len(self._devices)) for node in nodes]
            known = self.aggregator._population or (link.cell and link.cell.devices)
            if not known and self.aggregator.rounds and len(self._devices) > self._first_nodes:
                raise UsageError("This link keeps a state for each node; give their number as population.")
            self._first_nodes: int = len(self._devices)
        models, weights = zip(*(replies[node] for node in nodes), strict=True)
        mean = self.aggregator.average(models, weights, self._reference, devices=devices)
        last: Any = self.aggregator.diagnostics
        cost: Any = self.aggregator.cost
        metrics = {name: float(getattr(last, name)) for name in ("nmse", "error_rate", "trusted")}
        return mean, {
            f"air_{name}": value for name, value in (metrics | {"airtime_s": cost.airtime_s}).items()
        }


class AirFedAvg(_OverTheAir, message_strategy.FedAvg):
    """Flower's `FedAvg` of its Message API, with the clients' changes sent over a link.

    A round's metrics gain `air_nmse`, `air_error_rate`, `air_trusted` and `air_airtime_s`.

    Args:
        link, seed, exact, population: as for `Aggregator`, which it keeps as `aggregator`.
        **options: those of `flwr.serverapp.strategy.FedAvg`.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.fl.flower import AirFedAvg
    >>> AirFedAvg(air.Link(air.Ldpc()), fraction_train=0.5).fraction_train
    0.5
    """

    def configure_train(
        self, server_round: int, arrays: app.ArrayRecord, config: app.ConfigRecord, grid: serverapp.Grid
    ) -> Iterable[app.Message]:
        """As in Flower, for `server_round`, `config` and `grid`. It notes `arrays` as the reference."""
        self._reference = _as_dict(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[app.Message]
    ) -> tuple[app.ArrayRecord | None, app.MetricRecord | None]:
        """The weighted mean of the models in the `replies` of a `server_round`, and their metrics."""
        valid, _ = self._check_and_log_replies(list(replies), is_train=True)
        if not valid:
            return None, None

        def model_and_weight(content: Any) -> tuple[Any, float]:
            (arrays,), (metrics,) = content.array_records.values(), content.metric_records.values()
            return _as_dict(arrays), metrics[self.weighted_by_key]

        mean, own = self._average(
            {each.metadata.src_node_id: model_and_weight(each.content) for each in valid}
        )
        metrics = self.train_metrics_aggr_fn([each.content for each in valid], self.weighted_by_key)
        arrays = app.ArrayRecord({name: app.Array(leaf) for name, leaf in mean.items()})
        return arrays, app.MetricRecord({**metrics, **own})


class LegacyAirFedAvg(_OverTheAir, server.strategy.FedAvg):
    """`AirFedAvg` for Flower's older API, whose clients have a method `fit`.

    Its arrays have no names, so give the numbers of any running means and variances as `exact`.

    Args:
        link, seed, exact, population: as for `Aggregator`, which it keeps as `aggregator`.
        **options: those of `flwr.server.strategy.FedAvg`.

    >>> import aircomp_jax as air
    >>> from aircomp_jax.fl.flower import LegacyAirFedAvg
    >>> LegacyAirFedAvg(air.Link(air.Ldpc()), exact=[4, 5, 6], min_fit_clients=4).min_fit_clients
    4
    """

    def configure_fit(self, server_round: int, parameters: common.Parameters, client_manager: Any) -> Any:
        """As in Flower, for `server_round` and `client_manager`. It notes `parameters` as the reference."""
        self._reference = common.parameters_to_ndarrays(parameters)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self, server_round: int, results: Any, failures: Any
    ) -> tuple[common.Parameters | None, dict[str, Any]]:
        """The weighted mean of the `results` of a `server_round`, unless its `failures` are not accepted."""
        if not results or (failures and not self.accept_failures):
            return None, {}
        mean, metrics = self._average(
            {
                getattr(proxy, "cid", place): (
                    common.parameters_to_ndarrays(fit.parameters),
                    fit.num_examples,
                )
                for place, (proxy, fit) in enumerate(results)
            }
        )
        if self.fit_metrics_aggregation_fn:
            metrics |= self.fit_metrics_aggregation_fn(
                [(fit.num_examples, fit.metrics) for _, fit in results]
            )
        return common.ndarrays_to_parameters(mean), metrics


def _as_dict(arrays: app.ArrayRecord) -> dict[str, Any]:
    return {name: array.numpy() for name, array in arrays.items()}
