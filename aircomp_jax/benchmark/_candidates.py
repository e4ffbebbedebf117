"""The settings that each built-in scheme tries in each scenario, as flags."""

Candidates = tuple[str, ...]


def _each(common: str, *own: str) -> Candidates:
    return tuple(f"{common} {flags}".strip() for flags in own)


def _rates(*rates: str) -> list[str]:
    return [f"--code_rate={rate}" for rate in rates]


_ROTATED = "--quantiser=rotated"
_ONE_BIT = f"{_ROTATED} --bits=1"
_FIXED_CODEBOOK = f"{_ROTATED} --error_feedback=false"
_SLOW = "--power_control=slow"
_UNBIASED = "--csit=feedback --precoding=uniform_forcing"
_LEAST_ERROR = "--csit=feedback --precoding=minimum_mse"
_STEPS = [f"--learning_rate={rate}" for rate in (0.005, 0.01, 0.02)]
_NUMERALS = (f"{_ROTATED} --base=3 --digits=1", f"{_ROTATED} --base=5 --digits=1", "--base=5 --digits=2")
_PILOT_INTERVALS = [f"--frame_blocks={blocks}" for blocks in (24, 12, 6)]
_REPEATS = [f"--repeats={repeats}" for repeats in (1, 2, 4)]
_ENERGIES = ("--repeats=1", "--repeats=1 --error_feedback=false", "--repeats=2")

_INDOOR = {
    "ldpc": _each(_ONE_BIT, *_rates("1/2", "2/3", "5/6")),
    "conv": _each(_ONE_BIT, "--users=2 --code_rate=3/4", "--users=2 --code_rate=1/2", "--states=256"),
    "orthogonal": _each(f"{_ONE_BIT} --modulation=qpsk", *_rates("5/6", "3/4", "1/2")),
    "lattice": _each(f"{_ONE_BIT} --csit=reciprocity", *_rates("1/2", "5/6"), "--coded=false"),
    "analog": _each("--repeats=1", "--csit=reciprocity", "--csit=reciprocity --truncation=0.2", _LEAST_ERROR),
    "sumcomp": _each("--csit=reciprocity", f"{_ROTATED} --bits=4", f"{_ROTATED} --bits=2", "--bits=4"),
    "md_aircomp": _each(
        "--csit=reciprocity",
        _FIXED_CODEBOOK,
        f"{_FIXED_CODEBOOK} --sequence_length=12",
        "--quantiser=learned",
    ),
    "balanced": _NUMERALS,
    "reed": _each("", *_REPEATS),
    "nc_airfl": _ENERGIES,
    "blind": _each("", *_PILOT_INTERVALS),
    "obda": _each("--csit=reciprocity", *_STEPS),
    "fsk_vote": _each("", *_STEPS),
    "ppm_vote": _each("--gap_size=1", *_STEPS),
    "ideal": ("",),
}
_CELL = {
    "ldpc": _each(
        f"{_ONE_BIT} {_SLOW} --decoder=iterative --modulation=qpsk",
        "--code_rate=1/2 --shared_training=16",
        "--code_rate=2/3 --reestimations=0",
        "--code_rate=5/6 --reestimations=0 --shared_training=16",
    ),
    "conv": _each(f"{_ONE_BIT} --users=4 --decoder=separate", *_rates("5/6", "3/4", "1/2")),
    "orthogonal": _INDOOR["orthogonal"],
    "lattice": _each(f"{_ONE_BIT} {_UNBIASED}", "--coded=false", *_rates("5/6", "1/2")),
    "analog": _each("--repeats=1", _LEAST_ERROR, f"{_LEAST_ERROR} --feedback_bits=4", _UNBIASED),
    "sumcomp": _each(_UNBIASED, f"{_ROTATED} --bits=4", f"{_ROTATED} --bits=4 --feedback_bits=4", "--bits=4"),
    "md_aircomp": _each(
        _UNBIASED, _FIXED_CODEBOOK, f"{_FIXED_CODEBOOK} --sequence_length=12", "--quantiser=learned"
    ),
    "balanced": _each(_SLOW, *_NUMERALS),
    "reed": _each(_SLOW, *_REPEATS),
    "nc_airfl": _each(_SLOW, *_ENERGIES),
    "blind": _each(_SLOW, *_PILOT_INTERVALS),
    "obda": _each(_LEAST_ERROR, *_STEPS),
    "fsk_vote": _each(_SLOW, *_STEPS),
    "ppm_vote": _each(f"{_SLOW} --gap_size=1", *_STEPS),
    "ideal": ("",),
}
# A drifting channel may be worth a second handshake in each round, so one candidate has shorter frames.
_MOBILE = _CELL | {
    "analog": _each(
        f"--repeats=1 {_LEAST_ERROR}",
        "--feedback_bits=6",
        "--feedback_bits=4",
        "--feedback_bits=4 --frame_blocks=133",
    ),
    "sumcomp": _each(
        f"{_UNBIASED} {_ROTATED} --bits=4",
        "--feedback_bits=6",
        "--feedback_bits=4",
        "--feedback_bits=4 --frame_blocks=177",
    ),
}

CANDIDATES: dict[str, dict[str, Candidates]] = {"indoor": _INDOOR, "cell": _CELL, "mobile": _MOBILE}
CANNOT_RUN = {"table": "It copies its errors from a table, and transmits nothing."}
