"""Laws that every link obeys, unless it is refused by name. `make laws` runs them long.

docs/architecture.md says where a law does not apply, and how to give a new setting its place.
"""

import dataclasses
import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings

import aircomp_jax as air
from aircomp_jax._fold_check import over_the_grid
from aircomp_jax.fairness._spending import Spending
from aircomp_jax.protocol.airtime import round_airtime_s
from tests.laws import routes, tolerances
from tests.laws.choices import choices
from tests.laws.drawing import (
    IS_LONG,
    SEED,
    STRUCTURES,
    VALUES,
    Round,
    build,
    folds,
    merged,
    rounds,
    with_warnings,
)
from tests.laws.drawing import structure as numbered
from tests.laws.running import (
    arguments_of,
    assert_alike,
    changed,
    cleaned,
    exact_mean,
    flat,
    key_of,
    link_of,
    one_round,
    run,
)
from tests.quick_jit import quick_jit

pytestmark = pytest.mark.slow


@pytest.fixture(
    scope="module",
    params=[pytest.param(number, marks=pytest.mark.xdist_group(str(number))) for number in range(STRUCTURES)],
)
def structure(request):
    drawn = numbered(request.param)
    print({name: value for name, value in vars(drawn).items() if name != "refusals"})
    return drawn


def for_every_link(law, links=VALUES):
    """Holds `law(structure, drawn, link)` to each link of a structure. All laws get the same ones."""

    def test(structure):
        @seed(f"{SEED} {structure.number}")
        @settings(max_examples=links, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
        @given(rounds(structure))
        def check(drawn):
            law(structure, drawn, link_of(structure, drawn.settings))

        check()

    test.__name__, test.__doc__ = law.__name__, law.__doc__
    return test


def test_a_refusal_names_a_setting(structure):
    for given_settings, message in structure.refusals:
        assert set(re.findall(r"\w+", message)) & given_settings.keys() - {"scheme"}, message


def assert_is_the_mean(structure, drawn, link, updates):
    result, _ = run(structure, drawn, link, updates)
    if tolerances.must_be_trusted(link):
        assert result.trusted == 1
    if result.trusted < 1:
        return
    means, exact = result.mean, exact_mean(drawn, updates)
    if link.scheme.right_on_average:
        return assert_is_unbiased(structure, drawn, link, updates)
    if link.scheme.source.discrete:
        assert result.error_rate == 0
    for name, bound in (tolerances.mean_squared_errors(link, drawn, updates) or {}).items():
        assert np.mean((means[name] - exact[name]) ** 2) <= bound, name


def assert_is_unbiased(structure, drawn, link, updates, draws=60):
    """An energy detector scatters even without noise, so the law is about its slope over many rounds."""
    exact = exact_mean(drawn, updates)["a"]
    if isinstance(link.scheme, air.NcAirFl) and tolerances.feeds_back(link):
        exact = exact / 2  # The other half waits in the residuals.
    others = (dataclasses.replace(drawn, seed=drawn.seed + number) for number in range(draws))
    errors = [np.mean((run(structure, each, link, updates)[0].mean["a"] - exact) * exact) for each in others]
    if bounds := tolerances.mean_squared_errors(link, drawn, updates):
        rounding = np.sqrt(bounds["a"] * np.mean(exact**2))
        assert abs(np.mean(errors)) <= rounding + 6 * np.std(errors) / np.sqrt(draws)


@for_every_link
def test_1_without_noise_the_result_is_the_weighted_mean(structure, drawn, link):
    link, updates = cleaned(link, truncation=0.0), drawn.updates(structure)
    if tolerances.why_not_exact(link):
        return
    if not link.scheme.source.majority:
        assert_is_the_mean(structure, drawn, link, updates)
        # The order of tensors changes which random numbers round them, and nothing else.
        return assert_is_the_mean(structure, drawn, link, updates | {"a": updates["b"], "b": updates["a"]})
    # A majority is no mean, and voters' signals may cancel. So the law is that one voter's signs arrive.
    if link.channel.name in ("aligned", "flat") and link.scheme.name != "obda":
        voter = drawn.active.argmax()
        alone = dataclasses.replace(drawn, active=np.arange(structure.devices) == voter)
        votes, found = (
            flat({name: each[voter] for name, each in updates.items()}),
            run(structure, alone, link)[0],
        )
        cast = flat(found.mean) != 0
        assert cast.sum() == round(link.keep * len(votes))
        assert (np.sign(votes) == np.sign(flat(found.mean)))[cast & (votes != 0)].all()


@for_every_link
def test_1_truncation_leaves_out_devices_in_a_fade_and_no_others(structure, drawn, link):
    """Whoever is silent, each value is a weighted mean of the others', or zero."""
    link, updates = cleaned(link), drawn.updates(structure)
    if getattr(link.scheme, "precoding", None) != "inversion" or tolerances.why_not_exact(link):
        return
    result = run(structure, drawn, link)[0]
    unfaded = link.channel.name == "aligned" and "shadowing_db" not in drawn.settings
    if unfaded and link.scheme.truncation is None and drawn.pattern != "sparse":
        assert result.energy[drawn.active].all()
    if isinstance(link.scheme, air.Analog) and not link.scheme.genie and link.keep == 1:
        for name, tensor in updates.items():
            sent, slack = tensor[drawn.active], 0.02 * np.abs(tensor).max()
            assert (result.mean[name] >= sent.min(0).clip(max=0) - slack).all()
            assert (result.mean[name] <= sent.max(0).clip(min=0) + slack).all()


@for_every_link
def test_2_scaling_the_updates_scales_the_result(structure, drawn, link):
    if tolerances.has_own_units(link):
        return
    updates, scale = drawn.updates(structure), np.float32(2.0 ** (40 if drawn.seed % 2 else -40))
    threshold = getattr(link.scheme, "absentee_threshold", 0) * scale
    scaled = run(
        structure, drawn, changed(link, absentee_threshold=threshold), jax.tree.map(scale.__mul__, updates)
    )[0]
    plain = run(structure, drawn, link)[0]
    factor = 1 if link.scheme.source.majority else float(scale)  # A majority has no scale.
    assert_alike(plain.mean, flat(scaled.mean) / factor, exact_mean(drawn, updates))
    np.testing.assert_allclose(
        [scaled.nmse, scaled.trusted], [plain.nmse, plain.trusted], rtol=0.05, atol=1e-6
    )


@for_every_link
def test_2_scaling_all_powers_or_gains_and_the_noise_alike_changes_nothing(structure, drawn, link):
    if link.cell is None:
        return
    exact = exact_mean(drawn, drawn.updates(structure))

    def shifted(power_db=0.0, gain_db=0.0):
        cell = {
            "max_power": link.cell.max_power * 10 ** (power_db / 10),
            "gain_db": link.cell.gain_db + gain_db,
        }
        if link.channel.interference is not None:
            cell["sir_db"] = link.channel.interference.sir_db - power_db - gain_db
        return run(structure, drawn, changed(link, snr_db=link.snr_db - power_db - gain_db, **cell))[0]

    plain = shifted()
    # Slow power control aims at the SNR that the link states, and leaves the rest of the power unused.
    # The search for a surface's phases magnifies rounding, which amplitudes of 2^n do not have.
    powers_db = 20 * np.log10([1 / 32, 4]) if link.channel.name == "ris" else (-29.0, 12.0)
    for power_db in map(float, powers_db) if link.power_control == "none" else ():
        assert_alike(plain.mean, (result := shifted(power_db)).mean, exact)
        np.testing.assert_allclose(result.energy, plain.energy * 10 ** (power_db / 10), rtol=0.02)
    if "gain_db" in drawn.settings:
        # Where a device reaches 0 dB, that is the cell's edge. Otherwise the weakest device is.
        assert_alike(shifted(gain_db=-20.0).mean, shifted(gain_db=-45.0).mean, exact)


@for_every_link
def test_3_no_device_exceeds_its_power_limit(structure, drawn, link):
    if link.channel is None or link.attack == "jam":  # A jammer's power comes on top.
        return
    scheme, updates = link.scheme, drawn.updates(structure)
    if isinstance(scheme, air.Analog) and tolerances.has_own_units(link):  # The limit holds on average.
        return
    groups = np.arange(structure.devices) // scheme.users
    airtime_s = with_warnings(Spending.of, link, updates)[0].sending_s
    powers = run(structure, drawn, link)[0].energy / airtime_s
    assert not powers[~drawn.active].any()
    if isinstance(scheme, air.NcAirFl):  # It keeps the limit on average over its random signs.
        others = (dataclasses.replace(drawn, seed=drawn.seed + number) for number in range(30))
        each = np.array([run(structure, other, link, updates)[0].energy / airtime_s for other in others])
        powers = each.mean(0) - 4 * each.std(0) / np.sqrt(len(each))
    if isinstance(scheme, air.PpmVote):  # The prefix may repeat a pulse, which has twice the mean power.
        powers = powers / (1 + scheme.prefix / scheme.ofdm.symbol_samples)
    if link.cell is not None:
        limits = np.broadcast_to(link.cell.max_power, structure.population)
        limits = limits[: structure.devices] if drawn.devices is None else limits[drawn.devices]
        assert (powers * (scheme.users if isinstance(scheme, air.Orthogonal) else 1) <= 1.05 * limits).all()
        return
    # Outside a cell the SNR fixes the power of the data subcarriers, and a frame's 4 pilots come on top.
    pilots = (
        4 / 48 / (1 if isinstance(scheme, air.Orthogonal) else scheme.users) * bool(scheme.preamble_samples)
    )
    groups = groups if link.combine is None else 0 * groups  # Who sends with whom is then drawn.
    # A fixed precoder shares out the power of all slots, and does not know which are empty.
    slots = scheme.users * (1 if link.combine is None else -(-structure.devices // scheme.users))
    senders = slots if "device_power" in drawn.settings else np.bincount(groups, drawn.active)
    assert (np.bincount(groups, powers) <= (1.05 + pilots) * senders).all()


@functools.lru_cache(maxsize=1)
def radiated(structure):
    """A program that takes the air's place, and gives the energy and the number of a round's samples."""

    def measure(link, key, updates, weights):
        scheme, ofdm, frames = link.scheme, link.scheme.ofdm, []
        packing = link.packing(sum(each[0].size for each in updates.values()))

        def send(key, symbols, active):
            last = len(frames) == packing.frames - 1
            samples = link.transmitted(key, symbols[:, : packing.last_blocks if last else None], active)[0]
            seconds = ofdm.fft_size / len(ofdm.subcarriers) / ofdm.sample_rate_hz
            frames.append((jnp.sum(jnp.abs(samples) ** 2) * seconds, samples.shape[1]))
            trusted = jnp.ones(symbols.shape[:2], bool)
            words = air.Reception(symbols, active[:, None], trusted) if scheme.decodes_each_device else None
            return air.Reception(symbols.sum(0), active, trusted[0], per_device=words)

        link.aggregate(key, updates, weights=weights, send=send)
        if exchange := link._air.exchange:
            slots = exchange.slot_energy * jnp.sum(link._air.driven(jnp.ones(scheme.users)) ** 2)
            frames += [(slots, exchange.airtime_s * ofdm.sample_rate_hz)] * len(frames)
        return jnp.array(frames).sum(0)

    return quick_jit(measure)


@for_every_link
def test_3_the_reported_energy_is_that_of_the_samples(structure, drawn, link):
    """Of the first group's frames, each sent by itself and at its true length."""
    scheme, channel = link.scheme, link.channel
    if channel is None or channel.grid_only or link.combine:  # That puts other devices in the first group.
        return
    if tolerances.has_own_units(link):  # A frame by itself has neither the round's scale nor its noise.
        return
    if link.stragglers or link.attack == "jam" or link.mask in ("round_robin", "age_top"):
        return  # These need a state, or the simulated air.
    if scheme.device_csi and (link.cell or channel.correlation is not None) and channel.name != "aligned":
        return  # A frame by itself does not meet the fading that lasts for a round.
    if channel.fading.pilot_symbols:
        return  # They are charged, but have no samples.
    # The energy is counted before the amplifier. A prefix has its share of it only if samples are Gaussian.
    link, rows = changed(link, backoff_db=60.0), np.arange(structure.devices, dtype=np.int32)
    devices = None if drawn.devices is None else rows
    drawn = dataclasses.replace(drawn, pattern="independent", active=rows < scheme.users, devices=devices)
    own = jax.tree.map(lambda each: each[: scheme.users], (drawn.updates(structure), drawn.weights))
    channel = dataclasses.replace(link.channel, correlation=None, csi_age=0)
    forgetful = {"error_feedback": False, "stages": [each for each in link.stages if each.name != "Linger"]}
    stateless = with_warnings(lambda: dataclasses.replace(link, channel=channel, **forgetful))[0]
    energy, samples = with_warnings(radiated(structure), stateless, key_of(drawn.seed), *own)[0].tolist()
    assert samples / scheme.ofdm.sample_rate_hz == pytest.approx(link.cost(own[0]).airtime_s, rel=1e-5)
    if isinstance(scheme, air.MdAirComp) and scheme.numerology:
        return  # Equal sequences make a peak at the symbol's start, of which a short prefix repeats much.
    # Error feedback may round to other points, which have another energy unless all are on a circle.
    if not tolerances.feeds_back(link) or isinstance(scheme, air.CodedScheme | air.Orthogonal):
        prefixes = 0.25 * (scheme.ofdm.symbol_samples / samples) ** 0.5
        prefixes *= 2 if isinstance(scheme, air.PpmVote) else 1  # A prefix has all of a pulse, or none.
        assert run(structure, drawn, link)[0].energy.sum() == pytest.approx(energy, rel=0.02 + prefixes)


def why_idle(name, structure, link):
    """Why a setting may have no effect on a round of this link, or None if it must have one."""
    scheme, channel = link.scheme, link.channel
    if channel is None and name in (
        "snr_db",
        "snr_per",
        "power_dbm",
        "noise_dbm",
        "reference_loss_db",
        "aggregation",
        "frame_blocks",
    ):
        return "A baseline without a channel takes the settings of the links that it stands beside."
    if name in ("attack_strength", "trim"):
        return "A vote has no strength, a robust rule may drop the attacker, and a trim of 0 is the default."
    if name == "dp_delta" or (name == "dp_noise" and link.dp_epsilon):
        return "Only the reported ε has a δ, and a target may ask for more noise in any case."
    if name == "downlink":
        return "Training reads it."
    if scheme.users == 1 and name in ("snr_per", "phase_deg", "device_power"):
        return "It tells devices apart, and there is one."
    if name == "max_power" and link.power_control == "slow":
        return "Slow power control leaves spare power unused."
    if name == "inner_radius_m" and link.power_control == "slow":
        return "Slow power control undoes it."
    return None


def outcome(structure, drawn, link):
    """All that a round shows, at SNRs from hopeless to clean."""
    sir_db = getattr(link.channel and link.channel.interference, "sir_db", 0)
    shifted = (
        changed(link, snr_db=link.snr_db + shift_db, sir_db=sir_db + shift_db)
        for shift_db in (*range(-28, 57, 4), 100)
    )
    return [leaf.tobytes() for each in shifted for leaf in jax.tree.leaves(run(structure, drawn, each))]


def test_4_no_number_is_idle(structure):
    drawn = first_round(structure)
    link = link_of(structure, drawn.settings)
    before = outcome(structure, drawn, link)
    # The gap between the pulses of ppm_vote absorbs a small timing error.
    strong = {"truncation": 5.0} | ({"delay_ns": 1500.0} if link.scheme.name == "ppm_vote" else {})
    for name in structure.numbers:
        others = [value for value in choices(structure.scheme, name) if value != drawn.settings[name]]
        value = strong.get(name, others[0])
        other, said = with_warnings(build, drawn.settings | {name: value}, structure.population)
        if name not in said and not why_idle(name, structure, other):
            acts = before != outcome(structure, drawn, link_of(structure, drawn.settings | {name: value}))
            assert acts, f"{name} has no effect"


def first_round(structure):
    everybody = np.ones(structure.devices, bool)
    weights = np.float32(everybody) if structure.weighted else None
    devices = np.int32(range(structure.devices)) if structure.population > structure.devices else None
    return Round(structure.settings, 0, "independent", everybody, weights, devices)


def test_4_no_choice_is_idle(structure):
    """Compiling each would take too long. A choice is idle if the program, its numbers and its cost stay."""
    drawn = first_round(structure)
    updates = drawn.updates(structure)

    def fingerprint(settings):
        link, key = build(settings, structure.population), key_of(0)
        state = jax.eval_shape(lambda: link.init(key, updates, population=structure.population))
        arguments = key, state, updates, drawn.active, drawn.weights, drawn.devices
        costs = link.cost(updates), round_airtime_s(link, updates)
        return jax.jit(functools.partial(one_round, link)).lower(*arguments).as_text(), costs

    before, said = with_warnings(fingerprint, structure.settings)
    link = link_of(structure, structure.settings)
    names = [
        name for name in reversed(structure.settings) if name not in ("scheme", "users", *structure.numbers)
    ]
    for name in itertools.islice((name for name in names if not why_idle(name, structure, link)), 3):
        value = next(each for each in choices(structure.scheme, name) if each != structure.settings[name])
        try:
            after, said_now = with_warnings(fingerprint, merged(structure.settings, {name: value}))
        except air.UsageError:
            continue
        acts = after != before or name in said + said_now
        # The manual defines soft as trusted for a receiver that has no posterior.
        assert acts or {value, structure.settings[name]} in ({"soft", "trusted"}, {"awgn", "aligned"}), (
            f"{name}={value} has no effect"
        )


@functools.partial(for_every_link, links=VALUES if IS_LONG else 4)
def test_5_the_state_stays_bounded_over_50_rounds(structure, drawn, link):
    state, peak = arguments_of(structure, drawn, link)[2], 0
    if state is None:
        return
    for number in range(50):
        # The same update in every round is the harder case for a residual.
        updates = drawn.updates(structure, number * (drawn.seed % 2))
        result, state = run(
            structure, dataclasses.replace(drawn, seed=drawn.seed + number), link, updates, state
        )
        peak = max(peak, np.abs(flat(updates)).max() * (drawn.active.sum() if structure.weighted else 1))
        assert np.isfinite(flat(result.mean)).all()
    if state.residuals is not None:
        assert np.sqrt(np.mean(state.residuals**2, 1)).max() <= 4 * peak / link.keep
    for memory in jax.tree.leaves((state.memories, state.server)):
        assert np.isfinite(memory).all()
    if state.fading is not None:
        assert np.mean(np.abs(state.fading.sum(2)) ** 2) < 20


@for_every_link
def test_6_another_route_gives_the_same_result(structure, drawn, link):
    def compare(link):
        if (found := routes.ROUTES[structure.route](structure, drawn, link)) is not None:
            assert_alike(*found, exact_mean(drawn, drawn.updates(structure)))

    try:
        compare(link)
    except AssertionError:
        decodes = isinstance(link.scheme, air.CodedScheme | air.Orthogonal | air.Lattice)
        if not decodes or run(structure, drawn, link)[0].trusted == 1:
            raise
        # A failing decoder magnifies the rounding in which two programs differ. Its other blocks must agree.
        compare(dataclasses.replace(link, aggregation="trusted"))


@for_every_link
def test_6_folded_repeats_give_what_the_grid_gives(structure, drawn, link, draws=30):
    if not folds(link) or link.clip is not None:  # tests/privacy compares those, whose noise never vanishes.
        return
    both = link, over_the_grid(link)
    folded, grid = (run(structure, drawn, changed(each, snr_db=1000.0)) for each in both)
    (folded, _), (grid, _) = (
        jax.tree.flatten((result.mean, result.energy, result.gains, state))
        for result, state in (folded, grid)
    )
    floor = 1e-8 if tolerances.has_own_units(link) else 0  # A tensor of zeros then keeps the least noise.
    for found, wanted in zip(folded, grid, strict=True):
        assert np.linalg.norm(found - wanted) <= 1e-5 * np.linalg.norm(wanted) + floor
    # A seed gives both the same channel, and other noise.
    others = [dataclasses.replace(drawn, seed=drawn.seed + number) for number in range(draws)]
    apart = np.subtract(*([run(structure, other, each)[0].nmse for other in others] for each in both))
    assert apart.any() and abs(apart.mean()) <= 5 * apart.std() / np.sqrt(draws)
