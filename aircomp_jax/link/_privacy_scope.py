"""Where the privacy formulas hold. Each list here allows, so what is not known to be safe falls back."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from aircomp_jax._compat import replaces_round
from aircomp_jax._core.extensible import overrides
from aircomp_jax._released_members import is_ours
from aircomp_jax.channel._cell import Cell
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading, draw_paths, with_devices
from aircomp_jax.channel._filters import PRECURSOR
from aircomp_jax.link._chain import Chain, Memory, is_shared_map
from aircomp_jax.link._devices import silent_devices
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._flag_stages import stages_of
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.stages import Attack, ErrorFeedback, Mask, Rotate, Stage, Stale, TopK
from aircomp_jax.stages._checked import first_memories
from aircomp_jax.stages._private import Private

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

_OF_LINK = frozenset(
    {
        *("scheme", "channel", "snr_db", "snr_per", "csi", "aggregation", "frame_blocks", "cell"),
        *("power_control", "stages", "keep", "error_feedback", "mask", "top_k", "recovery", "stragglers"),
        *("staleness", "attack", "attackers", "attack_strength", "combine", "trim", "clip", "dp_noise"),
        *("dp_epsilon", "dp_delta", "dp_rounds", "reply_us", "_population", "_lent", "_on_frame"),
    }
)
_OF_CHANNEL = frozenset(
    {
        *("name", "_own", "phase_deg", "delay_spread_ns", "rician_k_db", "antennas", "power_spread_db"),
        *("device_csi_error_db", "correlation", "csi_age", "delay_room_ns"),
    }
)
_OF_CELL = frozenset({"gain_db", "max_power", "annulus", "places_m"})
"""The fields with which the server gets y = Σ h x + n and nothing else, where n is white."""
_FADINGS = frozenset(
    {"aligned", "flat", "random_phase", "rayleigh", "testbed", "epa", "eva", "etu", "ris"}
    | {f"{family}_{model}" for family in ("tdl", "cdl") for model in "abcde"}
)
_ATTACKS = (None, "sign_flip", "label_flip")
"""Those whose devices send through the scheme, and know nothing of the honest updates."""
_ON_EACH_DEVICE = (Stale, ErrorFeedback, TopK, Mask, Rotate)


def place_of_private(stages: Sequence[Stage]) -> int | None:
    """A subclass may add less noise, so it counts as any stage of a user's."""
    return next((at for at, stage in enumerate(stages) if type(stage) is Private), None)


def is_private(link: "Link") -> bool:
    return link.clip is not None or place_of_private(link.stages) is not None


def fallbacks(link: "Link", simulated: bool = True) -> dict[str, str]:
    """The columns whose formulas do not hold, each with the reason. Without the local one all are infinite.

    Args:
        simulated: False if radios, or a user's function, take the place of the air.
    """
    if reason := next(_beside_the_noise(link), None):
        return dict.fromkeys(EPSILONS, reason)
    if reason := next(_not_linear(link), None) if simulated else "the simulated air is replaced":
        return dict.fromkeys(EPSILONS[:2], reason)
    if link.csi == "estimated" and _longest_delay(link) > 0:
        reason = "on samples the echoes tell the devices apart; csi=perfect works on the grid"
        return {EPSILONS[0]: reason}
    return {}


def stays_as_sent(link: "Link") -> bool:
    """Whether the stages after `Private` only pick, rotate and weigh an honest device's values."""
    return all(is_shared_map(stage) or type(stage) is Attack for stage in _after(link))


def _after(link: "Link") -> Sequence[Stage]:
    stages = Chain.of(link).stages
    # The rotation before a quantiser is a subclass of `Rotate`.
    first = (place_of_private(stages) or 0) + 1
    after = enumerate(stages[first:], first)
    return [stage for at, stage in after if at < len(stages_of(link)) or not isinstance(stage, Rotate)]


def _beside_the_noise(link: "Link") -> Iterator[str]:
    """Ways by which a device's data may reach somebody without passing its own `Private`."""
    if replaces_round(link):
        yield f"{type(link).__name__} has a step or an aggregate of its own"
    for stage in stages_of(link)[: place_of_private(stages_of(link))]:
        if type(stage) in _ON_EACH_DEVICE:
            continue
        if any(overrides(stage, Stage, method) for method in ("decode", "init_server", "side_bits")):
            yield f"{stage.name} comes before the noise and talks to the server"
        elif not _keeps_devices_apart(*_form_of(stage)):
            yield f"{stage.name} comes before the noise and may pass one device's values to another"


def _not_linear(link: "Link") -> Iterator[str]:
    scheme: Any = link.scheme
    if not is_ours(type(link)):
        yield f"{type(link).__name__} is a subclass of Link"
    if "_accounted_settings" not in vars(type(scheme)):
        yield f"there is no formula for the {scheme.name} scheme"
        return
    if link.attack not in _ATTACKS and link.attackers:
        yield f"there is no formula with attack={link.attack}"
    for stage in _after(link):
        if not is_shared_map(stage):
            yield f"{stage.name} comes after the noise"
    yield from _unknown_settings(scheme, scheme._accounted_settings())
    yield from _unknown_settings(link, _OF_LINK)
    if link.channel is not None:
        yield from _not_linear_air(link)


def _not_linear_air(link: "Link") -> Iterator[str]:
    channel, scheme = link.channel, as_radio_scheme(link.scheme)
    if not _is_known_fading(channel):
        yield f"there is no formula for the {channel.name} channel"
        return
    for part, kind, known in ((channel, Channel, _OF_CHANNEL), (link.cell, Cell, _OF_CELL)):
        if part is not None and type(part) is not kind:
            yield f"{type(part).__name__} is a subclass of {kind.__name__}"
        elif part is not None:
            yield from _unknown_settings(part, known)
    room = scheme.ofdm.prefix
    if link.csi == "estimated":  # The window opens early, and a delay's filter rings on after its path.
        room -= scheme.fft_advance_samples + PRECURSOR // 2
    if _longest_delay(link) > room:
        yield f"the echoes of {channel.name} do not stay within the cyclic prefix"


def _is_known_fading(channel: Channel) -> bool:
    """A user's own is known if it can do no more than give paths, or gains on the grid."""
    if channel._unnamed is None:
        return channel.name in _FADINGS
    kinds = type(channel.custom_fading).__mro__
    own = kinds[: kinds.index(Fading)]
    replaced = {name for kind in own for name in vars(kind) if not name.startswith("_")} & set(dir(Fading))
    harmless = {
        "name",
        "paths",
        "grid_gains",
        "evolve",
        "memoryless",
        "iid_across_devices",
        "arrives_aligned",
    }
    return not any(map(is_ours, own)) and replaced <= harmless


def _longest_delay(link: "Link") -> float:
    """In samples."""
    channel, ofdm, found = link.channel, as_radio_scheme(link.scheme).ofdm, [0.0]
    devices = link.scheme.users if link.cell is None else link.cell.devices

    def note(fading: Fading) -> None:
        fading = with_devices(fading, silent_devices(link, devices, link.cell))
        found.append(draw_paths(fading, jax.random.key(0), devices, channel.antennas)[1].max())

    if not channel.grid_only:
        jax.eval_shape(note, channel.fading)
    return float(max(found)) * ofdm.sample_rate_hz


def _unknown_settings(part: Any, known: Collection[str]) -> Iterator[str]:
    """A number that can be traced is never taken for its default, so `jit` changes no result."""
    for field in dataclasses.fields(part):
        if field.name in known or "hidden" in field.metadata:
            continue
        value = getattr(part, field.name)
        is_plain = isinstance(value, str | tuple) or (
            field.metadata.get("static") and isinstance(value, int | float)
        )
        if not (value == field.default if is_plain else value is None):
            shown = f"={value}" if isinstance(value, str) else ""
            yield f"there is no formula with {field.name}{shown}"


def _form_of(stage: Stage) -> tuple[Any, tuple[tuple[Any, Any], ...]]:
    leaves, structure = jax.tree.flatten(stage)
    return structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


@functools.lru_cache(maxsize=64)
def _keeps_devices_apart(structure: Any, leaves: tuple[tuple[Any, Any], ...]) -> bool:
    """Tries whether one device's update changes what another sends or remembers, at arbitrary settings."""
    stage = jax.tree.unflatten(structure, [np.full(shape, 0.37, kind) for shape, kind in leaves])
    chain, updates = Chain((stage,), own=1, majority=False), np.random.default_rng(0).normal(size=(8, 64))

    def others(device: int, factor: float) -> list[np.ndarray]:
        changed = jnp.asarray(updates * np.where(np.arange(8) == device, factor, 1)[:, None], float)
        memories = [Memory(*first_memories(stage, 64, 8))]
        sent, _, encoded = chain.encode(jax.random.key(0), changed, jnp.ones(8, bool), None, None, memories)
        kept = chain.echo(encoded, Stage.to_rows(sent) / 2, memories)[0].devices
        return [np.delete(leaf, device, 0) for leaf in jax.tree.leaves((sent, kept))]

    try:
        with jax.ensure_compile_time_eval():
            return all(
                np.array_equal(before, after, equal_nan=True)
                for device in (0, 7)
                for factor in (100, -0.01)
                for before, after in zip(others(device, 1), others(device, factor), strict=True)
            )
    except Exception:  # A stage that cannot be tried is not known to be safe.
        return False
