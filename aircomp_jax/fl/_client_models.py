"""A round's models, tensor by tensor: the clients', and the reference that they began from."""

import collections
import itertools
from typing import Any

import numpy as np

from aircomp_jax._core.errors import UsageError
from aircomp_jax.fl._foreign_arrays import as_numpy, is_resident, memory_of, shape_of, size_of, tying_memory
from aircomp_jax.fl._foreign_trees import Path, as_tree, is_named, joined, leaves_by_path, name_of
from aircomp_jax.fl._tensor_names import is_several, listed

_OBSERVED = ("min_val", "max_val", "scale", "zero_point")


class Models:
    """Arrays are read only when asked for, so a large frozen model is never held once for each client.

    Attributes:
        clients, reference: the leaves as they were given. Without a reference, it has none. A client that
            has only one name of a tied tensor gains those that other clients have.
        leaves: for each tensor that a client has, that of the first such client.
        resized: tensors for which the reference had only a placeholder, which `reference` leaves out.
        resident: tensors that all have on the GPU on which JAX computes, and that need not leave it.
        whole: a tree that has every tensor, for the result to take its form from.
    """

    def __init__(self, clients: Any, reference: Any) -> None:
        if (
            not is_several(clients)
            or hasattr(clients, "shape")
            or all(map(is_named, clients := list(clients)))
        ):
            raise UsageError(
                "clients must be a list with a state_dict, or another tree of arrays, for each client."
            )
        trees = [as_tree(client, f"Client {number}") for number, client in enumerate(clients)]
        reference = as_tree(reference, "reference")
        self.clients, self.reference = list(map(leaves_by_path, trees)), leaves_by_path(reference)
        self.leaves: dict[Path, Any] = {}
        for own in self.clients:
            self.leaves |= {path: leaf for path, leaf in own.items() if path not in self.leaves}
        self.resized = {path for path in self.leaves.keys() & self.reference.keys() if self._is_resized(path)}
        self.reference = {path: leaf for path, leaf in self.reference.items() if path not in self.resized}
        self._require_alike(trees[0], reference)
        self.whole = self._whole(trees, reference)
        self._complete_ties()
        self.resident = {
            path
            for path in self.leaves
            if all(is_resident(own[path]) for own in (*self.clients, self.reference) if path in own)
        }

    def values(self, path: Path, client: int | np.integer) -> np.ndarray:
        """A tensor that the client has left out is the reference's."""
        own = self.clients[client]
        return as_numpy(name_of(path), own[path] if path in own else self.reference[path])

    def base(self, path: Path) -> np.ndarray | None:
        return as_numpy(name_of(path), self.reference[path]) if path in self.reference else None

    def in_place(self, path: Path, client: int | np.integer) -> Any:
        """`values`, but a resident tensor stays PyTorch's. It serves what both libraries write alike."""
        if path not in self.resident:
            return self.values(path, client)
        own = self.clients[client]
        return (own[path] if path in own else self.reference[path]).detach()

    def base_in_place(self, path: Path) -> Any:
        return (
            self.reference[path].detach()
            if path in self.resident and path in self.reference
            else self.base(path)
        )

    def _complete_ties(self) -> None:
        names = collections.defaultdict(list)
        for path in self.leaves:
            if place := memory_of(self.reference.get(path)):
                names[place].append(path)
        for path, other in (pair for each in names.values() for pair in itertools.permutations(each, 2)):
            lacking = [own for own in self.clients if path in own and other not in own]
            both = (k for k, own in enumerate(self.clients) if path in own and other in own)
            if (
                lacking
                and tying_memory(self.reference[path])
                and all(np.array_equal(self.values(path, k), self.values(other, k), True) for k in both)
            ):
                for own in lacking:
                    own[other] = own[path]

    def _is_resized(self, path: Path) -> bool:
        """PyTorch's observers for quantisation learn their number of channels from their first batch."""
        own, base = self.leaves[path], self.reference[path]
        is_observer = name_of(path).rpartition(".")[2] in _OBSERVED
        return is_observer and size_of(base) <= 1 and shape_of(own) != shape_of(base)

    def _require_alike(self, first: Any, reference: Any) -> None:
        for path, leaf in [*self.leaves.items(), *self.reference.items()]:
            if not path:  # A whole model where its tensors should be.
                as_numpy("A client" if leaf is first else "reference", leaf)
        for number, own in enumerate([*self.clients, self.reference]):
            who = "reference" if own is self.reference else f"Client {number}"
            for path, leaf in self.leaves.items():
                if path in own and shape_of(own[path]) != shape_of(leaf):
                    raise UsageError(
                        f"{who} has {name_of(path)} of shape {shape_of(own[path])}, and an earlier client "
                        f"{shape_of(leaf)}. All must have the same model."
                    )
                if path not in own and own is not self.reference and path not in self.reference:
                    raise UsageError(
                        f"{who} lacks {name_of(path)}, which another client has. If it has left that "
                        "unchanged, give a reference that has it."
                    )
        if self.reference and self.leaves and not self.reference.keys() & self.leaves.keys():
            raise UsageError(
                f"reference has {listed(self.reference)}, and the clients {listed(self.leaves)}. Give both "
                "the same names."
            )

    def _whole(self, trees: list[Any], reference: Any) -> Any:
        paths = self.leaves.keys() | self.reference.keys()
        lengths = {len(tree) for tree in (*trees, reference) if type(tree) in (list, tuple) and tree}
        if len(lengths) > 1:
            raise UsageError(
                f"The models are lists of {min(lengths)} and of {max(lengths)} entries, so it is unclear "
                "which belong together. Pass dicts."
            )
        for tree, own in ((trees[0], self.clients[0]), (reference, self.reference)):
            if len(own) == len(paths):
                return tree
        if leaves_by_path(whole := joined(trees[0], reference)).keys() != paths:
            raise UsageError("The clients and reference each have tensors that the other lacks; pass dicts.")
        return whole
