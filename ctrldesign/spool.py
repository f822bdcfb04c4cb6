"""Long histories, held in temporary files so that memory does not grow with a run's length.

They are ordinary arrays. Work that goes through one by `blocks` holds only a block in memory.
"""

from __future__ import annotations

import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from weakref import WeakSet

import numpy as np

from ctrldesign.arrays import Array

_IN_MEMORY = 500_000  # numbers: a smaller array is not worth a file
_MOST_FILES = 200  # each stays open, and some systems allow a process no more than 256
_BLOCK = 250_000  # numbers
_MOST_ROWS = 5000  # in a block, since the work on a narrow array may be wide
_files = WeakSet[mmap.mmap]()


def zeros(*shape: int) -> Array:
    """In a file each column is contiguous, so reading one signal does not bring in the others."""
    if is_long(math.prod(shape)) and len(_files) < _MOST_FILES:
        with suppress(OSError):  # without room on the disk, it stays in memory
            return np.frombuffer(_mapped(8 * math.prod(shape))).reshape(shape, order="F")
    return np.zeros(shape)


def is_long(numbers: int) -> bool:
    return numbers > _IN_MEMORY


def blocks(values: Array) -> Iterator[slice]:
    """Its rows, some at a time. An array with no rows has one empty block."""
    size = min(_BLOCK // (math.prod(values.shape[1:]) or 1) or 1, _MOST_ROWS)
    for first in range(0, len(values) or 1, size):
        yield slice(first, min(first + size, len(values)))
        release()


def as_bytes(values: Array) -> Iterator[bytes]:
    """Its content row by row, a block at a time."""
    rowed = np.atleast_1d(values)
    return (rowed[rows].tobytes() for rows in blocks(rowed))


def columns(values: Array) -> Iterator[Array]:
    for each in values.T:
        yield each
        release()


def computed(of_rows: Callable[[slice], Array], like: Array) -> Array:
    """An array with as many rows as `like`, from a function that gives any slice of them."""
    found = None
    for rows in blocks(like):
        part = of_rows(rows)
        if len(part) == len(like):
            return part
        if found is None:
            found = zeros(len(like), *part.shape[1:])
        found[rows] = part
    assert found is not None
    return found


def joined(parts: Sequence[Array]) -> Array:
    """Their columns side by side."""
    return computed(lambda rows: np.hstack([each[rows] for each in parts]), parts[0])


def peak(values: Array) -> float:
    """The largest absolute value."""
    return float(np.max([abs(values[rows]).max() for rows in blocks(values)]))


def column_range(values: Array) -> tuple[Array, Array]:
    """The least and the greatest of each column."""
    ends = np.array([(values[r].min(axis=0), values[r].max(axis=0)) for r in blocks(values)])
    return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)


def release() -> None:
    """Hands the pages that were read or written back to the system. Their content stays in the files."""
    if _files and hasattr(mmap, "MADV_DONTNEED"):
        for each in list(_files):
            each.madvise(mmap.MADV_DONTNEED)


def _mapped(size: int) -> mmap.mmap:
    with tempfile.TemporaryFile() as file:
        # Room is claimed now: a write to a mapped page on a full disk would kill the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.writelines(bytes(_BLOCK) for _ in range(math.ceil(size / _BLOCK)))
            file.flush()
        _files.add(mapping := mmap.mmap(file.fileno(), size))
    return mapping
