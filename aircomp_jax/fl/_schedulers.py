"""Who takes part in a round.

A scheduler is `f(key, gains, count, memory) -> (devices, active, memory)`. `gains` [devices, antennas,
subcarriers] are as the devices know them, times √(P / N0). `memory` has one number for each device.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.fusion import power
from aircomp_jax.link._cost import bands
from aircomp_jax.link._link import Link
from aircomp_jax.link._round import known_gains
from aircomp_jax.schemes.interface import as_radio_scheme
from aircomp_jax.transceiver._precoding import NUMBER_BITS
from aircomp_jax.transceiver._selection import Selection

Gains = Complex[Array, "devices antennas #subcarriers"]
Memory = Float[Array, " devices"]


class Choice(NamedTuple):
    devices: Int[Array, " count"]
    active: Bool[Array, " count"]
    memory: Memory


def round_robin(key: PRNGKeyArray, gains: Any, count: int, memory: Memory) -> Choice:
    """Those that have had the fewest turns."""
    return _best(-memory, count, memory, jnp.ones_like(memory))


def strongest(key: PRNGKeyArray, gains: Gains, count: int, memory: Memory) -> Choice:
    return _best(power(gains).sum(1).mean(1), count, memory, jnp.ones_like(memory))


def proportional_fair(key: PRNGKeyArray, gains: Gains, count: int, memory: Memory) -> Choice:
    """Those whose rate log₂(1 + SNR) is highest against the sum of the rates at which they were served."""
    rates = jnp.log1p(power(gains).sum(1)).mean(1) / jnp.log(2)
    return _best(rates / (memory + 1e-12), count, memory, rates)


def mse_cap(key: PRNGKeyArray, gains: Gains, count: int, memory: Memory, cap_db: Any) -> Choice:
    """Those of `select_devices`, on every subcarrier. If they are too many, those with the fewest turns."""
    ones = jnp.ones(len(gains))
    selection = Selection(jnp.moveaxis(gains, 2, 0), jnp.ones(()), 10 ** (cap_db / 10), ones, ones)
    feasible = selection.greedy(ones > 0)
    order = jnp.where(feasible, -memory - jax.random.uniform(key, memory.shape) / 2, -jnp.inf)
    devices = jnp.sort(jax.lax.top_k(order, count)[1])
    served = selection.within_cap(jnp.zeros_like(feasible).at[devices].set(feasible[devices]))
    return Choice(devices, served[devices], memory + served)


SCHEDULERS: dict[str, Any] = {
    each.__name__: each for each in (round_robin, strongest, proportional_fair, mse_cap)
}
"""Beside "uniform", which needs neither gains nor memory."""


def _best(scores: Memory, count: int, memory: Memory, credit: Memory) -> Choice:
    devices = jnp.sort(jax.lax.top_k(scores, count)[1])
    return Choice(devices, jnp.ones(count, bool), memory.at[devices].add(credit[devices]))


def reads_channel(scheduler: Any, link: Link) -> bool:
    """Refuses a `link` whose channel cannot be read. A user's function gets equal gains if there is none."""
    if scheduler in ("uniform", "round_robin") or (callable(scheduler) and link.channel is None):
        return False
    name = getattr(scheduler, "__name__", scheduler)
    if link.channel is None:
        raise UsageError(
            f"scheduler={name} needs the channel gains, but the {link.scheme.name} scheme has no channel. "
            "Choose another scheduler or scheme."
        )
    if link.channel.grid_only:
        raise UsageError(
            f"scheduler={name} needs channel paths that stay constant for a round, but {link.channel.name} "
            "has no such paths; choose flat."
        )
    return True


def schedule(
    scheduler: Any,
    cap_db: Any,
    keys: tuple[Array, Array],
    link: Link,
    link_state: Any,
    count: int,
    memory: Memory,
) -> Choice:
    """Calls a scheduler on the channels that `link.step` will meet. `keys` are its own and that step's."""
    if reads_channel(scheduler, link):
        gains = jax.lax.stop_gradient(known_gains(link, keys[1], link_state))
    else:
        gains = jnp.full((len(memory), 1, 1), jax.lax.rsqrt(link.noise_power), complex)
    if not callable(scheduler):
        own = functools.partial(mse_cap, cap_db=cap_db) if scheduler == "mse_cap" else SCHEDULERS[scheduler]
        return own(keys[0], gains, count, memory)
    if link.channel is not None:
        gains = jnp.broadcast_to(
            gains, (*gains.shape[:2], len(as_radio_scheme(link.scheme).ofdm.subcarriers))
        )
    return _checked(scheduler, scheduler(keys[0], gains, count, memory), count, memory)


def _checked(scheduler: Any, found: Any, count: int, memory: Memory) -> Choice:
    """A device that is named twice sends once, and one that does not exist never."""
    parts = [jnp.asarray(part) for part in found] if isinstance(found, tuple | list) else []
    shapes, population = [part.shape for part in parts], len(memory)
    if shapes != [(count,), (count,), (population,)] or not jnp.issubdtype(parts[0].dtype, jnp.integer):
        raise UsageError(
            f"The scheduler {getattr(scheduler, '__name__', scheduler)} must return devices [{count}] as "
            f"whole numbers, active [{count}] and memory [{population}], not shapes {shapes}."
        )
    devices, places = parts[0].astype(int).clip(0, population - 1), jnp.arange(count)
    active = parts[1].astype(bool) & (devices == parts[0])
    first = jnp.full(population, count).at[devices].min(jnp.where(active, places, count))
    return Choice(devices, first[devices] == places, parts[2].astype(memory.dtype))


def scheduling_bits(scheduler: Any, link: Link, population: int) -> int:
    """Every device's report of its channel, and a bit that tells it whether to send."""
    if not reads_channel(scheduler, link):
        return 0
    whole = callable(scheduler) or scheduler == "mse_cap"
    numbers = 2 * link.channel.antennas * bands(link, population) if whole else 1
    return population * (NUMBER_BITS * numbers + 1)
