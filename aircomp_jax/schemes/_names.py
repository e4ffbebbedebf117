"""The table of scheme names."""

import pkgutil

from aircomp_jax._core.errors import require_choice
from aircomp_jax.schemes.interface import Scheme

SCHEMES = {
    "ldpc": "ldpc:Ldpc",
    "conv": "conv:Conv",
    "fsk_vote": "fsk_vote:FskVote",
    "ppm_vote": "ppm_vote:PpmVote",
    "obda": "obda:Obda",
    "analog": "analog:Analog",
    "orthogonal": "orthogonal:Orthogonal",
    "table": "table:Table",
    "lattice": "lattice:Lattice",
    "ideal": "ideal:Ideal",
}
DEFAULT_SCHEME = "ldpc"


def scheme_class(name: str) -> type[Scheme]:
    """The class that `--scheme=name` stands for."""
    require_choice("scheme", name, SCHEMES)
    return pkgutil.resolve_name(f"aircomp_jax.schemes.{SCHEMES[name]}")
