"""A folder for unfinished files, which the next process removes if this one is killed.

Beside each lies a lock, which the system releases when its holder dies, however that comes.
"""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOCK = re.compile(r"\.partial-[0-9a-f]{32}\.lock")
_SWEEPER_SECONDS = 10  # for another process to let go of a new lock that it took for abandoned


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A new folder within `parent` or the system's temporary one, which is removed afterwards.

    Not from `mkdtemp`: on Windows it takes "access denied" for a name in use, and keeps trying.
    """
    parent = parent or Path(tempfile.gettempdir())
    parent.stat()  # taking a lock would create a missing folder
    remove_abandoned(parent)
    folder = parent / f".partial-{uuid.uuid4().hex}"
    lock = folder.with_suffix(".lock")
    try:
        with exclusive(lock, _SWEEPER_SECONDS):
            try:
                # On Windows a private folder's rights would stay with the files moved out of it.
                folder.mkdir(0o700 if os.name == "posix" else 0o777)
                yield folder
            finally:
                shutil.rmtree(folder, ignore_errors=True)
    finally:
        _mark_if_left(folder)


def remove_abandoned(parent: Path) -> None:
    """Removes the scratch folders in `parent` whose process has ended."""
    names = []
    with suppress(OSError):
        names = os.listdir(parent)  # noqa: PTH208  (a temporary folder may hold very many)
    for name in filter(_LOCK.fullmatch, names):
        folder = (parent / name).with_suffix("")
        with suppress(TimeoutError), exclusive(parent / name, 0) as is_held:
            if is_held:
                shutil.rmtree(folder, ignore_errors=True)
        _mark_if_left(folder)


@contextmanager
def exclusive(lock: Path, seconds: float) -> Iterator[bool]:
    """Holds a lock whose file is gone afterwards. It yields False where no lock can be had.

    Raises TimeoutError if another process holds it for longer than `seconds`.
    """
    from filelock import FileLock, Timeout

    held, is_new = FileLock(lock, timeout=seconds), not os.path.lexists(lock)
    try:
        held.acquire()
    except Timeout:
        raise TimeoutError(f"another process holds {lock}") from None
    except (OSError, NotImplementedError):
        pass
    try:
        yield held.is_locked
    finally:
        if held.is_locked or is_new:
            with suppress(OSError):  # Windows refuses, and there the release removes it
                lock.unlink()
        held.release()


def _mark_if_left(folder: Path) -> None:
    """Windows removes no library that is loaded. The lock's file makes a later process try again."""
    with suppress(OSError):
        if os.name == "nt" and folder.exists():
            folder.with_suffix(".lock").touch()
