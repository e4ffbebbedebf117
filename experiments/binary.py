"""The command line that the experiments share."""

import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import require_integer
from aircomp_jax.cli.main import run_command
from experiments.resuming import PARTS

OUTPUTS = ("results.csv", "figure.png", "figure.pdf", PARTS)


def main(
    name: str,
    run: Callable[[absl.FlagValues], None],
    more_flags: Callable[..., None] = lambda **own: None,
) -> None:
    """Calls `run(flags)` with --workdir, --quick, --seed and those that `more_flags(**own)` defines."""

    def define_flags(flags: absl.FlagValues) -> None:
        own: dict[str, Any] = {"flag_values": flags, "module_name": name}
        absl.DEFINE_string("workdir", None, f"Folder for the results. Default: runs/{name}[_quick].", **own)
        absl.DEFINE_boolean("quick", False, "A small version: about a minute.", **own)
        absl.DEFINE_integer("seed", 0, "The same seed gives the same result.", **own)
        more_flags(**own)

    def start(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
        require_integer("--seed", flags.seed, 0, 2**32 - 1)
        flags.workdir = flags.workdir or f"runs/{name}{'_quick' * flags.quick}"
        run(flags)
        print(f"Saved in {flags.workdir}")

    command = ModuleType(name, sys.modules["__main__"].__doc__)
    vars(command).update(define_flags=define_flags, run=start)
    sys.exit(run_command(command, sys.argv[1:], f"python -m experiments.{name}"))
