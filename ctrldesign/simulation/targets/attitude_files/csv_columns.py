"""What the columns of a table of attitudes hold, by their headings."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.attitude_files.kinematics import Reading
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.spec import dates, numerals, units
from ctrldesign.spec.sheets import Cell, Sheet
from ctrldesign.spec.tables import Column, Table, table_in, word_and_unit

_PREFIX = "(q|quat|quaternion)"
_UNITS = {"s": "s|secs?|seconds?", "ms": "ms|msec", "min": "min|minutes", "h": "h|hr|hours"}
_SYSTEMS = "utcg?|taig?|gpsg?|tt|tdb"
_HEADINGS = {
    "time": (
        rf"(t|(elapsed|mission|sim)?time(stamp)?)((in)?({'|'.join(_UNITS.values())})|{_SYSTEMS})?"
        r"|sec(ond)?s?|epoch(utc)?|utcg?|date(time)?(utc)?"
    ),
    **{
        f"q{axis}": f"{_PREFIX}?{axis}|{_PREFIX}{other}"
        for axis, other in zip("xyz", "ijk", strict=True)
    },
    "qw": f"{_PREFIX}?(w|scalar)|{_PREFIX}[csr]",
    **{f"q{number}": f"{_PREFIX}{number}" for number in range(5)},
}
_RATE = "(body)?(w|ω|omega|rate|gyro|angvel|angular(velocity|rate))"
# Each way of naming the columns, in the order x, y, z, w.
_ORDERS = [["qx", "qy", "qz", "qw"], *(["q1", "q2", "q3", scalar] for scalar in ("q0", "q4", "qw"))]
_WANTED = "time, qx, qy, qz, qw"


class Columns:
    """`headings` are those of the time, of x, y, z and w, and of the rates if there are any."""

    def __init__(self, sheet: Sheet, comments: Sequence[Cell], source: Source) -> None:
        self._source = source
        self.table = table = _table(sheet, comments, source)
        first = next(iter(table.columns.values())).heading
        order = [each for each in _ORDERS if set(each) == set(table.columns) - {"time"}]
        if "time" not in table.columns or not order:
            found = ", ".join(each.heading.text for each in table.columns.values())
            cause = f"expected the columns {_WANTED}, and found {found}. Rename them."
            raise sheet.error(cause, first)
        if not table.rows:
            raise sheet.error("there are no rows under the headings. Add them.", first)
        self._rates = _rate_headings(table)
        self.headings = [table.columns[key].heading for key in ["time", *order[0]]] + self._rates
        self.width = max(each.column for each in self.headings + table.others)
        for each in table.others:
            if not self._rates and _is_a_rate(each):
                text = "may be a rate, and is ignored. Rates are read from all of wx, wy and wz."
                source.warn(each.line, f'the column "{each.text[:40]}" {text}')
            elif each not in self._rates:
                source.ignore(each.text)
        self.time_unit, self.time_system = _unit_and_system(table.columns["time"])

    def readings(self, values: Array) -> list[Reading]:
        """Without a unit in the headings, the attitudes tell whether it is rad/s or deg/s."""
        if not self._rates:
            return []
        given = [_rate_word_and_unit(each)[1] for each in self._rates]
        choices = [given] if all(given) else [["rad/s"] * 3, ["deg/s"] * 3]
        try:
            factors = [[units.factor(str(each), "rad/s") for each in own] for own in choices]
        except SpecError:
            factors = []
        if not factors or np.isnan(values).any():
            text = "the rates are ignored, since one is not a plain number, or has an unknown unit."
            self._source.warn(self._rates[0].line, text)
            return []
        return [Reading("the body's angular velocity", values * each) for each in factors]


def _unit_and_system(time: Column) -> tuple[str | None, str]:
    word, unit = word_and_unit(time.heading.text)[0], time.unit
    named = re.search(f"({_SYSTEMS})$", f"{word} {unit or ''}".strip().lower())
    system = named[1].upper().removesuffix("G") if named else "UTC"
    if unit and unit.lower() == "epsec":
        return "s", system
    if unit and not named:
        return unit, system
    for name, pattern in _UNITS.items():
        if re.fullmatch(rf"(t|\w*time(stamp)?)(in)?({pattern})", word) or word.startswith("sec"):
            return name, system
    return None, system


def _rate_word_and_unit(heading: Cell) -> tuple[str, str | None]:
    word, unit = word_and_unit(heading.text)
    return (word.removesuffix("dps"), "deg/s") if word.endswith("dps") else (word, unit)


def _rate_headings(table: Table) -> list[Cell]:
    """Only where there is one for each axis."""
    found = []
    for axis, number, letter in zip("xyz", "123", "pqr", strict=True):
        pattern = f"{_RATE}[{axis}{number}]|{axis}rate|{letter}"
        own = [each for each in table.others if re.fullmatch(pattern, _rate_word_and_unit(each)[0])]
        if len(own) != 1:
            return []
        found += own
    return found


def _is_a_rate(heading: Cell) -> bool:
    word, unit = _rate_word_and_unit(heading)
    is_named_so = re.fullmatch(f"{_RATE}[xyz123]?|(spin|roll|pitch|yaw|[xyz])rate", word)
    return bool(is_named_so) or unit in ("deg/s", "rad/s", "rpm")


def _table(sheet: Sheet, comments: Sequence[Cell], source: Source) -> Table:
    """Without headings, even in a comment, five columns are the time, and then x, y, z and w."""
    first = sheet.rows[0]
    if not all(numerals.split(cell.text) or dates.IN_A_LINE.match(cell.text) for cell in first):
        return table_in(sheet, _HEADINGS, _WANTED)
    for comment in reversed([each for each in comments if each.line < first[0].line]):
        if len(headings := _as_headings(comment)) == len(first):
            with suppress(SpecError):  # then it is a remark
                return table_in(replace(sheet, rows=[headings, *sheet.rows]), _HEADINGS, _WANTED)
    if not all(len(row) == 5 for row in sheet.rows):
        return table_in(sheet, _HEADINGS, _WANTED)
    text = f"there are no headings, so the columns are taken to be {_WANTED}, with the time in seconds."
    source.warn(first[0].line, text)
    keys = ["time", *_ORDERS[0]]
    columns = {key: Column(cell, None) for key, cell in zip(keys, first, strict=True)}
    return Table(sheet, columns, [], sheet.rows)


def _as_headings(comment: Cell) -> list[Cell]:
    """As NumPy's `savetxt` writes them, perhaps with another separator than the numbers have."""
    text = comment.text.rpartition(":")[2].strip()
    words = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", text) else r"\s+(?![\s\[(])", text)
    return [Cell(each.strip(), comment.line, place) for place, each in enumerate(words, start=1)]
