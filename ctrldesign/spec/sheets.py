"""A CSV file or an .xlsx workbook as rows of cells, with nothing yet read as a number."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ctrldesign.errors import Complaint, SpecError
from ctrldesign.spec import dates, limits
from ctrldesign.spec.files import Files, decode
from ctrldesign.spec.numerals import NUMERAL, tidy

_SEPARATORS = "\t;,| "  # the earlier one wins a tie
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_GROUPED = re.compile(r"\d[^\S\t]\d{3}(?!\d)")  # thousands, set apart by a space
_SNIFFED_LINES = 100
# Neither "#3", which is a name, nor what a spreadsheet shows for a failed formula.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])\s*[^\W\d]")

# Quoted text, a colour or condition, an escaped character, padding as wide as one, or a symbol.
_FORMAT_PART = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|.')
_SHOWN_UNIT = re.compile(r"%|[km]?Hz|rpm|(rad|deg)/s|ms|min|h")


@dataclass(slots=True)
class Cell:
    text: str
    line: int
    column: int
    stored: bool = False  # a workbook's number, whose decimal mark is not in doubt


@dataclass(frozen=True)
class Sheet:
    """`rows` leaves out blank rows and # comments, and no row ends in a blank cell."""

    path: str
    rows: list[list[Cell]]
    separator: str = ""

    def error(self, cause: str, cell: Cell | None = None) -> SpecError:
        if cell is None:
            return SpecError([Complaint(cause, place=self.path)])
        place = f"{self.path}:{cell.line}"
        return SpecError([Complaint(f"column {cell.column}: {cause}", place=place)])


def file_and_sheet(name: str) -> tuple[str, str | None]:
    """`name` is a file, or "book.xlsx#Sheet" for one sheet of several."""
    named = re.fullmatch(r"(.+\.xls[xm])#(.+)", name, re.IGNORECASE)
    return (named[1], named[2]) if named else (name, None)


def is_workbook(content: bytes) -> bool:
    return content.startswith((_OLD_WORKBOOK, b"PK\x03\x04"))


def read_sheet(name: str, files: Files) -> Sheet:
    file, title = file_and_sheet(name)
    content, path = files.read(file), str(files.path(file))
    with _placed(path):
        if content.startswith(_OLD_WORKBOOK):
            raise SpecError("this is an .xls or a locked workbook. Save it as plain .xlsx or CSV.")
        if is_workbook(content):
            return _filled(Sheet(path, _workbook_rows(content, title)))
        text = decode(content)
    return text_sheet(path, text)


def text_sheet(path: str, text: str) -> Sheet:
    with _placed(path):
        return _filled(Sheet(path, *_text_rows(text)))


def further_rows(sheet: Sheet, lines: list[str], first_line: int) -> list[list[Cell]]:
    """Later lines of a long file, whose start is the sheet."""
    with _placed(sheet.path):
        return _kept(_split(_without_comments(lines), sheet.separator, first_line))


def with_dates_quoted(text: str) -> str:
    """So that a date of several words is one cell."""
    return dates.IN_A_LINE.sub(r'"\g<0>"', text) if ":" in text else text


@contextmanager
def _placed(path: str) -> Iterator[None]:
    try:
        yield
    except SpecError as error:
        raise SpecError([Complaint(str(error), place=path)]) from None


def _filled(sheet: Sheet) -> Sheet:
    if not sheet.rows:
        raise SpecError("the table is empty. Is it the right file?")
    return sheet


def _kept(rows: Iterable[list[Cell]]) -> list[list[Cell]]:
    kept, count = [], 0
    for row in rows:
        count += len(row) + 1
        _require_few(count)
        while row and not row[-1].text:
            row.pop()
        if len(row) > limits.COLUMNS:
            raise SpecError(f"line {row[0].line} is over the limit of {limits.COLUMNS} columns.")
        if row and not _is_remark(row):
            kept.append(row)
    return kept


def _require_few(cells: int) -> None:
    if cells > limits.CELLS:
        raise SpecError(f"the table is over the limit of {limits.CELLS} cells. Trim it.")


def _is_remark(row: list[Cell]) -> bool:
    """A comment, a rule drawn with dashes, or Markdown's fence."""
    ruled = all(re.fullmatch(r"(?:[-=_:+ ]{3,}|```\w*)?", cell.text) for cell in row)
    return ruled or bool(_COMMENT.match(row[0].text))


def _text_rows(text: str) -> tuple[list[list[Cell]], str]:
    text = text.rstrip("\x1a")
    _require_few(max(map(text.count, ",;\t|\n")))
    _require_few(sum(1 for _ in islice(re.finditer(r"\S+", text), limits.CELLS + 1)))
    lines = _without_comments(text.split("\n"))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([line[:2000] for line in lines if line.strip()][:_SNIFFED_LINES])
    return _kept(_split(lines, separator)), separator


def _without_comments(lines: list[str]) -> list[str]:
    """Blanked, not dropped, so that lines keep their numbers. A quote in one opens nothing."""
    return ["" if _COMMENT.match(line) else line for line in lines]


def _separator(lines: list[str]) -> str:
    """The one that leaves the most text standing as whole numbers."""
    lines = [dates.IN_A_LINE.sub("date", line) for line in lines]

    def score(separator: str) -> int:
        rows = [[tidy(each.strip('" ')) for each in line.split(separator)] for line in lines]
        if separator == " ":  # "1, 2" is split at its comma, and a title's spaces do not count
            rows = [row for row in rows if sum(bool(NUMERAL.fullmatch(each)) for each in row) > 1]
        cells = [each for row in rows if len(row) > 1 for each in row]
        return sum(len(each) for each in cells if NUMERAL.fullmatch(each))

    best = max(_SEPARATORS, key=score)
    if best == "\t" and score(best) and _has_spaces_for_tabs(lines):
        return " "
    return best if score(best) else max(_SEPARATORS[:3], key="".join(lines).count)


def _has_spaces_for_tabs(lines: list[str]) -> bool:
    """Whether headings were typed with spaces, above numbers that a program wrote with tabs."""
    first = next(number for number, line in enumerate(lines) if "\t" in line)
    if not first or not any(map(NUMERAL.fullmatch, lines[first].split())):
        return False
    widths = {len(line.split()) for line in lines[first - 1 :]}
    return len(widths) == 1 and all(not _GROUPED.search(line) for line in lines[first:])


def _split(lines: list[str], separator: str, first_line: int = 1) -> Iterator[list[Cell]]:
    if separator == " ":
        # A unit in brackets stays with its heading.
        lines = [re.sub(r"(?<=[^\W\d])\s(?=[\[(])", "", line.strip()) for line in lines]
        lines = [with_dates_quoted(line.replace("\t", " ")) for line in lines]
    line, before = first_line, first_line - 1
    try:
        reader = csv.reader(
            (each + "\n" for each in lines), delimiter=separator, skipinitialspace=True
        )
        for row in reader:
            if before + reader.line_num > line and any(text.count(separator) > 2 for text in row):
                raise csv.Error("a quote is not closed")
            yield [Cell(text.strip(), line, column) for column, text in enumerate(row, start=1)]
            line = before + reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise SpecError(f"line {line} is not CSV ({error}). Check its quotes.") from None


def _workbook_rows(content: bytes, title: str | None) -> list[list[Cell]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(each.file_size for each in archive.infolist()) > limits.DATA_FILE_BYTES:
                most = limits.DATA_FILE_BYTES / 1e6
                raise SpecError(f"the workbook unpacks to over the limit of {most:g} MB. Trim it.")
            stale = _awaits_calculation(archive)
        with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl drops
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            shown = [each.title for each in values.worksheets if each.sheet_state == "visible"]
            if title is not None and title not in values.sheetnames:
                known = ", ".join(values.sheetnames)
                raise SpecError(f'there is no sheet "{title}". Use one of: {known}.')
            sheets = {
                each: _kept(_sheet_rows(values[each], formulas[each], stale))
                for each in ([title] if title else shown)
            }
    except SpecError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise SpecError("cannot read this as a workbook. Save it again as .xlsx or CSV.") from None
    filled = [name for name, rows in sheets.items() if rows]
    numeric = [name for name in filled if any(c.stored for row in sheets[name] for c in row)]
    if len(choice := numeric or filled) > 1:
        raise SpecError(
            f"several sheets hold a table ({', '.join(choice)}). "
            f'Add one to the file\'s name, as in "book.xlsx#{choice[0]}".'
        )
    return sheets[choice[0]] if choice else []


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the writer left the formulas to the next spreadsheet that opens the workbook.

    openpyxl cannot tell, since it reports fullCalcOnLoad where the file does not set it.
    """
    books = [name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name)]
    flags = rb"""(fullCalcOnLoad\s*=\s*["'](1|true)|calc(OnSave|Completed)\s*=\s*["'](0|false))"""
    return any(re.search(rb"calcPr\s[^<>]*?" + flags, archive.read(name)) for name in books)


def _sheet_rows(values: Any, formulas: Any, stale: bool) -> Iterator[list[Cell]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers state a wrong size
    pairs = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    for line, (row, typed) in enumerate(islice(pairs, limits.CELLS + 1), start=1):
        cells = enumerate(zip(row, typed, strict=True), start=1)
        yield [_cell(cell, source, line, column, stale) for column, (cell, source) in cells]


def _cell(cell: Any, source: Any, line: int, column: int, stale: bool) -> Cell:
    value = cell.value
    if source.data_type == "f" and (stale or (value is None and cell.data_type == "n")):
        raise SpecError(
            f"the formula in cell {source.coordinate} has no stored value that was calculated. "
            "Open the workbook in a spreadsheet, recalculate every cell, and save it."
        )
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell("" if value is None else str(value).strip(), line, column)
    return Cell(_as_shown(value, cell.number_format or ""), line, column, stored=True)


def _as_shown(value: float, number_format: str) -> str:
    """All the digits, and the unit that the format shows, which stands before the heading's."""
    sections = list[list[str]]([[]])
    for part in _FORMAT_PART.findall(number_format):
        if part == ";":
            sections.append([])
        else:
            sections[-1].append(part)
    parts = sections[1 if value < 0 and len(sections) > 1 else 0]
    if "%" in parts:  # a cell shown as 0.5 % holds 0.005
        return f"{value * 100:.15g}%"
    label = "".join(part.strip('"\\') for part in parts if part[0] in '"\\').strip()
    scaled = re.search(r"[0#?],+(?![0#?,])", "".join(part[0] for part in parts))
    return f"{value!r} {label}" if _SHOWN_UNIT.fullmatch(label) and not scaled else repr(value)
