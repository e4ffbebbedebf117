"""Warns of an unfair comparison before the training begins, and afterwards of what only then has shown."""

from collections.abc import Callable, Mapping

from aircomp_jax._io.progress import progress_bar
from aircomp_jax.fairness._warnings import Entrant, sure_excess, unfairness, warn_of_unfairness
from aircomp_jax.fl._training import OVER_LIMIT, Record, Training
from aircomp_jax.report._train_folder import TrainingFolder
from aircomp_jax.training._plan import TrainingPlan
from aircomp_jax.training._rehearsal import radiated_by_snr, rehearse, rounds_to_average


class Referee:
    """Judges the `plans`, by the numbers of their parts, beside whatever else the `folder` holds."""

    def __init__(self, plans: Mapping[int, TrainingPlan], folder: TrainingFolder) -> None:
        self._plans = {number: plan for number, plan in plans.items() if plan.link.channel is not None}
        self._folder, self._level = folder, next(iter(plans.values())).comparison.level
        self._others = folder.terms_beside(plans)
        self._said: set[str] = set()

    def before(self, started: Callable[[int], Training]) -> None:
        """A scheme that has no results yet rehearses its first round. `started` gives a part's training."""
        measured = dict(self._folder.histories)
        firsts: dict[str, int] = {}
        for number, plan in self._plans.items():
            firsts.setdefault(plan.link.scheme.name, number)
        # The one that trains first comes last, and so keeps the round that it has rehearsed.
        fresh = [number for number in reversed(firsts.values()) if self._is_fresh(number)]

        def measure(rounds: Mapping[int, int]) -> None:
            with progress_bar("Measuring power", len(rounds), shown=bool(rounds)) as update:
                for done, (number, count) in enumerate(rounds.items()):
                    update(done, "compiling")
                    measured[number] = rehearse(started(number), self._plans[number].settings["runs"], count)

        measure(dict.fromkeys(fresh, 1))
        if self._notes(measured) != self._notes({}):  # One round's channels may be to blame.
            measure({at: count for at in fresh if (count := rounds_to_average(self._plans[at])) > 1})
        self._said = warn_of_unfairness(self._entrants(measured), self._level, self._others)

    def after(self) -> None:
        warn_of_unfairness(self._entrants(self._folder.histories), self._level, self._others, self._said)

    def _is_fresh(self, number: int) -> bool:
        """Radios do not measure what they radiate."""
        has_results = number in self._folder.histories or self._folder.is_tabled(number)
        return not (has_results or self._plans[number].settings["radio"])

    def _notes(self, histories: Mapping[int, Record]) -> list[str]:
        return unfairness(self._entrants(histories), self._level, self._others)

    def _entrants(self, histories: Mapping[int, Record]) -> list[Entrant]:
        """One for each part and SNR."""
        entrants = []
        for number, plan in self._plans.items():
            spending, runs = plan.spending, plan.settings["runs"]
            own = Entrant(
                plan.link, spending, chosen=plan.comparison.chosen, population=plan.settings["devices"]
            )
            if (history := histories.get(number)) is None:
                entrants.append(own)
                continue
            for at, radiated in enumerate(radiated_by_snr(history, runs, spending)):
                rows = slice(at * runs, (at + 1) * runs)
                excess = sure_excess(history[OVER_LIMIT][rows][history["senders"][rows] > 0])
                entrants.append(own._replace(mean_power=spending.mean_power(radiated), over_limit=excess))
        return entrants
