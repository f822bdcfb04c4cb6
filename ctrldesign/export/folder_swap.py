"""Many renames as one step: they are all done, or they are undone, if need be by the next process.

The outgoing files wait in a folder beside a journal of the incoming ones. Removing the journal
is the step that makes the swap final. The caller holds the folder's lock.
"""

from __future__ import annotations

import json
import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ctrldesign.export.folder_listing import digest_of, is_relative

_SWAP = ".ctrldesign-swap"


def swap(folder: Path, staging: Path, new: Mapping[str, str], old: Sequence[str]) -> None:
    """Moves the `new` files in, each given with its digest, and removes the `old` ones.

    The folder never holds files of both. They come in the order given, and those in subfolders
    leave last, so results.json is never there without the files that it names.
    """
    outgoing = [name for name in dict.fromkeys([*old, *new]) if (folder / name).is_file()]
    outgoing.sort(key=lambda name: "/" in name)
    parents = {Path(name).parent.as_posix() for name in new}
    journal = {
        "incoming": new,
        "outgoing": outgoing,
        "new_folders": [each for each in parents if not os.path.lexists(folder / each)],
    }
    aside = folder / _SWAP
    aside.mkdir()
    try:
        (aside / "journal.json").write_text(json.dumps(journal))
        for name in outgoing:
            if os.path.lexists(folder / name):  # it may have gone under a name in another case
                _move(folder / name, aside / "old" / name)
        for name in new:
            _move(staging / name, folder / name)
        (aside / "journal.json").unlink()
    finally:
        settle(folder)


def settle(folder: Path) -> bool:
    """Undoes a swap that is not final, and says whether there was one. It can be cut short too."""
    aside = folder / _SWAP
    if aside.is_symlink() or not aside.is_dir():
        return False
    is_unfinished = (aside / "journal.json").exists()
    if is_unfinished:
        _remove_incoming(folder, aside)
        _return_outgoing(folder, aside / "old")
        (aside / "journal.json").unlink()
    shutil.rmtree(aside, ignore_errors=True)
    return is_unfinished


def _remove_incoming(folder: Path, aside: Path) -> None:
    try:
        journal = json.loads((aside / "journal.json").read_bytes())
        incoming, outgoing = dict(journal["incoming"]), set(journal["outgoing"])
        new_folders = list(journal["new_folders"])
    except (ValueError, TypeError, KeyError):
        return  # nothing moves before the journal is whole
    for name in filter(is_relative, reversed(incoming)):
        # An old file that has not left, or is back already, may have the same content.
        is_old = name in outgoing and not os.path.lexists(aside / "old" / name)
        if not is_old and digest_of(folder / name) == incoming[name]:
            (folder / name).unlink()
    for name in filter(is_relative, new_folders):
        with suppress(OSError):
            (folder / name).rmdir()


def _return_outgoing(folder: Path, old: Path) -> None:
    """What the user has put in a file's place since then stays there."""
    for parent, _, names in os.walk(old, topdown=False):
        for name in names:
            home = folder / Path(parent, name).relative_to(old)
            if os.path.lexists(home):
                logging.getLogger("ctrldesign").warning(
                    "The earlier %s is not restored, since another file has taken its place.", home
                )
            else:
                _move(Path(parent, name), home)


def _move(source: Path, destination: Path) -> None:
    if not destination.parent.is_dir():
        destination.parent.mkdir(parents=True)
    source.replace(destination)
