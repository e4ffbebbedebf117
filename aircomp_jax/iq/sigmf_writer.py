"""Writes SigMF pairs."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aircomp_jax._core.errors import UsageError, require_integer
from aircomp_jax._io.files import atomic_write
from aircomp_jax.iq._datatypes import Datatype
from aircomp_jax.iq._recording import warn
from aircomp_jax.iq._sigmf_reader import FORMAT_VERSION, MAX_CHANNELS, pair_paths

__all__ = ["refuse_existing", "writable_datatype", "write_sigmf"]


def refuse_existing(*paths: Path) -> None:
    """Stops before anything is written over: it raises `UsageError` if one of `paths` exists.

    >>> from pathlib import Path
    >>> from aircomp_jax.iq.sigmf_writer import refuse_existing
    >>> Path("old.csv").touch()
    >>> refuse_existing(Path("new.csv"), Path("old.csv"))
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: old.csv exists; choose another name, or give --overwrite.
    """
    for path in paths:
        if os.path.lexists(path):
            raise UsageError(f"{path} exists; choose another name, or give --overwrite.")


def writable_datatype(name: str) -> Datatype:
    """The datatype called `name`, by SigMF or by a tool such as UHD, if SigMF can hold I/Q in it.

    >>> from aircomp_jax.iq.sigmf_writer import writable_datatype
    >>> datatype = writable_datatype("sc16")
    >>> datatype.name, datatype.sample_bytes
    ('ci16_le', 4)
    """
    datatype = Datatype.parse(name)
    if not datatype.is_complex or datatype.name.startswith("cf16"):
        raise UsageError(f"SigMF does not store I/Q as {datatype.name}; choose cf32_le, ci16_le, ci8 or cu8.")
    return datatype


def write_sigmf(
    path: str | os.PathLike[str],
    samples: ArrayLike | Iterator[ArrayLike],
    sample_rate_hz: float,
    *,
    datatype: str = "cf32_le",
    settings: Mapping[str, Any] | None = None,
    fields: Mapping[str, Any] | None = None,
    captures: Sequence[Mapping[str, Any]] = (),
    annotations: Sequence[Mapping[str, Any]] = (),
    overwrite: bool = False,
    channels: int = 1,
) -> Path:
    """Writes samples as a valid SigMF pair with a checksum, and returns the metadata file's path.

    Args:
        path: the stem, or either file.
        samples: [samples] with full scale ±1, or an iterator of such blocks. Integers saturate.
        sample_rate_hz: samples per second.
        datatype: how samples are stored; see `writable_datatype`.
        settings: JSON values that come back as `Recording.settings`.
        fields: more of the global object, such as `core:description` or `core:hw`.
        captures, annotations: SigMF's, by its keys. They and `fields` are read after the last
            block, so a generator may add to them as it runs.
        overwrite: whether to replace files that exist.
        channels: with several, samples are [samples, channels].

    >>> from aircomp_jax.iq.iq_files import open_recording
    >>> from aircomp_jax.iq.sigmf_writer import write_sigmf
    >>> write_sigmf("burst", [0.5, 0.25j], 1e6, settings={"users": 2}).name
    'burst.sigmf-meta'
    >>> recording = open_recording("burst")
    >>> recording.read().tolist(), recording.settings
    ([(0.5+0j), 0.25j], {'users': 2})
    """
    # Imported here, since it takes a third of a second that most commands need not wait for.
    import sigmf

    meta_path, data_path = pair_paths(Path(path).expanduser())
    stored = writable_datatype(datatype)
    if not 0 < sample_rate_hz <= 1e12:
        raise UsageError(f"The sample rate must be above 0 and at most 1e12 Hz, not {sample_rate_hz}.")
    require_integer("channels", channels, 1, MAX_CHANNELS)
    if not overwrite:
        refuse_existing(meta_path, data_path)
    digest, saturated = hashlib.sha512(), 0
    try:
        meta_path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(meta_path) as meta_file, atomic_write(data_path) as data_file:
            for block in samples if isinstance(samples, Iterator) else [samples]:
                if not np.ndim(block) or np.shape(block)[1:] != ((channels,) if channels > 1 else ()):
                    wanted = (
                        f"[samples, {channels}]" if channels > 1 else "a vector, unless you give channels"
                    )
                    raise UsageError(f"Samples must be {wanted}, not of shape {np.shape(block)}.")
                data, count = stored.encode(np.asarray(block))
                digest.update(data)
                data_file.write(data)
                saturated += count
            described: dict[str, Any] = {"core:datatype": stored.name, "core:sha512": digest.hexdigest()}
            described |= {"core:num_channels": channels} if channels > 1 else {}
            defaults = {
                "core:version": sigmf.__specification__,
                **described,
                "core:sample_rate": float(sample_rate_hz),
                "core:recorder": "aircomp_jax",
                "aircomp:version": FORMAT_VERSION,
                "aircomp:data_bytes": data_file.tell(),
                "aircomp:settings": dict(settings or {}),
            }
            _refuse_contradictions(described, [fields or {}, *captures])
            meta_file.write(_metadata(defaults | dict(fields or {}), captures, annotations).encode())
    except OSError as error:
        raise UsageError(f"Cannot write {data_path}: {error.strerror or error}.") from error
    if saturated:
        warn(f"{saturated:,} values beyond ±1 saturated in {data_path}; lower the level, or use cf32_le.")
    return meta_path


def _refuse_contradictions(described: Mapping[str, Any], given: Sequence[Mapping[str, Any]]) -> None:
    """Fields that say where and how the samples are stored must fit the file that is written."""
    for entry in given:
        for key in (
            *described,
            "core:dataset",
            "core:metadata_only",
            "core:trailing_bytes",
            "core:header_bytes",
        ):
            if entry.get(key) and entry[key] != described.get(key):
                raise UsageError(
                    f"{key} = {entry[key]!r:.40} is not true of the file being written; leave it out."
                )


def _metadata(
    fields: dict[str, Any], captures: Sequence[Mapping[str, Any]], annotations: Sequence[Mapping[str, Any]]
) -> str:
    import jsonschema
    from sigmf.validate import validate

    try:
        others = [each for each in fields.get("core:extensions", ()) if each["name"] != "aircomp"]
        own = {"name": "aircomp", "version": f"{FORMAT_VERSION}.0.0", "optional": True}
        metadata = {
            "global": fields | {"core:extensions": [own, *others]},
            "captures": _in_order(captures or [{"core:sample_start": fields.get("core:offset", 0)}]),
            "annotations": _in_order(annotations),
        }
        text = json.dumps(metadata, indent=1, allow_nan=False, default=lambda value: value.tolist())
        validate(json.loads(text))
    except jsonschema.ValidationError as error:
        fault = f"{'/'.join(map(str, error.absolute_path))}: {error.message[:100]}"
    except KeyError as error:
        fault = f"an entry lacks {error}"
    except (TypeError, ValueError, AttributeError) as error:
        fault = f"a value is not plain JSON: {error}"
    else:
        return f"{text}\n"
    raise UsageError(f"The metadata would not be valid SigMF ({fault}); correct it.")


def _in_order(entries: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return sorted(map(dict, entries), key=lambda entry: entry["core:sample_start"])
