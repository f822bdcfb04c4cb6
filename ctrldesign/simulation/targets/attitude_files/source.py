"""The file that is being read: where its faults lie, and what of it is not used."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import Complaint, SpecError
from ctrldesign.simulation.targets.row_checks import RowError
from ctrldesign.spec import dates, limits
from ctrldesign.spec.units import plain

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


@dataclass
class Source:
    path: str
    use_rates: bool = True
    ignored: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, int] = field(default_factory=dict)  # each with the first line that it is of

    def error(self, line: int, cause: str) -> SpecError:
        return SpecError([Complaint(cause, place=f"{self.path}:{line}")])

    def warn(self, line: int, text: str) -> None:
        self.warnings.setdefault(text, int(line))

    def ignore(self, name: str) -> None:
        self.ignored[name[:40]] = None

    @contextmanager
    def at(self, line: int) -> Iterator[None]:
        """Gives any SpecError from the block this line."""
        try:
            yield
        except SpecError as error:
            raise self.error(line, error.complaints[0].cause) from None

    @contextmanager
    def among(self, lines: Sequence[int]) -> Iterator[None]:
        """Gives any RowError from the block its row's line."""
        try:
            yield
        except RowError as error:
            raise self.error(lines[error.row], error.cause) from None

    def lines(self, text: str) -> Iterator[tuple[int, str]]:
        """Those that are not blank, with their numbers."""
        self.require_few(text.count("\n") // 2)  # a writer on Windows may double each line's end
        for number, line in enumerate(text.split("\n"), start=1):
            if content := line.strip().strip("\x1a"):
                yield number, content

    def require_few(self, rows: int) -> None:
        if rows > limits.ATTITUDE_ROWS:
            raise self.error(
                1, f"the file is over the limit of {limits.ATTITUDE_ROWS} rows. Trim it."
            )

    def dates(self, lines: Sequence[int], texts: Sequence[str]) -> list[dates.Date]:
        found = list[dates.Date]()
        try:
            found.extend(map(dates.required_date, texts))
        except SpecError as error:
            raise self.error(lines[len(found)], error.complaints[0].cause) from None
        return found

    def numbers(self, lines: Sequence[int], texts: Sequence[str], count: int, of: str) -> Array:
        """Each text is so many numbers, between spaces or commas."""
        try:
            values = np.loadtxt(texts, comments=None, ndmin=2) if all(texts) else np.zeros(0)
            if values.shape == (len(texts), count) and (abs(values) < limits.MAGNITUDE).all():
                return values
        except ValueError:
            pass
        values = np.empty((len(texts), count))
        for row, (line, text) in enumerate(zip(lines, texts, strict=True)):
            words = re.split(r"\s*,\s+|\s+", plain(text).strip(", "))
            if len(words) == count and all(map(_NUMBER.fullmatch, words)):
                values[row] = [float(re.sub("[dD]", "e", each)) for each in words]
                if (abs(values[row]) < limits.MAGNITUDE).all():
                    continue
            raise self.error(
                line, f"expected a time and {count} numbers, for {of}. Correct the line."
            )
        return values


def split_time(line: str) -> tuple[str, str]:
    """A line's first word, or the date of several words that it opens with, and the rest."""
    first, *rest = line.split(None, 1)
    if ":" not in first and (date := dates.IN_A_LINE.match(line)):
        return date[0], line[date.end() :]
    return first.rstrip(","), rest[0] if rest else ""


class Entry(NamedTuple):
    line: int
    name: str
    value: str


class Keys:
    """A file's keys, in any letter case. Each is taken once it is used, so the rest can be named."""

    def __init__(self, source: Source, line: int) -> None:
        self.line, self._source = line, source
        self._entries, self._taken = dict[str, Entry](), set[str]()

    def add(self, line: int, name: str, value: str) -> None:
        entry = Entry(line, name, " ".join(value.split()))
        if self._entries.setdefault(name.upper(), entry).value != entry.value:
            raise self._source.error(line, f"{name[:40]} is given twice. Keep one.")

    def peek(self, name: str) -> str:
        """Its value in capitals, or nothing."""
        entry = self._entries.get(name.upper())
        return entry.value.upper() if entry else ""

    def take(self, name: str) -> str:
        self._taken.add(name.upper())
        return self.peek(name)

    def line_of(self, name: str) -> int:
        entry = self._entries.get(name.upper())
        return entry.line if entry else self.line

    def error(self, name: str, cause: str) -> SpecError:
        return self._source.error(self.line_of(name), cause)

    def whole_number(self, name: str) -> int | None:
        if not (text := self.take(name)):
            return None
        if not (found := re.fullmatch(r"\+?(\d{1,12})(\.0*)?", text)):
            raise self.error(name, f'{name} is "{text[:40]}". Give a whole number.')
        return int(found[1])

    def name_the_rest(self, harmless: Sequence[str]) -> None:
        known = {each.upper() for each in harmless}
        for key, entry in self._entries.items():
            if key in self._taken:
                continue
            if key in known:
                self._source.ignore(entry.name)
            else:
                self._source.warn(entry.line, f'the key "{entry.name[:40]}" is ignored.')
