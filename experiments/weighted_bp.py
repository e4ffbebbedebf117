"""Do learned weights and damping help belief propagation that is cut to four iterations?

Every edge of the base graph gets a weight and a damping factor for each iteration. A sweep then sets the
result beside plain sum-product and beside one weight for all edges. Leaves the sweep's files in the work
folder. This is also a pattern for tuning a part of your own: subclass a scheme, and add an array field.

They do not, which is why `aircomp design` has no --tune=decoder: four iterations meet few cycles, and without
cycles sum-product is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags as absl
from jaxtyping import Array, Float

from aircomp_jax import Link
from aircomp_jax._core.pytree import pytree
from aircomp_jax.decoders._bp_groups import BitVectors
from aircomp_jax.decoders.decision import Decision
from aircomp_jax.design.descent import tune
from aircomp_jax.design.losses import sum_log_loss
from aircomp_jax.report._sweep_table import format_sweep
from aircomp_jax.report.sweep_folder import record_sweep
from aircomp_jax.schemes.ldpc import Ldpc
from experiments.binary import main

ITERATIONS = 4
TARGET_ERROR_RATE = 1e-4
SNR_DB = (3.0, 3.5, 4.0)


@pytree
class WeightedLdpc(Ldpc):
    """Layered vector BP in which a log-message is weight × the new one + damping × the old one."""

    factors: Float[Array, "2 iterations layers degree"] = None  # type: ignore[assignment]

    def decode(self, log_likelihoods: Float[Array, "blocks combinations n"]) -> Decision:
        posterior = jax.lax.map(self._posterior, log_likelihoods)
        everywhere = jnp.ones(len(posterior), bool)
        return Decision(posterior.argmax(1), posterior, everywhere, everywhere * self.factors.shape[1])

    def _posterior(self, logs: Float[Array, "combinations n"]) -> Float[Array, "levels k"]:
        code, group, size = self.ldpc_code, BitVectors(self.users), len(logs)
        variables = np.where(code.layers < 0, code.n, code.layers)

        def layer(beliefs: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            where, old, (weight, damping) = inputs
            known = jnp.where(where[:, None] < code.n, beliefs[:, where].swapaxes(0, 1) - old, certain_zero)
            chances = jax.nn.softmax(known, axis=1).swapaxes(0, 1)[..., None]
            fresh = jnp.log(jnp.abs(group.check(chances, where[:, 0])[..., 0]) + 1e-6).swapaxes(0, 1)
            new = weight[:, None, None] * fresh + damping[:, None, None] * old
            return beliefs.at[:, where].set((known + new).swapaxes(0, 1), mode="drop"), new

        def iteration(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], None]:
            return jax.lax.scan(layer, state[0], (variables, state[1], factors.swapaxes(0, 1))), None

        certain_zero = np.where(np.arange(size) > 0, -100.0, 0.0)[None, :, None]
        silence = jnp.zeros((*variables.shape[:2], size, variables.shape[2]))
        beliefs = jax.lax.scan(iteration, (logs, silence), jnp.swapaxes(self.factors, 0, 1))[0][0]
        levels = np.arange(self.users + 1)[:, None] == np.bitwise_count(np.arange(size))
        return jnp.matmul(
            levels, jax.nn.softmax(beliefs[:, code.source_positions], axis=0), precision="highest"
        )


def even_factors(weight: float = 1.0, damping: float = 0.0) -> np.ndarray:
    """The same on every edge. The defaults give plain sum-product."""
    return np.multiply.outer([weight, damping], np.ones((ITERATIONS, *Ldpc().ldpc_code.layers.shape[:2])))


def link_with(factors: Any) -> Link:
    return Link(WeightedLdpc(users=2, factors=factors), "random_phase", SNR_DB[0], aggregation="hard")


def run(flags: absl.FlagValues) -> None:
    steps, blocks = (5, 32) if flags.quick else (400, 3000)
    tuned = tune(
        lambda factors, key: sum_log_loss(link_with(factors), key),
        even_factors(),
        jax.random.key(flags.seed),
        steps=steps,
        learning_rate=0.01,
    )
    choices = {"plain": even_factors(), "weight 0.9": even_factors(0.9), "weight 1.1": even_factors(1.1)}
    links = {
        name: link_with(np.float32(each)) for name, each in (choices | {"tuned": tuned.parameters}).items()
    }
    points = record_sweep(flags.workdir, links, SNR_DB, seed=flags.seed, min_errors=0, max_blocks=blocks)
    print(format_sweep(points))
    for name in links:
        rates = np.array([point.error_rate for point in points if point.curve.label == name])
        needed = np.interp(-np.log(TARGET_ERROR_RATE), -np.log(rates + 1e-12), SNR_DB, np.nan, np.nan)
        print(f"{name}: a SUM error rate of {TARGET_ERROR_RATE:g} at {needed:.2f} dB")


if __name__ == "__main__":
    main("weighted_bp", run)
