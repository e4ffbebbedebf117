"""The stages that a link's settings build. They follow the user's, and are treated just as those are.

Their order is `Stale`, `ErrorFeedback`, `TopK`, `Private`, `Attack`, and `Mask` or `Rotate`. A link that has
only `keep` and `error_feedback` builds none of them: there both come after the weights; see `_chain.py`.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from aircomp_jax._core.errors import UsageError
from aircomp_jax.stages import Attack, ErrorFeedback, Mask, Rotate, Stage, Stale, TopK
from aircomp_jax.stages._attack import STRENGTHS
from aircomp_jax.stages._private import Private
from aircomp_jax.stages._share import require_share

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

ATTACKS = (*STRENGTHS, "label_flip", "jam")
NEEDS = {
    "staleness": "stragglers",
    "attack": "attackers",
    "attackers": "attack",
    "attack_strength": "attack",
}
"""A setting, and another without which it has no use."""
SWITCHED_OFF: dict[str, Any] = dict.fromkeys(("stragglers", "top_k", "mask", "trim", *NEEDS)) | {
    "recovery": "linear"
}
SWITCHED_OFF |= dict.fromkeys(("clip", "dp_noise", "dp_epsilon", "dp_rounds")) | {"dp_delta": 1e-5}
"""These settings' defaults."""


class EndFeedback(Stage):
    """Keeps error feedback from the quantiser. A vote has no size that could be fed back."""

    ends_feedback: ClassVar[bool] = True


def feeds_back(link: "Link") -> bool:
    """Whether the link has error feedback of its own, apart from its user's stages."""
    return link.scheme.uses_error_feedback if link.error_feedback is None else link.error_feedback


def flag_stages(link: "Link") -> tuple[Stage, ...]:
    late = [Stale(link.stragglers, link.staleness or 1)] if link.stragglers else []
    changes = [*_sparse(link), *_private(link), *_attack(link)]
    if not (late or changes or link.mask or link.recovery == "amp"):
        return ()
    return (*late, *([ErrorFeedback()] if feeds_back(link) else []), *changes, *_fewer_values(link))


def stages_of(link: "Link") -> tuple[Stage, ...]:
    """All that come before the weights: the user's, and then those that settings build."""
    return (*link.stages, *flag_stages(link))


def _sparse(link: "Link") -> list[Stage]:
    return [] if link.top_k in (None, 1) else [TopK(link.top_k)]


def _private(link: "Link") -> list[Stage]:
    return [] if link.clip is None else [Private(link.clip, 0.0 if link.dp_noise is None else link.dp_noise)]  # type: ignore[arg-type]


def _attack(link: "Link") -> list[Stage]:
    if not (link.attackers and link.attack) or link.attack == "label_flip":
        return []
    if link.attack == "jam":  # Its noise replaces its signal, so none of its update may arrive as side bits.
        return [Attack("sign_flip", link.attackers, 0.0)]
    return [Attack(link.attack, link.attackers, link.attack_strength)]


def _fewer_values(link: "Link") -> Iterator[Stage]:
    source = link.scheme.source
    if link.keep == 1 or rotates_to_keep(link):
        return
    if link.mask or source.majority:  # A rotated ballot is no vote.
        yield Mask(link.keep, link.mask or "random")
    else:
        yield Rotate(link.keep, link.recovery)
    if source.majority and feeds_back(link):
        yield EndFeedback()


def rotates_to_keep(link: "Link") -> bool:
    """Whether `keep` is left to the rotation that the quantiser has in any case."""
    return link.scheme.source.rotated_distortion is not None and not link.mask and link.recovery == "linear"


def count_attackers(link: "Link") -> int:
    """The devices with a number under this are not honest."""
    return max([link.attackers or 0, *(stage.count for stage in link.stages if isinstance(stage, Attack))])


def given_flags(link: "Link") -> list[str]:
    """Those of this module's settings that the link has."""
    return [name for name, default in SWITCHED_OFF.items() if getattr(link, name) != default]


def check_flags(link: "Link") -> None:
    """Refuses settings that have no use on this link."""
    scheme, source = link.scheme, link.scheme.source
    for name, other in NEEDS.items():
        if getattr(link, name) is not None and getattr(link, other) is None:
            raise UsageError(f"{name} has no use without {other}; give --{other} too.")
    if link.attack == "label_flip" and link.attack_strength is not None:
        raise UsageError("attack=label_flip has no attack_strength; leave it out.")
    if link.attack == "jam" and (scheme.default_channel is None or link._replaces_air):
        raise UsageError(
            f"attack=jam needs a simulated radio channel, which this {scheme.name} link does not have; "
            "choose --scheme=analog, for instance, or --attack=gaussian."
        )
    for name, given in (("mask", link.mask), ("recovery", link.recovery == "amp")):
        if given and link.keep == 1:
            raise UsageError(f"{name} has no use while all values are sent; give --keep below 1.")
    if link.recovery == "amp":
        _check_amp(link)
    if source.majority and any(isinstance(each, Mask) and each.rule == "age_top" for each in stages_of(link)):
        raise UsageError(
            f"mask=age_top ranks values by their magnitude, but the majority vote of {scheme.name} has only "
            "signs. Choose --mask=round_robin."
        )
    if link.top_k is not None:
        require_share("top_k", link.top_k)
    if _sparse(link):
        _check_top_k(link)
    only_signs = source.majority and _is_zero(getattr(source, "absentee_threshold", 0))
    if only_signs and link.attack in ("sign_flip", "gaussian", "ipm") and link.attack_strength is not None:
        warnings.warn(f"attack_strength has no effect: {scheme.name} sends only signs.", stacklevel=4)


def _check_amp(link: "Link") -> None:
    if link.mask or link.scheme.source.majority:
        remedy = "leave out --mask" if link.mask else f"{link.scheme.name} votes, so choose --scheme=analog"
        raise UsageError(f"recovery=amp undoes a rotation, and this link has a mask in its place; {remedy}.")
    if feeds_back(link) and not _sparse(link):
        raise UsageError(
            "With recovery=amp, devices cannot know what the server has recovered, so error_feedback can "
            "feed back only what top_k removes. Give --top_k, or --noerror_feedback."
        )


def _check_top_k(link: "Link") -> None:
    scheme, source = link.scheme, link.scheme.source
    if source.majority and _is_zero(getattr(source, "absentee_threshold", 0)):
        raise UsageError(
            f"top_k sets values to zero, and on {scheme.name} a zero votes at random. Use --mask and --keep, "
            "or a scheme whose devices can abstain through --absentee_threshold."
        )
    if scheme.uses_error_feedback and feeds_back(link):
        raise UsageError(
            f"{scheme.name} needs error_feedback for its quantiser, but with top_k only what top_k removes "
            "is fed back. Use --mask and --keep, or give --noerror_feedback."
        )
    if link.keep == 1:
        warnings.warn("top_k alone saves no airtime, since its zeros are sent too. Add --keep.", stacklevel=5)


def _is_zero(number: Any) -> bool:
    return isinstance(number, int | float) and number == 0


def unused_flags(given: Mapping[str, Any]) -> Iterator[str]:
    """Those that have no use in a combination of a grid which has these settings."""
    yield from (name for name, other in NEEDS.items() if other not in given)
    if "dp_epsilon" not in given:
        yield "dp_rounds"
    if "clip" not in given:
        yield "dp_noise"
    if given.get("stragglers") == 0:
        yield "staleness"
    if given.get("attack") == "label_flip":
        yield "attack_strength"
    if given.get("keep", 1) == 1:
        yield "mask"
    if given.get("keep", 1) == 1 or "mask" in given:
        yield "recovery"
