"""Times and quaternions from a CSV file or a workbook."""

from __future__ import annotations

import re

from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.attitude_table import Row, epoch, seconds_between
from ctrldesign.spec import numerals, units
from ctrldesign.spec.files import Files
from ctrldesign.spec.sheets import Cell, Sheet, read_sheet
from ctrldesign.spec.tables import Column, Numbers, Table, located, table_in

_PREFIX = "(q|quat|quaternion)"
_HEADINGS = {
    "time": "t|(elapsed|mission|sim)?time(stamp|s|sec|utc)?|ts|sec(ond)?s?|epoch|utc|date(time)?",
    **{
        f"q{axis}": f"{_PREFIX}?{axis}|{_PREFIX}{other}"
        for axis, other in zip("xyz", "ijk", strict=True)
    },
    "qw": f"{_PREFIX}?(w|scalar)|{_PREFIX}[csr]",
    **{f"q{number}": f"{_PREFIX}{number}" for number in range(5)},
}
# Each way of naming the columns, in the order x, y, z, w.
_ORDERS = [["qx", "qy", "qz", "qw"], *(["q1", "q2", "q3", scalar] for scalar in ("q0", "q4", "qw"))]
_WANTED = "time, qx, qy, qz, qw"
# Dates from 1970 to 2100, as a spreadsheet's serial numbers, modified Julian dates or Julian dates.
_DAY_NUMBERS = [(25569, 88069), (2440587, 2488070)]


def read_rows(name: str, files: Files) -> tuple[Sheet, list[Row], bool]:
    """With whether the times are dates."""
    sheet = read_sheet(name, files)
    table = _without_headings(sheet) or table_in(sheet, _HEADINGS, _WANTED)
    heading = next(iter(table.columns.values())).heading
    order = [each for each in _ORDERS if set(each) == set(table.columns) - {"time"}]
    if "time" not in table.columns or not order:
        found = ", ".join(each.heading.text for each in table.columns.values())
        raise sheet.error(
            f"expected the columns {_WANTED}, and found {found}. Rename them.", heading
        )
    if not table.rows:
        raise sheet.error("there are no rows under the headings. Add them.", heading)
    cells = [
        [table.cell(row, table.columns[key].heading) for key in ["time", *order[0]]]
        for row in table.rows
    ]
    with located(sheet, cells[0][0]):
        origin = epoch(cells[0][0].text)
    numbers = Numbers(sheet, (cell for row in cells for cell in row[bool(origin) :]))
    if not origin:
        _refuse_day_numbers(sheet, table.columns["time"], cells[0][0], numbers)

    def time(cell: Cell) -> float:
        if origin:
            with located(sheet, cell):
                if date := epoch(cell.text):
                    return seconds_between(origin, date)
                raise SpecError(f'"{cell.text[:40]}" is no date, as the first row has. Correct it.')
        number, unit = numbers.read(cell)
        with located(sheet, cell if unit else table.columns["time"].heading):
            if unit[:1] in tuple(":/-."):
                raise SpecError(
                    "give the time in seconds, or as a date such as 2030-01-31T12:00:00."
                )
            return number * units.factor(unit or table.columns["time"].unit or "s", "s")

    def part(cell: Cell) -> float:
        number, unit = numbers.read(cell)
        if unit:
            raise sheet.error(f'"{cell.text[:40]}" is not a plain number. Correct it.', cell)
        return number

    return (
        sheet,
        [Row(row[0].line, time(row[0]), [part(each) for each in row[1:]]) for row in cells],
        bool(origin),
    )


def _refuse_day_numbers(sheet: Sheet, column: Column, first: Cell, numbers: Numbers) -> None:
    number, unit = numbers.read(first)
    in_seconds = re.search(r"sec|[\W_]s$", column.heading.text, re.IGNORECASE)
    if not (unit or column.unit or in_seconds) and any(a < number < b for a, b in _DAY_NUMBERS):
        raise sheet.error(
            f"{first.text} may be a time in seconds, or a date counted in days. "
            'Head the column "time [s]", or write dates as in 2030-01-31T12:00:00.',
            first,
        )


def _without_headings(sheet: Sheet) -> Table | None:
    """Five columns of numbers alone are the time, and then x, y, z and w."""
    if not all(len(row) == 5 for row in sheet.rows) or not all(
        numerals.split(cell.text) for cell in sheet.rows[0]
    ):
        return None
    columns = {
        key: Column(cell, None)
        for key, cell in zip(["time", *_ORDERS[0]], sheet.rows[0], strict=True)
    }
    return Table(sheet, columns, [], sheet.rows)
