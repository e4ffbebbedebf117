"""The sum of several devices' bits from their superposed LDPC codewords (You et al., section V)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aircomp_jax._core.eager import compiled_once
from aircomp_jax._core.errors import UsageError
from aircomp_jax.codes.ldpc import LdpcCode
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders.bp import Schedule, SumModel, decode_sums
from aircomp_jax.decoders.decision import Decision, separate_likelihoods, sum_of_bits

__all__ = ["require_few_users", "separate_bp", "vector_bp"]

MAX_USERS = 6


def require_few_users(users: int) -> None:
    if not 1 <= users <= MAX_USERS:
        raise UsageError(
            f"Decoding {users} users' bits jointly costs 2^{users}; the limit is {MAX_USERS} users. "
            "The lattice scheme takes more."
        )


@compiled_once
def vector_bp(
    code: LdpcCode, log_likelihoods: Float[Array, "blocks combinations n"], schedule: Schedule | None = None
) -> Decision:
    """Decodes all devices' bits jointly (eqs. 12 to 15), and decides each sum from its marginal."""
    users = np.shape(log_likelihoods)[-2].bit_length() - 1
    require_few_users(users)
    model = SumModel(
        group=BitVectors(users),
        level_of=np.bitwise_count(np.arange(2**users)),
        sum_checks=2**users,
        sum_of=lambda decisions: jax.lax.population_count(decisions & 2**users - 1),
    )
    return decode_sums(code, model, log_likelihoods, schedule or Schedule())


@compiled_once
def separate_bp(
    code: LdpcCode, log_likelihoods: Float[Array, "blocks combinations n"], schedule: Schedule | None = None
) -> Decision:
    """Decodes each device alone, the others marginalised out, and adds their bits (the paper's PSUD)."""
    own = separate_likelihoods(log_likelihoods)
    alone = vector_bp(code, own.reshape(-1, *own.shape[2:]), schedule)
    sums, posterior, trusted, iterations = (
        jnp.reshape(part, (*own.shape[:2], *part.shape[1:])) for part in jax.tree.leaves(alone)
    )
    return Decision(sums.sum(1), sum_of_bits(posterior[:, :, 1]), trusted.all(1), iterations.max(1))
