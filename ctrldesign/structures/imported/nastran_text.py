"""What the readers of Nastran's files share: pyYeti, and text that may hold any comment."""

from __future__ import annotations

import re
from typing import Any

from ctrldesign.errors import SpecError
from ctrldesign.spec.files import decode

_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE)


def pyyeti_nastran() -> Any:
    try:
        from pyyeti import nastran
    except ImportError:
        raise SpecError(
            "reading Nastran's files needs the nastran extra. Add it with: pip install pyyeti"
        ) from None
    return nastran


def text_of(content: bytes) -> str:
    """The data are ASCII, so a title or a comment in an unknown code page does no harm."""
    try:
        return decode(content)
    except SpecError:
        return "\n".join(line.decode("ascii", "replace") for line in content.splitlines())


def real(text: str) -> float | None:
    """A number as Fortran writes it, in which 1.5-3 and 1.5D-3 are 0.0015."""
    found = _REAL.fullmatch(text)
    return float(f"{found[1]}e{found[2] or found[3] or 0}") if found else None
