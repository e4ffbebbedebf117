"""SCAFFOLD with a single payload."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax.fl._rule import Device, Rule, Server, rate_option


@pytree
class Scaffold(Rule):
    """SCAFFOLD (Karimireddy et al., ICML 2020): devices add c - c_k to each gradient of plain SGD.

    The control variate c_k estimates a device's own gradient, and c the mean gradient of all devices. Both
    follow from the updates u, so nothing more goes over the air. For E local steps at the rate η:

    1. Each sender takes c_k ← c_k - c + u_k / (ηE).
    2. The server takes c ← c + s (mean(u) / (ηE) - c), where s is the senders' fraction of all examples.
    3. c and every c_k are multiplied by `decay`.

    The broadcast of c counts as side bits.

    Attributes:
        learning_rate, server_learning_rate: a number, or an Optax schedule over the rounds.
        local_steps: steps of SGD per device and round.
        batch_size: the examples behind each step's gradient.
        decay: 1 is the paper's rule. The link's errors then add up in c for ever, so a noisy link needs less.

    >>> import aircomp_jax as air
    >>> state = air.Federation(loss=None, rule=air.Scaffold(decay=0.95)).init({"w": 2.0}, devices=3)
    >>> state.device_memory["control"]["w"].tolist()
    [0.0, 0.0, 0.0]
    """

    name = "scaffold"
    needs_unbiased_mean = True

    server_learning_rate: float = rate_option(
        1.0, "The server's learning rate: the factor by which it multiplies the mean update."
    )
    decay: float = marked(
        option(
            "The factor by which the control variates are multiplied in each round. A value below 1 makes "
            "old transmission errors fade out of them.",
            default=1.0,
            leaf=True,
            low=0.0,
            high=1.0,
        ),
        added=True,
    )

    def init_device(self, params: PyTree) -> PyTree:
        """c_k, shaped like `params` and before any decay, and the round in which it was set."""
        return _memory(jax.tree.map(lambda each: jnp.zeros(jnp.shape(each)), params), 0)

    def init_server(self, params: PyTree) -> PyTree:
        """c, shaped like `params`, and the number of the round."""
        return self.init_device(params)

    def local_loss(
        self,
        loss: Callable[[PyTree, PyTree], Float[Array, ""]],
        params: PyTree,
        batch: PyTree,
        device: Device,
    ) -> Float[Array, ""]:
        """The `loss` of `params` on the `batch`, plus a term whose gradient is the `device`'s c - c_k."""
        terms = jax.tree.map(lambda slope, each: (slope * each).sum(), self._correction(device), params)
        return loss(params, batch) + sum(jax.tree.leaves(terms))

    def after_training(self, update: PyTree, device: Device) -> tuple[PyTree, PyTree]:
        """The `update` as it is, and the `device`'s new c_k."""
        gradient = self._mean_gradient(update, device.server_memory["control"])
        control = optax.tree.sub(gradient, self._correction(device))
        return update, _memory(control, device.server_memory["round"])

    def after_aggregation(self, mean: PyTree, server: Server) -> tuple[PyTree, PyTree]:
        """The `mean` as it is, and the `server`'s new c."""
        old = server.memory["control"]
        control = jax.tree.map(
            lambda c, gradient: self.decay * (c + server.data_fraction * (gradient - c)),
            old,
            self._mean_gradient(mean, old),
        )
        return mean, _memory(control, server.memory["round"] + 1)

    def on_server(self) -> optax.GradientTransformation:
        """SGD on the mean update."""
        return optax.sgd(self.server_learning_rate)

    def _correction(self, device: Device) -> PyTree:
        """c - c_k. Only a sender's memory changes, so c_k makes up for the decay of the rounds between."""
        factor = self.decay ** jnp.asarray(device.server_memory["round"] - device.memory["round"], float)
        controls = device.server_memory["control"], device.memory["control"]
        return jax.tree.map(lambda c, own: c - factor * own, *controls)

    def _mean_gradient(self, update: PyTree, control: PyTree) -> PyTree:
        """u / (ηE). A rate of 0, as in a warm-up, shows none: the server's `control` then changes nothing."""
        span = self.learning_rate * self.local_steps
        divisor = jnp.where(span > 0, span, 1)
        return jax.tree.map(lambda u, c: jnp.where(span > 0, u / divisor, c), update, control)


def _memory(control: PyTree, round: Array | int) -> PyTree:
    return {"control": control, "round": round}
