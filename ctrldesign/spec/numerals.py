"""Numbers as spreadsheets write them: with a decimal point or a comma, and perhaps in groups."""

from __future__ import annotations

import re
from collections.abc import Iterable

from ctrldesign.errors import SpecError
from ctrldesign.spec.units import plain

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
NUMERAL = re.compile(rf"[-+]?(?:\d+(?:[.,']\d+)*+\.?|[.,]\d+){_EXPONENT}")
_LEADING = re.compile(rf"[-+]?(?:\d+(?:[.,']\d+| \d{{3}}(?!\d))*+\.?|[.,]\d+){_EXPONENT}")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NAMES = {".": "point", ",": "comma"}
_GROUPS = {".": ",' ", ",": ".' "}  # what may stand between thousands, with each decimal mark
_OTHER_SCRIPTS = str.maketrans({"\u066b": ".", "\u066c": "'", "\u066a": "%", "\u2019": "'"})
_INVISIBLE = re.compile("[\u200b-\u200f\ufeff]")


def tidy(text: str) -> str:
    return text if text.isascii() else plain(_INVISIBLE.sub("", text).translate(_OTHER_SCRIPTS))


def split(text: str) -> tuple[str, str] | None:
    """The numeral that `text` opens with, and what follows it."""
    text = tidy(text).removeprefix("'")
    found = _LEADING.match(text)
    return (found[0], text[found.end() :].strip()) if found else None


def decimal_marks(numerals: Iterable[str]) -> set[str]:
    """The marks that these numerals prove to be decimal. 1,234 proves nothing, and 0,234 does."""
    marks = set()
    for numeral in numerals:
        last = max(".,", key=numeral.rfind)
        if numeral.count(last) == 1 and not _EITHER_WAY.fullmatch(numeral):
            marks.add(last)
    return marks


def value(numeral: str, marks: set[str]) -> float:
    """`marks` are the decimal marks in use around it."""
    if _EITHER_WAY.fullmatch(numeral) and marks != {numeral[-4]}:
        whole = numeral[:-4] + numeral[-3:]
        raise SpecError(
            f'"{numeral}" may be {whole}, or have a decimal {_NAMES[numeral[-4]]}. '
            f"Write {whole} or {numeral}0."
        )
    for mark, groups in sorted(_GROUPS.items(), key=lambda each: each[0] not in marks):
        digits = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
        if re.fullmatch(rf"[-+]?{digits}(?:[{mark}]\d*)?{_EXPONENT}", numeral):
            bare = re.sub(f"[{groups}]", "", numeral).replace(mark, ".")
            return float(re.sub("[dD]", "e", bare))
    raise SpecError(f'cannot read "{numeral[:40]}". Write it with one decimal mark and no groups.')
