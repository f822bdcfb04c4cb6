"""The residual against the error in the modes' frequencies, and each design's price in time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from ctrldesign.evidence import Chart, Curve
from ctrldesign.report.blocks import Block, Cell, figure, heading, paragraph, table
from ctrldesign.report.figures.charts import side_by_side
from ctrldesign.report.wording import quantity
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.execution.frequency_sweep import FrequencySweep

_RESIDUALS = {"window_error": ("Error", "deg"), "window_rate_error": ("Rate error", "deg/s")}
_DECADES = 6  # below the largest residual. What is smaller is drawn on the axis


def residual_pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    if (sweep := findings.frequency_sweep) is None:
        return []
    first = replace(sweep.exact(next(iter(sweep.runs))), number=None)
    start, end = (quantity(each, "s") for each in sweep.window)
    charts = [
        _chart(sweep, metric, _limits(findings, first.scenario, metric)) for metric in _RESIDUALS
    ]
    flown = (
        f'Every design flies the case "{first.case}" {len(sweep.errors)} times, with all the modes\' '
        "frequencies off by the same share. The plant is otherwise the design model, and the sensors "
        f"are free of noise. The residual is the largest error from {start} to {end}. These runs are "
        "not judged, and modes that are off by different shares may leave more."
    )
    caption = (
        "The upright lines mark the stated range, and any level line is a requirement in this "
        "scenario. A run that diverged leaves a gap."
    )
    return [
        heading("Errors in the modes' frequencies"),
        paragraph(flown, small=True) | {"sticky": True},
        figure(side_by_side(charts, palette), "Residual against frequency error", caption),
        _prices(sweep, palette, first.settle_within),
    ]


def _limits(findings: Findings, scenario: str, metric: str) -> set[float]:
    return {
        math.degrees(each.max)
        for each in findings.requirements
        if each.metric == metric
        and each.max
        and each.unit.startswith("rad")
        and scenario in (each.scenarios or [scenario])
    }


def _chart(sweep: FrequencySweep, metric: str, limits: set[float]) -> Chart:
    percents, edge = [100 * each for each in sweep.errors], 100 * sweep.spread
    residuals = {
        name: [math.nan if (v := run.metrics[metric]) is None else math.degrees(v) for run in runs]
        for name, runs in sweep.runs.items()
    }
    sizes = [v for each in [*residuals.values(), limits] for v in each if v > 0] or [1.0]
    least = max(min(sizes), max(sizes) / 10**_DECADES)
    span = least / 30, 2 * max(sizes)  # with room for the legend
    curves = [
        Curve(name, percents, [max(v, span[0]) for v in values])
        for name, values in residuals.items()
    ]
    curves += [Curve("", [side * edge] * 2, span, "limit") for side in (-1, 1)]
    curves += [Curve("", [percents[0], percents[-1]], [at] * 2, "limit") for at in sorted(limits)]
    title, unit = _RESIDUALS[metric]
    return Chart("", "Frequency error, %", f"{title}, {unit}", curves, log_y=True, y_range=span)


def _prices(sweep: FrequencySweep, palette: Mapping[str, str], band: float) -> Block:
    times = {name: sweep.exact(name).metrics["settling_time"] for name in sweep.runs}
    fastest = min((time for time in times.values() if time is not None), default=0.0)
    rows = [
        [
            Cell(name, colour=palette[name]),
            quantity(time, "s", "never"),
            quantity(None if time is None else time - fastest, "s"),
            quantity(sweep.worst(name, "settling_time"), "s", "never"),
            quantity(sweep.worst(name, "window_error"), "rad", "no value"),
            quantity(sweep.worst(name, "window_rate_error"), "rad/s", "no value"),
        ]
        for name, time in times.items()
    ]
    worst = [f"Worst {each}" for each in ("settling time", "error", "rate error")]
    caption = (
        f"The first time is to within {quantity(band, 'rad')} on the exact model, and the price is how "
        "much longer that is than the fastest design's. The worst values are those of the runs "
        f"within {100 * sweep.spread:g} %."
    )
    header = ["Controller", "Settling time", "Price in time", *worst]
    return table(header, rows, "The price of a small residual", caption)
