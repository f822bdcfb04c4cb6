"""Writing a set of files into a folder whole, or not at all."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.interrupts import reraise, uninterrupted
from ctrldesign.scratch import scratch_folder
from ctrldesign.spec.files import writing

_NAMED = 10  # of the files that stand in the way


def require_writable(folder: Path, kind: str = "", names: Iterable[str] = ()) -> None:
    """Fails now, before any work is done, if these files could not be written. It creates nothing."""
    with writing(folder):
        nearest = next(each for each in [folder, *folder.absolute().parents] if each.exists())
        with scratch_folder(nearest):
            _Listing(folder, kind).require_own(names)


def replace_files(
    folder: Path, files: Iterable[tuple[str, bytes]], kind: str, keep_others: bool = False
) -> None:
    """Puts `files` in place of those that the last output of this `kind` left in the folder.

    All are written to a staging folder first. What the product did not write is never replaced or
    removed. With `keep_others`, its own files of other names stay too.
    """
    with writing(folder):
        created = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with scratch_folder(folder) as staging:
                new = {name: _put(staging / "new", name, content) for name, content in files}
                listing = _Listing(folder, kind)
                listing.require_own(new)
                kept = listing.digests if keep_others else {}
                _put(staging / "new", listing.name, json.dumps(kept | new).encode())
                stale = [] if keep_others else listing.removable()
                reraise()
                with uninterrupted():
                    _swap(folder, staging, [*new, listing.name], stale)
        finally:
            if created:
                with suppress(OSError):
                    folder.rmdir()


class _Listing:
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
            if os.path.lexists(path := self._folder / name) and not self._is_own(name):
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

    def removable(self) -> list[str]:
        """The listed files that lie within the folder and are as they were written."""
        root, names = self._folder.resolve(), []
        for name in self.digests:
            with suppress(OSError, ValueError):
                if root in (self._folder / name).resolve().parents and self._is_own(name):
                    names.append(name)
        return names

    def _is_own(self, name: str) -> bool:
        if not (path := self._folder / name).is_file():
            return False
        if self.digests.get(name, "") is None:
            return True
        with path.open("rb") as file:  # under any listed name, since some systems ignore its case
            return hashlib.file_digest(file, "sha256").hexdigest() in self._contents


def _put(folder: Path, name: str, content: bytes) -> str:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content)
    return hashlib.sha256(content).hexdigest()


def _swap(folder: Path, staging: Path, new: list[str], old: list[str]) -> None:
    """Renames only, and undoes them all if one fails."""
    outgoing = [name for name in dict.fromkeys(old + new) if (folder / name).is_file()]
    moves = [(folder / name, staging / f"old{index}") for index, name in enumerate(outgoing)]
    moves += [(staging / "new" / name, folder / name) for name in new]
    done: list[tuple[Path, Path]] = []
    try:
        for source, destination in moves:
            destination.parent.mkdir(exist_ok=True)
            source.replace(destination)
            done.append((source, destination))
    except OSError:
        for source, destination in reversed(done):
            destination.replace(source)
        raise
