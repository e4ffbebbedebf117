"""What the stages that send only a share of the values have in common."""

from aircomp_jax._core.errors import UsageError


def count_kept(share: float, values: int) -> int:
    """At least one."""
    return max(round(share * values), 1) if share < 1 else values


def require_share(name: str, share: float) -> None:
    if not share > 0:
        raise UsageError(f"{name} must be above 0, not {share}.")
