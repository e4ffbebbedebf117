"""Cleaning up without hiding what went wrong first."""

import contextlib
import warnings
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def followed_by(step: Callable[[], object]) -> Iterator[None]:
    """Like `finally: step()`, but if the block and the step both fail, the block's error is raised."""
    try:
        yield
    except BaseException as first:
        attempt(step, besides=first)
        raise
    step()


def attempt(step: Callable[[], object], besides: BaseException | None = None) -> None:
    """Turns a failure of `step` into a warning, unless it is `besides`, which the caller reports."""
    try:
        step()
    except Exception as error:
        if error is not besides:
            warnings.warn(f"While cleaning up: {str(error) or type(error).__name__}", stacklevel=2)
