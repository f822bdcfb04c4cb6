"""What the readers of Nastran's files share: pyYeti, and text that may hold any comment."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ctrldesign.errors import InstallationError, SpecError
from ctrldesign.spec.files import decode

_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE)
_BANNER = re.compile(r"\$\* {1,40}\.\.\. (LENGTH|MASS) {1,8}: ([A-Za-z]{1,12})")
_UNITS = {"mm": "mm", "meter": "m", "inch": "in", "foot": "ft", "kilogram": "kg", "tonne": "t"}


def pyyeti_nastran() -> Any:
    try:
        from pyyeti import nastran
    except ImportError:
        raise SpecError(
            "reading Nastran's files needs the nastran extra. Add it with: pip install pyyeti"
        ) from None
    if not _lays_out_as_expected(nastran):
        raise InstallationError.changed("pyyeti", "grids and coordinate systems", "1.4.7")
    return nastran


@cache
def _lays_out_as_expected(nastran: Any) -> bool:
    """Its tables are read by position, so one grid is tried whose answers are known.

    The grid is 2 along x of a system at (0, 0, 5) whose x is the basic y.
    """
    system, resolved = np.array([[7, 1, 0], [0, 0, 5], [0, 0, 6], [0, 1, 5]]), dict[int, Any]()
    axes = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    with suppress(Exception):  # a changed interface can raise anything
        table = nastran.addgrid(None, 1, "b", system, [2.0, 0, 0], system, resolved)
        return bool(
            np.allclose(table.to_numpy()[0, 1:].astype(float), [0, 2, 5])
            and np.allclose(resolved[7][2:], axes)
            and np.allclose(nastran.rbgeom_uset(table)[0], [0, 1, 0, -5, 0, 0])
        )
    return False


def text_of(content: bytes) -> str:
    """The data are ASCII, so a title or a comment in an unknown code page does no harm."""
    # Fortran pads text with NULs. In UTF-16 they are half of all the bytes.
    unpadded = content.rstrip(b"\0")
    if unpadded.count(0) < len(unpadded) / 4:
        content = unpadded.replace(b"\0", b" ")
    try:
        return decode(content)
    except SpecError:
        return "\n".join(line.decode("ascii", "replace") for line in content.splitlines())


def real(text: str) -> float | None:
    """A number as Fortran writes it, in which 1.5-3 and 1.5D-3 are 0.0015."""
    found = _REAL.fullmatch(text)
    return float(f"{found[1]}e{found[2] or found[3] or 0}") if found else None


def units_in_banner(text: str) -> dict[str, str]:
    """The units of "length" and "mass" that NX and Simcenter name at the head of a deck, if known."""
    found = {kind.lower(): words.lower() for kind, words in _BANNER.findall(text)}
    if re.search(r"PARAM\*?[ \t,]{1,16}WTMASS", text, re.IGNORECASE):
        found.pop("mass", None)  # the matrices are then in another unit than the deck
    return {kind: _UNITS[words] for kind, words in found.items() if words in _UNITS}
