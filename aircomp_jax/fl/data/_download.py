"""Fetching a data set's file, checked against its published checksum."""

import contextlib
import hashlib
import os
import re
import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO

import requests

from aircomp_jax._core.errors import UsageError
from aircomp_jax._io.files import atomic_write

# Called with a file's name, the bytes received and the bytes expected (0 if unknown).
DownloadProgress = Callable[[str, int, int], None]

_WAITS_S = (1.0, 2.0, 4.0)
"""Before each further try. A try that gets further than any before it starts the list again."""
_TIMEOUT_S = 30.0
_CHUNK = 1 << 16
_DROPPED = (requests.ConnectionError, requests.Timeout, requests.exceptions.ChunkedEncodingError)


class _WrongChecksum(OSError):
    def __init__(self) -> None:
        super().__init__(None, "what arrived fails its checksum")


def download(base_url: str, name: str, md5: str, folder: Path, progress: DownloadProgress | None) -> Path:
    """Saves `base_url`/`name` in `folder`. A file that fails its checksum is not kept.

    What has arrived waits in `name`.part, from which a later try or a later call goes on.
    """
    url, path, part = f"{base_url.rstrip('/')}/{name}", folder / name, folder / f"{name}.part"

    def report(received: int, total: int) -> None:
        if progress:
            progress(name, received, total)

    try:
        folder.mkdir(parents=True, exist_ok=True)
        part.touch()
        # Not in append mode: runs that share the folder then write the same bytes to the same places.
        with open(part, "r+b") as file:
            try:
                resumed = _fetch_patiently(url, file, report)
                _publish(file, path, md5)
            except _WrongChecksum:
                if not resumed:
                    raise
                _fetch_patiently(url, file, report)  # The fault may have been in the earlier part.
                _publish(file, path, md5)
        with contextlib.suppress(OSError):  # Another run has removed it, or holds it open on Windows.
            part.unlink()
        return path
    except (OSError, ValueError) as error:  # Those of `requests`, and of a malformed URL, among them.
        cause = getattr(error, "strerror", None) or type(error).__name__
        if (response := getattr(error, "response", None)) is not None:
            cause = f"HTTP {response.status_code}"
    remedy = "Point"
    with contextlib.suppress(OSError):
        if size := part.stat().st_size:
            remedy = f"Run again to go on from {size:,} bytes, or point"
        else:
            part.unlink()
    raise UsageError(
        f"{name} is not in {folder}, and fetching {url} failed ({cause}). "
        f"{remedy} --data_dir at the files, or --data_url at a mirror."
    )


def _fetch_patiently(url: str, file: BinaryIO, report: Callable[[int, int], None]) -> bool:
    """Completes `file`, and says whether that took more than one piece."""
    waits, furthest = iter(_WAITS_S), file.seek(0, os.SEEK_END)
    while True:
        try:
            return _fetch_rest(url, file, report)
        except requests.RequestException as error:
            if (size := file.seek(0, os.SEEK_END)) > furthest:
                waits, furthest = iter(_WAITS_S), size
            if not _may_pass(error) or (wait_s := next(waits, None)) is None:
                raise
            time.sleep(wait_s)


def _may_pass(error: requests.RequestException) -> bool:
    if error.response is None:
        return isinstance(error, _DROPPED)
    status = error.response.status_code
    return status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def _fetch_rest(url: str, file: BinaryIO, report: Callable[[int, int], None]) -> bool:
    held = file.seek(0, os.SEEK_END)
    # A range counts the bytes as they are sent, so they must not be packed on the way.
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as response:
        if held and response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return True  # It is whole or too long, and the checksum tells which.
        response.raise_for_status()
        # A server that ignores the request for a range sends the file from its start.
        granted = re.match(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        length = response.headers.get("Content-Length", "")
        start, total = map(int, granted.groups() if granted else (0, length if length.isdecimal() else 0))
        file.seek(start)
        for chunk in response.iter_content(_CHUNK):
            file.write(chunk)
            report(min(file.tell(), total or file.tell()), total)
    if file.tell() < total:
        raise requests.ConnectionError(None, "the connection was dropped")
    file.truncate()
    return start > 0


def _publish(file: BinaryIO, path: Path, md5: str) -> None:
    """Copies `file`, which another run may still write to. It is emptied if it fails its checksum."""
    file.seek(0)
    digest = hashlib.md5(usedforsecurity=False)
    with atomic_write(path) as whole:
        while chunk := file.read(_CHUNK):
            digest.update(chunk)
            whole.write(chunk)
        if digest.hexdigest() != md5.lower():
            file.truncate(0)
            raise _WrongChecksum
