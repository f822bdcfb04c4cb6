"""A TOML file as tables, with the line that each key stands on."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ctrldesign.errors import Complaint, Key, SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.files import decode, read_bytes

_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?'
    r"|#[^\n]*|[\[\]{}\n.,=]",
    re.DOTALL,
)
_MOST_COMPLAINTS = 50


@dataclass(frozen=True)
class Document:
    path: Path
    content: bytes
    text: str
    tables: dict[str, Any]

    @classmethod
    def open(cls, path: Path) -> Document:
        content = read_bytes(path, limits.FILE_BYTES)
        try:
            text = decode(content)
        except SpecError as error:
            raise SpecError([Complaint(str(error), place=str(path))]) from None
        for _ in _statements(text, path):  # the scan bounds the nesting before tomllib recurses
            pass
        try:
            return cls(path, content, text, tomllib.loads(text))
        except ValueError as error:
            raise _syntax_error(str(error), text, path) from None

    def located(self, error: SpecError) -> SpecError:
        """The same complaints in the file's order, each with its file and line."""
        lines = self._lines()

        def line(key: Key) -> int:
            return next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), 1)

        ordered = sorted(dict.fromkeys(error.complaints), key=lambda c: line(c.key))
        placed = [replace(c, place=c.place or f"{self.path}:{line(c.key)}") for c in ordered]
        if (more := len(placed) - _MOST_COMPLAINTS) > 0:
            placed[_MOST_COMPLAINTS:] = [
                Complaint(f"and at least {more} more.", place=str(self.path))
            ]
        return SpecError(placed)

    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        last_entry: dict[Key, int] = {}
        table: Key = ()
        for line, statement, entry_lines in _statements(self.text, self.path):
            keys = list(_keys(tomllib.loads(statement)))
            if statement.lstrip().startswith("["):
                table = ()
                for depth, name in enumerate(keys[-1], start=1):
                    table += (name,)
                    if depth == len(keys[-1]) and statement.lstrip().startswith("[["):
                        last_entry[table] = last_entry.get(table, -1) + 1
                    lines.setdefault(table, line)
                    if table in last_entry:
                        table += (last_entry[table],)
                lines[table] = line
            elif keys:
                for key in keys:
                    lines.setdefault(table + key, line)
                for index, entry_line in enumerate(entry_lines):
                    lines[(*table, *keys[-1], index)] = entry_line
        return lines


def _keys(table: dict[str, Any], above: Key = ()) -> Iterator[Key]:
    for name, value in table.items():
        yield (*above, name)
        if isinstance(value, dict):
            yield from _keys(value, (*above, name))


def _statements(text: str, path: Path) -> Iterator[tuple[int, str, list[int]]]:
    """Each header or assignment: its first line, its text, and the lines of its inline tables."""
    start = depth = dots = 0
    first = line = 1
    entry_lines: list[int] = []
    for token in _TOKEN.finditer(text + "\n"):
        mark = token[0]
        if mark == "{" and depth == 1:
            entry_lines.append(line)
        if mark in ("[", "{"):
            depth += 1
        elif mark in ("]", "}"):
            depth -= 1
        dots = dots + 1 if mark == "." else 0 if mark in ("\n", ",", "=") else dots
        if max(depth, dots) > limits.NESTING:
            key = text[start : token.start()].partition("=")[0].strip()[:40]
            cause = f"nested more than {limits.NESTING} deep. Remove the extra brackets or dots."
            raise SpecError([Complaint(cause, (key,), f"{path}:{line}")])
        line += mark.count("\n")
        if mark == "\n" and depth <= 0:
            if text[start : token.start()].strip():
                yield first, text[start : token.end()], entry_lines
            start, first, entry_lines = token.end(), line, []


def _syntax_error(message: str, text: str, path: Path) -> SpecError:
    cause, _, where = message.partition(" (at ")
    lines = text.split("\n")
    line = int(found[1]) if (found := re.match(r"line (\d+)", where)) else len(lines)
    source = lines[min(line, len(lines)) - 1].strip()
    remedy = 'Put text, and a value with a unit, in straight quotes: "0.6 N m".'
    if re.search(r"[^\S \t]", lines[min(line, len(lines)) - 1].partition('"')[0]):
        remedy = "The line has a no-break or other special space. Type a plain one."
    if "\\" in source and re.search("escape|hex", cause, re.IGNORECASE):
        remedy = "Write a path with / or in single quotes."
    if "overwrite" in cause or "twice" in cause:
        remedy = "Give each key and table once."
    cause = f"not valid TOML: {cause[:100]}, in `{source[:80]}`. {remedy}"
    return SpecError([Complaint(cause, place=f"{path}:{line}")])
