"""The sum of several devices' bits from their superposed LDPC codewords (You et al., section V)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders._rails import Rails
from aircomp_jax.decoders.bp import Schedule, decode_sums
from aircomp_jax.decoders.decision import Decision, separate_likelihoods, sum_of_bits

__all__ = ["require_few_users", "separate_bp", "vector_bp"]

MAX_USERS = 6


def require_few_users(users: int) -> None:
    """Refuses a number of `users` whose bits cannot be decoded jointly: anything but 1 to 6.

    >>> require_few_users(6)
    >>> require_few_users(7)
    Traceback (most recent call last):
    aircomp_jax._core.errors.UsageError: The cost of decoding 7 users' ... 2^7, so the limit is 6 users. ...
    """
    if not 1 <= users <= MAX_USERS:
        raise UsageError(
            f"The cost of decoding {users} users' bits jointly grows as 2^{users}, so the limit is "
            f"{MAX_USERS} users. Use ldpc with --decoder=iterative and --antennas, or use the lattice scheme."
        )


@compiled_once
def vector_bp(
    code: LdpcCode,
    log_likelihoods: Float[Array, "blocks combinations n"],
    schedule: Schedule | None = None,
    *,
    qpsk: bool = False,
) -> Decision:
    """Decodes all devices' bits jointly (eqs. 12 to 15), and decides each sum from its marginal.

    Args:
        code: the binary code that every device encodes with.
        log_likelihoods: [blocks, 2^users, n], in nats, as `decision` lays them out. Up to six devices.
        schedule: None gives `Schedule()`.
        qpsk: the upper half of a combination's bits are the devices' second codewords. Their sums follow
            those of the first.

    Two devices send their bit twice. The first copy is erased, and the second shows two ones:

    >>> import numpy as np
    >>> from aircomp_jax.codes.ldpc_matrix import MatrixCode
    >>> log_likelihoods = np.array([[[0.0, -9.0], [0.0, -9.0], [0.0, -9.0], [0.0, 0.0]]])
    >>> vector_bp(MatrixCode(n=2, checks=((0, 1),)), log_likelihoods).sums.tolist()
    [[2]]
    """
    users = np.shape(log_likelihoods)[-2].bit_length() - 1
    require_few_users(users)
    group = BitVectors(users, Rails.of(users, qpsk).quadrature)
    return decode_sums(code, group, log_likelihoods, schedule or Schedule())


@compiled_once
def separate_bp(
    code: LdpcCode, log_likelihoods: Float[Array, "blocks combinations n"], schedule: Schedule | None = None
) -> Decision:
    """Decodes each device alone, the others marginalised out, and adds their bits (the paper's PSUD).

    Args:
        code: the binary code that every device encodes with.
        log_likelihoods: [blocks, 2^users, n], in nats, as `decision` lays them out.
        schedule: None gives `Schedule()`.

    >>> import jax, numpy as np
    >>> from aircomp_jax.codes.ldpc_matrix import MatrixCode
    >>> code, two_devices = MatrixCode(n=2, checks=((0, 1),)), np.zeros((1, 4, 2))
    >>> jax.eval_shape(lambda: separate_bp(code, two_devices)).posterior.shape  # One sum, of 0, 1 or 2.
    (1, 3, 1)
    """
    own = separate_likelihoods(log_likelihoods)
    alone = vector_bp(code, own.reshape(-1, *own.shape[2:]), schedule)
    sums, posterior, trusted, iterations = (
        jnp.reshape(part, (*own.shape[:2], *part.shape[1:])) for part in jax.tree.leaves(alone)
    )
    return Decision(sums.sum(1), sum_of_bits(posterior[:, :, 1]), trusted.all(1), iterations.max(1))
