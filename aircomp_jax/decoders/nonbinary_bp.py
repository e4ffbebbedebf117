"""Decoding an LDPC code over Z_q (Xie et al., section III-B), through the length-q Fourier transform."""

import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders._bp_groups import Residues
from aircomp_jax.decoders.bp import Schedule, SumModel, decode_sums
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.decoders.vector_bp import vector_bp

__all__ = ["nonbinary_bp"]


@compiled_once
def nonbinary_bp(
    code: LdpcCode, log_likelihoods: Float[Array, "blocks q n"], schedule: Schedule | None = None
) -> Decision:
    """The source symbols of the most likely codeword, which for summed codewords are the digit sums.

    Args:
        code: what every device encodes with. Its modulus is q.
        log_likelihoods: [blocks, q, n]: of each value of each coded symbol, in nats.
        schedule: None gives `Schedule()`.

    The source symbol is erased, and the one check gives it back from the parity symbol:

    >>> import numpy as np
    >>> from aircomp_jax.codes.ldpc import QuasiCyclicCode
    >>> code = QuasiCyclicCode(base=((0, 0),), lifting=1, modulus=3)
    >>> code.parity_checks().tolist()  # So a parity of 1 needs a source of 2.
    [[2, 2]]
    >>> nonbinary_bp(code, np.array([[[0.0, -9.0], [0.0, 0.0], [0.0, -9.0]]])).sums.tolist()
    [[2]]
    """
    if code.modulus == 2:
        return vector_bp(code, log_likelihoods, schedule)
    model = SumModel(Residues(code.modulus), np.arange(code.modulus), -1, lambda decisions: decisions)
    return decode_sums(code, model, log_likelihoods, schedule or Schedule())
