"""Ranks a scheme among all built-in ones, in a fixed scenario and on equal terms.

  aircomp compare --scenario=indoor
  aircomp compare --scenario=indoor --scheme=mine.py:Mine --truncation=0.05,0.1,0.2

The first command shows the stored standings. The second trains your scheme, and adds it to them.
A scheme takes its flags as in `aircomp train`. Lists may give up to three candidate settings. Each candidate
is tried on one seed, and the best is then trained on the five seeds that all schemes share.

The work folder gets standings.csv, a figure (standings.png and .pdf), a table (table.tex and .md) and
scenario.flags, which `aircomp train` and `aircomp sweep` accept as --flagfile. Run the same command again
to resume.
"""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._io.files import atomic_write
from aircomp_jax.benchmark._contest import Plans, finish
from aircomp_jax.benchmark._entry import Entry, entries_in, read_entry, stored_entries
from aircomp_jax.benchmark._figure import draw_standings
from aircomp_jax.benchmark._ranking import Standing, standings
from aircomp_jax.benchmark._scenarios import SCENARIOS, Scenario
from aircomp_jax.benchmark._table import table_of, verdict, write_standings
from aircomp_jax.cli._compare_plans import Contestant
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._parsing import with_choices
from aircomp_jax.report._summary_files import cells_as_text, write_cells
from aircomp_jax.report._workdir import open_workdir
from aircomp_jax.schemes._names import SCHEMES

USES_ALL_CORES = True
ARGUMENTS = "[THE SCHEME'S FLAGS]"
PASSES_FLAGS_ON = True
_ENTRIES, _FLAGFILE = "schemes", "scenario.flags"
# The table has another stem than the figure, or compiling it would overwrite standings.pdf.
_TABLES = ("table.tex", "table.md")
_OUTPUTS = ("standings.csv", "standings.png", "standings.pdf", *_TABLES, _FLAGFILE, _ENTRIES)
_say = functools.partial(print, flush=True)


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "compare"}
    listed = "\n".join(f"{name}: {Scenario.named(name).summary}." for name in SCENARIOS)
    absl.DEFINE_string("scenario", None, f"The scenario, which is required.\n{listed}", **own)
    with_choices(flags, "scenario", SCENARIOS)
    text = (
        "The scheme to train and rank: your class as file.py:Name, or a built-in scheme's name. Several are "
        "separated by commas, and `all` stands for all built-in schemes. `aircomp train --scheme=... --help` "
        "lists a scheme's flags."
    )
    absl.DEFINE_string("scheme", None, text, **own)
    text = (
        "One candidate setting, as flags in quotes: --candidate='--bits=2 --code_rate=3/4'. Give it up to "
        "three times. Use it in place of a list when the candidates differ in several flags."
    )
    absl.DEFINE_multi_string("candidate", [], text, **own)
    text = "The folder for the results. Default: one in runs/, named after the scenario and the scheme."
    absl.DEFINE_string("workdir", None, text, **own)


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    """`arguments` are the flags of the scheme."""
    if flags.scenario is None:
        raise UsageError(
            f"Choose a scenario with --scenario: {', '.join(SCENARIOS)}. A scenario's flag file is only for "
            "`aircomp train` and `aircomp sweep`."
        )
    require_choice("scenario", flags.scenario, SCENARIOS)
    scenario, references = Scenario.named(flags.scenario), _references(flags, arguments)
    # All are set up before the folder is, so that a mistake leaves nothing behind.
    asked = [Contestant(scenario, reference).entry(arguments, flags.candidate) for reference in references]
    entries = [entry for entry, _ in asked]
    if len({_file_name(entry).lower() for entry in entries}) < len(entries):
        raise UsageError("Two of these schemes have the same name; rename one of them.")
    path = _default_workdir(scenario, entries) if flags.workdir is None else flags.workdir
    settings = {"scenario": scenario.name, "scenario_version": scenario.version}
    with open_workdir(path, "compare", settings, outputs=_OUTPUTS, resumes=bool(asked)) as workdir:
        folder = workdir.path / _ENTRIES
        resumed = [(_resumed(entry, folder / _file_name(entry)), plans) for entry, plans in asked]
        own = [_finished(entry, plans, folder / _file_name(entry)) for entry, plans in resumed]
        names = {entry.scheme for entry in own}
        earlier = [entry for entry in entries_in(folder) if entry.scheme not in names]
        rows = standings(stored_entries(scenario), [entry for entry in (*earlier, *own) if entry.is_finished])
        _say(cells_as_text(table_of(scenario, rows)), end="\n\n")
        _save(workdir.path, scenario, rows)
    for row in (row for row in rows if not row.is_stored):
        _say(verdict(row, rows))
    for entry in (entry for entry in earlier if not entry.is_finished):
        _say(f"{entry.scheme} is unfinished. To resume, add this folder as --workdir to `{entry.command}`.")
    _say(f"Results: {workdir.path / 'standings.csv'}, with a figure and a table for a paper beside it.")


def _references(flags: absl.FlagValues, arguments: Sequence[str]) -> list[str]:
    references = [] if flags.scheme is None else parse_list("scheme", flags.scheme, str)
    references = list(SCHEMES) if [each.lower() for each in references] == ["all"] else references
    if arguments and not references and not arguments[0].startswith("-"):
        raise UsageError(f"Unexpected argument {arguments[0]}; did you mean --scheme={arguments[0]}?")
    if (arguments or flags.candidate) and len(references) != 1:
        raise UsageError(
            f"{arguments[0] if arguments else '--candidate'} is not a flag of `aircomp compare` alone. "
            "The flags of a scheme need exactly one --scheme; see --help."
        )
    return references


def _file_name(entry: Entry) -> str:
    return f"{re.sub(r'[^A-Za-z0-9_]', '_', entry.scheme):.60}.json"


def _default_workdir(scenario: Scenario, entries: Sequence[Entry]) -> Path:
    """Equal settings give the same folder, and so resume. An edited scheme gets a new one."""
    version = [f"v{scenario.version}"] if scenario.version > 1 else []
    names = [Path(_file_name(entry)).stem for entry in entries[:3]]
    digest = [f"{sum(int(entry.digest, 16) for entry in entries) % 16**8:08x}"] if entries else []
    return Path("runs", "-".join(["compare", scenario.name, *version, *names, *digest]))


def _resumed(entry: Entry, path: Path) -> Entry:
    if not path.exists():
        return entry
    if (earlier := read_entry(path)).digest != entry.digest:
        raise UsageError(
            f"{path} holds results of {earlier.scheme} with other settings or other code: a flag, or the "
            "text of one of your Python files, has changed. To replace those results, delete that file. To "
            "keep them, rename your class or use another --workdir."
        )
    return earlier


def _finished(entry: Entry, plans: Sequence[Plans], path: Path) -> Entry:
    if entry.is_finished:
        return entry
    verb = "Resuming" if path.exists() else "Training"
    _say(f"{verb} {entry.scheme} in {entry.scenario}. If you stop it, the same command resumes.")
    for number, trial in enumerate(entry.trials, 1):
        if trial.reasons:
            verdict = "is not comparable" if trial.can_run else "cannot run"
            _say(f"  candidate {number} {verdict}: {' '.join(trial.reasons)}")
    path.parent.mkdir(exist_ok=True)
    return finish(entry, plans, path, _say)


def _save(folder: Path, scenario: Scenario, rows: Sequence[Standing]) -> None:
    write_standings(folder / "standings.csv", rows)
    for name in _TABLES:
        write_cells(folder / name, table_of(scenario, rows))
    with atomic_write(folder / _FLAGFILE) as file:
        file.write(scenario.text.encode())
    draw_standings(folder / "standings.png", scenario, rows)
