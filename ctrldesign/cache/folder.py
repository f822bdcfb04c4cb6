"""The cache on disk: sealed files that appear whole, within a bounded size.

Nothing here raises for a cache that is damaged, full or read-only. It then has no entry to give.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from platformdirs import user_cache_path

from ctrldesign.scratch import scratch_folder

_PLACE = "CTRLDESIGN_CACHE"
_SIZE = "CTRLDESIGN_CACHE_MB"
_MEGABYTES = 2000.0
_KINDS = ("native", "results", "progress")
# The folder may be one that the user also keeps other things in.
_OWN = re.compile(r"[0-9a-f]{32}\.(so|entry|jsonl|sha256|lock)|\.partial-[0-9a-f]{32}")
_SEAL = hashlib.sha256().digest_size
_CHUNK = 1 << 20
_LEAST_BYTES = 4096  # that a file takes on a disk
_LARGEST_ENTRY = 0.25  # of the cache's size
_SLACK = 0.1  # of that size, which is kept free for what is written before the next trimming
_ABANDONED_SECONDS = 3600  # for an unfinished file
_written: dict[Path, float] = {}  # bytes, since each cache was last trimmed


class Usage(NamedTuple):
    files: int
    size: int


def location() -> Path:
    return Path(os.environ.get(_PLACE) or user_cache_path("ctrldesign"))


def most_bytes() -> float:
    given = os.environ.get(_SIZE) or str(_MEGABYTES)
    with suppress(ValueError):
        if 0 <= float(given) < float("inf"):
            return 1e6 * float(given)
    logging.getLogger("ctrldesign").warning(
        '%s is "%s", which is no number of megabytes. Using %g.', _SIZE, given[:40], _MEGABYTES
    )
    os.environ[_SIZE] = str(_MEGABYTES)
    return 1e6 * _MEGABYTES


def cache_folder(kind: str) -> Path:
    """A folder in the cache that no one else can read or write. Raises OSError if there is none."""
    folder = location() / kind
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid"):
        if status.st_uid != os.getuid():
            raise PermissionError(1, f"{folder} belongs to another user")
        if status.st_mode & 0o077:
            folder.chmod(status.st_mode & 0o700)
    return folder.absolute()


@contextmanager
def set_aside() -> Iterator[None]:
    """Within this, the process and its workers have an empty cache that is then thrown away."""
    with ExitStack() as undone:
        scratch = Path(os.devnull)  # which can hold no entry
        with suppress(OSError):
            scratch = undone.enter_context(scratch_folder())
        if (before := os.environ.get(_PLACE)) is None:
            undone.callback(os.environ.pop, _PLACE)
        else:
            undone.callback(os.environ.update, {_PLACE: before})
        os.environ[_PLACE] = str(scratch)
        yield


def write(kind: str, name: str, chunks: Iterable[bytes], size: int) -> None:
    """`size` is about that of the chunks. The seal after them covers the name too."""
    if size > _LARGEST_ENTRY * most_bytes():
        return
    seal = hashlib.sha256(name.encode())
    with suppress(OSError):
        _make_room(max(size, _LEAST_BYTES))
        partial = cache_folder(kind) / f".partial-{uuid.uuid4().hex}"
        try:
            with partial.open("xb") as file:
                for chunk in chunks:
                    seal.update(chunk)
                    file.write(chunk)
                file.write(seal.digest())
            partial.replace(partial.with_name(name))
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def opened(kind: str, name: str) -> Iterator[BinaryIO | None]:
    """The entry if it is as it was written. It stays whole if another process replaces it."""
    with ExitStack() as stack:
        found = None
        with suppress(OSError):
            path = cache_folder(kind) / name
            if path.is_file() and _is_sealed(file := stack.enter_context(path.open("rb")), name):
                found = file
                os.utime(path)
        yield found


def read(kind: str, name: str) -> bytes | None:
    with opened(kind, name) as file, suppress(OSError):
        return file.read()[:-_SEAL] if file else None
    return None


@contextmanager
def locked(kind: str, name: str, seconds: float) -> Iterator[None]:
    """So that workers do not all make the same entry. Without the lock they only lose time."""
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            shared = f"{name[:2]:0>32}.lock"  # by many entries, which bounds their number
            stack.enter_context(FileLock(cache_folder(kind) / shared, timeout=seconds))
        yield


def usage() -> Usage:
    sizes = [status.st_size for _, status in _files()]
    return Usage(len(sizes), sum(sizes))


def clear() -> None:
    """Removes the cache's own files, and no others. `usage` shows what could not be removed."""
    for path, _ in _files():
        _remove(path)


def _is_sealed(file: BinaryIO, name: str) -> bool:
    seal, length = hashlib.sha256(name.encode()), os.fstat(file.fileno()).st_size - _SEAL
    for start in range(0, length, _CHUNK):
        seal.update(file.read(min(_CHUNK, length - start)))
    is_whole = file.read() == seal.digest()
    file.seek(0)
    return is_whole


def _make_room(size: int) -> None:
    """Removes what was used longest ago. A look at every file is slow, so it is not done each time."""
    most, place = most_bytes(), location()
    _written[place] = _written.get(place, float("inf")) + size
    if _written[place] <= _SLACK * most:
        return
    _written[place], total = 0, size
    for path, status in sorted(_files(), key=lambda each: -each[1].st_mtime):
        if path.name.startswith(".partial"):
            if time.time() - status.st_mtime > _ABANDONED_SECONDS:
                _remove(path)
        elif path.suffix != ".lock":
            total += max(status.st_size, _LEAST_BYTES)
            if total > (1 - _SLACK) * most:
                _remove(path)


def _files() -> list[tuple[Path, os.stat_result]]:
    found = []
    for kind in _KINDS:
        with suppress(OSError), os.scandir(location() / kind) as entries:
            for entry in entries:
                with suppress(OSError):  # another process has removed it
                    if _OWN.fullmatch(entry.name):
                        found.append((Path(entry.path), entry.stat(follow_symlinks=False)))
    return found


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
