import sys

import pytest

from aircomp_jax._io.progress import format_duration, format_table, live_table, progress_bar


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal_and_never_on_standard_output(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("[/rounds]", 10) as update:
        update(5, "half")
    with live_table(["name", "count"]) as show:
        show([["[/bold]", "7"]], "3 s left")
    out, err = capsys.readouterr()
    assert out == ""
    assert all(text in err for text in ("[/rounds]", "[/bold]", "3 s left")) if terminal else err == ""


def test_formats():
    assert format_table(["a", "bb"], [["ccc", "1"]]) == "a    bb\nccc   1"
    assert [format_duration(s) for s in (42, 420, 12_600, 864_000)] == ["42 s", "7 min", "3.5 h", "10 days"]
