"""The pages on each design: its settings, its evidence and its plans."""

from __future__ import annotations

import re
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ctrldesign.controllers.loop_analysis import FIGURES
from ctrldesign.evidence import Evidence
from ctrldesign.report.blocks import (
    Block,
    Cell,
    banner,
    check_cell,
    heading,
    of_evidence,
    paragraph,
    table,
)
from ctrldesign.report.summary import featured
from ctrldesign.report.wording import number, quantity
from ctrldesign.verification.findings import Findings
from ctrldesign.verification.loops import LoopCase
from ctrldesign.verification.runs import Run

_LONG_NUMBER = re.compile(r"\d+\.\d{6,}(?:e[-+]\d+)?")
_MOST_PLANS = 40
_COLUMNS = {
    "decay_rate": "Decay",
    "gain_margin": "Gain",
    "phase_margin": "Phase",
    "delay_margin": "Delay",
}
_COLUMNS |= {"disk_margin": "Disk", "peak_sensitivity": "Peak of S", "gamma": "Gamma"}
_LONGEST_SETTING = 160


def design_pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    blocks = [heading("Designs")]
    for name, outcome in findings.designs.items():
        settings = findings.study.controllers[name].as_table()
        runs = [run for run in featured(findings) if run.controller == name]
        blocks.append(heading(f"{name}: {settings.pop('method')}", 2, palette[name]))
        blocks.append(
            paragraph(f"Settings, in SI units: {'; '.join(_settings(settings))}.", small=True)
        )
        if outcome.evidence is None:
            blocks.append(banner(f"No solution: {outcome.error}", "bad"))
            continue
        blocks += (
            of_evidence(outcome.evidence)
            + _loops(findings.loops[name] or [], outcome.evidence)
            + _plans(runs)
        )
        if times := [run.metrics["step_time"] or 0 for run in runs if run.metrics["step_time"]]:
            typical = number(1e3 * statistics.median(times), 2)
            blocks.append(
                paragraph(f"A call took {typical} ms (median, planning apart).", small=True)
            )
    return blocks


def _settings(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        elif value is not False and value != []:
            text = _value(value)
            yield f"{prefix}{key} = {text if len(text) <= _LONGEST_SETTING else '(see the spec)'}"


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(_settings(value))}}}"
    if isinstance(value, str):  # angles are stored as text, with every digit
        return _LONG_NUMBER.sub(lambda found: number(float(found[0])), value)
    return number(value) if isinstance(value, float) else str(value).lower()


def _loops(cases: Sequence[LoopCase], nominal: Evidence) -> list[Block]:
    """Each case's figures, unless they are all those of the design model."""
    cases = [each for each in cases if "decay_rate" in each.loop.figures]
    if all(
        set(each.loop.evidence().checks) <= set(nominal.checks) and each.loop.stable
        for each in cases
    ):
        return []
    worst_first = sorted(cases, key=lambda each: each.loop.figures["disk_margin"] or 0.0)
    shown = cases if len(cases) <= _MOST_PLANS else worst_first[:_MOST_PLANS]
    columns = {name: title for name, title in _COLUMNS.items() if name in shown[0].loop.figures}
    missing = {True: "none", False: "unstable", None: "none"}
    rows = [
        [
            each.case,
            *(
                Cell(
                    quantity(each.loop.figures[name], FIGURES[name][1], missing[each.loop.stable]),
                    "bad" if each.loop.stable is False else "plain",
                )
                for name in columns
            ),
        ]
        for each in shown
    ]
    noted = [
        f"{each.case}: {note}"
        for each in shown
        for note in each.loop.notes
        if note not in nominal.notes
    ]
    title = "The loop in each case, at rest on its target"
    return [
        table(["Case", *columns.values()], rows, title),
        *(paragraph(each, small=True) for each in noted),
    ]


def _plans(runs: Sequence[Run]) -> list[Block]:
    planned = [run for run in runs if run.plan.checks and run.traces][:_MOST_PLANS]
    if not planned:
        return []
    labels = list(dict.fromkeys(check.label for run in planned for check in run.plan.checks))
    rows = []
    for run in planned:
        cells = {c.label: check_cell(c.value, c.unit, c.passed) for c in run.plan.checks}
        rows.append([run.case, *(cells.get(label, "") for label in labels)])
    title = "The first plan of each run, checked by flying it open loop on the design model"
    notes = [f"{planned[0].case}: {note}" for note in planned[0].plan.notes]
    return [table(["Case", *labels], rows, title), *(paragraph(note, small=True) for note in notes)]
