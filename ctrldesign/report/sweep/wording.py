"""A sweep's verdicts in words, for the report and the terminal alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from ctrldesign.report.sweep.keys import ShownKey
from ctrldesign.report.wording import limits_of, quantity
from ctrldesign.trades.sweep.rows import Judged, Row
from ctrldesign.trades.sweep.trade import Trade

_DIGITS = range(3, 13)  # the fewest of these that tell a value from its limit
_MOST_LIMITS = 4  # listed for a requirement whose limit is swept


class Remark(NamedTuple):
    kind: str
    controller: str
    text: str
    points: Sequence[int]


def headline(trade: Trade) -> str:
    total = len(trade.points)
    points = "1 point" if total == 1 else f"{total} points"
    passing = len({row.point for row in trade.rows if row.passed})
    if not trade.designed:
        return f"FAILED: no design has a solution, over {points}."
    if not trade.study.requirements:
        text = f"NOT JUDGED: {points}, and no requirement to judge by."
    else:
        who = (
            " with at least one controller" if passing and len(trade.study.controllers) > 1 else ""
        )
        verb = "passes" if passing == 1 else "pass"
        text = f"{'PASSED' if passing else 'FAILED'}: {passing} of {points} {verb}{who}."
        if unjudged := _unjudged(trade):
            text += f" No requirement judges {', '.join(unjudged)}, which counts as no pass."
    if unsolved := len({row.point for row in trade.rows if row.error}):
        text += f" A design has no solution at {unsolved} of {points}."
    return text


def _unjudged(trade: Trade) -> list[str]:
    covered = {row.controller for row in trade.rows if any(row.requirements)}
    names = dict.fromkeys(row.controller for row in trade.rows if row.verdict == "not judged")
    return [f"{name} at some points" if name in covered else name for name in names]


def row_header(trade: Trade, keys: Mapping[str, ShownKey]) -> list[str]:
    requirements = [f"R{number}" for number in range(1, len(trade.study.requirements) + 1)]
    return [
        "Point",
        *(key.heading for key in keys.values()),
        "Controller",
        *requirements,
        "Verdict",
    ]


def row_cells(trade: Trade, keys: Mapping[str, ShownKey], row: Row) -> list[str]:
    """One cell for each of `row_header`."""
    values = [keys[key].labels[place] for key, place in trade.places(row).items()]
    worst = [
        _worst(each) if each and not is_undesigned(row, each) else "" for each in row.requirements
    ]
    verdict = {"passed": "pass", "failed": f"FAIL {missed(row)}"}.get(row.verdict, row.verdict)
    return [str(row.point), *values, row.controller, *worst, verdict]


def missed(row: Row) -> str:
    numbered = enumerate(row.requirements, start=1)
    return ", ".join(f"R{number}" for number, each in numbered if each and not each.passed)


def is_undesigned(row: Row, judged: Judged) -> bool:
    """Whether it has no value for want of a design. Where only a plan failed, it may have one."""
    return row.error is not None and judged.worst_kind == "unknown"


def in_place_of_a_number(judged: Judged) -> str:
    return "no value" if judged.worst_kind == "unknown" else judged.worst_kind


def _worst(judged: Judged) -> str:
    if judged.worst is None:
        return in_place_of_a_number(judged)
    limits = [each for each in (judged.min, judged.max) if each is not None]
    for digits in _DIGITS:
        text = quantity(judged.worst, judged.unit, digits=digits)
        if judged.passed or text not in [quantity(at, judged.unit, digits=digits) for at in limits]:
            break
    return text


def judged_under(trade: Trade, index: int) -> list[tuple[Row, Judged]]:
    """The rows that this requirement covers."""
    return [(row, own) for row in trade.rows if (own := row.requirements[index])]


def requirement_in_words(trade: Trade, index: int) -> str:
    """With the terms that hold at every point, and each limit that it has at any."""
    judged = [each for _, each in judged_under(trade, index)]
    if not judged:
        return trade.study.requirements[index].metric
    metrics = " or ".join(dict.fromkeys(each.metric for each in judged))
    stated = [each.split(", ") for each in dict.fromkeys(each.terms for each in judged)]
    terms = ", ".join(term for term in stated[0] if all(term in each for each in stated))
    limits = list(dict.fromkeys(map(limits_of, judged)))
    listed = " or ".join(limits) if len(limits) <= _MOST_LIMITS else f"{limits[0]} to {limits[-1]}"
    return f"{metrics} {listed} ({terms})" if terms else f"{metrics} {listed}"


def remarks(trade: Trade) -> list[Remark]:
    """Each row's error, missing values and warnings. Rows with the same words share one remark."""
    points = defaultdict(list)
    for row in trade.rows:
        for kind, text in _remarks_on(row):
            points[kind, row.controller, text].append(row.point)
    found = [Remark(*said, at) for said, at in points.items()]
    return sorted(found, key=lambda each: each.kind != "No solution")


def _remarks_on(row: Row) -> Iterator[tuple[str, str]]:
    if row.error:
        yield "No solution", row.error
    for number, each in enumerate(row.requirements, start=1):
        if each and each.reason and not is_undesigned(row, each):
            yield "No value", f"R{number} could not judge {each.reason}."
    for warning in row.warnings:
        yield "Warning", warning


def numbered(points: Sequence[int]) -> str:
    """Rising numbers, as in "1-3, 7"."""
    runs = groupby(enumerate(points), key=lambda each: each[1] - each[0])
    stretches = [[point for _, point in run] for _, run in runs]
    return ", ".join(f"{own[0]}-{own[-1]}" if own[1:] else str(own[0]) for own in stretches)
