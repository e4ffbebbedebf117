"""Where the modules and names of earlier releases are now. Their old paths go on importing."""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import pkgutil
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PREFIX = "aircomp_jax."

# A module's entry lists those that now share its names. A name has its own if it changed too.
MOVED = {
    "array_archives": "_io.array_archives",
    "channel.amplifier": "channel._amplifier",
    "channel.filters": "channel._filters",
    "channel.models": "channel._channel",
    "channel.profiles": "channel._multipath",
    "channel.recorded": "channel._recorded",
    "channel.recorded:RecordedChannel": "channel._channel:Channel",
    "channel.recorded:channel_named": "channel._channel:Channel",
    "channel.threefry": "channel._threefry",
    "cli.decode": "cli._decode",
    "cli.design": "cli._design",
    "cli.flags": "cli._flags",
    "cli.parsing": "cli._parsing",
    "cli.radio": "cli._radio",
    "cli.recording_flags": "cli._recording_flags",
    "cli.runtime": "cli._runtime",
    "cli.sweep": "cli._sweep",
    "cli.synth": "cli._synth",
    "cli.train": "cli._train training._loop",
    "cli.flags:parse_list": "cli._lists:parse_list",
    "cli.train_plan": "cli._train_plan cli._train_flags training._plan training._settings",
    "cli.train_plan:Plan": "training._plan:TrainingPlan",
    "codes.crc": "codes._crc",
    "codes.modular": "codes._modular",
    "codes.polar": "codes._polar",
    "csv_reading": "_io.csv_reading",
    "decoders.batching": "_core.batching decoders._batching",
    "decoders.bp_groups": "decoders._bp_groups",
    "decoders.exhaustive": "decoders._exhaustive",
    "decoders.full_state": "decoders._full_state",
    "decoders.polar_sc": "decoders._polar_sc",
    "decoders.reduced_state": "decoders._reduced_state",
    "decoders.trellis": "decoders._trellis",
    "decoders.trellis_plan": "decoders._trellis_plan",
    "decoders.trellis_plan:Plan": "decoders._trellis_plan:TrellisPlan",
    "decoders.trust": "decoders._trust",
    "design.designs": "design._designs",
    "design.judging": "design._judging",
    "errors": "_core.errors",
    "files": "_io.files",
    "fl.checkpoint": "fl._checkpoint",
    "fl.datasets": "fl.data.datasets",
    "fl.download": "fl.data._download",
    "fl.examples": "fl.data._examples",
    "fl.lanes": "fl._parallel_runs",
    "fl.lanes:Lanes": "fl._parallel_runs:ParallelRuns",
    "fl.layers": "fl.models.layers",
    "fl.official_files": "fl.data._official_files",
    "fl.official_files:Source": "fl.data._official_files:Publisher",
    "fl.partitions": "fl.data.partitions",
    "fl.shufflenet": "fl.models._shufflenet",
    "fl.training": "fl._training",
    "frames.aligned": "frames._aligned",
    "frames.detection": "frames._detection",
    "frames.estimation": "frames._estimation",
    "frames.excerpts": "frames._excerpts",
    "frames.ppdu": "frames._ppdu",
    "frames.ppdu_receiver": "frames._ppdu_receiver",
    "frames.tracking": "frames._tracking",
    "frames.tracking:follow_wander": "frames._tracking:track_phase_noise",
    "frames.training": "frames._training",
    "frames.uplink": "frames._uplink",
    "frames.uplink_receiver": "frames._uplink_receiver",
    "frames.wifi_tracking": "frames._wifi_tracking",
    "fusion": "_core.fusion",
    "fusion:apart": "_core.fusion:without_fusion",
    "fusion:total": "_core.fusion:unrolled_sum",
    "known": "_core.sequences",
    "known:known_permutation": "_core.sequences:shared_permutation",
    "known:known_words": "_core.sequences:shared_words",
    "modem.lattice": "modem._lattice",
    "modem.sequences": "modem._sequences",
    "protocol.calibration": "protocol._calibration",
    "protocol.commands": "protocol._commands",
    "protocol.network": "protocol._network",
    "protocol.retiming": "protocol._retiming",
    "protocol.trigger_frame": "protocol._trigger_frame",
    "pytree": "_core.pytree",
    "radio.array_files": "iq._array_files",
    "radio.datatypes": "iq._datatypes",
    "radio.decoding": "capture.decoding",
    "radio.emulated_network": "radio._emulated_network",
    "radio.emulated_radio": "radio._emulated_radio",
    "radio.front_end": "capture._front_end",
    "radio.iq_files": "iq.iq_files",
    "radio.packet_formats": "capture.packet_formats",
    "radio.pcap": "iq._pcap",
    "radio.recording": "iq._recording",
    "radio.resampling": "capture._resampling",
    "radio.sigmf_reader": "iq._sigmf_reader",
    "radio.sigmf_writer": "iq.sigmf_writer",
    "radio.slotted_frames": "capture._slotted_frames",
    "radio.streaming": "capture._streaming",
    "radio.synthesis": "capture._synthesis",
    "radio.text_files": "iq._text_files",
    "radio.triggered_frames": "capture._triggered_frames",
    "radio.truth": "capture._truth",
    "radio.uplink_format": "capture.uplink_format",
    "radio.wav_files": "iq._wav_files",
    "report.design_folder": "report._design_folder",
    "report.learning_curves": "report._learning_curves",
    "report.plotting": "report._plotting",
    "report.progress": "_io.progress",
    "report.recording_folder": "report._recording_folder",
    "report.recording_plot": "report._recording_plot",
    "report.sweep_table": "report._sweep_table",
    "report.tables": "report._tables",
    "report.workdir": "report._workdir",
    "schemes.aggregation": "link._aggregation stages._updates",
    "schemes.digit_prior": "decoders._digit_prior",
    "schemes.digits": "sources._digits",
    "schemes.energy_vote": "schemes._energy_vote",
    "schemes.error_table": "channel._error_table",
    "schemes.fsk_vote:broadcast": "link.downlink:broadcast",
    "schemes.integers": "link.integers",
    "schemes.inversion": "transceiver._precoding",
    "schemes.link": "link._link link._trial",
    "schemes.names": "schemes._names",
    "schemes.nomographic": "link.nomographic",
    "schemes.packing": "sources._packing",
    "schemes.peaks": "link.peaks",
    "schemes.settings": "link.settings",
    "schemes.soft": "sources._posterior_mean",
    "schemes.sources": "sources._quantiser sources._reals",
    "schemes.uncoded": "schemes._uncoded modem._constellations",
    "schemes.uplink": "schemes._uplink",
    "schemes.votes": "schemes._votes",
    "schemes.weights": "_core.weights transceiver._precoding",
    "sweep.cluster": "sweep._cluster",
    "sweep.intervals": "sweep._intervals",
    "sweep.kernel": "sweep._kernel",
    "sweep.plan": "sweep._plan",
    "sweep.plan:Plan": "sweep._plan:SweepPlan",
    "sweep.stopping": "sweep._stopping",
    "sweep.totals": "sweep._totals",
}


def moved_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module`, which finds the names and submodules that it once had."""
    old = module.removeprefix(_PREFIX)

    def find(name: str) -> Any:
        if f"{old}:{name}" in MOVED:
            return pkgutil.resolve_name(_PREFIX + MOVED[f"{old}:{name}"])
        if f"{module}.{name}".removeprefix(_PREFIX) in MOVED:
            return importlib.import_module(f"{module}.{name}")
        homes = [vars(importlib.import_module(_PREFIX + home)) for home in MOVED.get(old, "").split()]
        if name == "__all__" and homes:
            renamed = [path.partition(":")[2] for path in MOVED if path.startswith(f"{old}:")]
            return renamed + [each for home in homes for each in home if not each.startswith("_")]
        for home in homes:
            if name in home and not name.startswith("__"):
                return home[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.util.spec_from_loader(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)


sys.meta_path.append(_Finder())
