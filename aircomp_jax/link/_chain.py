"""A link's stages in a row: the user's, those that settings build, the weights, and the quantiser's."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._compat import replaces
from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides, pin_untraceable
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._flag_stages import feeds_back as feeds_back
from aircomp_jax.link._flag_stages import flag_stages, rotates_to_keep, stages_of
from aircomp_jax.link._heard import _Heard, _HeardRotated
from aircomp_jax.link._weights import Weigh
from aircomp_jax.stages import Attack, Mask, Received, Rotate, Round, Stage
from aircomp_jax.stages._checked import (
    check_methods,
    checked_decode,
    checked_echo,
    checked_encode,
    first_memories,
)
from aircomp_jax.stages._error_feedback import FeedbackAfterWeights
from aircomp_jax.stages._joined import Joined, as_tree
from aircomp_jax.stages._private import Private
from aircomp_jax.stages._rotate import RotateToQuantise
from aircomp_jax.stages._streams import Stream
from aircomp_jax.stages._transpose import Transpose
from aircomp_jax.stages._updates import count_values, live_weights, taking_part, without_absent

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link


class Memory(NamedTuple):
    """One stage's. That of the `devices` has a leading axis of them."""

    devices: PyTree = None
    server: PyTree = None


class Encoded(NamedTuple):
    """What a stage `got` and `sent` on the way to the air, and its `context` for the way back."""

    got: PyTree
    context: Any
    sent: PyTree


def keeps_residuals(link: "Link") -> bool:
    """Whether the link's own error feedback follows the weights, and so has the state's `residuals`."""
    return feeds_back(link) and not flag_stages(link)


def remembers(stage: Stage) -> bool:
    return stage.has_memory


def is_fed_back(stages: Sequence[Stage]) -> bool:
    """Whether one of these `stages` sends later what is left out after the last of them."""
    return next((each.feeds_back for each in stages[::-1] if each.feeds_back or each.ends_feedback), False)


def is_shared_map(stage: Stage) -> bool:
    """Whether it only masks, rotates or weighs an honest device's values, and tells nobody else of them."""
    if type(stage) is Attack:
        return stage.kind == "sign_flip"  # The other kinds send what they have learned of the honest updates.
    return type(stage) in (Mask, Rotate, Weigh, Transpose)


def checked_stages(link: "Link") -> tuple[Stage, ...]:
    """The user's, once they and the settings that make the built-in ones are known to fit the link."""
    scheme, source, given = link.scheme, link.scheme.source, link.stages
    stages = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for at, stage in enumerate(stages):
        if isinstance(stage, type) and issubclass(stage, Stage):
            raise UsageError(
                f"stages needs instances, not classes: write {stage.__name__}() with its brackets."
            )
        if not isinstance(stage, Stage):
            raise UsageError(f"stages must be a list of subclasses of air.Stage, and not have {stage!r:.60}.")
        check_methods(stage, behind_feedback=is_fed_back(stages[:at]))
        pin_untraceable(stage, _try_out)
    sums_digits = source.discrete and source.rotated_distortion is None and not source.majority
    if link.keep < 1 and sums_digits and not link.mask:
        raise UsageError(
            f"keep needs quantiser=rotated or a mask on this {scheme.name} link, because the scheme sums "
            "digits. Give one of the two."
        )
    if link.keep < 1 and scheme.broadcasts_majority:
        raise UsageError(
            "keep has no use with downlink, because the downlink would return random votes for the values "
            "that were not sent. Leave one of them out."
        )
    leaves_out = source.discrete or scheme.uses_error_feedback or link.keep < 1 or (link.top_k or 1) < 1
    if link.error_feedback and not leaves_out:
        raise UsageError(
            f"error_feedback needs a quantiser or keep below 1. This {scheme.name} link leaves nothing out, "
            "so there is no residual to feed back."
        )
    if stages and stages[-1].feeds_back and not leaves_out:
        warnings.warn(
            f"{stages[-1].name} has no effect, because no later stage drops or quantises anything. Put it "
            "before the stage that does.",
            stacklevel=4,
        )
    if source.majority and any(isinstance(stage, Rotate) for stage in stages):
        raise UsageError(
            f"{scheme.name} sends votes, and the sign of a rotated value is not a vote on any parameter. In "
            "stages, use Mask in place of Rotate."
        )
    if sum(stage.feeds_back for stage in stages) + feeds_back(link) > 1:
        raise UsageError(
            "This link would apply error feedback twice. Keep one ErrorFeedback in stages, and give "
            "error_feedback=False."
        )
    return stages


def _try_out(stage: Stage) -> Any:
    """A round on small updates, which shows the fields whose values decide a shape."""
    chain, updates = Chain((stage,), own=1, majority=False), jnp.ones((8, 64))
    memories = [Memory(*first_memories(stage, 64, 8))]
    return chain.encode(jax.random.key(0), updates, jnp.ones(8, bool), None, None, memories)[0]


@dataclasses.dataclass(frozen=True)
class Chain:
    """The first `own` of the `stages` come before the weights, each with its own key and memory."""

    stages: tuple[Stage, ...]
    own: int
    majority: bool

    @classmethod
    def of(cls, link: "Link", weighted: bool = False) -> "Chain":
        own = stages_of(link)
        return cls((*own, *_built_in(link, weighted)), len(own), link.scheme.source.majority)

    @property
    def feeds_back(self) -> bool:
        """Whether what the quantiser leaves out is sent later."""
        return is_fed_back(self.stages)

    def encode(
        self,
        key: PRNGKeyArray,
        updates: PyTree,
        active: Bool[Array, " devices"],
        weights: Float[Array, " devices"] | None,
        devices: Int[Array, " devices"] | None,
        memories: list[Memory],
    ) -> tuple[PyTree, Bool[Array, " devices"], list[Encoded]]:
        """What the devices send, and who still takes part: one that a stage leaves not finite sits out."""
        encoded = []
        for at, (stage, memory) in enumerate(zip(self.stages, memories, strict=True)):
            got = without_absent(updates, active) if at < self.own else updates
            round = self._round(at, key, active, weights, devices, memory)
            updates, context = _encode(stage, round, got, memory.devices)
            # `Private` turns what is not finite into zeros, since sitting out would reveal it.
            if at < self.own and not any(isinstance(later, Private) for later in self.stages[at + 1 :]):
                active = taking_part(updates, active)
            encoded.append(Encoded(got, context, updates))
        return updates, active, encoded

    def decode(
        self, encoded: list[Encoded], result: Aggregate, memories: list[Memory]
    ) -> tuple[Aggregate, list[Memory]]:
        """The server's mean in the shape of an update, and `memories` with the server's new ones."""
        mean, memories = result.mean, list(memories)
        heard: Any = result._heard
        for at, stage in reversed(list(enumerate(self.stages))):
            (got, context, sent), memory = encoded[at], memories[at]
            devices, values = count_values(got)
            arrived = heard.arrived(devices, count_values(sent)[1])
            received = _decode(
                stage, context, Received(mean, heard.shares[:devices], memory.server, arrived), got
            )
            if isinstance(stage, Rotate) and at >= self.own:
                heard = heard.mixed(values, _HeardRotated(context.rotation, heard, len(mean)))
            elif isinstance(stage, Transpose):
                each_value = heard.slots.repeat(heard.block_values, axis=1)[:, :values].astype(float)
                heard = _Heard((stage.in_first_order(context, each_value),), values, 1)
            elif overrides(stage, Stage, "decode"):
                heard = heard.mixed(values)
            mean, memories[at] = received.mean, memory._replace(server=received.server_memory)
        if any(overrides(stage, Stage, "decode") for stage in self.stages):
            # The air's gains and noise do not describe what a stage has made of its mean.
            result = dataclasses.replace(result, gains=None, noise_variance=None)
        return dataclasses.replace(result, mean=mean, _heard=heard), memories

    def echo(self, encoded: list[Encoded], delivered: Any, memories: list[Memory]) -> list[Memory]:
        """`memories` with the devices' new ones. The echo goes back to the first stage that has any."""
        memories = list(memories)
        first = next((at for at, each in enumerate(memories) if jax.tree.leaves(each.devices)), len(memories))
        for at in reversed(range(first, len(memories))):
            (got, context, sent), memory = encoded[at], memories[at]
            delivered = Stage.to_rows(sent) if self.stages[at].ends_feedback else delivered
            delivered, new = checked_echo(
                self.stages[at], context, delivered, memory.devices, got if at > first else None
            )
            memories[at] = memory._replace(devices=new)
        return memories

    def shapes(self, updates: PyTree) -> Iterator[PyTree]:
        """Those of what each stage gets, and at last of what the quantiser does. Each is traced on demand."""
        shapes = Joined.shaped_like(updates)
        yield shapes
        for at in range(len(self.stages)):
            yield (shapes := jax.eval_shape(functools.partial(self._first_sent, at), shapes))

    def _first_sent(self, at: int, updates: PyTree) -> PyTree:
        devices, values = count_values(updates)
        memory = Memory(*first_memories(self.stages[at], values, devices))
        round = self._round(at, jax.random.key(0), jnp.ones(devices, bool), None, None, memory)
        return _encode(self.stages[at], round, updates, memory.devices)[0]

    def _round(
        self, at: int, key: PRNGKeyArray, active: Array, weights: Any, devices: Any, memory: Memory
    ) -> Round:
        """A stage after the weights has a `Stream` of its own, so it takes the round's key as it is."""
        return Round(
            jax.random.fold_in(Stream.STAGES(key), at) if at < self.own else key,
            active,
            jnp.arange(len(active)) if devices is None else jnp.asarray(devices),
            live_weights(weights, active),
            memory.server,
            self.majority,
            is_fed_back(self.stages[:at]),
        )


def _takes_tree(stage: Stage) -> bool:
    """The built-in stages work on joined rows. A user's methods get the tree that the user gave."""
    return replaces(stage, "encode", "decode", "echo")


def _encode(stage: Stage, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
    if not _takes_tree(stage):
        return checked_encode(stage, round, updates, memory)
    sent, context = checked_encode(stage, round, as_tree(updates), memory)
    return Joined.of(sent), context


def _decode(stage: Stage, context: Any, received: Received, got: PyTree) -> Received:
    if not _takes_tree(stage):
        return checked_decode(stage, context, received, got)
    received = received.replace(mean=as_tree(received.mean))
    received = checked_decode(stage, context, received, jax.eval_shape(as_tree, got))
    mean = Joined.of(jax.tree.map(lambda tensor: tensor[None], received.mean))
    return received.replace(mean=Stage.from_rows(mean.rows[0], got))


def _built_in(link: "Link", weighted: bool) -> Iterator[Stage]:
    source = link.scheme.source
    keep = 1.0 if flag_stages(link) and not rotates_to_keep(link) else link.keep
    if weighted:
        yield Weigh()
    if keeps_residuals(link):
        yield FeedbackAfterWeights()
    if source.rotated_distortion is not None:
        yield RotateToQuantise(keep, distortion=source.rotated_distortion)
    elif keep < 1:  # A rotated ballot is no vote.
        yield Mask(keep) if source.majority else Rotate(keep)
    elif source.vectors_along_inputs:
        yield Transpose()
