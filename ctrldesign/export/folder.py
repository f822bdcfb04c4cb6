"""Writing a set of files into a folder whole, or not at all."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.interrupts import reraise, uninterrupted
from ctrldesign.scratch import scratch_folder
from ctrldesign.spec.files import writing

Content: TypeAlias = bytes | Iterator[bytes]  # a long file comes in pieces
_NAMED = 10  # of the files that stand in the way
# The kinds of output that have a file name in common, each with the command that writes it.
_COMMANDS = {"results": "run", "sweep": "sweep"}


def require_writable(folder: Path, kind: str = "", names: Iterable[str] = ()) -> None:
    """Fails now, before any work is done, if these files could not be written. It creates nothing."""
    with writing(folder):
        nearest = next(each for each in [folder, *folder.absolute().parents] if each.exists())
        with scratch_folder(nearest):
            _make_way(folder, kind, list(names))


def replace_files(
    folder: Path, files: Iterable[tuple[str, Content]], kind: str, keep_others: bool = False
) -> None:
    """Puts `files` in place of those that the last output of this `kind` left in the folder.

    All are written to a staging folder first. What the product did not write is never replaced or
    removed. With `keep_others`, its own files of other names stay too. Another command's file of
    the same name is renamed, as to report-run.pdf, and a warning says so.
    """
    with writing(folder):
        created = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        try:
            with scratch_folder(folder) as staging:
                new = {name: _put(staging / "new", name, content) for name, content in files}
                listing = _Listing(folder, kind)
                renamed = _make_way(folder, kind, list(new))
                moved = [name for each in renamed for name in each.stage(staging / "new")]
                kept = listing.digests if keep_others else {}
                _put(staging / "new", listing.name, json.dumps(kept | new).encode())
                stale = [] if keep_others else listing.removable()
                reraise()
                with uninterrupted():
                    _swap(folder, staging, [*new, listing.name, *moved], stale)
                for each in renamed:
                    each.announce()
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

    def holds(self, name: str) -> bool:
        """Whether this file is listed, and is as it was written."""
        return name in self.digests and self._is_own(name)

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


@dataclass(frozen=True)
class _Renaming:
    """The files of another kind of output that give way. That kind's next output removes them."""

    folder: Path
    kind: str
    names: Mapping[str, str]  # from the old to the new

    def stage(self, staging: Path) -> list[str]:
        """Puts the files there under their new names, with their listing, and names them all."""
        listing = _Listing(self.folder, self.kind)
        for old, new in self.names.items():
            del listing.digests[old]
            listing.digests[new] = _put(staging, new, (self.folder / old).read_bytes())
        _put(staging, listing.name, json.dumps(listing.digests).encode())
        return [*self.names.values(), listing.name]

    def announce(self) -> None:
        for old, new in self.names.items():
            logging.getLogger("ctrldesign").warning(
                "The %s that `%s` wrote is now %s.", old, _COMMANDS[self.kind], self.folder / new
            )


def _make_way(folder: Path, kind: str, names: Sequence[str]) -> list[_Renaming]:
    """What must be renamed for these files. Raises SpecError if a user's file is in the way."""
    renamings = []
    for other in _COMMANDS.keys() - {kind} if kind in _COMMANDS else ():
        listing = _Listing(folder, other)
        taken = {name: _marked(name, _COMMANDS[other]) for name in names if listing.holds(name)}
        listing.require_own(taken.values())
        if taken:
            renamings.append(_Renaming(folder, other, taken))
    freed = {name for each in renamings for name in each.names}
    _Listing(folder, kind).require_own(name for name in names if name not in freed)
    return renamings


def _marked(name: str, command: str) -> str:
    path = Path(name)
    return path.with_stem(f"{path.stem}-{command}").as_posix()


def _put(folder: Path, name: str, content: Content) -> str:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256()
    with (folder / name).open("wb") as file:
        for piece in [content] if isinstance(content, bytes) else content:
            digest.update(piece)
            file.write(piece)
    return digest.hexdigest()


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
