"""Typed costs, constraints and estimates, side by side for the controllers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ctrldesign.report.blocks import Block, Cell, table
from ctrldesign.report.wording import number, quantity
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run

_Cases = Sequence[Sequence[Run]]


def costs(findings: Findings, cases: _Cases, palette: Mapping[str, str]) -> list[Block]:
    """For the first page."""
    if not any("cost" in run.metrics for run in cases[0]):
        return []

    def cell(run: Run) -> Cell:
        if run.diverged:
            return Cell(run.stop, "bad")
        text = quantity(run.metrics["cost"], digits=5) if "cost" in run.metrics else "no typed cost"
        broken = run.metrics["limit_violations"] or 0
        return (
            Cell(f"{text}; over a limit in {broken} sample{'s' if broken > 1 else ''}", "warn")
            if broken
            else Cell(text)
        )

    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    caption = (
        "It is each controller's own stage cost, on the true state, summed over the samples. "
        "A sample also counts as over a limit if the law foresaw that one would be."
    )
    rows = [[runs[0].case, *map(cell, runs)] for runs in cases]
    return [table(["Scenario", *names], rows, "The cost of each run", caption)]


def margins(findings: Findings, runs: Sequence[Run], palette: Mapping[str, str]) -> list[Block]:
    if not (texts := findings.plant.limits.constraints):
        return []

    def cell(run: Run, index: int) -> Cell:
        broken = run.broken_constraints[index]
        return Cell(number(run.margins[index], 3), "bad" if broken else "plain")

    names = [Cell(run.controller, colour=palette[run.controller]) for run in runs]
    rows = [[f"{i + 1}: {text}", *(cell(run, i) for run in runs)] for i, text in enumerate(texts)]
    caption = "Each is the least room, between the samples too. It is negative where it is broken."
    return [
        table(["Constraint", *names], rows, f"The constraints' margins in {runs[0].case}", caption)
    ]


def estimates(findings: Findings, runs: Sequence[Run], palette: Mapping[str, str]) -> list[Block]:
    rows = []
    names = findings.plant.formula_names
    for run in runs:
        own = [each for each in run.traces.values() if each.channel.estimates in names]
        for place, trace in enumerate(own):
            name = str(trace.channel.estimates)
            estimate, truth = trace.values[:, 0], run.traces[name].values[:, 0]
            spread = float(np.sqrt(np.mean((estimate - truth)[len(truth) // 2 :] ** 2)))
            lead = Cell(
                run.controller, colour=palette[run.controller], span=len(own) if place == 0 else 0
            )
            rows.append([lead, name, *map(number, [estimate[-1], truth[-1]]), number(spread, 2)])
    header = ["Controller", "Of", "Last estimate", "Truth", "Error, rms"]
    caption = "The error is over the second half of the run."
    return [table(header, rows, f"The estimates in {runs[0].case}", caption)] if rows else []
