"""Programs that were written against a release: their keywords, and methods that a round no longer calls.

Nothing here acts on the package's own classes. Module paths that have moved are in `_moved.py`.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
from jaxtyping import PRNGKeyArray, PyTree

from aircomp_jax._core.errors import UsageError

if TYPE_CHECKING:
    from aircomp_jax.fl.federation import Federation, LocalUpdates
    from aircomp_jax.link._aggregation import Aggregate, Send
    from aircomp_jax.link._link import Link

Step = Callable[..., tuple["Aggregate", Any]]
"""`Link.step`, or the same on radios."""


def replaces(instance: Any, *methods: str) -> bool:
    """Whether a class from outside the package defines any of these `methods` for `instance`."""
    classes = type(instance).__mro__
    owners = (next((kind for kind in classes if name in vars(kind)), None) for name in methods)
    return any(owner and not owner.__module__.startswith("aircomp_jax.") for owner in owners)


def known_to_jax(kind: type) -> bool:
    """Whether its user has registered a class as a pytree, as a subclass of a rule once had to be."""
    return jax.tree_util.is_tree_node(kind)


def former_keyword() -> Any:
    """A field that only takes an argument by the name that it had in a release; see `rename_keywords`."""
    return dataclasses.field(default=None, kw_only=True, repr=False, metadata={"hidden": True})


def rename_keywords(instance: Any, **names: str) -> None:
    """Moves what was given for each former keyword to the field that `names` has for it."""
    for former, name in names.items():
        if (value := getattr(instance, former)) is not None:
            vars(instance).update({name: value, former: None})


def replaces_air(link: "Link") -> bool:
    """A subclass's own `Link.send` or `Channel.draw` ignores what lasts for a round."""
    return replaces(link, "send") or replaces(link.channel, "draw")


def replaces_round(link: "Link") -> bool:
    """A subclass's own `aggregate` or `step` may take neither `weights` nor `devices`."""
    return replaces(link, "aggregate", "step")


def own_send(link: "Link") -> "Send | None":
    """A subclass's `send`, in the air's place. The frame's place in its round travels on the link."""

    def send(key: PRNGKeyArray, symbols: Any, active: Any, held: Any = None, place: Any = None) -> Any:
        return link._with(_place=place).send(key, symbols, active)

    return send if replaces(link, "send") else None


def take_step(
    link: "Link", key: PRNGKeyArray, state: Any, updates: PyTree, active: Any, **more: Any
) -> tuple["Aggregate", Any]:
    """`link.step`, or the `aggregate` of a subclass that has its own. The state then travels on the link."""
    more = {name: value for name, value in more.items() if value is not None}
    if "send" in more and replaces(link, "step"):  # Radios have never called it, and it takes no `send`.
        return _through_aggregate(link, key, state, updates, active, more)
    if not replaces(link, "aggregate") or (state is not None and replaces(link, "step")):
        return link.step(key, state, updates, active, **more)
    return _through_aggregate(link, key, state, updates, active, more)


def _through_aggregate(
    link: "Link", key: PRNGKeyArray, state: Any, updates: PyTree, active: Any, more: dict[str, Any]
) -> tuple["Aggregate", Any]:
    from aircomp_jax.link._flag_stages import stages_of  # The link imports this module.

    tells_apart = link.cell or link._population or stages_of(link)
    devices = None if state is None and tells_apart else more.pop("devices", None)
    if state is None:
        return link.aggregate(key, updates, active, **more), None
    result = link._with(_lent=(state, devices)).aggregate(key, updates, active, **more)
    if result._state is None:
        raise UsageError(
            f"This link has a state, but {type(link).__name__}.aggregate drops it. Return the result of "
            "super().aggregate, changed with dataclasses.replace, or override step instead."
        )
    return dataclasses.replace(result, _state=None), result._state


def with_weights_applied(step: Step, link: "Link") -> Step:
    """`step` for a federation. A subclass's own round gets updates that are already weighted."""
    from aircomp_jax.link._flag_stages import stages_of
    from aircomp_jax.link._weights import over_heard_weight, weighed  # The link imports this module.

    if not replaces_round(link) or stages_of(link) or link.combine:
        return step

    def weighted_step(
        key: PRNGKeyArray, state: Any, updates: PyTree, active: Any, weights: Any, devices: Any
    ) -> tuple["Aggregate", Any]:
        if weights is None:
            return step(key, state, updates, active, devices=devices)
        updates = weighed(updates, weights, active)
        result, state = step(key, state, updates, active, devices=devices)
        return over_heard_weight(result, updates, weights, active), state

    return weighted_step


def own_local_updates(federation: "Federation", *arguments: Any) -> "LocalUpdates | None":
    """What a subclass's `local_updates` gives, with the weights taken out of its payloads."""
    if not replaces(federation, "local_updates") or federation.scheduler != "uniform":
        return None
    from aircomp_jax.stages._updates import weight_factors

    local = federation.local_updates(*arguments)
    if not federation.rule.sends_values:
        return local
    factors = weight_factors(local.sizes, local.active)
    divide = jax.vmap(lambda row, factor: row / jax.numpy.where(factor > 0, factor, 1))
    return local._replace(payload=jax.tree.map(lambda rows: divide(rows, factors), local.payload))


def with_subclass_paths(channel: Any, faded: Any, key: Any, users: int, ofdm: Any, held: bool) -> Any:
    """`faded` with the multipath that `key` draws from a `channel` that has its own `paths`."""
    if not replaces(channel, "paths"):
        return faded
    if channel.antennas > 1 or held or channel.doppler_hz is not None:
        raise UsageError(
            "antennas, correlation, doppler_hz and cells need a subclass of Fading, not of Channel."
        )
    paths = channel.paths(key, users, ofdm)
    return faded[0], paths and (paths[0][:, None], paths[1])


def scheme_with(scheme: Any, **attributes: Any) -> Any:
    """`modulate` has no argument for a frame's `Csit`, so a copy of the scheme carries that to it."""
    changed = copy.copy(scheme)
    vars(changed).update(attributes)
    return changed


def carried_csit(scheme: Any, blank: Any, knowledge: Any) -> Any:
    """What `modulate` can know: its `knowledge`, the noise from `at_noise`, and the rest from a link."""
    carried = vars(scheme)
    csit = carried.get("_csit", blank)
    noise_power = carried.get("_noise_power", csit.noise_power)
    return dataclasses.replace(csit, knowledge=knowledge, noise_power=noise_power)


def modulate_as_released(scheme: Any, key: Any, symbols: Any, active: Any, csit: Any) -> Any:
    """Through a subclass's own `at_noise` and `modulate`. Only a given truncation follows the edge."""
    if scheme.truncation is not None:
        scheme = scheme_with(scheme, truncation=csit.threshold(scheme.truncation))
    if csit.noise_power is not None:
        scheme = scheme.at_noise(csit.noise_power)
    scheme = scheme_with(scheme, _csit=dataclasses.replace(csit, edge_power=None))
    return scheme.modulate(key, symbols, active, csit.knowledge)


def keep_constant(cls: type, name: str, annotated: bool) -> None:
    """`name` was a class variable before it became a field. It stays one in a subclass that sets it.

    One that is `annotated` is a field if a decorator follows, so that case must wait for the first use.
    """
    own = vars(cls)
    if name in own and "__dataclass_fields__" not in own and (name in cls.__annotations__) == annotated:
        cls.__annotations__ = {**cls.__annotations__, name: ClassVar[Any]}


def sets_itself(instance: Any, base: type, name: str) -> bool:
    """Whether a subclass of `base` gives `instance` its own `name`, and so knows nothing of the base's."""
    return any(name in vars(kind) for kind in type(instance).__mro__ if kind not in base.__mro__)
