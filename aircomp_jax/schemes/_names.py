"""The table of scheme names."""

import pkgutil
from typing import Any

from aircomp_jax._core.errors import UsageError, require_choice
from aircomp_jax._core.pytree import prepare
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
    "sumcomp": "sumcomp:SumComp",
    "balanced": "balanced:Balanced",
    "md_aircomp": "md_aircomp:MdAirComp",
    "reed": "reed:Reed",
    "nc_airfl": "nc_airfl:NcAirFl",
    "blind": "blind:Blind",
    "ideal": "ideal:Ideal",
}
DEFAULT_SCHEME = "ldpc"


def scheme_class(name: Any) -> type[Scheme]:
    """The class that `--scheme=name` stands for. A class stands for itself."""
    if isinstance(name, type) and issubclass(name, Scheme):
        prepare(name.__mro__)
        return name
    if isinstance(name, str) and ":" in name:
        raise UsageError(
            f"scheme={name:.80} refers to code, and code is never loaded from a stored file; give it as "
            "--scheme."
        )
    require_choice("scheme", name, SCHEMES)
    return pkgutil.resolve_name(f"aircomp_jax.schemes.{SCHEMES[name]}")
