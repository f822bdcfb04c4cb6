"""Finished work, kept in the user's cache until the study is written, so that it can resume."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

from ctrldesign.cache import folder
from ctrldesign.cache.code_version import code_version
from ctrldesign.cache.keys import digest
from ctrldesign.cache.reuse import loaded, stored

_STUDY_DIGITS = 24  # of a file's name. The task's number follows them


class Checkpoint:
    """One sealed file a task. A checkpoint that cannot be read or written costs only time."""

    def __init__(self, identity: str) -> None:
        self._study = digest(identity, code_version())[:_STUDY_DIGITS]

    def finished(self) -> dict[int, Any]:
        return {
            int(path.stem[_STUDY_DIGITS:], 16): answer
            for path in self._paths()
            for answer in loaded("progress", path.name)
        }

    def add(self, index: int, answer: object) -> None:
        stored("progress", f"{self._study}{index:08x}.entry", answer)

    def remove(self) -> None:
        for path in self._paths():
            with suppress(OSError):
                path.unlink()

    def _paths(self) -> list[Path]:
        with suppress(OSError):
            return list(folder.cache_folder("progress").glob(f"{self._study}*.entry"))
        return []
