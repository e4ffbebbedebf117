"""Mends the compile cache. JAX writes an entry in place and never replaces one, so a torn one would stay."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry")
_ELSEWHERE = "name another folder in JAX_COMPILATION_CACHE_DIR"


def repair_cache_on_errors(folder: str, is_users: bool) -> None:
    """Deletes each entry that JAX warns of. After a failed read JAX compiles, and stores a whole one.

    Our own messages take the place of JAX's, once each. A repair in our own folder needs none.
    """
    show, said = warnings.showwarning, set()

    def handle(message: Any, *where: Any, **more: Any) -> None:
        if not (complaint := _COMPLAINT.match(str(message))):
            show(message, *where, **more)
            return
        error = sys.exception()
        deleted = _delete_entry(folder, error)
        if complaint[1] == "writing":
            cause = getattr(error, "strerror", None) or error
            text = (
                f"Cannot store programs in the compile cache {folder} ({cause}), so later runs will compile "
                f"again. Make room there, delete that folder, or {_ELSEWHERE}."
            )
        elif not deleted:
            text = f"Cannot read or repair the compile cache {folder}. Delete that folder, or {_ELSEWHERE}."
        elif is_users:
            text = (
                f"A damaged program in the compile cache {folder} is being replaced. "
                "If this happens in every run, delete that folder."
            )
        else:
            return
        if text not in said:
            said.add(text)
            warnings.warn(text, stacklevel=1)

    # Two programs of one name draw the same words, and Python would pass on only the first.
    warnings.filterwarnings("always", _COMPLAINT.pattern)
    warnings.showwarning = handle


def _delete_entry(folder: str, error: BaseException | None) -> bool:
    """JAX's warning does not name the entry, but the function that has caught the `error` holds its key."""
    trace = error.__traceback__ if error else None
    key = trace.tb_frame.f_locals.get("cache_key") if trace else None
    if not isinstance(key, str) or "://" in folder:
        return False
    try:
        Path(folder, f"{key}-cache").unlink(missing_ok=True)
    except OSError:
        return False
    return True
