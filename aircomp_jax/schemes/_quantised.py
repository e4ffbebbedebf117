"""The choice of a quantiser, for every scheme that sums digits."""

from typing import Any

import jax

from aircomp_jax._core.errors import UsageError
from aircomp_jax._core.pytree import marked, option, pytree
from aircomp_jax.sources import Quantiser, Source
from aircomp_jax.sources._rotated import RotatedQuantiser

_QUANTISERS = {"uniform": Quantiser, "rotated": RotatedQuantiser}


@jax.tree_util.register_static
class _Name(str):
    """Text that is structure, in a field whose other values are pytrees."""


@pytree
class Quantised:
    """Takes a `quantiser`: the name of one, whose levels the scheme's `bits` set, or a user's `Source`."""

    quantiser: Source | str | None = marked(
        option(
            "The quantiser. uniform: stochastic rounding to evenly spaced levels, up to each tensor's "
            "largest magnitude. rotated: the values are randomly rotated first, so that one or two --bits "
            "are enough.",
            default=_Name("uniform"),
        ),
        static=False,
        added=True,
    )

    def __post_init__(self) -> None:
        quantiser = "uniform" if self.quantiser is None else self.quantiser
        vars(self).update(quantiser=_Name(quantiser) if isinstance(quantiser, str) else quantiser)
        super().__post_init__()  # type: ignore[misc]

    def _digit_source(self, base: int = 2) -> Source:
        scheme: Any = self
        if isinstance(source := self.quantiser, str) and source in _QUANTISERS:
            return _QUANTISERS[source](scheme.bits, base)
        if not isinstance(source, Source) or source.majority or not source.discrete:
            raise UsageError(
                "quantiser must be uniform, rotated, or in Python a Source that gives digits, such as "
                f"Quantiser(4), not {source!r}."
            )
        if getattr(source, "base", base) != base:
            raise UsageError(
                f"{scheme.name} sums digits in base {base}, but this quantiser uses another base."
            )
        if scheme.bits != type(scheme).bits:
            raise UsageError("A quantiser sets the bits itself; leave out bits.")
        return source
