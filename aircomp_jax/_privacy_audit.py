"""Measures what a link really reveals of a device, by the best linear test between two of its updates."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree
from scipy.special import ndtri

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.fusion import compiler_options
from aircomp_jax.link._air import Air, Emulation
from aircomp_jax.link._carry import Carried, Senders, Uplink
from aircomp_jax.link._chain import Chain
from aircomp_jax.link._epsilon import EPSILONS
from aircomp_jax.link._flag_stages import count_attackers, stages_of
from aircomp_jax.link._link import Link
from aircomp_jax.link._privacy import HonestPrivate, Protection
from aircomp_jax.link._privacy_scope import fallbacks, is_private, place_of_private
from aircomp_jax.schemes.interface import Reception
from aircomp_jax.stages import Round
from aircomp_jax.stages._updates import active_rows

_CHUNK = 500
_MAX_RESPONSES = 2**25
_ROUNDS_PER_DIMENSION = 4
_RANK_TOLERANCE, _RIDGE = 1e-4, 1e-12
_SERVER, _AGGREGATE, _LOCAL = EPSILONS


class PrivacyAudit(NamedTuple):
    """What `audit_privacy` has found. Each dict has a round's μ for the worst device, by the ε's column.

    Attributes:
        reported, measured: what the link says, and what the test achieves.
        same_announcements: whether the control link carries the same, whatever one device's update is.
        fallbacks: for each column that has fallen back, the reason.
    """

    reported: dict[str, float]
    measured: dict[str, float]
    same_announcements: bool
    fallbacks: dict[str, str]

    @property
    def ratios(self) -> dict[str, float]:
        """Measured over reported. Sampling error aside, one above 1 shows a figure that is too small."""
        with np.errstate(all="ignore"):
            found = {name: np.float64(self.measured[name]) / self.reported[name] for name in EPSILONS}
        return {
            name: float(ratio) if np.isfinite(self.reported[name]) else 0.0 for name, ratio in found.items()
        }


def audit_privacy(
    link: Link,
    *,
    values: int = 96,
    devices: int | None = None,
    weights: Float[ArrayLike, " devices"] | None = None,
    rounds: int = 10_000,
    seed: int = 0,
) -> PrivacyAudit:
    """Measures each observer's μ on the link's own signals, and returns it beside the one that is reported.

    It holds one round's channels, masks and groups fixed, and draws only the noise anew. It finds how the
    observations respond to each device's values and how they vary, and from that the two updates that are
    easiest to tell apart. The result is the shift of the best linear test between those, over its deviation
    in fresh rounds. That is a lower bound: a test that is not linear may find more. Where a figure falls
    back, the test's result need not be Gaussian, and so μ comes from its error rates if that gives less.

    Args:
        link: one with `clip`, or with `Private` among its stages.
        values: in an update. The default is one block of `analog`.
        devices: in the round; by default the scheme's users.
        weights: of the devices.
        rounds: for the covariance, and again for each test. 10,000 give a sampling error of 0.7%.
        seed: draws the channels and the noise.

    >>> import aircomp_jax as air
    >>> audit = audit_privacy(air.Link(air.Ideal(users=4), clip=1.0, dp_noise=1.0), values=2)
    >>> round(audit.reported["epsilon"], 3), 0.95 < audit.ratios["epsilon"] < 1.03
    (1.0, True)
    """
    if type(link) is not Link or not is_private(link):
        raise UsageError(
            "audit_privacy needs a Link that has clip or a Private stage. It does not accept a subclass of "
            "Link."
        )
    devices = link.scheme.users if devices is None else devices
    require_integer("devices", devices, count_attackers(link) + 1, 1024)
    require_integer("values", values, 1, 4096)
    require_integer("rounds", rounds, 100, 10**6)
    require_integer("seed", seed, 0, 2**32 - 1)
    clip = float(stages_of(link)[place_of_private(stages_of(link))].clip)  # type: ignore[attr-defined,index]
    bench = _Bench(link, weights, (devices, values), seed)
    zeros, honest = np.zeros((devices, values), np.float32), range(count_attackers(link), devices)

    def neighbours(device: int, direction: np.ndarray) -> np.ndarray:
        pair = np.stack([zeros, zeros])
        pair[:, device] = clip * np.stack([direction, -direction])
        return pair

    basis = np.eye(values)
    responses = bench.run(
        np.zeros(2 * len(honest) * values, int),
        lambda at: neighbours(honest[at // 2 // values], basis[at // 2 % values])[at % 2],
    )
    responses = {name: responses[name][::2] - responses[name][1::2] for name in EPSILONS}
    spans = {name: _span(response, rounds) for name, response in responses.items()}
    scatter = bench.run(1 + np.arange(rounds), lambda at: zeros, spans)

    measured, fresh = {}, 1 + rounds + np.arange(rounds)
    for name, span in spans.items():
        each = (responses[name] @ span).reshape(len(honest), values, -1)
        device, direction, test = _best_test(each, scatter[name])
        pair, reading = neighbours(honest[device], direction), {name: span @ test[:, None]}
        first = bench.run(fresh, lambda at, pair=pair: pair[0], reading)[name]  # type: ignore[misc]
        # Under equal keys the noise cancels from the shift, so far fewer rounds give it.
        may_be_curved = name in fallbacks(link)
        few = fresh if may_be_curved else fresh[: rounds // 10]
        second = bench.run(few, lambda at, pair=pair: pair[1], reading)[name]  # type: ignore[misc]
        shift, deviation = abs(np.mean(first[: len(second)] - second)), first.std(ddof=1)
        measured[name] = float(shift / deviation) if deviation else np.inf if shift else 0.0
        if may_be_curved:
            measured[name] = min(measured[name], _mu_of_errors(first, second))
    measured[_SERVER] = max(measured[_SERVER], measured[_AGGREGATE])  # The server can try that test too.

    tried = np.random.default_rng(seed).normal(size=(5, devices, values)).astype(np.float32) * clip
    tried[1:, :-1] = tried[0, :-1]
    tried[:, -1] *= np.array([1, 0, 1e-3, 1e3, np.nan])[:, None]
    said = bench.run(np.zeros(len(tried), int), tried.__getitem__)
    reported = dict(
        zip(EPSILONS, np.sqrt(said["mu_squared"][0].reshape(devices, -1).max(0)).tolist(), strict=True)
    )
    same = bool((said["announced"] == said["announced"][:1]).all())
    return PrivacyAudit(reported, measured, same, fallbacks(link))


def _mu_of_errors(first: np.ndarray, second: np.ndarray) -> float:
    """The μ of the Gaussian test that confuses its cases as often as a threshold between these does."""
    low, high = sorted((first, second), key=np.mean)
    threshold = (low.mean() + high.mean()) / 2
    return max(float(ndtri(np.mean(low <= threshold)) + ndtri(np.mean(high > threshold))), 0.0)


def _span(
    responses: Float[np.ndarray, "updates observed"], rounds: int
) -> Float[np.ndarray, "observed rank"]:
    """The directions that any device reaches. The others hold only white noise, which helps no test."""
    powers, mixes = np.linalg.eigh(responses @ responses.T)
    kept = powers > _RANK_TOLERANCE**2 * powers[-1]
    if _ROUNDS_PER_DIMENSION * kept.sum() > rounds:
        raise UsageError(
            f"{rounds:,} rounds are too few to estimate a covariance of {kept.sum():,} dimensions. Raise "
            "rounds, or lower values or devices."
        )
    return responses.T @ (mixes[:, kept] / np.sqrt(powers[kept]))


def _best_test(
    responses: Float[np.ndarray, "devices values rank"], scatter: Float[np.ndarray, "rounds rank"]
) -> tuple[int, Float[np.ndarray, " values"], Float[np.ndarray, " rank"]]:
    """The device with the largest eigenvalue of JᵀΣ⁻¹J, its eigenvector v, and the test Σ⁻¹Jv."""
    centred = scatter - scatter.mean(0)
    covariance = centred.T @ centred / len(centred)
    ridge = _RIDGE * (np.trace(covariance) or 1.0) * np.eye(len(covariance))
    whitened = responses @ np.linalg.inv(covariance + ridge)
    powers, directions = np.linalg.eigh(whitened @ responses.swapaxes(1, 2))
    device = int(powers[:, -1].argmax())
    return device, directions[device, :, -1], directions[device, :, -1] @ whitened[device]


class _Bench:
    """One compiled round of a link, which gives all that was observed and announced as flat rows."""

    def __init__(self, link: Link, weights: Any, shape: tuple[int, int], seed: int) -> None:
        key, noise_key = jax.random.split(jax.random.key(seed))
        link = link._with(dp_rounds=link.dp_epsilon and (link.dp_rounds or 1), _labels_flipped=True)
        state = link.init(key, np.zeros(shape, np.float32))
        numbers = None if link.cell is None else np.arange(shape[0])
        weights, numbers = link._checked(state, np.zeros(shape), np.ones(shape[0], bool), weights, numbers)

        def round(number: Array, updates: Array) -> dict[str, Array]:
            tap = _Tap(jax.random.fold_in(noise_key, number))
            result, _ = Link._step(tap.on(link), key, state, updates, None, weights, numbers, None)
            # Sums of digits are far from linear in the values, and the decoded mean is not.
            sums = [result.mean, *([] if link.scheme.source.discrete else tap.seen[_AGGREGATE])]
            found: dict[str, Any] = tap.seen | {_AGGREGATE: sums, _SERVER: tap.seen[_SERVER] or sums}
            found |= {"mu_squared": result.mu_squared}
            return {name: _flat(parts) for name, parts in found.items()}

        self._rounds = jax.jit(jax.vmap(round), compiler_options=compiler_options())
        self._shape = shape

    def run(
        self, numbers: np.ndarray, updates: Callable[[int], np.ndarray], readings: Any = None
    ) -> dict[str, np.ndarray]:
        """A round with the noise of each of `numbers`. With `readings`, only those matrices' products."""
        chunks = []
        for start in range(0, len(numbers), _CHUNK):
            places = np.minimum(start + np.arange(_CHUNK), len(numbers) - 1)
            found = jax.device_get(
                self._rounds(numbers[places], np.stack(list(map(updates, places.tolist()))))
            )
            if readings is None and len(numbers) * found[_SERVER].shape[1] > _MAX_RESPONSES:
                raise UsageError(
                    "This link's frames are too long to audit; lower repeats, antennas or values."
                )
            chunks.append(found if readings is None else {n: found[n] @ each for n, each in readings.items()})
        return {
            name: np.concatenate([each[name] for each in chunks], dtype=float)[: len(numbers)]
            for name in chunks[0]
        }


def _flat(parts: PyTree) -> Float[Array, " numbers"]:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(parts)]
    halves = [
        half for leaf in leaves for half in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]
    return jnp.concatenate(halves, dtype=float)


class _Tap:
    """Makes a link draw its noise with `key`, and notes what it has `seen` while that link is traced."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self.key = key
        self.unit: Any = 1.0  # The range of the values that are being sent.
        self.seen: dict[str, list[Any]] = {name: [] for name in (*EPSILONS, "announced")}

    def on(self, link: Link) -> Link:
        tapped = object.__new__(_TappedLink)
        vars(tapped).update(vars(link), _tap=self)
        return tapped

    def fresh(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """A new one in every round, for each frame and stage."""
        return jax.random.fold_in(self.key, jax.random.bits(key, (), jnp.uint32))

    def note(self, name: str, found: Any) -> Any:
        self.seen[name].append(found)
        return found

    def medium(self, plain: Any) -> Any:
        tap = self

        class Tapped(type(plain)):  # type: ignore[misc]
            def send(self, *frame: Any) -> Reception:
                reception = super().send(*frame)
                tap.note(_AGGREGATE, reception.sums * tap.unit)
                return reception

            def _folded(self, *_: Any) -> None:
                """The shortcut has no signal that could be observed."""

            def _prepare(self, *frame: Any) -> Any:
                prepared = super()._prepare(*frame)
                tap.note("announced", prepared[0].announced)
                return prepared

            def _on_grid(self, key: PRNGKeyArray, *rest: Any) -> Any:
                received = super()._on_grid(tap.fresh(key), *rest)
                tap.note(_SERVER, received[0])
                return received

            def window(self, key: PRNGKeyArray, *rest: Any) -> Any:
                return tap.note(_SERVER, super().window(tap.fresh(key), *rest))

        return Tapped(**{field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)})


class _TappedPrivate(HonestPrivate):
    def encode(self, round: Round, updates: PyTree, memory: PyTree) -> tuple[PyTree, Any]:
        tap = vars(self).get("_tap")  # The pass without noise works on a copy, which has none.
        if tap is None:
            return super().encode(round, updates, memory)
        sent, context = super().encode(dataclasses.replace(round, key=tap.fresh(round.key)), updates, memory)
        return tap.note(_LOCAL, sent), context


@dataclasses.dataclass(frozen=True, kw_only=True)
class _TappedChain(Chain):
    tap: _Tap

    def encode(self, *round: Any) -> Any:
        """Who takes part is announced. From here on it is a constant, so that all rounds share one design."""
        sent, sending, encoded = super().encode(*round)
        return sent, jnp.ones(len(self.tap.note("announced", sending)), bool), encoded


@dataclasses.dataclass(frozen=True, kw_only=True)
class _TappedUplink(Uplink):
    tap: _Tap
    has_control_link: bool

    def carry(self, key: PRNGKeyArray, senders: Senders) -> Carried:
        self.tap.unit = self.scheme.source.agree_range(active_rows(senders.tensors, senders.active))
        if self.has_control_link:
            self.tap.note("announced", self.tap.unit)
        return super().carry(key, senders)


class _TappedLink(Link):
    _tap: _Tap

    def _protection(self, key: PRNGKeyArray, chain: Chain, active: Array, *rest: Any) -> Protection:  # type: ignore[override]
        chain = _TappedChain(**vars(chain), tap=self._tap)
        protection: Any = super()._protection(key, chain, jnp.ones(len(active), bool), *rest)
        stage = _TappedPrivate()
        vars(stage).update(vars(protection.stage), _tap=self._tap)
        return protection.with_stage(stage)

    def _uplink(self, sent: PyTree, *rest: Any) -> Uplink:  # type: ignore[override]
        # Frames take turns in Python, so that what is noted of them does not belong to a compiled loop.
        parts: dict[str, Any] = vars(super()._uplink(sent, *rest)) | {"on_host": True, "on_frames": None}
        return _TappedUplink(**parts, tap=self._tap, has_control_link=self.channel is not None)

    @property
    def _air(self) -> Air:
        return self._tap.medium(super()._air)

    @property
    def _medium(self) -> Air | Emulation:
        return self._air if self.channel is not None else self._tap.medium(super()._medium)
