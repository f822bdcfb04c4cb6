"""A folder for unfinished files."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A new folder within `parent` or the system's temporary one, which is removed afterwards.

    Not from `mkdtemp`: on Windows it takes "access denied" for a name in use, and keeps trying.
    """
    parent = parent or Path(tempfile.gettempdir())
    folder = parent / f".partial-{uuid.uuid4().hex}"
    # On Windows a private folder's rights would stay with the files that are moved out of it.
    folder.mkdir(0o700 if os.name == "posix" else 0o777)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
