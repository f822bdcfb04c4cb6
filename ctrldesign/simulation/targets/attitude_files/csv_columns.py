"""What the columns of a table of attitudes hold, by their headings."""

from __future__ import annotations

import re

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
_RATE = "(body)?(w|ω|omega|rate|angvel|angular(velocity|rate))"
# Each way of naming the columns, in the order x, y, z, w.
_ORDERS = [["qx", "qy", "qz", "qw"], *(["q1", "q2", "q3", scalar] for scalar in ("q0", "q4", "qw"))]
_WANTED = "time, qx, qy, qz, qw"


class Columns:
    """`headings` are those of the time, of x, y, z and w, and of the rates if there are any."""

    def __init__(self, sheet: Sheet, source: Source) -> None:
        self._source = source
        self.table = table = _without_headings(sheet) or table_in(sheet, _HEADINGS, _WANTED)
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
            if each not in self._rates:
                source.ignore(each.text)
        self.time_unit, self.time_system = _unit_and_system(table.columns["time"])

    def readings(self, values: Array) -> list[Reading]:
        """Without a unit in the headings, the attitudes tell whether it is rad/s or deg/s."""
        if not self._rates:
            return []
        given = [word_and_unit(each.text)[1] for each in self._rates]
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


def _rate_headings(table: Table) -> list[Cell]:
    """Only where there is one for each axis."""
    found = []
    for axis in ("x1", "y2", "z3"):
        pattern = f"{_RATE}[{axis}]|{axis[0]}rate"
        own = [each for each in table.others if re.fullmatch(pattern, word_and_unit(each.text)[0])]
        if len(own) != 1:
            return []
        found += own
    return found


def _without_headings(sheet: Sheet) -> Table | None:
    """Five columns of numbers alone are the time, and then x, y, z and w."""
    first = sheet.rows[0]
    is_data = all(numerals.split(cell.text) or dates.IN_A_LINE.match(cell.text) for cell in first)
    if not is_data or not all(len(row) == 5 for row in sheet.rows):
        return None
    columns = {
        key: Column(cell, None) for key, cell in zip(["time", *_ORDERS[0]], first, strict=True)
    }
    return Table(sheet, columns, [], sheet.rows)
