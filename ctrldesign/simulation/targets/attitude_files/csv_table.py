"""Times, quaternions and perhaps rates, from a CSV file or a workbook."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.attitude_files.csv_columns import Columns
from ctrldesign.simulation.targets.attitude_files.kinematics import Attitudes
from ctrldesign.simulation.targets.attitude_files.rows import Content, Rows
from ctrldesign.simulation.targets.attitude_files.source import Source
from ctrldesign.spec import dates, limits, numerals, sheets, units
from ctrldesign.spec.sheets import Cell, Sheet
from ctrldesign.spec.tables import Numbers, located, require_data

_HEAD = 2000  # lines that show the layout of a long file
_COMMENT = re.compile(r"\s*(?:%+|#+(?!N/A|[A-Z/0]+[!?]))\s*([^\W\d].*|$)")  # MATLAB's or NumPy's
_BLOCK = 5000  # lines that are then read at a time
# Dates from 1970 to 2100, as a spreadsheet's serial numbers, modified Julian dates or Julian dates.
_DAY_NUMBERS = [(25569, 88069), (2440587, 2488070)]


class _Part(NamedTuple):
    """Rows with their times, as seconds or as dates, and then the quaternion and any rate."""

    lines: Sequence[int]
    times: Array
    values: Array


def from_workbook(sheet: Sheet, source: Source) -> Content:
    reader = _Reader(sheet, [], source)
    return reader.content([reader.head()])


def from_text(text: str, source: Source) -> Content:
    lines = text.rstrip("\x1a").split("\n")
    source.require_few(len(lines) // 2)  # a writer on Windows may double each line's end
    comments = []
    for number, line in enumerate(lines[:_HEAD]):
        if found := _COMMENT.match(line):
            comments.append(Cell(found[1], number + 1, 1))
            lines[number] = ""
    sheet = sheets.text_sheet(source.path, "\n".join(lines[:_HEAD]))
    reader = _Reader(sheet, comments, source)
    later = range(_HEAD, len(lines), _BLOCK)
    parts = [reader.head(), *(reader.block(lines[at : at + _BLOCK], at + 1) for at in later)]
    return reader.content(parts)


class _Reader:
    def __init__(self, sheet: Sheet, comments: Sequence[Cell], source: Source) -> None:
        self._sheet, self._source, self._columns = sheet, source, Columns(sheet, comments, source)
        self._first = self._cells(self._columns.table.rows[0])[0]
        with located(sheet, self._first):
            self._origin = dates.date_in(self._first.text)
        self._head = self._number_cells(self._columns.table.rows)
        self._numbers = Numbers(sheet, self._head)
        if not self._origin:
            self._refuse_day_numbers()

    def head(self) -> _Part:
        return self._by_cells(self._columns.table.rows, self._numbers)

    def block(self, lines: list[str], first_line: int) -> _Part:
        if plain := self._at_once(lines, first_line):
            return plain
        rows = sheets.further_rows(self._sheet, lines, first_line)
        require_data(self._sheet, rows, self._columns.width)
        return self._by_cells(rows, Numbers(self._sheet, self._head + self._number_cells(rows)))

    def content(self, parts: Sequence[_Part]) -> Content:
        lines, times, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        self._source.require_few(len(lines))
        system, origin = self._columns.time_system, self._origin
        if origin:
            times = dates.seconds_after(origin, times, system)
        attitudes = Attitudes(values[:, :4], self._columns.readings(values[:, 4:]))
        rows = Rows(lines.astype(int).tolist(), times.ravel(), attitudes, rates_are_guessed=True)
        return Content([rows], bool(origin), origin and dates.as_utc(origin, system))

    def _cells(self, row: list[Cell]) -> list[Cell]:
        return [self._columns.table.cell(row, each) for each in self._columns.headings]

    def _number_cells(self, rows: list[list[Cell]]) -> list[Cell]:
        skipped = 1 if self._origin else 0
        return [cell for row in rows for cell in self._cells(row)[skipped:]]

    def _at_once(self, lines: list[str], first_line: int) -> _Part | None:
        """Lines that hold plain numbers and nothing odd, a hundred times faster than by cells."""
        separator, marks = self._sheet.separator, self._numbers.marks
        numbered = [(line, text) for line, text in enumerate(lines, first_line) if text.strip()]
        text = "\n".join(each for _, each in numbered)
        if marks == {","} and separator != "," and "." not in text:
            text = text.replace(",", ".")
        elif marks != {"."} or not text:
            return None
        if separator == " ":
            text = sheets.with_dates_quoted(text)
        kinds = [(str(place), "U64") for place in range(1, self._columns.width + 1)]
        time, *others = (each.column for each in self._columns.headings)
        for place in others if self._origin else [time, *others]:
            kinds[place - 1] = str(place), "f8"
        try:
            delimiter = None if separator == " " else separator
            found = np.loadtxt(
                text.split("\n"), kinds, comments=None, delimiter=delimiter, quotechar='"', ndmin=1
            )
            values, stamps = (
                np.column_stack([found[str(each)] for each in others]),
                found[str(time)],
            )
            if self._origin:
                times = np.array([dates.required_date(each) for each in stamps.tolist()], float)
            else:
                times = stamps[:, None] * self._seconds_in("", self._first)
        except ValueError:
            return None
        is_sound = all((abs(each) < limits.MAGNITUDE).all() for each in (times, values))
        if not is_sound or len(values) != len(numbered):
            return None
        return _Part([line for line, _ in numbered], times, values)

    def _by_cells(self, rows: list[list[Cell]], numbers: Numbers) -> _Part:
        cells = [self._cells(row) for row in rows]
        times = [self._time(row[0], numbers) for row in cells]
        values = [
            [self._plain(each, numbers) for each in row[1:5]]
            + [self._rate(each, numbers) for each in row[5:]]
            for row in cells
        ]
        return _Part(
            [row[0].line for row in cells],
            np.reshape(times, (-1, len(dates.Date._fields) if self._origin else 1)),
            np.reshape(values, (-1, len(self._columns.headings) - 1)),
        )

    def _time(self, cell: Cell, numbers: Numbers) -> dates.Date | float:
        if self._origin:
            with located(self._sheet, cell):
                if date := dates.date_in(numerals.tidy(cell.text)):
                    return date
                raise SpecError(f'"{cell.text[:40]}" is no date, as the first row has. Correct it.')
        number, unit = numbers.read(cell)
        return number * self._seconds_in(unit, cell)

    def _seconds_in(self, unit: str, cell: Cell) -> float:
        with located(self._sheet, cell if unit else self._columns.headings[0]):
            if unit[:1] in tuple(":/-.") or re.search(r"\d:\d", unit):
                raise SpecError(f"give the time in seconds, or as a date such as {dates.EXAMPLE}.")
            return units.factor(unit or self._columns.time_unit or "s", "s")

    def _plain(self, cell: Cell, numbers: Numbers) -> float:
        number, unit = numbers.read(cell)
        if unit:
            raise self._sheet.error(f'"{cell.text[:40]}" is not a plain number. Correct it.', cell)
        return number

    def _rate(self, cell: Cell, numbers: Numbers) -> float:
        """A rate may be left out, and then none is used."""
        try:
            return self._plain(cell, numbers)
        except SpecError:
            return np.nan

    def _refuse_day_numbers(self) -> None:
        number, unit = self._numbers.read(self._first)
        if not (unit or self._columns.time_unit) and any(a < number < b for a, b in _DAY_NUMBERS):
            raise self._sheet.error(
                f"{self._first.text} may be a time in seconds, or a date counted in days. "
                f'Head the column "time [s]", or write dates as in {dates.EXAMPLE}.',
                self._first,
            )
