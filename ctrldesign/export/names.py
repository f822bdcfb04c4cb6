"""Users' names as file names and as cells, where they must stay text."""

from __future__ import annotations

import re
from collections.abc import Iterable

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)


def file_stems(names: Iterable[str]) -> list[str]:
    """One stem for each name. None can leave a folder, and no two differ only in case."""
    stems: list[str] = []
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name).encode()[:150].decode(errors="ignore")
        stem = stem.lstrip("-") or "_"
        stem = unique = f"{stem}_" if _DEVICES.fullmatch(stem) else stem
        number = 1
        while unique.casefold() in taken:
            number += 1
            unique = f"{stem}~{number}"
        taken.add(unique.casefold())
        stems.append(unique)
    return stems


def cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
