"""Dealing a training set out to devices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from aircomp_jax._core.errors import UsageError, require_choice, require_integer

__all__ = ["Shards", "partition"]

PARTITIONS = ("iid", "mixed", "dirichlet", "label_windows")


class Shards(NamedTuple):
    """Who holds which examples: `order` lists device 0's `sizes[0]` examples, then device 1's, and so on.

    The shapes do not depend on the draw, so the shards of several seeds can be stacked and vmapped.

    >>> import numpy as np
    >>> from aircomp_jax.fl.data.partitions import Shards
    >>> shards = Shards(order=np.array([2, 0, 1]), sizes=np.array([1, 2]))
    >>> [held.tolist() for held in np.split(shards.order, shards.sizes.cumsum()[:-1])]
    [[2], [0, 1]]
    """

    order: Int[Array | np.ndarray, " examples"]
    sizes: Int[Array | np.ndarray, " devices"]


def partition(
    labels: Int[np.ndarray, " examples"],
    devices: int,
    name: str = "iid",
    *,
    seed: int | tuple[int, ...] = 0,
    concentration: float = 0.5,
    window: int = 6,
) -> Shards:
    """Gives every example to one device, and every device at least one example.

    Args:
        labels: [examples], the class of each training example.
        devices: how many share them.
        name: `iid` deals at random in equal shares. `mixed` deals 80% so, and the rest sorted by label
            (You et al., section VI-B). `dirichlet` splits each class in shares drawn from
            Dirichlet(`concentration`): the smaller, the more skewed. `label_windows` gives each device
            `window` consecutive classes, sliding from the first to the last; five devices and ten
            classes give Şahin's {k, .., k + 5}.
        seed: fixes the draw.

    >>> import aircomp_jax as air, numpy as np
    >>> labels = np.array([0, 1, 0, 1, 1])
    >>> shards = air.partition(labels, 2, "label_windows", window=1)
    >>> shards.sizes.tolist(), labels[shards.order].tolist()
    ([2, 3], [0, 0, 1, 1, 1])
    """
    require_choice("partition", name, PARTITIONS)
    require_integer("devices (each needs a training example)", devices, 1, len(labels))
    rng = np.random.default_rng(seed)
    shuffled = rng.permutation(len(labels))
    classes = np.unique(np.asarray(labels), return_inverse=True)[1][shuffled]
    owners = np.arange(len(labels)) % devices
    if name == "mixed":
        first = len(labels) - len(labels) // 5
        # Sorting both keeps the shares equal and gives each device a run of neighbouring labels.
        owners[first + np.argsort(classes[first:], kind="stable")] = np.sort(owners[first:])
    elif name == "dirichlet":
        if not 0 < concentration < np.inf:
            raise UsageError(f"concentration must be a positive number, not {concentration}.")
        owners = _split_classes(classes, rng.dirichlet(np.full(devices, concentration), classes.max() + 1))
        _fill_empty_devices(owners, devices)
    elif name == "label_windows":
        owners = _split_classes(classes, _windows(classes.max() + 1, devices, window))
    sizes = np.bincount(owners, minlength=devices)
    if not sizes.all():
        raise UsageError(f"partition={name} leaves some of {devices} devices without data; use fewer.")
    return Shards(shuffled[np.argsort(owners, kind="stable")].astype(np.int32), sizes.astype(np.int32))


def _windows(classes: int, devices: int, window: int) -> np.ndarray:
    """Whether each device (column) holds each class (row)."""
    require_integer("window", window, -(-classes // devices), classes)
    offsets = np.arange(classes)[:, None] - np.linspace(0.5, classes - window + 0.5, devices).astype(int)
    return (offsets >= 0) & (offsets < window)


def _split_classes(classes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each example's owner, when class c is split among the devices in proportion to `shares[c]`."""
    owners = np.empty_like(classes)
    for label, edges in enumerate(np.cumsum(shares, axis=1)):
        members = np.flatnonzero(classes == label)
        owners[members] = np.searchsorted(edges, (np.arange(len(members)) + 0.5) / len(members) * edges[-1])
    return owners


def _fill_empty_devices(owners: np.ndarray, devices: int) -> None:
    """Moves one example to each empty device from whichever holds most."""
    sizes = np.bincount(owners, minlength=devices)
    for device in np.flatnonzero(sizes == 0):
        richest = sizes.argmax()
        owners[np.argmax(owners == richest)] = device
        sizes[richest] -= 1
