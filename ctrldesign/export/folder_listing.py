"""Which files in a folder are the product's own."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ctrldesign.errors import Complaint, SpecError

_NAMED = 10  # of the files that stand in the way


class Listing:
    """What the product wrote into a folder: each file's name, and the SHA-256 of its content."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder, self.name = folder, f".ctrldesign-{kind}.json"
        self.digests: dict[str, str | None] = {}
        with suppress(OSError, ValueError, TypeError, RecursionError):
            listed = json.loads((folder / self.name).read_bytes())
            # The first release listed the names alone.
            pairs = listed if isinstance(listed, dict) else dict.fromkeys(listed)
            self.digests = {str(name): each and str(each) for name, each in pairs.items()}
        self._contents = set(map(str, self.digests.values()))

    def require_own(self, names: Iterable[str]) -> None:
        found = []
        for name in names:
            if os.path.lexists(path := self._folder / name) and not self.is_own(name):
                cause = (
                    "this file was changed after ctrldesign wrote it"
                    if name in self.digests
                    else "ctrldesign did not write this file"
                )
                remedy = "Move it, or name another folder."
                found.append(
                    Complaint(f"{cause}, so it is not replaced. {remedy}", place=str(path))
                )
        if found:
            raise SpecError(found[:_NAMED])

    def holds(self, name: str) -> bool:
        """Whether this file is listed, and is as it was written."""
        return name in self.digests and self.is_own(name)

    def removable(self) -> list[str]:
        """The listed files that lie within the folder and are as they were written."""
        root, names = self._folder.resolve(), []
        for name in self.digests:
            with suppress(OSError, ValueError):
                is_within = root in (self._folder / name).resolve().parents
                if is_relative(name) and is_within and self.is_own(name):
                    names.append(name)
        return names

    def is_own(self, name: str) -> bool:
        if not (path := self._folder / name).is_file():
            return False
        if self.digests.get(name, "") is None:
            return True
        # Under any listed name, since some systems ignore its case.
        return digest_of(path) in self._contents


def digest_of(path: Path) -> str:
    """Empty for what is no file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_relative(name: object) -> bool:
    """Whether a name that was read from a file is a path that leads only down."""
    return isinstance(name, str) and not Path(name).anchor and ".." not in Path(name).parts
