"""Which of a link's devices each of Flower's nodes is, while nodes come and go."""

import collections
import contextlib
import itertools
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from aircomp_jax._core.errors import UsageError


class Client(NamedTuple):
    """Who a node is: its own number, or else its id. Clients sort by their numbers first."""

    unnumbered: bool
    name: Any


def clients_of(numbers: Mapping[Any, Any], key: str | None) -> dict[Client, Any]:
    """Each client's node, in the clients' order. `numbers` has what each reports under `key`, or None."""
    whole = {node: _whole_number(number) for node, number in numbers.items()}
    counts = collections.Counter(whole.values())
    usable = {node for node, number in whole.items() if number is not None and counts[number] == 1}
    if unusable := [numbers[node] for node in numbers if numbers[node] is not None and node not in usable]:
        warnings.warn(
            f"A node reports {key}={unusable[0]!r:.40}, which cannot be a device number, so the node is "
            "identified by its id instead. A device number must be a whole number, 0 or more, that no other "
            "node reports.",
            stacklevel=2,
        )
    clients = {Client(False, whole[node]) if node in usable else Client(True, node): node for node in numbers}
    return dict(sorted(clients.items()))


def _whole_number(value: Any) -> int | None:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if int(value) == float(value) >= 0:
            return int(value)
    return None


class Devices:
    """A client keeps its device for as long as it can."""

    def __init__(self) -> None:
        self._held: dict[Client, tuple[int, Any]] = {}
        """Each client's device and last node. The client that has been silent the longest comes first."""

    def knows(self, client: Client) -> bool:
        return client in self._held

    def assign(
        self, clients: dict[Client, Any], connected: Collection[Any] | None, population: int, in_cell: bool
    ) -> tuple[list[int], list[int]]:
        """The devices of a round's `clients`, and those of them that were another client's.

        A newcomer takes the device of its own number, an unused one, or that of a node that has left. Failing
        that it adds one to the `population`. A cell cannot grow, so there it takes a silent node's.
        """
        if in_cell and len(clients) > population:
            raise UsageError(
                f"{len(clients)} nodes have replied, and the cell has {population} devices. Give the cell a "
                "device for each node."
            )
        devices = {client: self._held[client][0] for client in clients if client in self._held}
        silent = {device: client for client, (device, _) in self._held.items() if client not in clients}
        left = [
            device
            for device, client in silent.items()
            if connected and self._held[client][1] not in connected
        ]
        taken = {*devices.values(), *silent}
        spare = [*(device for device in range(population) if device not in taken), *left]
        spare += [device for device in silent if in_cell and device not in left]
        for client in clients:
            if client not in devices and not client.unnumbered and client.name in spare:
                spare.remove(devices.setdefault(client, client.name))
        others = itertools.chain(spare, itertools.count(population))
        for client in clients:
            if client not in devices:
                devices[client] = next(others)
                if in_cell:
                    _warn_of_position(
                        client, devices[client], devices[client] in silent.keys() - left, population
                    )

        replaced = [device for device in devices.values() if device in silent]
        self._held = {
            client: self._held[client] for device, client in silent.items() if device not in replaced
        }
        self._held |= {client: (devices[client], node) for client, node in clients.items()}
        return [devices[client] for client in clients], replaced


def _warn_of_position(client: Client, device: int, is_in_use: bool, population: int) -> None:
    if is_in_use:
        warnings.warn(
            f"More nodes are connected than the cell's {population} devices, so they take turns at its "
            "positions. Give the cell a device for each node.",
            stacklevel=2,
        )
    elif not client.unnumbered:
        warnings.warn(
            f"The cell has no free device {client.name}, so the node with that number is device {device}. "
            f"Number the nodes from 0 to {population - 1}.",
            stacklevel=2,
        )
