"""Privacy in a round: the devices' noise, the fixed scale, the target, and what each observer has learned."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import static
from aircomp_jax.link._aggregation import Aggregate
from aircomp_jax.link._air import Active, Symbols, _padding_of
from aircomp_jax.link._carry import Senders, Uplink
from aircomp_jax.link._chain import Chain, Encoded
from aircomp_jax.link._epsilon import EPSILONS, describe_fallbacks, mu_for, worst_epsilons
from aircomp_jax.link._flag_stages import count_attackers
from aircomp_jax.link._groups import order_of
from aircomp_jax.link._privacy_loss import (
    backoff,
    behind_beams,
    in_phase_only,
    mu_squared,
    spill_margin,
    with_fewest_looks,
)
from aircomp_jax.link._privacy_scope import fallbacks, is_private, place_of_private, stays_as_sent
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.sources._packing import Packing
from aircomp_jax.sources._reals import FixedScale
from aircomp_jax.stages import Round, Stage
from aircomp_jax.stages._private import Private, finite_or_zero, shortening
from aircomp_jax.stages._updates import count_values, live_weights, weight_factors

if TYPE_CHECKING:
    from aircomp_jax.link._link import Link

DEFAULT_DELTA = 1e-5
MAX_ROUNDS = 1_000_000
_MARGIN, _MARGIN_PER_ROUND = 1e-4, 2.0**-22
"""Of a round's μ² under its cap: for single precision, and for rounding up every sum."""
_SERVER = EPSILONS[0]


def check_privacy(link: "Link") -> None:
    """Refuses settings that have no use without another."""
    own = sum(type(stage) is Private for stage in link.stages)
    if own + (link.clip is not None) > 1:
        raise UsageError("This link would clip and add noise twice. Give clip, or one Private in stages.")
    if link.dp_noise is not None and link.clip is None:
        raise UsageError("dp_noise is a multiple of clip, so it has no use without clip; give --clip too.")
    for name, given in (
        ("dp_epsilon", link.dp_epsilon is not None),
        ("dp_delta", link.dp_delta != DEFAULT_DELTA),
    ):
        if given and not is_private(link):
            raise UsageError(f"{name} needs a bound on each update; give --clip too.")
    if link.dp_rounds is not None and link.dp_epsilon is None:
        raise UsageError(
            "dp_rounds has no use without a privacy budget to spread over the rounds; give --dp_epsilon too."
        )
    if link.dp_epsilon is not None and (reason := fallbacks(link).get(EPSILONS[-1])):
        raise UsageError(
            f"No amount of noise can guarantee dp_epsilon, since {reason}. Change that, or leave dp_epsilon "
            "out."
        )


def require_rounds(link: "Link", rounds: int = 1) -> None:
    """For what takes several rounds, of which so many are known to come."""
    if link.dp_epsilon is None:
        return
    if link.dp_rounds is None:
        raise UsageError(
            "dp_epsilon is a budget for all rounds together; give the number of rounds as dp_rounds."
        )
    if rounds > link.dp_rounds:
        raise UsageError(
            f"dp_epsilon={link.dp_epsilon:g} is spent after dp_rounds={link.dp_rounds}, so there can be no "
            f"round {rounds}. For more rounds, start anew with a higher dp_rounds."
        )


def epsilons_of(link: "Link", spent: Any, reasons: Any = None) -> dict[str, float]:
    """The worst device's, from the μ² that are `spent` [..., observers]. `reasons` are `fallbacks`."""
    if EPSILONS[-1] in (fallbacks(link) if reasons is None else reasons):
        return dict.fromkeys(EPSILONS, math.inf)
    return worst_epsilons(spent, link.dp_delta)


def reported_epsilons(link: "Link", spent: Any) -> dict[str, float]:
    """See `Link.epsilons`."""
    if not is_private(link):
        raise UsageError("This link does not account for privacy; give it clip, and dp_noise or dp_epsilon.")
    if (sums := getattr(getattr(spent, "link", spent), "mu_squared", None)) is None:
        raise UsageError(
            "epsilons needs this link's state, or the result of one of its rounds. Make the state with "
            "link.init, or give Federation.init the link."
        )
    if isinstance(spent, Aggregate) and np.ndim(sums) > 2:
        raise UsageError("These are the results of several rounds; give epsilons the state after the last.")
    warn_of_fallbacks([privacy_terms(link)])
    return epsilons_of(link, sums)


def privacy_terms(link: "Link", simulated: bool = True) -> dict[str, Any] | None:
    """What stored results must say of a private link, since their readers cannot work it out."""
    return {"delta": link.dp_delta, "fallbacks": fallbacks(link, simulated)} if is_private(link) else None


def warn_of_fallbacks(terms: Iterable[dict[str, Any] | None]) -> None:
    """Once for each reason among these `privacy_terms`."""
    said = (sentence for each in filter(None, terms) for sentence in describe_fallbacks(each["fallbacks"]))
    for sentence in dict.fromkeys(said):
        warnings.warn(sentence, stacklevel=4)


def require_own_power(link: "Link") -> None:
    """For a calibration to a `value_snr_db`."""
    if link.dp_epsilon is not None and link.channel is not None and _SERVER not in fallbacks(link):
        raise UsageError(
            "dp_epsilon sets the transmit power itself, so value_snr_db cannot be met; give --snr_db."
        )


def with_fixed_scale(link: "Link", scale: Any = 1.0) -> "Link":
    """A private link whose scheme no longer measures the values, if it can do without."""
    if not (is_private(link) and "_with_scale" in vars(type(link.scheme)) and stays_as_sent(link)):
        return link
    return link._with(scheme=link.scheme._with_scale(scale))  # type: ignore[attr-defined]


def finite_if_private(link: "Link", updates: PyTree) -> PyTree:
    """A device that sat out would reveal that its update is not finite."""
    return Stage.from_rows(finite_or_zero(Stage.to_rows(updates)), updates) if is_private(link) else updates


class HonestPrivate(Private):
    """As it acts in a round: the first so many `attackers` skip it."""

    attackers: int = static(default=0)

    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        sent, (factors, whole) = super().encode(round, updates, memory)
        if not self.attackers:
            return sent, (factors, whole)
        skips = (round.devices < self.attackers)[:, None]
        rows = jnp.where(skips, self.to_rows(updates), self.to_rows(sent))
        return self.from_rows(rows, updates), (jnp.where(skips, 1, factors), whole)


@dataclasses.dataclass(frozen=True)
class Protection:
    """A round of a link that is not private. It only holds attackers to a scale that the user has fixed.

    Attributes:
        honest: which rows are no attackers.
    """

    link: "Link"
    chain: Chain
    honest: Bool[Array, " devices"]

    def scaled_link(self, sent: PyTree, factors: Float[Array, " devices"] | None) -> "Link":
        """The link that carries what the stages have `sent`, which was weighted by these `factors`."""
        return self.link

    def guarded(self, link: "Link", uplink: Uplink, senders: Senders) -> tuple[Uplink, Senders]:
        """With the attackers within their power limit. `link` is the `scaled_link`."""
        source = link.scheme.source
        if not (isinstance(source, FixedScale) and count_attackers(link)):
            return uplink, senders
        rows = Stage.to_rows(senders.tensors)
        limited = rows * shortening(rows, source.scale * math.sqrt(rows.shape[1]))
        rows = jnp.where(self.honest[:, None], rows, limited)
        return uplink, senders._replace(tensors=Stage.from_rows(rows, senders.tensors))

    def echoed(
        self, encode: Callable[[Chain], Any], encoded: list[Encoded], delivered: Any
    ) -> tuple[list[Encoded], Any]:
        """What the stages' `echo` is to get. `encode` runs a chain on the round's updates."""
        return encoded, delivered

    def accounted(self, result: Aggregate, sending: Bool[Array, " devices"]) -> Aggregate:
        """`result` with each observer's μ²."""
        return result


@dataclasses.dataclass(frozen=True)
class PrivateRound(Protection):
    """A round of a private link.

    Attributes:
        at: the place of `Private` in the `chain`.
        reasons: see `fallbacks`.
    """

    at: int
    reasons: dict[str, str]

    @property
    def stage(self) -> Any:
        return self.chain.stages[self.at]

    def with_stage(self, stage: Stage) -> "PrivateRound":
        stages = (*self.chain.stages[: self.at], stage, *self.chain.stages[self.at + 1 :])
        return dataclasses.replace(self, chain=dataclasses.replace(self.chain, stages=stages))

    def scaled_link(self, sent: PyTree, factors: Float[Array, " devices"] | None) -> "Link":
        """S² = C²/n + z²C². The heaviest device has that power after weighting."""
        scale = self.stage.clip * jnp.sqrt(1 / count_values(sent)[1] + self.stage.noise**2)
        return with_fixed_scale(
            self.link, scale if factors is None else scale * jnp.maximum(factors.max(), 1)
        )

    def guarded(self, link: "Link", uplink: Uplink, senders: Senders) -> tuple[Uplink, Senders]:
        uplink, senders = super().guarded(link, uplink, senders)
        if EPSILONS[1] in self.reasons:
            return uplink, senders
        send = self._exact_frame if link.channel is None else self._frame_on_air
        watched = dataclasses.replace(uplink, watched_send=functools.partial(send, link))
        return watched, senders._replace(honest=self.honest)

    def echoed(
        self, encode: Callable[[Chain], Any], encoded: list[Encoded], delivered: Any
    ) -> tuple[list[Encoded], Any]:
        """Those of the same round without noise.

        A residual that held the noise would send its negative later, and the server could cancel it.
        """
        if delivered is None or not stays_as_sent(self.link):
            return encoded, delivered
        quiet, _, without = encode(self.with_stage(dataclasses.replace(self.stage, noise=0.0)).chain)
        # Of the quantiser only its gain is left, since its error is mostly that of rounding the noise.
        sent = Stage.to_rows(encoded[-1].sent) / self.stage.clip
        energies = (sent * sent).sum(1, keepdims=True)
        gains = (delivered / self.stage.clip * sent).sum(1, keepdims=True) / jnp.where(
            energies > 0, energies, 1
        )
        gains = gains if EPSILONS[1] in self.reasons else 1.0
        is_noisy = (self.stage.noise > 0) & self.honest[:, None]
        return without, jnp.where(is_noisy, gains * Stage.to_rows(quiet), delivered)

    def accounted(self, result: Aggregate, sending: Bool[Array, " devices"]) -> Aggregate:
        noise = jax.lax.stop_gradient(jnp.asarray(self.stage.noise, float))
        local = jnp.full((len(sending), 1), jnp.inf if EPSILONS[-1] in self.reasons else 4 / noise**2)
        found = (
            jnp.tile(local, (1, 2)) if result.mu_squared is None else jax.lax.stop_gradient(result.mu_squared)
        )
        found = jnp.where(found < local, found, local)  # This also takes the local figure for NaN.
        every = jnp.concatenate([found.max(1, keepdims=True), found[:, 1:], local], axis=1)
        return dataclasses.replace(result, mu_squared=jnp.where((sending & self.honest)[:, None], every, 0))

    def _exact_frame(
        self, link: "Link", factors: Float[Array, " users"], honest: Active, *frame: Any
    ) -> tuple[Reception, Float[Array, "users 2"]]:
        """a_k is the weight, and N0 is zero."""
        found = mu_squared(factors[None, :, None], 1.0, honest * self.stage.noise, 0.0)
        return link._medium.send(*frame), jnp.tile(found.T, (1, 2))

    def _frame_on_air(
        self,
        link: "Link",
        factors: Float[Array, " users"],
        honest: Active,
        key: PRNGKeyArray,
        symbols: Symbols,
        active: Active,
        held: Any,
        place: tuple[Packing, Int[Array, ""]],
    ) -> tuple[Reception, Float[Array, "users 2"]]:
        """Finds the frame's true gains by modulating points of 1, and then sends it within the target."""
        scheme: Any = link.scheme
        air = link._air if held is None else dataclasses.replace(link._air, held=held)
        padding = _padding_of(scheme, *place)
        ones = jnp.broadcast_to(jnp.arange(symbols.shape[2]) % 2 == 0, symbols.shape).astype(float)
        probe, realisation, _ = air._prepare(key, ones, active, padding)
        channel = air._true_gains(realisation, active, realisation.gains.shape[-2])
        gains, beams, pair_of = scheme._looks(channel, probe)
        gains = gains * factors[None, :, None]

        real = jnp.ones(symbols.shape[1:], bool) if padding.real_symbols is None else padding.real_symbols
        places = np.broadcast_to(pair_of, real[:, ::2].shape)
        both, only_first = (
            jnp.zeros(len(gains), bool).at[places].max(marks)[:, None]
            for marks in (real[:, 1::2], real[:, ::2] & ~real[:, 1::2])
        )
        clip_power, noises = (self.stage.clip / scheme.scale) ** 2, honest * self.stage.noise

        def observer(gains: Array, noise_power: Array) -> Callable[[Any], Array]:
            """Each device's μ² on its worst pair of values, as a function of the factor on all powers."""
            kinds = [(gains, both), *([(in_phase_only(gains), only_first)] if place[0].values % 2 else [])]
            kinds = [(with_fewest_looks(own), used & honest[None]) for own, used in kinds]

            def worst_pairs(power: Any) -> Array:
                each = [
                    jnp.where(used, mu_squared(own, power * clip_power, noises, noise_power), 0)
                    for own, used in kinds
                ]
                # A maximum may skip a NaN.
                return jnp.nan_to_num(jnp.concatenate(each), nan=jnp.inf, posinf=jnp.inf).max(0)

            return worst_pairs

        of_sum, factor = observer(behind_beams(gains, beams), air.noise_power), jnp.ones(())
        if _SERVER in self.reasons:  # These are samples with multipath.
            found = (
                jnp.full(len(active), jnp.inf),
                of_sum(1.0) * spill_margin(channel[:, :, 0], probe.grid[:, 0]),
            )
        else:
            # On samples the cyclic prefix is a second look at a part of each symbol.
            of_server = observer(gains, air.noise_power / (1 if air.perfect_csi else 2))
            if link.dp_epsilon is not None:
                factor = backoff(lambda power: of_server(power).max(), _cap(link))
                air = dataclasses.replace(air, scheme=scheme._with_scale(scheme.scale, factor))
            found = of_server(factor**2), of_sum(factor**2)
        return air.send(key, symbols, active, None, place), jnp.stack(found, axis=1)


def protection_of(
    link: "Link",
    key: PRNGKeyArray,
    chain: Chain,
    active: Bool[Array, " devices"],
    weights: Any,
    devices: Any,
    simulated: bool,
) -> Protection:
    """For the round of `key`. It is not `simulated` if radios or a user's function replace the air."""
    attackers = count_attackers(link)
    honest = (jnp.arange(len(active)) if devices is None else jnp.asarray(devices)) >= attackers
    if (at := place_of_private(chain.stages)) is None:
        return Protection(link, chain, honest)
    given: Any = chain.stages[at]
    reasons, noise = fallbacks(link, simulated), given.noise
    if link.dp_epsilon is not None and _SERVER in reasons:
        noise = jnp.maximum(noise, 2 / math.sqrt(_cap(link)))
    elif link.dp_epsilon is not None and link.channel is None:
        share = _largest_share(link, key, weight_factors(live_weights(weights, active), active) * honest)
        noise = jnp.maximum(noise, 2 * jnp.sqrt(share / _cap(link)))
    stage = HonestPrivate(given.clip, 0.0, attackers)
    vars(stage).update(noise=noise)  # A target may ask for more than a user may.
    return PrivateRound(link, chain, honest, at, reasons).with_stage(stage)


def _cap(link: "Link") -> float:
    """A round's μ²."""
    rounds = link.dp_rounds or 1
    return mu_for(link.dp_epsilon, link.dp_delta) ** 2 / rounds / (1 + _MARGIN + rounds * _MARGIN_PER_ROUND)


def _largest_share(link: "Link", key: PRNGKeyArray, factors: Float[Array, " devices"]) -> Float[Array, ""]:
    """Of one device in the noise of its group's sum."""
    factors = factors if link.combine is None else factors[order_of(key, len(factors))]
    powers = jnp.pad(factors**2, (0, -len(factors) % link.scheme.users)).reshape(-1, link.scheme.users)
    totals = powers.sum(1)
    return jax.lax.stop_gradient((powers.max(1) / jnp.where(totals > 0, totals, 1)).max())
