"""Runs on their way from a worker process. Long ones go by file, since a pipe holds them in memory."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ctrldesign import spool
from ctrldesign.cache.encoding import Encoded, decoded
from ctrldesign.verification.metrics.runs import Run

Task = TypeVar("Task")


def packed(fly: Callable[[Task], list[Run]], folder: Path | None, task: Task) -> list[Run] | Path:
    """`folder` is one that the worker and the command share, if there is any."""
    runs = fly(task)
    sizes = (each.values.size for run in runs for each in run.traces.values())
    if folder and any(map(spool.is_long, sizes)):
        with suppress(OSError):  # without room on the disk, the pipe serves
            with (path := folder / uuid.uuid4().hex).open("wb") as file:
                file.writelines(Encoded(runs))
            return path
    return runs


def unpacked(parcel: list[Run] | Path) -> list[Run]:
    if not isinstance(parcel, Path):
        return parcel
    with parcel.open("rb") as file:
        runs: list[Run] = decoded(file)
    parcel.unlink()
    return runs
