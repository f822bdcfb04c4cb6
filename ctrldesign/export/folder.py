"""Writing a set of files into a folder whole, or not at all."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ctrldesign.export.folder_listing import Listing
from ctrldesign.export.folder_swap import settle, swap
from ctrldesign.export.released_swaps import finish_released_swaps
from ctrldesign.interrupts import reraise, uninterrupted
from ctrldesign.scratch import exclusive, remove_abandoned, scratch_folder
from ctrldesign.spec.files import writing

Content: TypeAlias = bytes | Iterator[bytes]  # a long file comes in pieces
_LOCK = ".ctrldesign.lock"
_LOCK_SECONDS = 600  # for another command to check and rename its files
# The kinds of output that have a file name in common, each with the command that writes it.
_COMMANDS = {"results": "run", "sweep": "sweep"}


def restore(folder: Path) -> None:
    """Makes the output whole if a killed command left it otherwise, and removes its litter."""
    with suppress(OSError):  # what stands in the way is reported when the folder is written to
        if any(each.name.startswith((".ctrldesign", ".partial-")) for each in folder.iterdir()):
            with _alone_in(folder):
                remove_abandoned(folder)


def require_writable(folder: Path, kind: str = "", names: Iterable[str] = ()) -> None:
    """Fails now, before any work is done, if these files could not be written. It creates nothing."""
    with writing(folder):
        nearest = next(each for each in [folder, *folder.absolute().parents] if each.exists())
        with scratch_folder(nearest):
            if nearest == folder and kind:
                with _alone_in(folder):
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
            restore(folder)
            with scratch_folder(folder) as staging:
                new = {name: _put(staging, name, content) for name, content in files}
                with _alone_in(folder):
                    _move_in(folder, staging, new, kind, keep_others)
        finally:
            if created:
                with suppress(OSError):
                    folder.rmdir()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Within this the folder's output is whole, and no other command changes it."""
    with exclusive(folder / _LOCK, _LOCK_SECONDS):
        with uninterrupted():
            if settle(folder):
                logging.getLogger("ctrldesign").warning(
                    "A command was killed while it wrote to %s. Its changes are undone.",
                    folder,
                )
            finish_released_swaps(folder)
        yield


def _move_in(
    folder: Path, staging: Path, new: dict[str, str], kind: str, keep_others: bool
) -> None:
    listing = Listing(folder, kind)
    renamed = _make_way(folder, kind, list(new))
    kept = listing.digests if keep_others else {}
    incoming = new | {listing.name: _put(staging, listing.name, json.dumps(kept | new).encode())}
    for each in renamed:
        incoming |= each.stage(staging)
    stale = [] if keep_others else listing.removable()
    reraise()
    with uninterrupted():
        swap(folder, staging, incoming, stale)
    for each in renamed:
        each.announce()


@dataclass(frozen=True)
class _Renaming:
    """The files of another kind of output that give way. That kind's next output removes them."""

    folder: Path
    kind: str
    names: Mapping[str, str]  # from the old to the new

    def stage(self, staging: Path) -> dict[str, str]:
        """Puts the files there under their new names, with their listing, and gives each digest."""
        listing = Listing(self.folder, self.kind)
        staged = {}
        for old, new in self.names.items():
            del listing.digests[old]
            staged[new] = _put(staging, new, (self.folder / old).read_bytes())
        listed = json.dumps(listing.digests | staged).encode()
        return staged | {listing.name: _put(staging, listing.name, listed)}

    def announce(self) -> None:
        for old, new in self.names.items():
            logging.getLogger("ctrldesign").warning(
                "The %s that `%s` wrote is now %s.", old, _COMMANDS[self.kind], self.folder / new
            )


def _make_way(folder: Path, kind: str, names: Sequence[str]) -> list[_Renaming]:
    """What must be renamed for these files. Raises SpecError if a user's file is in the way."""
    renamings = []
    for other in _COMMANDS.keys() - {kind} if kind in _COMMANDS else ():
        listing = Listing(folder, other)
        taken = {name: _marked(name, _COMMANDS[other]) for name in names if listing.holds(name)}
        listing.require_own(taken.values())
        if taken:
            renamings.append(_Renaming(folder, other, taken))
    freed = {name for each in renamings for name in each.names}
    Listing(folder, kind).require_own(name for name in names if name not in freed)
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
