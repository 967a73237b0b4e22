"""Keep two processes from writing into one folder."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from bioreactor_jax.errors import InputError


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder, and remove any half-written files that a killed process left in it.

    The operating system releases the lock however the process ends.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / ".lock").open("ab")
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}.") from None
    with file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(f"another process is writing in {folder}. Stop it, or choose another --out.") from None
        for draft in folder.glob(".*.part"):
            draft.unlink()
        yield
