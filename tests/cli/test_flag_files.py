import pytest
from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._parsing import parse


def label(path, text):
    path.write_text(text)
    flags = absl.FlagValues()
    absl.DEFINE_string("label", None, "", flag_values=flags)
    assert not parse(flags, [f"--flagfile={path}"])
    return flags.label


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("--label=a  # Bob's run", "a"),
        ('--label="a --b # c"  # d', "a --b # c"),
        ("--label=Bob's#2", "Bob's#2"),
        ("// --label=b\n--label runs\\a\\", "runs\\a\\"),
        pytest.param(" " * 300_000 + "--label=a" + " #" * 300_000 + "'", "a", id="no quadratic time"),
    ],
)
def test_quotes_and_comments(tmp_path, text, value):
    assert label(tmp_path / "a", text) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n--flagfile=a\0b", "Line 2 .* binary data"),
        ("--flagfile=~no-such-user/a", "no file can have that name"),
        pytest.param("--flagfile=empty\n" * 100, "at most 100 flag files", id="many"),
    ],
)
def test_what_cannot_be_included_is_named(tmp_path, monkeypatch, text, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").touch()
    with pytest.raises(UsageError, match=cause):
        label(tmp_path / "a", text)
