"""Released programs subclass `Channel` and replace its `paths`."""

from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.extensible import overrides


def with_subclass_paths(
    channel: Any, base: type, faded: Any, key: Any, users: int, ofdm: Any, held: bool
) -> Any:
    """`faded` with the multipath that `key` draws from a `channel` whose `paths` is not that of `base`."""
    if not overrides(channel, base, "paths"):
        return faded
    if channel.antennas > 1 or held or channel.doppler_hz is not None:
        raise UsageError(
            "antennas, correlation, doppler_hz and cells need a subclass of Fading, not of Channel."
        )
    paths = channel.paths(key, users, ofdm)
    return faded[0], paths and (paths[0][:, None], paths[1])
