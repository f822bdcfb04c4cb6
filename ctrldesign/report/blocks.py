"""The pieces of a page, as plain data for the template. Text in them is never markup.

A table or a figure can bear a `label`, by which text refers to its number and its page.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from ctrldesign.evidence import Chart, Evidence, Table
from ctrldesign.report.figures.charts import side_by_side
from ctrldesign.report.wording import number, quantity

Block: TypeAlias = dict[str, Any]
Tone: TypeAlias = Literal["plain", "good", "warn", "bad"]
_NUMERIC = re.compile(
    r"[≤≥]? ?-?\d.{0,20}|never|none|no value|unstable|diverged|law failed|unlimited|"
)
_ROUND_OFF = 1e-14  # of a table's largest number
_MOST_WEIGHTS = 8


@dataclass(frozen=True)
class Cell:
    text: str
    tone: Tone = "plain"
    colour: str | None = None
    see: Sequence[str] = ()  # labels
    span: int = 1  # rows; 0 for a cell that one above covers


def label(*parts: object) -> str:
    """The same for the same parts, and safe whatever a user's names hold."""
    return "x" + hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def heading(text: str, level: int = 1, colour: str | None = None) -> Block:
    return {"kind": "heading", "text": text, "level": level, "colour": colour}


def paragraph(text: str, small: bool = False, see: Sequence[str] = ()) -> Block:
    return {"kind": "paragraph", "text": text, "small": small, "see": see}


def bullets(items: Iterable[str]) -> Block:
    return {"kind": "bullets", "items": list(items)}


def banner(text: str, tone: Tone) -> Block:
    return {"kind": "banner", "text": text, "tone": tone}


def contents() -> Block:
    return {"kind": "contents"}


def figure(svg: str, title: str, caption: str = "", label: str = "") -> Block:
    return {"kind": "figure", "svg": svg, "title": title, "caption": caption, "label": label}


def table(
    header: Sequence[Any],
    rows: Iterable[Sequence[Any]],
    title: str,
    caption: str = "",
    label: str = "",
) -> Block:
    """A cell is text, a number, None or a Cell. Columns of numbers are set to the right."""
    head, *body = [[dict(vars(_cell(each))) for each in row] for row in [header, *rows]]
    right = [
        all(_NUMERIC.fullmatch(row[i]["text"]) and not row[i]["see"] for row in body)
        for i in range(len(head))
    ]
    parts = {"header": head, "rows": body, "right": right}
    return {"kind": "table", "title": title, "caption": caption, "label": label, **parts}


def check_cell(value: float | None, unit: str, passed: bool | None) -> Cell:
    tone: Tone = "plain" if passed is None else "good" if passed else "bad"
    return Cell(quantity(value, unit), tone)


def of_charts(charts: Sequence[Chart], lead: str = "") -> list[Block]:
    blocks = []
    for first in range(0, len(charts), 2):
        pair = charts[first : first + 2]
        title = lead + "; ".join(each.title or each.x_label for each in pair)
        captions = " ".join(dict.fromkeys(each.caption for each in pair)).strip()
        blocks.append(figure(side_by_side(pair), title, captions))
    return blocks


def of_evidence(evidence: Evidence, owner: str = "") -> list[Block]:
    lead = f"{owner}: " if owner else ""
    blocks = [paragraph(note) for note in evidence.notes]
    if evidence.checks:
        rows = [
            [each.label, check_cell(each.value, each.unit, each.passed)] for each in evidence.checks
        ]
        caption = "Each is recomputed from the finished design."
        blocks.append(
            table(["Figure", "Value"], rows, f"{lead}Checks", caption, label("checks", owner))
        )
    for listing in evidence.listings:
        blocks.append(
            paragraph(f"{listing.title}. {listing.caption}", small=True) | {"sticky": True}
        )
        blocks.append({"kind": "listing", "text": "\n".join(listing.lines)})
    for each in [*map(_weights, evidence.weights), *evidence.tables]:
        blocks.append(table(each.header, _without_round_off(each), lead + each.title, each.caption))
    return blocks + of_charts(evidence.charts, lead)


def _weights(weights: Mapping[str, float]) -> Table:
    listed = list(weights.items())
    listed = (
        listed if len(listed) <= _MOST_WEIGHTS else [*listed[: _MOST_WEIGHTS - 3], *listed[-3:]]
    )
    caption = "Each multiplies a square in the cost. Defaults are filled in."
    return Table("Weights", [name for name, _ in listed], [[value for _, value in listed]], caption)


def _without_round_off(given: Table) -> list[list[Any]]:
    sizes = [abs(each) for row in given.rows for each in row if isinstance(each, float)]
    is_a_matrix = len(given.rows) > 1 and len(given.header) > 2
    least = _ROUND_OFF * max(sizes, default=0.0) if is_a_matrix else 0.0
    return [
        [0 if isinstance(each, float) and abs(each) < least else each for each in row]
        for row in given.rows
    ]


def _cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(value if isinstance(value, str) else "" if value is None else number(value))
