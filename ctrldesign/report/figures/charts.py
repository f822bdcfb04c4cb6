"""Charts of the evidence, drawn as they are given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator, NullLocator

from ctrldesign.evidence import Chart, Curve
from ctrldesign.report.figures.canvas import (
    LIMIT,
    SIGNALS,
    logarithmic,
    named,
    panels,
    tick,
)
from ctrldesign.report.figures.drawing import drawing

_MARGIN = {
    "color": "#E69F00",
    "linewidth": 2.2,
    "solid_capstyle": "butt",
    "marker": "o",
    "markersize": 2.5,
}
_FAMILY = {"color": "#9DB7D1", "linewidth": 0.4}
_WORST = {"color": "#D55E00", "linewidth": 0.8}
_CROSSES = {
    "color": "#B00020",
    "linestyle": "none",
    "marker": "x",
    "markersize": 3.5,
    "markeredgewidth": 0.7,
}


def side_by_side(shown: Sequence[Chart], palette: Mapping[str, str] | None = None) -> str:
    """A curve that bears a controller's name takes its colour."""
    return drawing(_side_by_side, shown, palette or {}).svg


def _side_by_side(shown: Sequence[Chart], palette: Mapping[str, str]) -> Figure:
    figure, grid = panels(1, len(shown), 1.6, 0.25, across=0.65)
    for axes, chart in zip(grid.flat, shown, strict=True):
        _draw(axes, chart, palette)
    return figure


def in_columns(columns: Sequence[Sequence[Chart]], height: float = 1.02) -> str:
    """Each column holds one tall chart, or two."""
    return drawing(_in_columns, columns, height).svg


def _in_columns(columns: Sequence[Sequence[Chart]], height: float) -> Figure:
    figure, grid = panels(2, len(columns), height, 0.2, gap=0.55, across=0.62)
    for (upper, lower), charts in zip(grid.T, columns, strict=True):
        if len(charts) == 1:
            upper.set_position(
                upper.get_position().union([upper.get_position(), lower.get_position()])
            )
            lower.remove()
        for axes, chart in zip((upper, lower), charts, strict=False):
            _draw(axes, chart, {})
    return figure


def _draw(axes: Axes, chart: Chart, palette: Mapping[str, str]) -> None:
    axes.margins(x=0 if all(c.style in ("line", "limit") for c in chart.curves) else 0.04)
    bars = [curve for curve in chart.curves if curve.style == "bars"]
    handles: dict[str, Any] = {}
    labels = list(dict.fromkeys(curve.label for curve in chart.curves))
    for curve in chart.curves:
        colour = palette.get(curve.label, SIGNALS[labels.index(curve.label) % len(SIGNALS)])
        handles[curve.label] = _plotted(axes, curve, colour, bars)
    _scale(axes, chart)
    if bars and all(float(y).is_integer() for curve in bars for y in curve.y):
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    if chart.x_ticks:
        turn = 90 if len(chart.x_ticks) > 16 else 0
        axes.set_xticks(range(len(chart.x_ticks)), chart.x_ticks, rotation=turn)
    elif bars:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    axes.set_title(chart.title, loc="left")
    handles.pop("", None)
    if len(handles) > 1 or len(labels) > len(handles) > 0:
        look: dict[str, Any] = {"frameon": True, "edgecolor": "none"}
        look["ncols"] = 1 + len(handles) // 5
        if len(bars) > 1:  # they leave no corner free
            look = {"loc": "lower right", "bbox_to_anchor": (1, 0.98), "ncols": len(handles)}
        legend = axes.legend(list(handles.values()), list(handles), labelspacing=0.2, **look)
        named(legend, list(handles))


def _plotted(axes: Axes, curve: Curve, colour: str, bars: Sequence[Curve]) -> Any:
    x, y = np.array(curve.x, dtype=float), np.array(curve.y, dtype=float)
    if curve.style == "bars":
        width = 0.8 * (np.diff(x).min() if len(x) > 1 else 1) / len(bars)
        shift = ([id(each) for each in bars].index(id(curve)) - (len(bars) - 1) / 2) * width
        return axes.bar(x + shift, y, width, color=colour)
    if curve.style == "stems":
        axes.vlines(x, 0, y, color=colour)
    if curve.style == "region":
        axes.fill(x, y, color="#F8D7D4", linewidth=0)
    dots = {"color": colour, "linestyle": "none", "marker": "o", "markersize": 2.5}
    looks: dict[str, Any] = {"line": {"color": colour}, "limit": LIMIT, "region": LIMIT}
    looks |= {"margin": _MARGIN, "crosses": _CROSSES, "family": _FAMILY, "worst": _WORST}
    return axes.plot(x, y, **looks.get(curve.style, dots))[0]


def _scale(axes: Axes, chart: Chart) -> None:
    # First, or a linear view would be fitted to the data in a scale that overflows on it.
    axes.set(
        **{key: span for key, span in [("xlim", chart.x_range), ("ylim", chart.y_range)] if span}
    )
    for axis, set_scale, log, span, label in [
        (axes.xaxis, axes.set_xscale, chart.log_x, chart.x_range, chart.x_label),
        (axes.yaxis, axes.set_yscale, chart.log_y, chart.y_range, chart.y_label),
    ]:
        if chart.linear_within and span:
            set_scale("symlog", linthresh=chart.linear_within, linscale=0.7)
            axis.set_ticks(_decades(span, chart.linear_within))
            axis.set_minor_locator(NullLocator())
        elif log:
            logarithmic(axes, axis)
        elif label == "Phase, deg":
            axis.set_major_locator(MultipleLocator(90))
        axis.set_major_formatter(FuncFormatter(tick))


def _decades(span: tuple[float, float], least: float) -> list[float]:
    """Zero, and up to three powers of ten on either side."""
    found = [0.0]
    for end in span:
        if abs(end) >= least:
            powers = range(math.floor(math.log10(abs(end))), round(math.log10(least)) - 1, -1)
            powers = powers[:-1] or powers  # the least would touch the zero
            found += [
                math.copysign(10.0**each, end) for each in powers[:: math.ceil(len(powers) / 3)]
            ]
    return sorted(found)
