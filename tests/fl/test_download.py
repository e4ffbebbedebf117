import hashlib
import http.server
import random
import threading

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl.data import _download as module

CHUNK = 1024
DATA = random.Random(0).randbytes(10 * CHUNK + 7)


class Handler(http.server.BaseHTTPRequestHandler):
    """Meets each request with the next of the server's `faults`: a status, or the chunks before a drop."""

    def do_GET(self):
        server = self.server
        asked = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.asked.append(asked)
        fault = server.faults.pop(0) if server.faults else 99
        start = asked if server.ranges else 0
        if fault >= 400 or start >= len(server.data):
            return self.send_error(fault if fault >= 400 else 416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", len(server.data) - start)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(server.data) - 1}/{len(server.data)}")
        self.end_headers()
        self.wfile.write(server.data[start:][: fault * CHUNK])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(module, "_WAITS_S", (0, 0))
    monkeypatch.setattr(module, "_CHUNK", CHUNK)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.data, server.ranges, server.faults, server.asked = DATA, True, [], []
        url, md5 = f"http://127.0.0.1:{server.server_port}", hashlib.md5(DATA).hexdigest()
        server.fetch = lambda progress=None: module.download(url, "a.gz", md5, tmp_path, progress)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("ranges", "faults", "asked"),
    [
        (True, [503, 429], [0, 0, 0]),
        (True, [2, 2, 2, 0, 2], [0, 2, 4, 6, 6, 8]),  # More drops than tries, but it gets on.
        (False, [4, 2], [0, 4, 4]),
    ],
)
def test_it_tries_again_from_where_it_was(server, tmp_path, ranges, faults, asked):
    server.ranges, server.faults, reports = ranges, faults, []
    assert server.fetch(lambda *report: reports.append(report)) == tmp_path / "a.gz"
    assert contents(tmp_path) == {"a.gz": DATA}
    assert server.asked == [CHUNK * chunks for chunks in asked]
    assert reports[-1] == ("a.gz", len(DATA), len(DATA))


@pytest.mark.parametrize("ranges", [True, False])
def test_it_gives_up_and_a_later_call_goes_on(server, tmp_path, ranges):
    server.ranges, server.faults = ranges, [3, 0, 0] if ranges else [3, 3, 3]
    with pytest.raises(UsageError, match="go on from 3,072 bytes"):
        server.fetch()
    assert contents(tmp_path) == {"a.gz.part": DATA[:3072]}
    server.fetch()
    assert (contents(tmp_path), server.asked) == ({"a.gz": DATA}, [0, 3072, 3072, 3072])


def test_an_interrupt_keeps_what_has_arrived(server, tmp_path):
    def interrupt(name, received, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        server.fetch(interrupt)
    assert contents(tmp_path) == {"a.gz.part": DATA[:CHUNK]}


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("part", [b"junk", DATA, DATA[::-1], DATA + b"more"], ids=len)
def test_a_corrupt_or_complete_part_ends_as_the_right_file(server, tmp_path, ranges, part):
    server.ranges = ranges
    (tmp_path / "a.gz.part").write_bytes(part)
    server.fetch()
    assert contents(tmp_path) == {"a.gz": DATA}
    assert server.asked == [len(part)] + [0] * (ranges and part != DATA)


@pytest.mark.parametrize(("faults", "cause"), [([404], "HTTP 404"), ([], "fails its checksum")])
def test_what_will_not_pass_is_tried_once_and_leaves_nothing(server, tmp_path, faults, cause):
    server.data, server.faults = b"<html>", faults
    with pytest.raises(UsageError, match=cause):
        server.fetch()
    assert (contents(tmp_path), server.asked) == ({}, [0])


def test_two_runs_may_fetch_into_one_folder(server, tmp_path):
    server.fetch(lambda name, received, total: received == 9 * CHUNK and server.fetch())
    assert contents(tmp_path) == {"a.gz": DATA} and len(server.asked) == 2
