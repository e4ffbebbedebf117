import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aircomp_jax._core.errors import UsageError
from aircomp_jax.protocol._commands import Command, Kind, describe, example_commands, parse


def text(command):
    return "".join(map(str, command.bits()))


def test_layout():
    assert text(Command(Kind.CALIBRATE, tuple(range(25)))) == "0000" + "1" * 25
    assert text(Command(Kind.VOTE, (0, 2), group=6)) == "0100" + "101" + "0" * 22 + "01100000"
    feedback = Command(Kind.FEEDBACK, (1,), ((-2, 3),), connected=3)
    row = "0" + "1" * 31 + "11000000"
    assert text(feedback) == "1000" + "01" + "0" * 23 + "0" * 40 + row + "0" * 40


def feedback_bits(devices, rows):
    """Packed here, without the product's code."""
    number = 1 | sum(16 << device for device in devices)
    for place, (time_ns, step_db) in enumerate(rows):
        number |= (time_ns % 2**32 | step_db % 256 << 32) << 29 + 40 * place
    return np.array([number >> place & 1 for place in range(29 + 40 * len(rows))])


@given(
    st.lists(st.tuples(st.booleans(), st.integers(-(2**31), 2**31 - 1), st.integers(-128, 127)), max_size=25)
)
def test_the_map_says_which_rows_count_and_version_0_1_0_sent_only_those(connected):
    devices = tuple(device for device, (counts, *_) in enumerate(connected) if counts)
    rows = [row[1:] for row in connected]
    counting = tuple(rows[device] for device in devices)
    for sent in (rows, counting):
        command = parse(feedback_bits(devices, sent))
        assert (command.devices, command.corrections) == (devices, counting)
    blanked = [row[1:] if row[0] else (0, 0) for row in connected]
    np.testing.assert_array_equal(parse(feedback_bits(devices, rows)).bits(), feedback_bits(devices, blanked))


@pytest.mark.parametrize("rows", [0, 1, 3, 26])
def test_rows_that_fit_neither_layout_are_no_command(rows):
    assert parse(feedback_bits((0, 3), rows * [(1, 1)])) is None


def test_a_device_in_the_map_must_be_connected():
    with pytest.raises(UsageError, match="connected must be"):
        Command(Kind.FEEDBACK, (3,), ((0, 0),), connected=3)


@given(
    st.dictionaries(st.integers(0, 24), st.tuples(st.integers(-(2**31), 2**31 - 1), st.integers(-128, 127)))
)
def test_feedback_survives(corrections):
    devices = tuple(sorted(corrections))
    command = Command(Kind.FEEDBACK, devices, tuple(corrections[device] for device in devices))
    assert parse(command.bits()) == command
    assert parse(command.bits()[:-1]) is None


@given(st.lists(st.integers(0, 1), min_size=27, max_size=38))
def test_any_payload_is_its_own_command_or_none(bits):
    command = parse(np.array(bits))
    assert command is None or command.bits().tolist() == bits


def test_describes_each_kind():
    described = json.loads(json.dumps([describe(bits) for bits in example_commands()]))
    assert [entry["command"] for entry in described] == ["calibrate", "feedback", "vote", "result"]
    assert described[1]["time_offsets_ns"] == [1500, -12000, 250]
    assert describe(np.ones(29, int)) == {}


@pytest.mark.parametrize(
    "arguments",
    [
        (Kind.CALIBRATE, (25,)),
        (Kind.CALIBRATE, (1, 0)),
        (Kind.FEEDBACK, (0,)),
        (Kind.FEEDBACK, (0,), ((0, 128),)),
        (Kind.VOTE, (0,), (), 256),
    ],
)
def test_refuses_what_would_not_fit(arguments):
    with pytest.raises(UsageError):
        Command(*arguments)
