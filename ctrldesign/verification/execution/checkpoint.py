"""Finished work, kept in the user's cache until the study is written, so that it can resume."""

from __future__ import annotations

import base64
import hashlib
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctrldesign import evidence
from ctrldesign.symbolic.native import cache_folder
from ctrldesign.verification.execution.code_version import code_version
from ctrldesign.verification.metrics.entries import Entry
from ctrldesign.verification.metrics.full_wheels import FullWheel
from ctrldesign.verification.metrics.no_value import NoValue
from ctrldesign.verification.metrics.pointing import Summary
from ctrldesign.verification.metrics.runs import Run

_ABANDONED_BYTES = 1_000_000_000  # the most that the checkpoints of earlier studies may keep
_IN_USE_SECONDS = 86_400  # a younger one may belong to a study that still runs
_OF_A_RUN = (
    Run,
    Entry,
    NoValue,
    Summary,
    FullWheel,
    *filter(is_dataclass, vars(evidence).values()),
)


class Checkpoint:
    """One line of JSON a task. A checkpoint that cannot be read or written costs only time.

    `kinds` are the dataclasses that an answer may hold. No other is ever built from the file.
    """

    def __init__(self, identity: str, kinds: Sequence[Any] = _OF_A_RUN) -> None:
        self._classes = {kind.__name__: kind for kind in kinds}
        digest = hashlib.sha256(f"{identity} {code_version()}".encode())
        self._name = f"{digest.hexdigest()[:32]}.jsonl"
        with suppress(OSError):
            _evict(self._path())

    def finished(self) -> dict[int, Any]:
        found = {}
        with suppress(OSError), self._path().open("rb") as file:
            for line in file:
                with suppress(ValueError, TypeError, KeyError):  # a line that was cut short
                    index, answer = json.loads(line, object_hook=self._decoded)
                    found[index] = answer
        return found

    def add(self, index: int, answer: object) -> None:
        with suppress(OSError), self._path().open("a") as file:
            file.write("\n" + json.dumps([index, answer], default=_encoded))

    def remove(self) -> None:
        with suppress(OSError):
            self._path().unlink()

    def _path(self) -> Path:
        return cache_folder("progress") / self._name

    def _decoded(self, table: dict[str, Any]) -> Any:
        if "\0array" in table:
            return np.frombuffer(base64.b64decode(table["\0array"]), "<f8").reshape(table["shape"])
        return self._classes[table.pop("\0class")](**table) if "\0class" in table else table


def _evict(own: Path) -> None:
    """Studies that were never finished leave their files. The latest are kept, up to a size."""
    total, others = 0, set(own.parent.glob("*.jsonl")) - {own}
    for path in sorted(others, key=lambda each: -each.stat().st_mtime):
        total += path.stat().st_size
        if total > _ABANDONED_BYTES and time.time() - path.stat().st_mtime > _IN_USE_SECONDS:
            path.unlink()


def _encoded(value: Any) -> Any:
    if is_dataclass(value):
        return {"\0class": type(value).__name__} | {
            f.name: getattr(value, f.name) for f in fields(value)
        }
    if isinstance(value, np.ndarray):
        content = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"\0array": content, "shape": value.shape}
    return value.item() if isinstance(value, np.generic) else list(value)
