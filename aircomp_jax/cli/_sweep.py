"""Measures error rates against SNR, with 95% intervals, and writes results.csv and a plot.

  aircomp sweep --users=2,3 --channel=random_phase --snr_db=1:6:0.5 --workdir=runs/ldpc

Every combination of --scheme, --decoder, --users and --phase_deg is a curve. With several schemes, each
takes the flags and decoders that it knows. Run the command again to resume it, or to add SNRs or blocks.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import options_of
from aircomp_jax.channel._channel import Channel
from aircomp_jax.cli._flags import (
    define_link_flags,
    link_settings,
    only_for,
    parse_list,
    refuse_unused,
    warn_of_idle_snr,
)
from aircomp_jax.link._link import Link
from aircomp_jax.link.settings import _fading_fields, _scheme_fields, link_from_settings
from aircomp_jax.report._sweep_table import format_sweep
from aircomp_jax.report.sweep_folder import record_sweep
from aircomp_jax.report.sweep_plot import QUANTITIES
from aircomp_jax.schemes._names import DEFAULT_SCHEME, scheme_class
from aircomp_jax.sweep._cluster import join_cluster, stopping_together
from aircomp_jax.sweep._plan import MAX_POINTS
from aircomp_jax.sweep._stopping import Stopping

USES_ALL_CORES = True
_AXES = ("decoder", "users", "phase_deg")
_TRAINING_ONLY = only_for("train")
_DEFAULT_SNR_DB = "0:12:2"


def define_flags(flags: absl.FlagValues) -> None:
    own: dict[str, Any] = {"flag_values": flags, "module_name": "sweep"}
    absl.DEFINE_string("workdir", "runs/sweep", "Folder for the results.", **own)
    absl.DEFINE_integer("seed", 0, "The same seed gives the same counts.", **own)
    text = "A point ends once so many channel realisations have failed; 0 always runs --max_blocks."
    absl.DEFINE_string("min_errors", str(Stopping.min_errors), text, **own)
    text = "A point ends after so many blocks, such as 1e6, rounded up to whole frames."
    absl.DEFINE_string("max_blocks", str(Stopping.max_blocks), text, **own)
    text = "A curve ends with its first point at or below this error rate."
    absl.DEFINE_float("target_error_rate", None, text, **own)
    text = f"What results.png shows: {', '.join(QUANTITIES)} or none."
    absl.DEFINE_enum("plot", "error_rate", [*QUANTITIES, "none"], text, **own)
    flags["plot"].help = text
    text = "The most realisations side by side on a device. It changes speed and memory, not counts."
    absl.DEFINE_integer("chunk_size", None, text, **own)
    text = "For several processes: HOST:PORT, where process 0 will listen."
    absl.DEFINE_string("coordinator", None, text, **own)
    absl.DEFINE_integer("processes", None, "For several processes: how many.", **own)
    absl.DEFINE_integer("process_id", None, "For several processes: this one's number, from 0.", **own)
    define_link_flags(flags, lists=("scheme", "snr_db", *_AXES), refused=_TRAINING_ONLY, own_snr=True)
    flags.set_default("snr_db", _DEFAULT_SNR_DB)


def run(flags: absl.FlagValues, arguments: Sequence[str]) -> None:
    cluster = (flags.coordinator, flags.processes, flags.process_id)
    if any(value is not None for value in cluster):
        if None in cluster:
            raise UsageError("Several processes need all of --coordinator, --processes and --process_id.")
        join_cluster(*cluster)
    with stopping_together():
        settings = link_settings(flags)
        refuse_unused(
            (name for name in _TRAINING_ONLY if name in settings), "A sweep sends random symbols, so it"
        )
        snr_db = settings.pop("snr_db")
        links = curve_links(settings | {"snr_db": snr_db[0]})
        min_errors, max_blocks = (
            _count("min_errors", flags.min_errors),
            _count("max_blocks", flags.max_blocks),
        )
    points = record_sweep(
        flags.workdir,
        links,
        snr_db,
        seed=flags.seed,
        chunk_size=flags.chunk_size,
        plot=None if flags.plot == "none" else flags.plot,
        target_error_rate=flags.target_error_rate,
        min_errors=min_errors,
        max_blocks=max_blocks,
    )
    if jax.process_index() == 0:
        print(f"{format_sweep(points)}\nSaved in {flags.workdir}")
        warn_of_idle_snr(link.scheme for link in links)


def curve_links(settings: Mapping[str, Any]) -> list[Link]:
    """A link for each combination of the lists in `settings`. What no scheme can use is refused."""
    shared = {name: value for name, value in settings.items() if name != "scheme"}
    schemes = [scheme_class(scheme) for scheme in settings.get("scheme", [DEFAULT_SCHEME])]
    each = {scheme: _usable(scheme, shared) if len(schemes) > 1 else shared for scheme in schemes}
    for name, value in shared.items():
        taken = [own[name] for own in each.values() if name in own]
        unused = [item for item in value if not any(item in own for own in taken)] if name in _AXES else []
        if unused or not taken:
            given = f"--{name}={unused[0]}" if unused else f"--{name}"
            raise UsageError(
                f"None of {', '.join(kind.name for kind in schemes)} has a use for {given}; leave it out."
            )
    curves = (curve for scheme, own in each.items() for curve in _combinations(scheme, own))
    limited = list(itertools.islice(curves, MAX_POINTS + 1))
    if len(limited) > MAX_POINTS:
        raise UsageError(f"A sweep has at most {MAX_POINTS:,} points; shorten the lists.")
    return [link_from_settings(curve) for curve in limited]


def _usable(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    fields = _scheme_fields(kind)
    known = {*fields, *options_of(Link)} - {"csi"}
    if kind.default_channel is not None:
        known |= {"channel", "csi", *options_of(Channel), *_fading_fields(settings.get("channel"), kind)}
    usable = {name: value for name, value in settings.items() if name in known}
    if "decoder" in usable:
        # If it knows none of them, the scheme itself will say which it does.
        own = [name for name in usable["decoder"] if name in fields["decoder"].metadata.get("choices", ())]
        usable["decoder"] = own or usable["decoder"]
    return usable


def _combinations(kind: type, settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A flag that only some values of a list can use, as --states some decoders, goes to those alone."""
    axes = [name for name in _AXES if name in settings]
    needs = {
        name: field.metadata["needs"] for name, field in options_of(kind).items() if "needs" in field.metadata
    }
    for values in itertools.product(*(settings[name] for name in axes)):
        curve = settings | dict(zip(axes, values, strict=True)) | {"scheme": kind}
        for name, (axis, fitting) in needs.items():
            if set(settings.get(axis, ())) & set(fitting) and curve[axis] not in fitting:
                curve[name] = None
        yield curve


def _count(name: str, text: str) -> int:
    if not set(text) & set(",:"):
        try:
            return parse_list(name, text, int)[0]
        except UsageError:
            pass
    raise UsageError(f"--{name}={text} must be a whole number, such as 1000 or 1e6.")
