"""The `aircomp` entry point.

A command is a module with a docstring, `define_flags(flags)` and `run(flags, arguments)`.
`arguments` are the words that are not flags; a command takes them if it names them in `ARGUMENTS`.
With `PASSES_FLAGS_ON`, they also hold the flags that it has not defined.
`COMMON` names the flags that its help shows first. One that sets
`USES_ALL_CORES` gets a CPU device for each core.
"""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import is_failed_save
from aircomp_jax._version import VERSION
from aircomp_jax.cli._help import help_text
from aircomp_jax.cli._parsing import expanded, parse

__all__ = ["main"]

COMMANDS = {
    "train": "train a model by federated learning over a simulated link",
    "sweep": "measure error rates or the NMSE against the SNR or any other setting",
    "compare": "rank your scheme among all built-in ones, in a common benchmark",
    "plot": "plot stored sweeps or training runs in one figure",
    "summary": "write stored results as a table for a paper: .tex, .md or .csv",
    "decode": "find and decode the frames in a recording",
    "synth": "write a recording of simulated frames, with the data that was sent",
    "design": "tune a link by gradient descent",
    "check": "test every decoder on this machine, and show what is installed",
    "radio": "play or record a SigMF file on a USRP or a Pluto",
}
_HELP = {"-h", "-?", "--help", "-help", "--helpshort", "--helpfull"}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs `aircomp COMMAND --flags`, or the words of `argv`, and returns its exit status.

    >>> main(["--version"])
    aircomp ...
    0
    """
    # jaxlib 0.10 logs a false alarm about CPU features for each program that it takes from the compile cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    name, *words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if (name := name.lower()) in COMMANDS:
        return run_command(importlib.import_module(f"aircomp_jax.cli._{name}"), words, f"aircomp {name}")
    if name == "--version":
        print("aircomp", VERSION)
    elif name in _HELP | {"help"}:
        print("usage: aircomp COMMAND [--flags]\n")
        print("\n".join(f"  {command:9}{summary}" for command, summary in COMMANDS.items()))
        print("\n`aircomp COMMAND --help` lists a command's flags.")
    else:
        print(f"aircomp: {name} is not a command; choose from {', '.join(COMMANDS)}.", file=sys.stderr)
        return 2
    return 0


def run_command(command: ModuleType, words: Sequence[str], program: str) -> int:
    """Parses `words` for `command`, runs it, and turns a user's mistake into a message and an exit status."""
    from aircomp_jax._core.patience import wait_for_slow_cores
    from aircomp_jax.cli._flags import define_plugin_flags
    from aircomp_jax.cli._kept_flags import with_inner_names
    from aircomp_jax.cli._runtime import collect_garbage_rarely, use_all_cores, use_compile_cache

    shown: set[str] = set()

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:  # Every link of a grid may have the same one.
            print(f"{program}: warning: {message}", file=sys.stderr)
        shown.add(str(message))

    wait_for_slow_cores()
    flags = absl.FlagValues()
    command.define_flags(flags)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            use_compile_cache()
            collect_garbage_rarely()
            if getattr(command, "USES_ALL_CORES", False):
                use_all_cores()  # Before a plug-in can compute anything, which would fix the devices.
            schemes = define_plugin_flags(flags, words := with_inner_names(flags, expanded(words)))
            if hasattr(command, "define_plugin_flags"):
                command.define_plugin_flags(flags, words)
            if asked := _HELP & {word.lower() for word in words}:
                print(help_text(command, flags, program, None if "--helpfull" in asked else schemes))
                return 0
            arguments = parse(flags, words, passes_on=hasattr(command, "PASSES_FLAGS_ON"))
            if arguments and not hasattr(command, "ARGUMENTS"):
                raise UsageError(f"Unexpected argument {arguments[0]}; flags are written --name=value.")
            return command.run(flags, arguments) or 0
    except BrokenPipeError:
        sys.stdout = None  # The reader has gone; Python would otherwise complain as it flushes at exit.
        return 141
    except (UsageError, OSError) as error:
        # Saving on the way out can fail too, and must not hide what ended the run.
        first = None if error.__suppress_context__ else error.__context__
        if isinstance(first, Exception) and not isinstance(first, OSError):
            print(f"{program}: {first}", file=sys.stderr)
        print(f"{program}: {error.strerror if is_failed_save(error) else error}", file=sys.stderr)  # type: ignore[union-attr]
        return 2
    except KeyboardInterrupt:
        print(f"{program}: interrupted.", file=sys.stderr)
        return 130
