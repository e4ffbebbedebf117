"""The flags that join several processes."""

from typing import Any

from absl import flags as absl

from aircomp_jax._core.errors import UsageError
from aircomp_jax.link._fields import prefixed
from aircomp_jax.sweep._cluster import join_cluster

_FLAGS: dict[str, tuple[Any, str]] = {
    "coordinator": (absl.DEFINE_string, "the address at which process 0 listens, as HOST:PORT."),
    "processes": (absl.DEFINE_integer, "the total number of processes."),
    "process_id": (absl.DEFINE_integer, "the index of this process, counted from 0."),
}


class ClusterFlags:
    """Defines them in the help's `group`. One whose name a plug-in has taken becomes `link_NAME`."""

    def __init__(self, flags: absl.FlagValues, group: str) -> None:
        self._flags, self._names = flags, [prefixed("link", name, list(flags)) for name in _FLAGS]
        for name, (define, text) in zip(self._names, _FLAGS.values(), strict=True):
            define(
                name,
                None,
                f"To share the work among several processes: {text}",
                flag_values=flags,
                module_name=group,
            )

    def join(self) -> None:
        """Connects to the other processes, if the flags name any."""
        values: list[Any] = [self._flags[name].value for name in self._names]
        if any(value is not None for value in values):
            if None in values:
                raise UsageError("Several processes need all of --{}, --{} and --{}.".format(*self._names))
            join_cluster(*values)
