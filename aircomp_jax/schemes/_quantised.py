"""The choice of a quantiser, for every scheme that sums digits."""

import dataclasses
from typing import Any

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import pytree
from aircomp_jax.sources import Quantiser, Source


@pytree
class Quantised:
    """Takes a `quantiser` of the user's in place of the uniform one, which the scheme's `bits` set."""

    quantiser: Source | None = dataclasses.field(default=None, kw_only=True)

    def _digit_source(self, base: int = 2) -> Source:
        scheme: Any = self
        if (source := self.quantiser) is None:
            return Quantiser(scheme.bits, base)
        if not isinstance(source, Source) or source.majority or not source.discrete:
            raise UsageError(
                f"quantiser must be a Source that gives digits, such as Quantiser(4), not {source!r}."
            )
        if getattr(source, "base", base) != base:
            raise UsageError(f"{scheme.name} sums digits in base {base}, and this quantiser has another.")
        if scheme.bits != type(scheme).bits:
            raise UsageError("A quantiser sets the bits itself; leave out bits.")
        return source
