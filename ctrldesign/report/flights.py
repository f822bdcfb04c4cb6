"""The pages on the runs: errors for every case, and full histories for the hardest."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from ctrldesign.evidence import Chart, Curve, Evidence
from ctrldesign.report import figures
from ctrldesign.report.blocks import Block, Cell, figure, heading, of_evidence, table
from ctrldesign.report.campaigns import campaign_pages
from ctrldesign.report.summary import by_case, failed_wheels, featured
from ctrldesign.report.wording import number, shown_unit, with_unit
from ctrldesign.verification.findings import Findings
from ctrldesign.verification.metrics import metrics_for
from ctrldesign.verification.runs import Run

_PANELS, _MOST_PANELS, _COLUMNS, _MOST_ROWS = 12, 48, 3, 200
_MOST_SNAPSHOTS = 6
_TABULATED = [
    "settling_time",
    "final_error",
    "overshoot",
    "window_error",
    "window_rate_error",
    "residual_vibration",
    "peak_torque",
    "peak_wheel_momentum",
    "control_effort",
    "detection_delay",
    "solver_failures",
    "limit_violations",
]


def scenario_pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    blocks: list[Block] = []
    unit = findings.plant.time_unit
    for name in findings.study.scenarios:
        cases = by_case(run for run in featured(findings) if run.scenario == name and run.traces)
        if cases:
            flown = {run.controller: palette[run.controller] for run in cases[0]}
            blocks.append(heading(f"Scenario: {name}"))
            blocks += _errors(cases, flown, unit) + _times(cases, flown, unit)
            blocks += _histories(cases, flown, unit)
            blocks += campaign_pages(findings, name, palette)
    return blocks


def _errors(cases: Sequence[Sequence[Run]], palette: Mapping[str, str], unit: str) -> list[Block]:
    caption = (
        "The error. Dashed: the settling band. Dotted: the minimum time, or the closest error."
    )
    if len(cases) > _MOST_PANELS:
        caption += f" These are the hardest {_MOST_PANELS} of {len(cases)} cases."
        cases = sorted(cases, key=_hardness)[-_MOST_PANELS:]
    if len(cases) == len(palette) == 1:
        return []
    titled = [(f"Failed wheels: {failed_wheels(r[0])}" if len(cases) > 1 else "", r) for r in cases]
    return [
        figure(figures.errors(dict(titled[first : first + _PANELS]), palette, unit), caption)
        for first in range(0, len(titled), _PANELS)
    ]


def _times(cases: Sequence[Sequence[Run]], palette: Mapping[str, str], unit: str) -> list[Block]:
    timed = [runs for runs in cases if runs[0].metrics["minimum_time"]][:_MOST_PANELS]
    if len(timed) < 2:
        return []
    places = range(len(timed))

    def values(metric: str, index: int = 0) -> list[float]:
        return [runs[index].metrics.get(metric) or math.nan for runs in timed]

    bounds = {"Rigid minimum": "rigid_minimum_time", "Minimum time": "minimum_time"}
    bounds = {label: key for label, key in bounds.items() if key in timed[0][0].metrics}
    curves = [Curve(label, places, values(key), "bars") for label, key in bounds.items()]
    curves += [
        Curve(name, places, values("settling_time", i), "bars") for i, name in enumerate(palette)
    ]
    ticks = [failed_wheels(runs[0]) for runs in timed]
    chart = Chart("", "Failed wheels", with_unit("time", unit), curves, x_ticks=ticks)
    shades = {"Rigid minimum": "#C8C8C8", "Minimum time": "#777777", **palette}
    caption = "Settling time beside the minimum. A run that never settles has no bar."
    return [figure(figures.charts([chart], shades), caption)]


def _histories(
    cases: Sequence[Sequence[Run]], palette: Mapping[str, str], unit: str
) -> list[Block]:
    blocks = []
    for _, group in groupby(cases, key=lambda runs: len(runs[0].failed_wheels)):
        alike = list(group)
        runs = max(alike, key=_hardness)
        caption = f"Scenario {runs[0].case}" + (
            f": the hardest of {len(alike)} such sets." if alike[1:] else "."
        )
        caption += " Dashed lines are limits."
        if any(trace.channel.estimates for run in runs for trace in run.traces.values()):
            caption += " Beside an estimate, a dotted line is the truth."
        width = math.ceil(len(runs) / math.ceil(len(runs) / _COLUMNS))
        for first in range(0, len(runs), width):
            drawn = figures.histories(runs[first : first + width], palette, unit)
            blocks.append(figure(figures.as_svg(drawn), caption))
        pictures = [
            replace(chart, title=f"{run.controller}: {chart.title}")
            for run in runs
            for chart in run.snapshots
        ]
        blocks += of_evidence(Evidence(charts=pictures[:_MOST_SNAPSHOTS]))
    return blocks


def _hardness(runs: Sequence[Run]) -> tuple[float, float]:
    bound = runs[0].metrics
    unreachable = math.inf if runs[0].reachable is False else 0.0
    return bound["closest_error"] or unreachable, bound["minimum_time"] or 0.0


def every_run(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    runs = [run for run in findings.all_runs if run.traces][:_MOST_ROWS]
    if not runs:
        return []
    metrics = metrics_for(findings.plant)
    required = [verdict.metric for verdict in findings.requirements]
    names = [
        n for n in dict.fromkeys(_TABULATED + required) if any(n in run.metrics for run in runs)
    ]
    names = [n for n in names if n in required or any(run.metrics.get(n) != 0 for run in runs)]

    def cell(run: Run, name: str) -> str:
        if (value := run.metrics.get(name)) is None:
            return "none" if name in run.metrics else ""
        return number(value * shown_unit(metrics[name].unit)[0], 3)

    failed = ["Failed"] * any(run.failed_wheels for run in runs)
    rows = [
        [
            Cell(run.controller, colour=palette[run.controller]),
            f"{run.scenario}, run {run.number}" if run.number else run.scenario,
            *[failed_wheels(run)] * len(failed),
            *(cell(run, name) for name in names),
        ]
        for run in runs
    ]
    header = ["Controller", "Scenario", *failed, *(with_unit(n, metrics[n].unit) for n in names)]
    title = (
        "Every run" if len(runs) == len(findings.all_runs) else "The runs whose histories were kept"
    )
    return [heading(title), table(header, rows)]
