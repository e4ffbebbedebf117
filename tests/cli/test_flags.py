import contextlib
import warnings

import pytest
from absl import flags as absl
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.cli._flags import define_link_flags, link_settings
from aircomp_jax.cli._lists import parse_list
from aircomp_jax.cli._parsing import parse
from aircomp_jax.cli.main import COMMANDS, main


def settings(*words):
    flags = absl.FlagValues()
    define_link_flags(flags, lists=True)
    assert parse(flags, words) == []
    return link_settings(flags)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0,2, 4", [0, 2, 4]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("-1:1,7,0", [-1, 0, 1, 7]),
        ("4:0:-3", [4, 1]),
    ],
)
def test_lists_and_ranges(text, values):
    assert parse_list("snr_db", text) == values


@pytest.mark.parametrize(
    ("text", "ours", "matlabs", "remedy"),
    [
        ("0:2:20", "0", "0, 2, ..., 20", "0:20:2"),
        ("-10:10:20", "-10, 10", "-10, 0, 10, 20", "-10:20:10"),
        ("7,-20:1:10", "-20, -10, 0", "-20, -19, ..., 10", "-20:10:1"),
        ("10:2:20", "no point", "10, 12, ..., 20", "10:20:2"),
        ("20:-5:0", "no point", "20, 15, ..., 0", "20:0:-5"),
    ],
)
def test_a_matlab_range_is_refused_with_both_readings(text, ours, matlabs, remedy):
    with pytest.raises(UsageError, match="first:last:step") as refusal:
        parse_list("snr_db", text)
    assert all(part in str(refusal.value) for part in (f"gives {ours}.", f"gives {matlabs};", remedy))


def test_a_range_that_makes_sense_both_ways_keeps_our_reading_with_a_warning():
    with pytest.warns(UserWarning, match="-10, -6, -2, 2.*MATLAB.*-10, -8, ..., 4"):
        assert parse_list("snr_db", "-10:2:4") == [-10, -6, -2, 2]


@given(st.integers(-30, 30), st.integers(-6, 6).filter(bool), st.integers(0, 20))
def test_no_matlab_range_loses_points_in_silence(first, step, steps):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with contextlib.suppress(UsageError, UserWarning):
            assert len(parse_list("users", f"{first}:{step}:{first + steps * step}", int)) > steps


@pytest.mark.filterwarnings("ignore:.*MATLAB")
@given(st.text("0123456789:,.-eEnaif ", max_size=12))
def test_any_text_is_a_list_or_a_clear_error(text):
    try:
        values = parse_list("snr_db", text)
    except UsageError as error:
        assert str(error).startswith("--snr_db=")
    else:
        assert 0 < len(set(values)) == len(values)


@pytest.mark.parametrize("text", ["", "1:2:0", "0:1e9", "nan", "3:1", "a", "1:2:3:4"])
def test_a_bad_list_is_refused(text):
    with pytest.raises(UsageError, match="such as 0,2,4"):
        parse_list("snr_db", text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_file_reads_as_people_save_it(tmp_path, encoding):
    text = "# a run\r\n\r\n  --users 3 \\\r\n--snr_db = '1,2'  # dB\r\n--dither --channel=\"epa\"\r\n"
    (tmp_path / "flags").write_bytes(text.encode(encoding))
    expected = {"users": [2], "snr_db": [1, 2], "dither": [True], "channel": ["epa"]}
    assert settings(f"--flagfile={tmp_path / 'flags'}", "--users=2") == expected


def test_an_old_code_page_is_refused_in_a_value_but_not_in_a_comment(tmp_path):
    (tmp_path / "flags").write_bytes("--users=2 # café".encode("cp1252"))
    assert settings(f"--flagfile={tmp_path / 'flags'}") == {"users": [2]}
    (tmp_path / "flags").write_bytes("--code=café.alist".encode("cp1252"))
    with pytest.raises(UsageError, match="UTF-8"):
        settings(f"--flagfile={tmp_path / 'flags'}")


def test_a_flag_file_that_includes_itself_is_refused(tmp_path):
    (tmp_path / "flags").write_text(f"--flagfile={tmp_path / 'flags'}")
    with pytest.raises(UsageError, match="include itself"):
        settings("--flagfile", str(tmp_path / "flags"))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_only_the_commands_own_flags(command, capsys):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert text.startswith(f"usage: aircomp {command}")
    assert ("\n  --rounds\n" in text) == (command == "train")
    assert "logtostderr" not in text


@pytest.mark.parametrize(
    ("command", "refused", "taken"),
    [
        ("train", "votes_for", "absentee_threshold"),
        ("sweep", "[no]downlink", "votes_for"),
        ("decode", "snr_db", "frame_blocks"),
        ("synth", "csi", "snr_db"),
        ("design", "aggregation", "csi"),
    ],
)
def test_help_leaves_out_the_link_flags_that_a_command_refuses(command, refused, taken, capsys):
    main([command, "--helpfull"])
    text = capsys.readouterr().out
    assert f"\n  --{taken}\n" in text and f"\n  --{refused}\n" not in text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trian"], "choose from train"),
        (["train", "--snr=3"], "did you mean --snr_db"),
        (["train", "--users=many"], "--users=many"),
        (["train", "fast"], "Unexpected argument fast"),
        (["train", "--flagfile=missing"], "Cannot read missing"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_status(words, message, capsys):
    assert main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_names_match_in_any_letter_case_and_with_hyphens():
    found = settings(
        "--SNR-dB", "-3", "--Scheme=FSK-Vote,LDPC", "--channel=TDL-A", "--No-Dither", "--CSI=Perfect"
    )
    assert found == {
        "snr_db": [-3],
        "scheme": ["fsk_vote", "ldpc"],
        "channel": ["tdl_a"],
        "dither": [False],
        "csi": ["perfect"],
    }


def test_lists_take_switches_and_none_and_leave_vectors_and_files_whole(tmp_path):
    (file := tmp_path / "a,b.npz").touch()
    words = (
        "--dither=true,false",
        "--backoff_db=none,3",
        "--device_power=1,2",
        "--generators=5,7",
        f"--channel={file}",
    )
    assert list(
        map(settings(*words).get, ("dither", "backoff_db", "device_power", "generators", "channel"))
    ) == [
        [True, False],
        [None, 3],
        "1,2",
        "5,7",
        [str(file)],
    ]


def test_other_programs_names_point_to_ours(capsys):
    assert main(["Train", "--lr=0.1"]) == 2
    assert "did you mean --learning_rate?" in capsys.readouterr().err


def test_help_has_the_common_flags_first_and_only_the_chosen_schemes(capsys):
    def flags_in(*words):
        assert main(["train", *words]) == 0
        return [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.startswith("  --")]

    usual, votes, every = flags_in("--help"), flags_in("--scheme=PPM_vote", "-h"), flags_in("--helpfull")
    assert usual[:2] == ["--scheme", "--channel"] and len(set(usual)) == len(usual)
    assert {"--code_rate", "--absentee_threshold", "--cell_radius_m"} < set(
        usual
    ) and "--gap_size" not in usual
    assert "--gap_size" in votes and "--code_rate" not in votes
    assert {*usual, *votes, "--centroids"} < set(every)
