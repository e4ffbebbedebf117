import json

import pytest

from aircomp_jax._core.errors import UsageError
from aircomp_jax.report.design_file import load_design


def design(**settings):
    return json.dumps({"format_version": 1, "settings": settings})


FAULTS = {
    "is empty": "\n",
    "cut short": design(users=2)[:-1],
    "last comma in line 2": '{"format_version": 1,\n"settings": {},\n}',
    "Line 2, column 1 is not JSON, from \"'settings'": "{\n'settings': {}}",
    "users is given twice": design(users=2).replace('"users"', '"users": 3, "users"'),
    '"format_version" is missing': '{"settings": {}}',
    "\"format_version\" is '1'": '{"format_version": "1", "settings": {}}',
    'no "settings"': '{"format_version": 1, "users": 2}',
    '"settings" are not an object': '{"format_version": 1, "settings": []}',
    "a run of `aircomp sweep`": '{"format_version": 1, "command": "sweep", "settings": {}}',
    "scheme must be a name": design(scheme=["ldpc"]),
    "snr_db holds too large a number": design(snr_db=10**400),
    "stored code must have": design(scheme="ldpc", code={"n": 3.5, "checks": [[0, 1, 2]]}),
    "rates from 0 to 1": design(scheme="table", table=[[[], 12, 1.5, None]]),
    "block_length": design(scheme="lattice", block_length=0),
    "delay_ns": design(scheme="ldpc", delay_ns=[]),
    "channel": design(scheme="ldpc", channel="9" * 300),
    "column=value": design(scheme="table", table=[[["users"], 12, 0.5, None]]),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_the_message_says_what_is_wrong(tmp_path, cause):
    (tmp_path / "design.json").write_text(FAULTS[cause])
    with pytest.raises(UsageError, match=cause):
        load_design(tmp_path)
