"""A scheme on a channel at an SNR: the object that training, sweeps and designs all drive."""

import copy
import dataclasses
import functools
import operator
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from aircomp_jax import _compat
from aircomp_jax._core.defaults import Defaults, HasDefaults
from aircomp_jax._core.eager import compiled_once, compiled_outside_jit
from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._core.extensible import Extensible
from aircomp_jax._core.pytree import LAYOUTS, Scalar, check_options, marked, option, pytree, register
from aircomp_jax._released_members import KeepsUsersMembers
from aircomp_jax.channel._cell import MAX_DEVICES, Cell
from aircomp_jax.channel._channel import Channel
from aircomp_jax.channel._fading import Fading
from aircomp_jax.channel.noise import MIN_NOISE_POWER, noise_power, to_total_db
from aircomp_jax.channel.realisation import Realisation
from aircomp_jax.link import _csit_settings as csit_settings
from aircomp_jax.link import _privacy
from aircomp_jax.link._aggregation import (
    AGGREGATIONS,
    Aggregate,
    Send,
    against_schedule,
    nmse,
    nmse_of,
)
from aircomp_jax.link._air import Active, Air, Emulation, Symbols
from aircomp_jax.link._carry import Senders, Uplink
from aircomp_jax.link._chain import Chain, Memory, checked_stages, feeds_back
from aircomp_jax.link._cost import cost_of
from aircomp_jax.link._devices import check_fading
from aircomp_jax.link._file_cell import settle_cell
from aircomp_jax.link._flag_stages import ATTACKS, SWITCHED_OFF, check_flags
from aircomp_jax.link._groups import Combine, carry_in_groups, check_combine, check_groups, rule_of
from aircomp_jax.link._idle_settings import warn_of_idle, warn_of_idle_in_round
from aircomp_jax.link._interference import check_interference
from aircomp_jax.link._jamming import is_jammed, jammed
from aircomp_jax.link._path_weights import warn_of_path_weights
from aircomp_jax.link._pilots import charge_pilots
from aircomp_jax.link._round import (
    Channels,
    cell_channels,
    check_cell,
    require_full_cell,
    round_channels,
    scale_of,
    trial_channels,
)
from aircomp_jax.link._state import (
    check_state,
    first_state,
    memories_of,
    needs_state,
    with_memories,
    with_spent,
)
from aircomp_jax.link._trial import Trial, run_trial
from aircomp_jax.link._weights import (
    checked_weights,
    unless_nobody,
    warn_of_erased_weights,
    weighed,
)
from aircomp_jax.schemes.interface import (
    Cost,
    RadioScheme,
    Reception,
    Scheme,
    Transmission,
    as_radio_scheme,
    is_grid_only,
    lacks_estimator,
    takes_antenna_samples,
)
from aircomp_jax.sources._packing import Packing
from aircomp_jax.stages import Stage
from aircomp_jax.stages._joined import Joined, as_tree
from aircomp_jax.stages._mask import RULES, RULES_HELP
from aircomp_jax.stages._private import MAX_CLIP, MAX_NOISE, MIN_CLIP
from aircomp_jax.stages._rotate import RECOVERIES, RECOVERIES_HELP
from aircomp_jax.stages._share import count_kept, require_share
from aircomp_jax.stages._stale import MAX_TURNS
from aircomp_jax.stages._updates import (
    active_rows,
    count_values,
    live_weights,
    taking_part,
    typed_like,
    warn_of_clients,
    weight_factors,
)


def _for_updates(help: str, default: Any = None, choices: tuple[str, ...] = (), **more: Any) -> Any:
    """A setting that acts on a round of updates, and not on single frames."""
    field = marked(option(help, default=default, **more), added=True, only="train")
    return marked(field, choices=choices) if choices else field


@pytree
class Link(HasDefaults, KeepsUsersMembers):
    """A scheme on a channel at an SNR. It carries the devices' updates, and estimates their mean.

    JAX can `vmap` over the link's real-valued settings, such as `snr_db`, and differentiate with respect to
    them. A block is one codeword, or one OFDM symbol if the scheme has no code. A frame is a sequence of
    blocks that are sent together.

    Attributes:
        scheme: the transmitter and the receiver.
        channel: a `Channel`, a `Fading` or a channel's name. None selects the scheme's default.
        snr_db, snr_per: the SNR at one antenna. It counts the power of all devices ("total") or of one device
            ("user").
        csi: the receiver's channel knowledge. With "estimated", the link is simulated in the time domain, and
            the receiver estimates the channel. With "perfect", the link is simulated in the frequency domain,
            and the receiver knows the true channel.
        aggregation: how the server uses the decoded blocks. "soft" uses posterior means, "trusted" drops the
            blocks that fail the receiver's checks, and "hard" uses every decision.
        frame_blocks: the largest number of blocks in a frame.
        keep: the fraction of the values that is sent. All devices send the same positions. The values are
            randomly rotated first. Votes are not rotated, and a random subset of them is sent.
        error_feedback: whether each device adds the residual that it has not yet sent to its next update. The
            link then has a state. None selects the scheme's default, which is on only for `MdAirComp`.
        cell: each device's path loss and power limit. The SNR is then that of a device at the cell edge.
        power_control: in a cell, "slow" compensates for path loss as far as each device's power limit allows.
        stages: processing steps that the devices apply to their updates, in this order. They run before the
            processing that other settings switch on.
        combine: how the server combines the means of the groups, where a group is the devices that transmit
            at once. `combine(means, counts)` replaces the plain mean of `means`, which has shape [groups,
            values]. `counts` is the number of devices received in each group, where a device counts as its
            weight over the mean weight. The built-in rules are "median", "trimmed_mean", "geometric_median"
            and "centred_clipping".
        trim: the number of groups that "trimmed_mean" drops at each end. The default is `attackers`.
        stragglers, staleness: the first `stragglers` devices send outdated updates. `staleness` is their age,
            counted in rounds in which the device takes part; see `Stale`.
        top_k: the fraction of its values that each device keeps. It sets the others to zero; see `TopK`.
        attack, attackers, attack_strength: the first `attackers` devices carry out this attack; see `Attack`.
            With "label_flip" they train on wrong labels. With "jam" they send noise, at `attack_strength`
            times the full amplitude.
        mask: the rule by which `keep` selects values. The values are then not rotated; see `Mask`.
        recovery: how the server undoes the rotation of `keep`; see `Rotate`.
        clip, dp_noise: each update is clipped to the norm `clip`, and gets Gaussian noise with a standard
            deviation of `dp_noise` times `clip`; see `Private`. The link then tracks the privacy loss, and
            `Analog` uses a fixed scale.
        dp_epsilon, dp_delta, dp_rounds: a privacy budget. Over `dp_rounds` rounds, the privacy loss against
            the server stays within ε = `dp_epsilon` at δ = `dp_delta`.
        csit: how the devices acquire their channel knowledge. With "given" they have it at no cost. Otherwise
            a handshake runs before every frame, which is "reciprocity", "feedback" or a
            `transceiver.Handshake`.
        sounding_symbols: the number of pilot symbols that each device sends in a handshake.
        feedback_bits: with "feedback", the number of bits for each amplitude and for each phase.
        reply_us: the time that a radio needs before it can reply. One such gap follows a trigger frame, and a
            handshake has three.

    >>> import aircomp_jax as air, jax, numpy as np
    >>> link = air.Link(air.Ideal(users=2))
    >>> link.aggregate(jax.random.key(0), np.array([1.0, 5.0]), weights=[3, 1]).mean.item()
    2.0
    """

    scheme: Scheme
    channel: Any = None
    snr_db: Scalar = option(
        "The signal-to-noise ratio in dB, on a data subcarrier at one antenna. See also --snr_per.",
        default=12.0,
        leaf=True,
        low=-200,
    )
    snr_per: str = marked(
        option(
            "Which signal power the SNR refers to. total: the received power of all --users devices "
            "together. user: the received power of one device.",
            default="total",
        ),
        choices=("total", "user"),
    )
    csi: str | None = marked(
        option(
            "The receiver's channel state information. estimated: the link is simulated in the time domain, "
            "and the receiver estimates timing, frequency offsets and channels itself. perfect: the link is "
            "simulated in the frequency domain, and the receiver knows the true channel. The default is "
            "estimated, if the scheme and the channel can be simulated in the time domain.",
            default=None,
        ),
        choices=("estimated", "perfect"),
    )
    aggregation: str = marked(
        option(
            "How the server uses the decoded blocks. soft: it uses the posterior mean of each value. If the "
            "decoder has no posterior, soft is the same as trusted. trusted: it drops the blocks that fail "
            "the receiver's checks. hard: it uses every hard decision, as the schemes' original papers do.",
            default="soft",
        ),
        choices=AGGREGATIONS,
    )
    frame_blocks: int | None = option(
        "The largest number of blocks in a frame. A block is a codeword, or an OFDM symbol if the scheme has "
        "no code. By default each frame has independent fading, except in a cell. Default: as many blocks as "
        "fit.",
        default=None,
        low=1,
    )
    keep: float = marked(
        option(
            "The fraction of the values that is sent. Below 1, a scheme that sums digits also needs "
            "--quantiser=rotated or --mask.",
            default=1.0,
            high=1,
        ),
        added=True,
        only="train",
    )
    error_feedback: bool | None = marked(
        option(
            "Each device remembers what the quantiser and --keep left out, and adds this residual to its "
            "next update. By default it is on only for md_aircomp and nc_airfl.",
            default=None,
        ),
        added=True,
        only="train",
    )
    cell: Cell | None = dataclasses.field(default=None, kw_only=True)
    power_control: str = marked(
        option(
            "Power control in a cell. slow: each device compensates for its path loss, as far as its power "
            "limit allows. none: every device may use its full power.",
            default="none",
        ),
        choices=("none", "slow"),
        added=True,
    )
    stages: Sequence[Stage] = dataclasses.field(default=(), kw_only=True)
    combine: Combine | str | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    trim: int | None = _for_updates(
        "The number of groups that --combine=trimmed_mean drops at each end. The default is the value of "
        "--attackers.",
        low=0,
    )
    stragglers: int | None = _for_updates(
        "The number of stragglers, which are devices that send outdated updates. They are the devices with "
        "the lowest indices.",
        low=0,
    )
    staleness: int | None = _for_updates(
        "The age of a straggler's update, counted in rounds in which that device takes part. The default is "
        "1.",
        low=1,
        high=MAX_TURNS,
    )
    top_k: float | None = _for_updates(
        "Top-k sparsification: each device keeps this fraction of its values, those of largest magnitude, "
        "and sets the others to zero.",
        high=1,
    )
    attack: str | None = _for_updates(
        "What the attackers send. sign_flip: their own update, negated. gaussian: Gaussian noise. ipm (inner "
        "product manipulation): the mean of the honest updates, negated. alie (a little is enough): that "
        "mean plus a multiple of the honest updates' standard deviation. label_flip: an update trained on "
        "wrong labels. jam: a noise signal on the channel. In a list of values, none means no attack.",
        choices=ATTACKS,
    )
    attackers: int | None = _for_updates(
        "The number of attackers. They are the devices with the lowest indices.", low=0
    )
    attack_strength: Scalar | None = _for_updates(
        "The factor that scales the attack. The default is 1 for sign_flip and jam, 30 for gaussian, 2 for "
        "ipm and 1.5 for alie.",
        leaf=True,
        low=0,
    )
    mask: str | None = _for_updates(
        "Make --keep send a subset of the original values, without rotating them first. This flag chooses "
        f"the subset. {RULES_HELP}",
        choices=RULES,
    )
    recovery: str = _for_updates(f"{RECOVERIES_HELP} It needs --keep.", "linear", RECOVERIES)
    clip: Scalar | None = _for_updates(
        "Clip each update to this Euclidean norm, and report the differential privacy loss (epsilon).",
        leaf=True,
        low=MIN_CLIP,
        high=MAX_CLIP,
    )
    dp_noise: Scalar | None = _for_updates(
        "Each device adds Gaussian noise to every value. The standard deviation is this number times --clip.",
        leaf=True,
        low=0,
        high=MAX_NOISE,
    )
    dp_epsilon: float | None = _for_updates(
        "The privacy budget ε against the server, for all rounds together. To meet it, the devices lower "
        "their power or add noise.",
        low=1e-3,
        high=1e9,
    )
    dp_delta: float = _for_updates(
        "The δ of (ε, δ)-differential privacy. It applies to every epsilon that is given or reported.",
        _privacy.DEFAULT_DELTA,
        low=1e-30,
        high=0.5,
    )
    dp_rounds: int | None = _for_updates(
        "The number of rounds over which the budget --dp_epsilon is spread. The default is --rounds in "
        "training, and 1 in a sweep.",
        low=1,
        high=_privacy.MAX_ROUNDS,
    )
    csit: Any = csit_settings.csit_option()
    sounding_symbols: int = csit_settings.sounding_symbols_option()
    feedback_bits: int = csit_settings.feedback_bits_option()
    reply_us: float = csit_settings.reply_us_option()
    # Outside a cell, a scheduler makes the fading of so many devices last for a round.
    _population: int | None = dataclasses.field(
        default=None, kw_only=True, repr=False, metadata={"static": True}
    )
    # A state and who each row is, on their way in through a subclass's `aggregate`; see `_compat`.
    _lent: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    # Called on the host with the number of frames that are newly done, to show progress.
    _on_frame: Any = dataclasses.field(default=None, kw_only=True, repr=False, metadata={"static": True})
    # A frame's place in its round, on its way through a subclass's `send`; see `Air.send`.
    _place: ClassVar[Any] = None
    # Set by a federation, whose devices have then carried out the attack `label_flip`.
    _labels_flipped: ClassVar[bool] = False
    _newer_fields = (*SWITCHED_OFF, *csit_settings.CSIT_SETTINGS)
    # What a subclass sets beside its fields outlives a `jit`.
    _attributes = Extensible._attributes

    def __post_init__(self) -> None:
        if type(self) not in LAYOUTS:  # A user's subclass, which `jit` must take as it takes a link.
            register(type(self))
        defaults, scheme = Defaults(self), self.scheme
        if not isinstance(scheme, Scheme):
            raise UsageError(f"A link needs a scheme, such as Ldpc(users=4), not {scheme!r}.")
        if not isinstance(self.channel, Channel | Fading | str | os.PathLike | type | None):
            raise UsageError(
                f"A link's second argument is a Channel, a Fading or a name, not {self.channel!s:.40}. "
                "Give an SNR by name, as in Link(scheme, snr_db=0)."
            )
        if isinstance(self.snr_db, int | float | np.number):
            # Infinity means no noise. One type for every number keeps a new SNR from recompiling.
            vars(self).update(snr_db=min(float(self.snr_db), 1000.0))
        check_options(self)
        if self.frame_blocks is not None and self.frame_blocks > scheme.max_frame_blocks:
            raise UsageError(f"frame_blocks must be at most {scheme.max_frame_blocks} for this scheme.")
        require_share("keep", self.keep)
        vars(self).update(stages=checked_stages(self))
        check_flags(self)
        check_combine(self.combine, self.trim)
        if not (self.error_feedback or scheme.uses_error_feedback):
            vars(self).update(error_feedback=None)
        settle_cell(self, defaults)
        check_cell(self)
        if scheme.default_channel is not None:
            self._settle_channel(as_radio_scheme(scheme), defaults)
            check_fading(self)
            check_interference(self)
            warn_of_idle(self)
            warn_of_path_weights(self)
        elif self.channel is not None or self.csi is not None:
            raise UsageError(
                f"The {scheme.name} scheme has no samples, because it simulates no radio signal. So it takes "
                "no channel or csi; leave them out."
            )
        elif not isinstance(self.snr_db, jax.core.Tracer):
            for snr_db in np.ravel(self.snr_db):
                scheme.check_snr(float(snr_db) + to_total_db(scheme.users, self.snr_per))  # type: ignore[attr-defined]
        csit_settings.check_csit(self)
        _privacy.check_privacy(self)

    def _settle_channel(self, scheme: RadioScheme, defaults: Defaults) -> None:
        if self.channel is None:
            channel = _as_channel(scheme.default_channel)
            defaults.fill(channel=csit_settings.with_default_linewidth(channel, self.csit))
        channel = csit_settings.with_default_linewidth(_as_channel(self.channel), self.csit)
        scheme.check_antenna_count(channel.antennas)
        defaults.fill(csi="perfect" if channel.grid_only or is_grid_only(scheme) else "estimated")
        if self.csi == "estimated" and (obstacle := _why_no_samples(scheme, channel)):
            raise UsageError(f"{obstacle}; use csi=perfect.")
        scheme = scheme.on_channel(channel)
        scheme = scheme if self.cell is None else scheme.with_cell_defaults()
        if channel.device_csi_error_db is not None and not scheme.device_csi:
            raise UsageError(
                f"device_csi_error_db has no use: these {scheme.name} devices use no channel knowledge. "
                "Leave it out."
            )
        scheme.check_channel(channel)
        vars(self).update(scheme=scheme, channel=channel)

    @property
    def noise_power(self) -> Float[Array, "..."]:
        """N0 on each antenna's samples and subcarriers."""
        return noise_power(self.snr_db, self.scheme.users, self.snr_per)

    def init(self, key: PRNGKeyArray, updates: PyTree, *, population: int | None = None) -> Any:
        """The state before the first `step`: a pytree of arrays, or None if the link remembers nothing.

        Args:
            key: draws each device's first fading.
            updates: a round's, of which only the shapes are read.
            population: all devices, if a round has only some of them; in a cell, its own.
        """
        rows = count_values(updates)[0]
        if self.cell is not None and population not in (None, self.cell.devices):
            raise UsageError(f"The cell has {self.cell.devices} devices, not {population}.")
        if population is None:
            population = rows if self.cell is None else self.cell.devices
        require_integer("population", population, rows, max(MAX_DEVICES, rows))
        _privacy.require_rounds(self)
        return first_state(self, key, population, updates) if needs_state(self) else None

    def step(
        self,
        key: PRNGKeyArray,
        state: Any,
        updates: PyTree,
        active: Bool[Array, " devices"] | None = None,
        *,
        weights: Float[ArrayLike, " devices"] | None = None,
        devices: Int[ArrayLike, " devices"] | None = None,
        send: Send | None = None,
    ) -> tuple[Aggregate, Any]:
        """One round: the mean of P devices' updates, sent in ⌈P / users⌉ groups, and the next state.

        Args:
            key: draws the round's channels and noise.
            state: from `init` or from the last step.
            updates: an array, or any pytree of arrays, with a leading axis of P devices.
                Each array gets a range of its own, unless the quantiser is "rotated".
            active: which devices take part; all of them by default.
            weights: make the mean a weighted one, divided by the weight that was heard.
            devices: who each row is, so that a device keeps its place in the cell, its fading and its
                residual. By default row k is device k.
            send: `send(key, symbols, active) -> Reception` replaces the simulated air, for instance by
                radios. It runs outside `jit`, once a frame.
        """
        weights, devices = self._checked(state, updates, active, weights, devices)
        if send and is_jammed(self):
            raise UsageError(
                "attack=jam needs the simulated radio channel, but radios or your own method send have "
                "replaced it. Choose another attack."
            )
        # A user's `send` may read a variable that has changed since the last call.
        step = Link._step if send or _compat.own_send(self) else compiled_outside_jit(Link._step)
        return step(self, key, state, updates, active, weights, devices, send)

    def _step(
        self,
        key: PRNGKeyArray,
        state: Any,
        updates: PyTree,
        active: Any,
        weights: Any,
        devices: Any,
        send: Send | None,
    ) -> tuple[Aggregate, Any]:
        given, updates = updates, _privacy.finite_if_private(self, Joined.of(updates))
        active, chain = taking_part(updates, active), Chain.of(self, weighted=weights is not None)
        memories = memories_of(chain, state, devices)
        protection = self._protection(key, chain, active, weights, devices, send is None)
        chain = protection.chain
        encode = operator.methodcaller("encode", key, updates, active, weights, devices, memories)
        sent, sending, encoded = encode(chain)
        channels, state = (
            (Channels(), state) if send else round_channels(self, key, state, devices, len(active), sending)
        )

        factors = None if weights is None else weight_factors(live_weights(weights, sending), sending)
        self = protection.scaled_link(sent, factors)
        uplink = self._uplink(sent, chain, memories, send)
        senders = Senders(sent, sending, factors, channels)
        if is_jammed(self):
            with_jammers, jammed_send = jammed(self, channels, devices, len(active))
            uplink = dataclasses.replace(uplink, send=jammed_send)
            senders = Senders(sent, sending, factors, with_jammers)
        uplink, senders = protection.guarded(self, uplink, senders)
        if self.combine is None:
            result, delivered = uplink.carry(key, senders)
        else:
            result, delivered = carry_in_groups(uplink, rule_of(self), key, senders)
        result = charge_pilots(result, self, uplink.packing.frames, channels, sending)

        result, memories = chain.decode(encoded, result, memories)
        memories = chain.echo(*protection.echoed(encode, encoded, delivered), memories)
        error = self._nmse(result.mean, updates, active, weights) if encoded or self.combine else result.nmse
        mean = result.mean if isinstance(given, Joined) else as_tree(result.mean)
        mean, error = typed_like(mean, given), unless_nobody(error, weights, sending)
        state = with_memories(chain, state, devices, sending, memories)
        result = protection.accounted(result, sending)
        state = with_spent(state, devices, result.mu_squared)
        return dataclasses.replace(result, mean=mean, nmse=error), state

    _protection = _privacy.protection_of

    def epsilons(self, spent: Any) -> dict[str, float]:
        """The worst device's `epsilon`, `epsilon_aggregate` and `epsilon_local`, at `dp_delta`.

        It warns of each that falls back to the local figure. See docs/privacy.md.

        Args:
            spent: the link's state or a federation's, for all rounds so far; or the result of one round.
        """
        return _privacy.reported_epsilons(self, spent)

    def _uplink(self, sent: PyTree, chain: Chain, memories: list[Memory], send: Send | None) -> Uplink:
        return Uplink(
            self.scheme,
            self._packing_of_all(count_values(sent)[1]),
            self.aggregation,
            self._carrier if send is None else lambda *frame: send(*frame[:3]),
            on_host=send is not None,
            on_frames=self._on_frame,
            echoes=any(jax.tree.leaves(memory.devices) for memory in memories),
            feeds_back=chain.feeds_back,
        )

    def _nmse(
        self, mean: PyTree, updates: PyTree, active: Bool[Array, " devices"], weights: Any
    ) -> Float[Array, ""]:
        """Against the aggregate of the updates as they were before any stage."""
        if weights is not None:
            updates = weighed(updates, live_weights(weights, active), active)
        rows = active_rows(updates, active)
        if not self.scheme.source.majority:
            return nmse_of(mean, rows, active)
        return nmse(ravel_pytree(mean)[0], self.scheme.source.target(rows, active.sum()), jnp.ones(()))

    def aggregate(
        self,
        key: PRNGKeyArray,
        updates: PyTree,
        active: Bool[Array, " devices"] | None = None,
        *,
        weights: Float[ArrayLike, " devices"] | None = None,
        devices: Int[ArrayLike, " devices"] | None = None,
        send: Send | None = None,
    ) -> Aggregate:
        """The mean of the devices' updates: `step`, for a link that has no state.

        A scheme's own error feedback is left out, as in a first round.

        Args:
            key, updates, active, weights, devices, send: see `step`.
        """
        state, lent_devices = self._lent or (None, None)
        self = self._without_own_feedback if state is None else self._with(_lent=None)
        devices = lent_devices if devices is None else devices
        if send is None:
            result, state = self.step(key, state, updates, active, weights=weights, devices=devices)
        else:
            result, state = Link.step(
                self, key, state, updates, active, weights=weights, devices=devices, send=send
            )
        return result if state is None else dataclasses.replace(result, _state=state)

    def cost(self, updates: PyTree) -> Cost:
        """What a round spends on `updates`, of which only the shapes are read.

        The padding blocks that keep the simulated frames equal are not counted.
        """
        warn_of_clients(updates, self.scheme.users)
        if self.channel is None:
            return Cost(0, 0.0, 0, 0, False)
        return cost_of(_privacy.with_fixed_scale(self), updates)

    def packing(self, values: int) -> Packing:
        """How a device's `values` numbers, or the share `keep` of them, are laid out in frames."""
        values = count_kept(self.keep, values)
        scheme, source = self.scheme, self.scheme.source
        blocks = self.frame_blocks or scheme.max_frame_blocks
        return Packing.of(values, source.symbols_per_value, scheme.block_size, blocks, source.vector_size)

    def _packing_of_all(self, values: int) -> Packing:
        """For what the stages have left, of which `keep` has already taken its share."""
        return self._with(keep=1.0).packing(values)

    @compiled_once
    def send(self, key: PRNGKeyArray, symbols: Symbols, active: Active | None = None) -> Reception:
        """Sends one frame of the `active` devices' source `symbols` through a channel that `key` draws.

        A key gives the same channel with perfect and with estimated CSI.
        """
        scheme, shape = self.scheme, np.shape(symbols)
        fits = len(shape) == 3 and 1 <= shape[1] <= scheme.max_frame_blocks
        if not fits or shape[::2] != (scheme.users, scheme.block_size):
            raise UsageError(
                f"A frame's symbols have shape ({scheme.users}, 1 to {scheme.max_frame_blocks}, "
                f"{scheme.block_size}), not {shape}."
            )
        require_full_cell(self)
        active = jnp.ones(scheme.users, bool) if active is None else jnp.asarray(active, bool)
        place = self._place if self._place and self._place[0].blocks == shape[1] else None
        reception = against_schedule(self._medium.send(key, symbols, active, None, place), active)
        shares = None if reception.shares is None else jnp.broadcast_to(reception.shares, shape)
        return dataclasses.replace(reception, shares=shares)

    @property
    def trial_blocks(self) -> int:
        """Blocks in one realisation of a sweep: one where blocks are independent, else a frame."""
        independent = self.channel is None or (self.channel.memoryless and self.csi == "perfect")
        return self.frame_blocks or (1 if independent else self.scheme.sweep_blocks)

    @compiled_once
    def trial(self, key: PRNGKeyArray) -> Trial:
        """Sends `trial_blocks` blocks of random symbols through the realisation of `key`, and counts."""
        send = self._carrier
        if self.cell is not None:
            require_full_cell(self)
            send = functools.partial(send, held=trial_channels(self, self.cell, key))
        return run_trial(self.scheme, self.packing(1), self.aggregation, self.trial_blocks, send, key)

    def modulated(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active
    ) -> tuple[Transmission, Realisation]:
        """The grid that `send` makes of `key`, `symbols` and `active`, and the channel that it will meet."""
        sent, realisation = self._air.modulate(key, symbols, active)
        return dataclasses.replace(sent, grid=self._air.driven(sent.grid)), realisation

    def transmitted(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active
    ) -> tuple[Complex[Array, "users samples"], Realisation, Any]:
        """For `key`, `symbols` and `active`: each device's samples, their channel, and what is announced."""
        if self.channel is None or self.channel.grid_only:
            raise UsageError(
                "This link has no samples in the time domain. Choose a radio scheme, and a channel that has "
                "time samples."
            )
        transmission, realisation = (self.modulated if self.cell is None else self._air.modulate)(
            key, symbols, active
        )
        return self._air.radiate(transmission, active), realisation, transmission.announced

    def received_samples(
        self, key: PRNGKeyArray, symbols: Symbols, active: Active
    ) -> tuple[Complex[Array, "*antennas samples"], Any]:
        """For `key`, `symbols` and `active`: the window that the server captures, and what is announced."""
        sent, realisation, announced = self.transmitted(key, symbols, active)
        return self._air.capture(key, sent, realisation), announced

    @property
    def _air(self) -> Air:
        """In a cell, that of its first devices."""
        scheme, noise_power, held = as_radio_scheme(self.scheme), self.noise_power, Channels()
        signal_power: Any = scheme.users if self.snr_per == "total" else 1
        if self.cell is not None:
            signal_power = signal_power * 10 ** (-scale_of(self).unit_db / 10)
            noise_power = jnp.maximum(noise_power * 10 ** (-scale_of(self).unit_db / 10), MIN_NOISE_POWER)
            first = jnp.minimum(jnp.arange(scheme.users), self.cell.devices - 1)
            held = cell_channels(self, self.cell).of(first, scheme.users)
        exchange = csit_settings.exchange_of(self)
        return Air(scheme, self.channel, noise_power, self.csi == "perfect", held, exchange, signal_power)

    @property
    def _without_own_feedback(self) -> "Link":
        return self._with(error_feedback=False) if self.error_feedback is None and feeds_back(self) else self

    @property
    def _replaces_air(self) -> bool:
        return _compat.replaces_air(self)

    def _with(self, **fields: Any) -> "Link":
        """`replace` for what needs no checks."""
        link = copy.copy(self)
        vars(link).update(fields)
        return link

    @property
    def _medium(self) -> Air | Emulation:
        if self.channel is not None:
            return self._air
        return Emulation(self.scheme, jnp.asarray(self.snr_db + to_total_db(self.scheme.users, self.snr_per)))  # type: ignore[arg-type]

    @property
    def _carrier(self) -> Send:
        return _compat.own_send(self) or self._medium.send

    def _checked(
        self, state: Any, updates: PyTree, active: Any, weights: Any, devices: Any
    ) -> tuple[Any, Any]:
        """`weights` and `devices` as arrays. These checks need values, so they stay outside the program."""
        if active is None:
            warn_of_clients(updates, self.scheme.users, stacklevel=5)
        if devices is not None and not isinstance(devices, jax.Array):
            devices = np.asarray(devices)
        check_state(self, state, devices, updates)
        if self.combine is not None:
            check_groups(self, count_values(updates)[0])
        if self.attack == "label_flip" and not self._labels_flipped:
            raise UsageError(
                "attack=label_flip acts in the devices' training, so it works only in Federation.round and "
                "in train. Flip the labels yourself, or choose another attack."
            )
        warn_of_idle_in_round(self)
        if weights is not None and self.scheme.source.majority:
            raise UsageError(f"{self.scheme.name} gives each device one vote; leave weights out.")
        if weights is not None:
            warn_of_erased_weights(self.scheme, weights := checked_weights(weights))
        return weights, devices


def _as_channel(channel: Any) -> Channel:
    return channel if isinstance(channel, Channel) else Channel(channel)


def _why_no_samples(scheme: RadioScheme, channel: Channel) -> str | None:
    if channel.grid_only:
        return f"The {channel.name} channel exists only on the grid of subcarriers"
    if lacks_estimator(scheme):
        return f"With a numerology, {scheme.name} cannot estimate its channels"
    if is_grid_only(scheme):
        return f"The {scheme.name} scheme has no method receive, so it exists only on the grid of subcarriers"
    if channel.antennas > 1 and not takes_antenna_samples(scheme):
        return f"The method receive of {scheme.name} accepts the samples of only one antenna"
    return None
