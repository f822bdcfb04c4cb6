"""The pieces of a page, as plain data for the template. Text in them is never markup."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ctrldesign.evidence import Evidence
from ctrldesign.report import figures
from ctrldesign.report.wording import number, quantity

Block: TypeAlias = dict[str, Any]
Tone: TypeAlias = Literal["plain", "good", "warn", "bad"]
_NUMERIC = re.compile(r"[≤≥]? ?-?\d.{0,20}|never|none|no value|")


@dataclass(frozen=True)
class Cell:
    text: str
    tone: Tone = "plain"
    colour: str | None = None


def heading(text: str, level: int = 1, colour: str | None = None) -> Block:
    return {"kind": "heading", "text": text, "level": level, "colour": colour}


def paragraph(text: str, small: bool = False) -> Block:
    return {"kind": "paragraph", "text": text, "small": small}


def bullets(items: Iterable[str]) -> Block:
    return {"kind": "bullets", "items": list(items)}


def banner(text: str, tone: Tone) -> Block:
    return {"kind": "banner", "text": text, "tone": tone}


def page_break() -> Block:
    return {"kind": "break"}


def figure(svg: str, caption: str) -> Block:
    return {"kind": "figure", "svg": svg, "caption": caption}


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], title: str = "") -> Block:
    """A cell is text, a number, None or a Cell. Columns of numbers are set to the right."""
    head, *body = [[vars(_cell(each)) for each in row] for row in [header, *rows]]
    right = [all(_NUMERIC.fullmatch(row[i]["text"]) for row in body) for i in range(len(head))]
    return {"kind": "table", "title": title, "header": head, "rows": body, "right": right}


def check_cell(value: float | None, unit: str, passed: bool | None) -> Cell:
    return Cell(quantity(value, unit), "plain" if passed is None else "good" if passed else "bad")


def of_evidence(evidence: Evidence) -> list[Block]:
    blocks = [paragraph(note) for note in evidence.notes]
    if evidence.checks:
        rows = [
            [each.label, check_cell(each.value, each.unit, each.passed)] for each in evidence.checks
        ]
        blocks.append(table(["Recomputed from the result", "Value"], rows))
    blocks += [table(each.header, each.rows, each.title) for each in evidence.tables]
    for first in range(0, len(evidence.charts), 2):
        blocks.append(figure(figures.charts(evidence.charts[first : first + 2]), ""))
    return blocks


def _cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(value if isinstance(value, str) else "" if value is None else number(value, 5))
