"""Writing a set of files into a folder whole, or not at all."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.interrupts import reraise, uninterrupted
from ctrldesign.spec.files import writing


def require_writable(folder: Path) -> None:
    """Fails now, before any work is done, if the folder could not be written. It creates nothing."""
    with writing(folder):
        nearest = next(each for each in [folder, *folder.absolute().parents] if each.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def replace_files(
    folder: Path, files: Iterable[tuple[str, bytes]], kind: str, claim: bool = True
) -> None:
    """Puts `files` in place of those that the last output of this `kind` left in the folder.

    All are written to a staging folder first. A list of them is kept in the folder, so that what
    the product did not write is never removed. Without `claim`, nor is a file replaced that has
    one of the new names and is not on the list.
    """
    listing = f".ctrldesign-{kind}.json"
    with writing(folder):
        created = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        try:
            names = [_put(staging / "new", name, content) for name, content in files]
            _put(staging / "new", listing, json.dumps(names).encode())
            ours = _listed(folder, listing)
            for name in [] if claim else names:
                if name not in ours and (folder / name).exists():
                    cause = "ctrldesign did not write this file. Move it, or name another folder."
                    raise SpecError([Complaint(cause, place=str(folder / name))])
            reraise()
            with uninterrupted():
                _swap(folder, staging, [*names, listing], ours)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            if created:
                with suppress(OSError):
                    folder.rmdir()


def _put(folder: Path, name: str, content: bytes) -> str:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content)
    return name


def _listed(folder: Path, listing: str) -> list[str]:
    try:
        names = json.loads((folder / listing).read_bytes())
        return [name for name in names if folder.resolve() in (folder / name).resolve().parents]
    except (OSError, ValueError, TypeError):
        return []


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
