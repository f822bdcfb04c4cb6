"""Folders in which an earlier release was killed among its renames.

It kept no journal, and did not record the names of the files that it moved out. Its new files
are all there, though, with their listing, so its swap is finished rather than undone.
"""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path

from ctrldesign.export.folder_listing import Listing, is_relative

_STAGING = re.compile(r"\.partial-([0-9a-f]{32}|[a-z0-9_]{8})")
_WITHIN = re.compile(r"new|old\d+")


def finish_released_swaps(folder: Path) -> None:
    """It can be cut short, since each listing moves after its files."""
    for staging in filter(_is_released_staging, list(folder.iterdir())):
        if _was_under_way(folder, staging):
            for kind in _kinds(staging / "new"):
                _finish(folder, staging / "new", kind)
        shutil.rmtree(staging, ignore_errors=True)


def _is_released_staging(path: Path) -> bool:
    if not _STAGING.fullmatch(path.name) or path.with_suffix(".lock").exists():
        return False
    try:
        return not path.is_symlink() and all(_WITHIN.fullmatch(e.name) for e in path.iterdir())
    except OSError:
        return False


def _kinds(folder: Path) -> list[str]:
    return [each.stem.removeprefix(".ctrldesign-") for each in folder.glob(".ctrldesign-*.json")]


def _was_under_way(folder: Path, staging: Path) -> bool:
    """It moved every old listing out before any new file in. A later command may have written since."""
    staged = (staging / "new").glob(".ctrldesign-*.json")
    in_place = [(folder / each.name, each) for each in staged if (folder / each.name).exists()]
    is_outdated = any(old.stat().st_mtime > new.stat().st_mtime for old, new in in_place)
    return not in_place or (any(staging.glob("old*")) and not is_outdated)


def _finish(folder: Path, staged: Path, kind: str) -> None:
    new = Listing(staged, kind)
    if not new.digests:
        return  # killed while it wrote the listing, before anything had moved
    for name in Listing(folder, kind).removable():
        if name not in new.digests:
            (folder / name).unlink()
    owners = [Listing(folder, each) for each in _kinds(folder)]
    for name in filter(is_relative, new.digests):
        is_free = not os.path.lexists(folder / name) or any(each.holds(name) for each in owners)
        if is_free and (staged / name).is_file():
            (folder / name).parent.mkdir(exist_ok=True)
            (staged / name).replace(folder / name)
    (staged / new.name).replace(folder / new.name)
