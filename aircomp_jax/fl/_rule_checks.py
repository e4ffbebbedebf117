"""A rule's methods, with what they return held to the interface. An error names the method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides, pin_untraceable
from aircomp_jax.fl._rule import Device, Rule, Server
from aircomp_jax.stages._returned import (
    alike,
    as_memory,
    check_overrides,
    checked_pair,
    described,
    fault,
    is_real,
    same_memory,
)

_MAX_MEMORY = 2**29


def check_rule(rule: Any) -> None:
    """Refuses what is no rule, and a memory that nothing would ever change."""
    if isinstance(rule, type) and issubclass(rule, Rule):
        raise UsageError(f"rule needs an instance, not a class: write {rule.__name__}() with its brackets.")
    if hasattr(rule, "init") and hasattr(rule, "update") and not isinstance(rule, Rule):
        raise UsageError("An optimiser is not a learning rule; give FedAvg(optimizer=...) or SignSGD().")
    if not isinstance(rule, Rule):
        raise UsageError(f"rule must be FedAvg(), SignSGD() or another air.Rule, not {rule!r:.60}.")
    for first, renews, arguments in (
        ("init_device", "after_training", "update, device"),
        ("init_server", "after_aggregation", "mean, server"),
    ):
        if overrides(rule, Rule, first) and not overrides(rule, Rule, renews):
            raise UsageError(
                f"{type(rule).__name__}.{first} creates a memory, but nothing ever changes it. Add "
                f"{renews}(self, {arguments}), which returns an update and the new memory."
            )
    check_overrides(rule, Rule)
    for name in ("on_device", "on_server"):
        if overrides(rule, Rule, name) and not hasattr(built := getattr(rule._after(0), name)(), "update"):
            raise fault(rule, name, "return an optimiser that is built, such as optax.adam(1e-3)", built)
    pin_untraceable(rule, _try_out)


def _try_out(rule: Rule) -> None:
    """Each method on a small model, which shows the fields whose values Python itself needs."""
    rule, params = rule._after(0), jnp.ones(64)
    device = _first_device(rule, params)
    for method in (
        rule.on_device,
        rule.on_server,
        lambda: rule.local_loss(jnp.vdot, params, params, device),
        lambda: rule.after_training(params, device),
        lambda: rule.after_aggregation(params, Server(params, 1.0, device.server_memory)),
    ):
        try:
            method()
        except jax.errors.JAXTypeError:
            raise
        except Exception:  # It may need the true model. What else is wrong shows when it gets that.
            continue


def needs_state(rule: Rule) -> bool:
    """Whether it needs more than a plain `State` holds."""
    return any(overrides(rule, Rule, name) for name in ("init_device", "init_server", "after_aggregation"))


def first_memories(rule: Rule, params: PyTree, devices: int | None) -> tuple[PyTree, PyTree]:
    """Those of so many `devices`, and the server's."""
    device = _first_device(rule, params)
    values = sum(leaf.size for leaf in jax.tree.leaves(device.memory))
    if values and devices is None:
        raise UsageError(f"{rule.name} gives each device a memory, so init needs the number of devices.")
    if values * (devices or 0) > _MAX_MEMORY:
        raise UsageError(
            f"{rule.name} keeps {values:,} values for each of {devices:,} devices; the limit is "
            f"{_MAX_MEMORY:,} in all."
        )
    every = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (devices, *leaf.shape)), device.memory)
    return every, device.server_memory


def _first_device(rule: Rule, params: PyTree) -> Device:
    memory = as_memory(rule, "init_device", rule.init_device(params))
    server_memory = as_memory(rule, "init_server", rule.init_server(params))
    return Device(jax.random.key(0), jnp.int32(0), jnp.ones(()), params, memory, server_memory)


def payload_shapes(rule: Rule, params: PyTree, devices: int) -> PyTree:
    """Of what so many `devices` send."""
    one = jax.eval_shape(lambda params: checked_sent(rule, params, _first_device(rule, params))[0], params)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((devices, *leaf.shape), float), one)


def checked_loss(
    rule: Rule, loss: Callable[..., Any], params: PyTree, batch: PyTree, device: Device
) -> Float[Array, ""]:
    value = rule.local_loss(loss, params, batch, device)
    if not is_real(value) or value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
        raise fault(rule, "local_loss", "return one real number that depends on params", value)
    return value


def checked_sent(rule: Rule, update: PyTree, device: Device) -> tuple[PyTree, PyTree]:
    """What a `device` hands to the link for its `update`, and its new memory."""
    sent, memory = checked_pair(
        rule, "after_training", rule.after_training(update, device), "(update, memory)"
    )
    leaves = jax.tree.leaves(sent)
    if not leaves or not all(map(is_real, leaves)):
        raise fault(rule, "after_training", "send real arrays", sent)
    if not alike(sent, update) and not overrides(rule, Rule, "after_aggregation"):
        wanted = f"send an update, {described(update)}, unless after_aggregation makes one of their mean"
        raise fault(rule, "after_training", wanted, sent)
    if not alike(sent, update) and getattr(rule, "payload", None) == "weights":
        raise fault(rule, "after_training", f"send an update with payload=weights, {described(update)}", sent)
    memory = same_memory(rule, "after_training", memory, device.memory, "init_device")
    return rule.exchange(device.global_params, sent), memory


def checked_update(rule: Rule, mean: PyTree, server: Server) -> tuple[PyTree, PyTree]:
    """What the server's optimiser gets for the `mean`, and the server's new memory."""
    result = rule.after_aggregation(mean, server)
    update, memory = checked_pair(rule, "after_aggregation", result, "(update, memory)")
    if not alike(update, server.params) or not all(map(is_real, jax.tree.leaves(update))):
        raise fault(rule, "after_aggregation", f"give an update of {described(server.params)}", update)
    return update, same_memory(rule, "after_aggregation", memory, server.memory, "init_server")
