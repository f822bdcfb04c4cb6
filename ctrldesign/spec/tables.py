"""Numbers from a table, as people save it: a plain matrix, or columns under headings."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits, numerals, units
from ctrldesign.spec.files import Files
from ctrldesign.spec.sheets import Cell, Sheet, read_sheet

_BRACKETED = re.compile(r"([^\[(]*)[\[(](.*)[\])]\s*")
_TRAILING = re.compile(
    r"(.*?)(?:[ _/,]+(?:in )?(k?hz|rpm|(?:rad|deg)[/_ ]s(?:ec)?|percent|pct)|[ _/,]*(?:in )?(%))",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|somme|mean|average|Σ):?", re.IGNORECASE)
_NO_UNIT = {"-", "1", "ratio", "fraction"}
_SPELLINGS = {"pct": "%", "percent": "%", "% critical": "%", "% of critical": "%", "hz": "Hz"}
_SPELLINGS |= {"khz": "kHz", "rpm": "rpm", "cps": "Hz"}
_SPELLINGS |= {
    f"{angle}{joint}{second}": f"{angle}/s"
    for angle in ("rad", "deg")
    for joint in "/_ "
    for second in ("s", "sec")
}
# A heading may be typed in capitals. No table here holds siemens, megaseconds or henries.
_SPELLINGS |= {unit: unit for unit in ("s", "ms", "min", "h", "d", "deg", "rad", "kg")}
_SPELLINGS |= dict.fromkeys(["sec", "secs", "second", "seconds"], "s")
_SPELLINGS |= {"msec": "ms", "minutes": "min", "hr": "h", "hours": "h", "day": "d", "days": "d"}
_LONGEST_HEADING = 200


class Numbers:
    """Reads the cells of one table, all with the decimal mark that those cells prove."""

    def __init__(self, sheet: Sheet, cells: Iterable[Cell]) -> None:
        self._sheet = sheet
        typed = (numerals.split(cell.text) for cell in cells if not cell.stored)
        self.marks = numerals.decimal_marks(each[0] for each in typed if each)
        if not self.marks and sheet.separator != ";":  # semicolons come with decimal commas
            self.marks = {"."}

    def read(self, cell: Cell) -> tuple[float, str]:
        """A cell's number, and the unit after it."""
        with located(self._sheet, cell):
            if not cell.text:
                raise SpecError("this cell is empty. Fill it, with 0 if that is meant.")
            if not (found := numerals.split(cell.text)):
                raise SpecError(f'"{cell.text[:40]}" is not a number. Correct it.')
            number = numerals.value(found[0], {"."} if cell.stored else self.marks)
            return units.to_si(number, ""), found[1]


@contextmanager
def located(sheet: Sheet, cell: Cell) -> Iterator[None]:
    """Gives any SpecError from the block the cell's file, line and column."""
    try:
        yield
    except SpecError as error:
        raise sheet.error(error.complaints[0].cause, cell) from None


def read_matrix(name: str, files: Files) -> Array:
    """A two-dimensional array. A title, headings and row labels around the numbers are skipped."""
    sheet = read_sheet(name, files)
    first = next((n for n, row in enumerate(sheet.rows) if _holds_numbers(row)), None)
    if first is None:
        raise sheet.error("there is no row of numbers. Is it the right file?")
    rows = sheet.rows[first:]
    _refuse_totals(sheet, rows)
    if sheet.separator == ",":
        _refuse_decimal_commas(sheet, rows)
    if not rows[0][0].text and [cell.text for cell in rows[0][1:3]] in (["0"], ["0", "1"]):
        counted = [row[0].text for row in rows[1:]] == [str(n) for n in range(len(rows) - 1)]
        rows = [row[1:] for row in rows[1:]] if counted and rows[1:] else rows  # as pandas saves
    while all(len(row) > 1 and _is_label(row[0]) for row in rows):
        rows = [row[1:] for row in rows]
    if max(len(rows), len(rows[0])) > limits.STATES:
        raise sheet.error(f"a matrix has at most {limits.STATES} rows and columns. Reduce it.")
    numbers = Numbers(sheet, (cell for row in rows for cell in row))
    matrix = np.empty((len(rows), len(rows[0])))
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            cause = f"this row has {len(row)} numbers, and the first has {len(rows[0])}."
            raise sheet.error(f"{cause} Fill every cell.", (row or rows[0])[-1])
        for column, cell in enumerate(row):
            matrix[index, column], unit = numbers.read(cell)
            if unit:
                raise sheet.error(f'"{cell.text[:40]}" is not a plain number. Correct it.', cell)
    return matrix


def _is_label(cell: Cell) -> bool:
    """Blank, or words. What a failed calculation leaves is a number gone wrong, and no label."""
    wrong = re.fullmatch(r"#.*|[-+]?(nan|inf(inity)?|n/?a|null|none)", cell.text, re.IGNORECASE)
    return not wrong and not numerals.split(cell.text)


def _holds_numbers(row: list[Cell]) -> bool:
    """A title may open with a number, or have one within it, but it ends in words or stands alone."""
    parts = [numerals.split(cell.text) for cell in row if cell.text]
    if len(parts) == 1:
        return not _is_label(row[-1]) and not (parts[0] and " " in parts[0][1])
    return any(each and not each[1] for each in parts) or not any(map(_is_label, row))


def _refuse_totals(sheet: Sheet, rows: list[list[Cell]]) -> None:
    for row in rows:
        for cell in row[:3]:
            if _TOTAL.fullmatch(cell.text):
                raise sheet.error(f'"{cell.text}" marks a summary, not data. Remove the row.', cell)


def _refuse_decimal_commas(sheet: Sheet, rows: list[list[Cell]]) -> None:
    """One column with decimal commas looks like two. A spreadsheet would not write 1,0 for 1."""
    lines = [",".join(cell.text for cell in row) for row in rows]
    split = [row for row in rows if len(row) == 2]
    if split and all(re.fullmatch(r"-?\d+(,(?!0$)\d+([eE][-+]?\d+)?)?", each) for each in lines):
        whole, part = (cell.text for cell in split[0])
        raise sheet.error(
            f'"{whole},{part}" may be one number or two. Write {whole}.{part} or {whole};{part}.',
            split[0][0],
        )


@dataclass(frozen=True)
class Column:
    """`unit` is None if the heading gives none, and "" if it says that there is none."""

    heading: Cell
    unit: str | None


@dataclass(frozen=True)
class Table:
    """Rows under headings. `others` are the headings that were not asked for."""

    sheet: Sheet
    columns: dict[str, Column]
    others: list[Cell]
    rows: list[list[Cell]]

    def cell(self, row: list[Cell], heading: Cell) -> Cell:
        missing = Cell("", row[0].line, heading.column)
        return row[heading.column - 1] if heading.column <= len(row) else missing


def read_table(name: str, files: Files, headings: Mapping[str, str]) -> Table:
    """`headings` maps each key to a pattern for its heading, in lower case and without spaces."""
    return table_in(read_sheet(name, files), headings, ", ".join(headings))


def table_in(sheet: Sheet, headings: Mapping[str, str], wanted: str) -> Table:
    """`wanted` lists the headings, for a sheet that has none."""

    def key_of(cell: Cell) -> str | None:
        word = word_and_unit(cell.text)[0]
        return next((key for key, pattern in headings.items() if re.fullmatch(pattern, word)), None)

    counts = [len({key_of(cell) for cell in row[:100]} - {None}) for row in sheet.rows[:100]]
    if max(counts) < 2:
        raise sheet.error(
            f"there is no row of headings that are known. Head the columns: {wanted}."
        )
    header, *rows = sheet.rows[counts.index(max(counts)) :]
    columns: dict[str, Column] = {}
    for cell in header:
        if (key := key_of(cell)) in columns:
            raise sheet.error(f'"{cell.text}" is a second column of {key}. Remove one.', cell)
        if key:
            columns[key] = Column(cell, _heading(cell.text)[1])
    others = [cell for cell in header if cell.text and not key_of(cell)]
    require_data(sheet, rows, len(header))
    return _with_units_row(Table(sheet, columns, others, rows))


def word_and_unit(heading: str) -> tuple[str, str | None]:
    """The word is in lower case, and has no spaces."""
    words, unit = _heading(heading)
    return re.sub(r"[\W_]+", "", words.casefold()), unit


def require_data(sheet: Sheet, rows: list[list[Cell]], headings: int) -> None:
    _refuse_totals(sheet, rows)
    for row in rows:
        if len(row) > headings:
            remedy = "Give it a heading. With decimal commas, separate the cells by semicolons."
            raise sheet.error(f"this cell is beyond the last heading. {remedy}", row[-1])


def _with_units_row(table: Table) -> Table:
    """Units may stand in a row of their own, under the headings."""
    first = table.rows[0] if table.rows else []
    if not first or any(numerals.split(cell.text) and cell.text != "1/s" for cell in first):
        return table
    columns = dict(table.columns)
    for key, column in table.columns.items():
        text = table.cell(first, column.heading).text
        bracketed = _BRACKETED.fullmatch(text[:_LONGEST_HEADING])
        unit = _unit(bracketed[2] if bracketed and not bracketed[1] else text)
        if text and column.unit is None:
            columns[key] = replace(column, unit=unit)
        elif unit not in ("", column.unit):
            cause = f'the heading above "{text[:40]}" gives another unit. Remove one.'
            raise table.sheet.error(cause, table.cell(first, column.heading))
    return replace(table, columns=columns, rows=table.rows[1:])


def _heading(text: str) -> tuple[str, str | None]:
    text = " ".join(numerals.tidy(text[:_LONGEST_HEADING]).split())
    if found := _BRACKETED.fullmatch(text) or _TRAILING.fullmatch(text):
        return found[1], _unit(found[found.lastindex or 2])
    if "%" in text:
        return text.replace("%", ""), "%"
    return text, None


def _unit(text: str) -> str:
    text = numerals.tidy(text.strip())
    return "" if text.lower() in _NO_UNIT else _SPELLINGS.get(text.lower(), text)
