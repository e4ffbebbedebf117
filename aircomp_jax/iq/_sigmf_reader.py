"""Reads SigMF pairs and archives.

The sigmf library judges the metadata. The samples are read here, because that library refuses flawed
metadata, holds compressed archives in memory and skips only the first segment's header.
"""

import contextlib
import dataclasses
import hashlib
import json
import lzma
import tarfile
import warnings
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import read_text, text_encoding
from aircomp_jax.iq import _sigmf_fields
from aircomp_jax.iq._datatypes import Datatype
from aircomp_jax.iq._recording import Opener, Recording, Segment, binary_recording, warn

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
FORMAT_VERSION = 1
"""Of the fields in the `aircomp` namespace."""
MAX_METADATA_BYTES = 64 << 20
MAX_CHANNELS = 4096
_VALIDATED_ENTRIES = 200
# RuntimeError is a zip file's for a password or an unknown method, and those after it are for bad headers.
_ARCHIVE_ERRORS = (
    *(tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError),
    *(RuntimeError, ValueError, OverflowError, MemoryError),
)


def pair_paths(path: Path) -> tuple[Path, Path]:
    """The metadata and data files that either of them, or their stem, stands for."""
    stem = path.stem if path.suffix.lower() in (META, DATA) else path.name
    meta, data = path.parent / (stem + META), path.parent / (stem + DATA)
    return path if path.suffix.lower() == META else meta, path if path.suffix.lower() == DATA else data


def read_pair(path: Path, datatype: Datatype | None, verify: bool) -> Recording:
    """Opens a metadata file and its data file."""
    meta_path, data_path = pair_paths(path)
    metadata = _parse(read_text(meta_path, MAX_METADATA_BYTES), meta_path)
    if dataset := _dataset(metadata):
        data_path = meta_path.parent / dataset
    if not data_path.is_file():
        raise _missing(data_path, metadata, f"put it beside {meta_path.name}")
    size = data_path.stat().st_size
    return _recording(data_path, metadata, lambda: open(data_path, "rb"), size, datatype, verify)


def _dataset(metadata: dict[str, Any]) -> str:
    """The specification allows a bare name only, so metadata cannot point at files elsewhere."""
    return PurePosixPath(str(metadata["global"].get("core:dataset") or "").replace("\\", "/")).name


def _missing(data: object, metadata: dict[str, Any], remedy: str) -> UsageError:
    if metadata["global"].get("core:metadata_only") is True:
        remedy = "core:metadata_only says that it was left out on purpose, so ask its author for it"
    return UsageError(f"The data file {data} is missing; {remedy}.")


def read_archive(path: Path, datatype: Datatype | None, verify: bool) -> Recording:
    """Opens the one recording in an archive, without unpacking it."""
    resources = contextlib.ExitStack()

    @contextlib.contextmanager
    def guarded(file: Any = None) -> Iterator[Any]:
        try:
            yield file
        except UsageError:
            raise
        except _ARCHIVE_ERRORS as error:
            reason = str(error).partition("\n")[0].rstrip(":") or "a header states an impossible size"
            raise UsageError(
                f"The archive {path} is damaged or cut short ({reason}); copy it again."
            ) from None

    with resources, guarded():
        sizes, open_member = _members(path, resources)
        # macOS adds a "._" twin of every file that it packs.
        found = [
            name for name in sizes if name.endswith(META) and not PurePosixPath(name).name.startswith("._")
        ]
        if len(found) != 1:
            raise UsageError(f"{path} holds {len(found)} recordings; unpack it and name one {META} file.")
        if sizes[found[0]] > MAX_METADATA_BYTES:
            raise UsageError(f"The metadata in {path} exceeds the limit of {MAX_METADATA_BYTES >> 20} MiB.")
        content = open_member(found[0]).read()
        metadata = _parse(content.decode(text_encoding(content), errors="replace"), path)
        data_name = found[0].removesuffix(META) + DATA
        if dataset := _dataset(metadata):
            named = found[0].removesuffix(PurePosixPath(found[0]).name) + dataset
            # Packing renames the data, but leaves the field as it was.
            data_name = named if named in sizes or data_name not in sizes else data_name
        if data_name not in sizes:
            raise _missing(data_name, metadata, f"pack {path} again")
        # One handle stays open: opening anew would decompress from the start for every block.
        data = open_member(data_name)
        recording = _recording(path, metadata, lambda: guarded(data), sizes[data_name], datatype, verify)
        weakref.finalize(recording.fetch, resources.pop_all().close)
    return recording


def _members(path: Path, resources: contextlib.ExitStack) -> tuple[dict[str, int], Callable[[str], Any]]:
    """The size of each file in an archive, and a function that opens one."""
    if path.name.lower().endswith(".zip"):
        zipped = resources.enter_context(zipfile.ZipFile(path))
        return {member.filename: member.file_size for member in zipped.infolist()}, zipped.open
    tar = resources.enter_context(tarfile.open(path))  # noqa: SIM115
    return {member.name: member.size for member in tar if member.isfile()}, tar.extractfile


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        metadata = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"The metadata in {path} is not JSON ({error}); correct it.") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise UsageError(f'{path} is not SigMF metadata: it needs a "global" object.')
    return metadata


def _warn_if_invalid(metadata: dict[str, Any], path: Path) -> None:
    # Imported here, since it takes a third of a second that other formats need not wait for.
    import jsonschema
    from sigmf.validate import validate

    sample = {
        key: part[:_VALIDATED_ENTRIES] if isinstance(part, list) else part for key, part in metadata.items()
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            validate(sample)
    except RecursionError:
        raise UsageError(f"The metadata of {path} nests too deeply; correct it.") from None
    except jsonschema.ValidationError as error:
        place = "/".join(map(str, error.absolute_path)) or "top level"
        warn(
            f"The metadata of {path} is not valid SigMF ({place}: {error.message[:100]}); reading it anyway."
        )


def _check_extensions(fields: dict[str, Any], path: Path, is_overridden: bool) -> None:
    """One that is not optional may change what the bytes mean."""
    needed = [
        f"{extension.get('name')!s:.40}"
        for extension in _sigmf_fields.entries(fields, "core:extensions")
        if str(extension.get("optional")).lower() in ("false", "0") and extension.get("name") != "aircomp"
    ]
    if needed:
        fault = f"{path} needs SigMF extensions that aircomp does not know: {', '.join(needed[:8])}"
        if not is_overridden:
            raise UsageError(f"{fault}. If its samples are stored plainly, give --datatype to read them.")
        warn(f"{fault}; reading it as --datatype says.")


def _segments(captures: list[_sigmf_fields.Capture], stride: int, path: Path) -> list[Segment]:
    """Where the samples resume after each capture's header."""
    segments, skipped = [Segment(0, 0)], 0
    for capture in captures:
        if header := _sigmf_fields.count(capture.fields, "core:header_bytes", 0, path):
            skipped += header
            segments.append(Segment(capture.start, capture.start * stride + skipped))
    return segments


def _layout(fields: dict[str, Any], given: Datatype | None, path: Path) -> tuple[Datatype, int]:
    """The datatype and the number of channels."""
    channels = _sigmf_fields.count(fields, "core:num_channels", 1, path)
    if not 1 <= channels <= MAX_CHANNELS:
        raise UsageError(
            f"The metadata of {path} has {channels} channels; from 1 to {MAX_CHANNELS} are read."
        )
    name = fields.get("core:datatype")
    try:
        stated = Datatype.parse(str(name))
    except UsageError:
        if given:
            return given, channels
        raise UsageError(f"{path} has no usable core:datatype ({name!r:.40}); give --datatype.") from None
    if given in (None, stated):
        return stated, channels
    assert given is not None
    warn(f"Reading {path} as {given.name}, although its metadata says {stated.name}.")
    paired = given.is_complex and not stated.is_complex and channels % 2 == 0
    return given, channels // 2 if paired else channels


def _sha512(file: IO[bytes]) -> str:
    file.seek(0)
    digest = hashlib.sha512()
    while block := file.read(1 << 22):
        digest.update(block)
    return digest.hexdigest()


def _recording(
    path: Path, metadata: dict[str, Any], opener: Opener, size: int, given: Datatype | None, verify: bool
) -> Recording:
    fields = metadata["global"]
    if _sigmf_fields.number(fields, "aircomp:version", 0, path) > FORMAT_VERSION:
        raise UsageError(f"{path} was written by a newer aircomp_jax; upgrade to read it.")
    _check_extensions(fields, path, is_overridden=given is not None)
    datatype, channels = _layout(fields, given, path)
    stride = datatype.sample_bytes * channels
    end = max(size - _sigmf_fields.count(fields, "core:trailing_bytes", 0, path), 0)
    captures = _sigmf_fields.captures(metadata, path)
    segments = _segments(captures, stride, path)
    sample_rate_hz = _sigmf_fields.number(fields, "core:sample_rate", 0, path) or None
    _warn_if_invalid(metadata, path)
    recording = binary_recording(path, datatype, end, segments=segments, channels=channels, opener=opener)
    _sigmf_fields.warn_of_gaps([capture for capture in captures if capture.start < recording.length], path)

    written = _sigmf_fields.count(fields, "aircomp:data_bytes", 0, path)
    if size < written:
        warn(f"{path} is cut short, at {size:,} of {written:,} bytes, so its checksum cannot be verified.")
    elif verify and (checksum := fields.get("core:sha512")):
        with opener() as file:
            if _sha512(file) != str(checksum).strip().lower():
                raise UsageError(
                    f"{path} does not match the checksum in its metadata: it is damaged or cut short. "
                    "Copy it again, or give --noverify to read it as it is."
                )
    settings = fields.get("aircomp:settings", {})
    if not isinstance(settings, dict):
        raise UsageError(
            f"aircomp:settings in the metadata of {path} must be an object; correct or remove it."
        )
    return dataclasses.replace(recording, sample_rate_hz=sample_rate_hz, metadata=metadata, settings=settings)
