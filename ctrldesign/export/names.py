"""Users' names as file names, as cells, in XML and in C, where they must stay text."""

from __future__ import annotations

import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable

from anyascii import anyascii

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)
# Line breaks and other controls, and the marks that make an editor show code in another order.
_UNSAFE_IN_SOURCE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# What follows a controller's prefix in the names of its functions, types and files.
_C_ENDINGS = ["init", "step", "step_moving", "step_at", "follow", "plan", "law", "planner", "fmu"]


def file_stems(names: Iterable[str]) -> list[str]:
    """One stem for each name. None can leave a folder, and no two differ only in case.

    Nor only in whether an accent is a character of its own, which macOS does not tell apart.
    """
    return distinct(map(_stem, names), lambda stem: unicodedata.normalize("NFD", stem).casefold())


def _stem(name: str) -> str:
    try:
        os.fsencode(name)
    except UnicodeEncodeError:  # the locale has no such letters for a file's name
        name = anyascii(name)
    marks = "".join(each for each in name if unicodedata.category(each) in ("Mn", "Mc"))
    words = re.sub(rf"[^\w{marks}-]+", "_", name)  # the vowels of Indian scripts are marks
    stem = words.encode()[:150].decode(errors="ignore").lstrip("-") or "_"
    return f"{stem}_" if _DEVICES.fullmatch(stem) else stem


def distinct(names: Iterable[str], key: Callable[[str], str] = str) -> list[str]:
    """Each name, with a number after it if an earlier one has the same `key`."""
    found: dict[str, str] = {}
    for name in names:
        unique, number = name, 1
        while key(unique) in found:
            number += 1
            unique = f"{name}~{number}"
        found[key(unique)] = unique
    return list(found.values())


def xml_text(text: str) -> str:
    """Without the characters that XML 1.0 cannot hold, even escaped."""
    return _NOT_IN_XML.sub(" ", text)


def cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def c_identifier(name: str, others: Iterable[str] = ()) -> str:
    """A prefix for C symbols that is no keyword, no name of the C library, and none of `others`'."""
    word = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:40]
    taken = {f"{c_identifier(other)}_{ending}" for other in others for ending in _C_ENDINGS}
    if word != name or f"ctrl_{word}" in taken:  # so that any two can be built together
        word = f"{word}_{zlib.crc32(name.encode(errors='replace')):08x}".lstrip("_")
    return f"ctrl_{word}"


def c_comment(text: str) -> str:
    """Text for a // comment. The closing quote keeps a last backslash from joining two lines."""
    return '"' + _UNSAFE_IN_SOURCE.sub(" ", text) + '"'
