"""What the commands print: verdicts, a sweep's rows, a tuning and an export's budget."""

from __future__ import annotations

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ctrldesign.report.sweep import wording as sweep_wording
from ctrldesign.report.sweep.keys import shown_keys
from ctrldesign.report.wording import VERDICT_HEADER, headline, number, verdict_row, without_a_value

if TYPE_CHECKING:
    from ctrldesign.controllers.control_step import ControlStep
    from ctrldesign.export.budget import Budget
    from ctrldesign.results import Results
    from ctrldesign.trades.sweep.trade import Trade
    from ctrldesign.trades.tuning.search import Tuning
    from ctrldesign.verification.requirements.study import Study

_MOST_ROWS = 40  # of a sweep: more would scroll its progress and its first rows out of sight
_MOST_REMARKS = 10


def print_reuse(reused: Counter[str]) -> None:
    counted = [f"{count} {_plural(noun, count)}" for noun, count in sorted(reused.items())]
    if counted:
        print(f"Reused from the cache (unless --no-reuse): {', '.join(counted)}.")


def _plural(noun: str, count: int) -> str:
    if count == 1:
        return noun
    return f"{noun}es" if noun.endswith("ch") else f"{noun}s"


def print_verdict(results: Results) -> None:
    _print_additions(results)
    verdicts = results.requirements
    _print_table(VERDICT_HEADER, [(verdict_row(each), each.passed) for each in verdicts])
    for line in without_a_value(results):
        print(line)
    for error in results.errors:
        print(f"No solution: {error}", file=sys.stderr)
    for warning in results.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    _console().print(Text(headline(results), "bold green" if results.passed else "bold red"))


def _print_additions(results: Results) -> None:
    """By name, with the reasons left to the report. Controllers that have the same share a line."""
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, outcome in results.designs.items():
        if not (evidence := outcome.evidence):
            continue
        lists = {
            "Added to": [_with_key(each.name, each.left_out_by) for each in evidence.stages],
            "Left out of": results.study.controllers[name].left_out(results.plant),
            "Scaled in": list(dict.fromkeys(each.name for each in evidence.scalings)),
        }
        for verb, entries in lists.items():
            if entries:
                alike[verb, ", ".join(entries)].append(name)
    for (verb, listed), names in alike.items():
        print(f"{verb} {', '.join(names)}: {listed}.")


def _with_key(name: str, left_out_by: str | None) -> str:
    return f"{name} (unless {left_out_by})" if left_out_by else name


def print_sweep(trade: Trade) -> None:
    """Of a long sweep, the rows that pass come first, and the rest is left to the files."""
    rows, keys = list(trade.rows), shown_keys(trade.values)
    if len(rows) > _MOST_ROWS:
        rows = sorted(rows, key=lambda row: not row.passed)[:_MOST_ROWS]
    cells = [(sweep_wording.row_cells(trade, keys, row), row.passed) for row in rows]
    _print_table(sweep_wording.row_header(trade, keys), cells)
    if more := len(trade.rows) - len(rows):
        print(f"{more} more rows are in sweep.csv.")
    for key in keys.values():
        if key.in_full != key.labels:
            print(f"{key.name}: {'; '.join(key.in_full)}")
    for index in range(len(trade.study.requirements)):
        print(f"R{index + 1}: {sweep_wording.requirement_in_words(trade, index)}")
    remarks = sweep_wording.remarks(trade)
    for remark in remarks[:_MOST_REMARKS]:
        noun = "points" if remark.points[1:] else "point"
        where = f"{remark.controller} at {noun} {sweep_wording.numbered(remark.points)}"
        print(f"{remark.kind}: {where}: {remark.text}", file=sys.stderr)
    if len(remarks) > _MOST_REMARKS:
        print(f"{len(remarks) - _MOST_REMARKS} more are in sweep.json.", file=sys.stderr)
    headline = sweep_wording.headline(trade)
    _console().print(Text(headline, "bold green" if trade.passed else "bold red"))


def print_tuning(study: Study, name: str, tuning: Tuning) -> None:
    from ctrldesign.trades.tuning.trial import UNTUNABLE, covering

    settings = []
    for marked in tuning.ranges:
        present = marked.present(study.controllers[name])
        before = "default" if present is None else f"{number(present)} {marked.unit}".strip()
        span = f"{marked.low:g} to {marked.high:g} {marked.unit}".strip()
        settings.append([marked.name, span, before, str(tuning.values.get(marked.path, before))])
    _print_table(["Setting", "Range", "Before", "After"], [(row, True) for row in settings])
    rows = []
    for index, verdict in enumerate(tuning.after.verdicts):
        after, earlier = verdict_row(verdict), ["no design", ""]
        if tuning.before.verdicts:
            earlier = verdict_row(tuning.before.verdicts[index])[3::3]
        rows.append(([*after[:3], *earlier, *after[3::3]], verdict.passed))
    _print_table([*VERDICT_HEADER[:3], "Before", "", "After", ""], rows)
    if tuning.before.error:
        print(f"No solution with the spec's own settings: {tuning.before.error}")
    if skipped := sorted({each.metric for each in covering(study, name)} & UNTUNABLE):
        print(f"Left to `run`: the requirements on {', '.join(skipped)}.")
    print(f"Tried {tuning.candidates} candidates, of which {tuning.refused} had no design.")


def _print_table(header: Sequence[str], rows: Sequence[tuple[Sequence[str], bool]]) -> None:
    """Each row comes with whether it is good."""
    table = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE)
    for cells, good in rows:
        table.add_row(*map(Text, cells), style=None if good else "red")
    if rows:
        _console().print(table)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 160)


def print_budget(budget: Budget, control_step: ControlStep) -> None:
    print(
        f"On a 32-bit Arm at -O2 it needs at most about {math.ceil(budget.flash / 1000)} kB of flash, "
        f"{math.ceil(budget.memory / 1000)} kB of memory and {math.ceil(budget.stack / 1000)} kB of stack."
    )
    print(f"One step does at most {budget.law_operations:,} operations for the law.")
    if control_step.plans_on_board:
        print(
            f"It plans on board, for at most {budget.planner_operations:,} more operations a step. "
            "The guidance's samples_to_plan spreads them."
        )
    elif reason := control_step.method.why_on_the_ground(control_step.plant):
        print(f"It cannot plan on board, since {reason}. It flies only plans from the ground.")
