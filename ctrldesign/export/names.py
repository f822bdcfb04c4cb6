"""Users' names as file names, as cells and in C, where they must stay text."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)
# Line breaks and other controls, and the marks that make an editor show code in another order.
_UNSAFE_IN_SOURCE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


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


def c_identifier(name: str) -> str:
    """A prefix for C symbols that is no keyword and no name of the C library."""
    word = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40]
    if word != name:  # so that two controllers with names that differ can be linked together
        word = f"{word}_{zlib.crc32(name.encode(errors='replace')):08x}".lstrip("_")
    return f"ctrl_{word}"


def c_comment(text: str) -> str:
    """Text for a // comment. The closing quote keeps a last backslash from joining two lines."""
    return '"' + _UNSAFE_IN_SOURCE.sub(" ", text) + '"'
