"""Figures as SVG. Their text stays text, and Typst sets it, in any script."""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ctrldesign.arrays import Array
from ctrldesign.evidence import Channel, Chart, Trace
from ctrldesign.report.wording import shown_unit, with_unit
from ctrldesign.verification.runs import Run

WIDTH = 7.1  # inches
_CONTROLLERS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#7B3294",
    "#8C510A",
]
_SIGNALS = ["#1B2A41", "#B8336A", "#6A994E", "#C9A227", "#8E7DBE", "#7F7F7F", "#4ECDC4", "#A0522D"]
_LIMIT: dict[str, Any] = {"color": "#444444", "linestyle": (0, (4, 2)), "linewidth": 0.6}
_BUCKETS = 250
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "ctrldesign",
    "text.parse_math": False,
    "text.usetex": False,
    "font.family": "DejaVu Sans",
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titley": 1.0,
    "axes.titlepad": 3,
    "axes.linewidth": 0.5,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.4,
    "lines.linewidth": 0.9,
    "legend.frameon": False,
    "legend.fontsize": 6.5,
    "legend.handlelength": 1.3,
    "xtick.major.size": 2,
    "ytick.major.size": 2,
}


def colours(controllers: Sequence[str]) -> dict[str, str]:
    return {name: _CONTROLLERS[i % len(_CONTROLLERS)] for i, name in enumerate(controllers)}


@contextmanager
def style() -> Iterator[None]:
    """Every figure here is drawn within this."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def errors(cases: Mapping[str, Sequence[Run]], palette: Mapping[str, str], time_unit: str) -> str:
    """One panel a case, one line a controller."""
    columns = 1 if len(cases) == 1 else 2 if len(cases) in (2, 4) else 3
    legend_rows = math.ceil(len(palette) / 4)
    height = 1.9 if columns == 1 else 1.3
    figure, grid = panels(
        math.ceil(len(cases) / columns), columns, height, 0.2 + 0.16 * legend_rows
    )
    for index, (axes, (title, runs)) in enumerate(zip(grid.flat, cases.items(), strict=False)):
        for run in runs:
            draw(axes, run.times, run.traces["error"], palette[run.controller], run.settle_within)
        first, unit = runs[0], runs[0].traces["error"].channel.unit
        if closest := first.metrics.get("closest_error"):
            axes.axhline(closest * shown_unit(unit)[0], color="k", linestyle=":", linewidth=0.8)
        if fastest := first.metrics.get("minimum_time"):
            axes.axvline(fastest, color="k", linestyle=":", linewidth=0.8)
        axes.set_title(title, loc="left")
        axes.set_ylabel(with_unit("error", unit) if index % columns == 0 else "")
        axes.set_xlabel(with_unit("time", time_unit) if index >= len(cases) - columns else "")
    for axes in grid.flat[len(cases) :]:
        axes.remove()
    handles = [mpl.lines.Line2D([], [], color=colour) for colour in palette.values()]
    _named(figure.legend(handles, ["x"] * len(palette), loc="upper center", ncols=4), list(palette))
    return as_svg(figure)


def histories(runs: Sequence[Run], palette: Mapping[str, str], time_unit: str) -> Figure:
    """One column a controller, one row a channel. One that is zero throughout is left out."""
    shown = [
        [k for k, t in run.traces.items() if t.channel.plotted and (t.values.any() or k == "error")]
        for run in runs
    ]
    known = dict.fromkeys(name for run in runs for name in run.traces)
    names = [name for name in known if any(name in each for each in shown)]
    # It should share a page with the errors' figure, and must at least fit on one.
    height = min(0.85, (6.5 if len(names) <= 8 else 9.3) / len(names) - 0.22)
    figure, grid = panels(len(names), len(runs), height, 0.25, gap=0.22, right=0.62)
    for row, name in zip(grid, names, strict=True):
        drawn = [(axes, run) for axes, run in zip(row, runs, strict=True) if name in run.traces]
        for axes, run in drawn:
            colour = palette[run.controller] if name == "error" else None
            draw(axes, run.times, run.traces[name], colour, run.settle_within * (name == "error"))
            if truth := run.traces[name].channel.estimates:
                draw(axes, run.times, run.traces[truth], None, linestyle=":")
        for axes in set(row) - {axes for axes, _ in drawn}:
            axes.set_axis_off()
        channel, last = drawn[-1][1].traces[name].channel, drawn[-1][0]
        drawn[0][0].set_ylabel(textwrap.fill(with_unit(name, channel.unit), 17))
        if 1 < len(channel.labels) <= len(_SIGNALS):
            place: dict[str, Any] = {
                "loc": "center left",
                "bbox_to_anchor": (1, 0.5),
                "bbox_transform": row[-1].transAxes,
            }
            lines = last.lines[: len(channel.labels)]
            _named(
                last.legend(lines, ["x"] * len(lines), labelspacing=0.1, **place), channel.labels
            )
    for column, run in zip(grid.T, runs, strict=True):
        column[0].set_title(run.controller, color=palette[run.controller], fontweight="bold")
        [axes for axes in column if axes.axison][-1].set_xlabel(with_unit("time", time_unit))
    return figure


def charts(shown: Sequence[Chart], palette: Mapping[str, str] | None = None) -> str:
    """Charts side by side. A curve that bears a controller's name takes its colour."""
    figure, grid = panels(1, len(shown), 1.7, 0.25, across=0.65)
    for axes, chart in zip(grid.flat, shown, strict=True):
        axes.margins(x=0 if all(c.style in ("line", "limit") for c in chart.curves) else 0.04)
        bars = [curve for curve in chart.curves if curve.style == "bars"]
        handles: dict[str, Any] = {}
        labels = list(dict.fromkeys(curve.label for curve in chart.curves))
        for curve in chart.curves:
            colour = (palette or {}).get(
                curve.label, _SIGNALS[labels.index(curve.label) % len(_SIGNALS)]
            )
            x, y = np.array(curve.x, dtype=float), np.array(curve.y, dtype=float)
            if curve.style == "bars":
                width = 0.8 * (np.diff(x).min() if len(x) > 1 else 1) / len(bars)
                shift = ([id(each) for each in bars].index(id(curve)) - (len(bars) - 1) / 2) * width
                handles[curve.label] = axes.bar(x + shift, y, width, color=colour)
                continue
            if curve.style == "stems":
                axes.vlines(x, 0, y, color=colour)
            dots = {"color": colour, "linestyle": "none", "marker": "o", "markersize": 2.5}
            look = {"line": {"color": colour}, "limit": _LIMIT}.get(curve.style, dots)
            (handles[curve.label],) = axes.plot(x, y, **look)
        for axis, log in [(axes.xaxis, chart.log_x), (axes.yaxis, chart.log_y)]:
            if log:
                _logarithmic(axes, axis)
            else:
                axis.set_major_formatter(FuncFormatter(_tick))
        if bars and all(float(y).is_integer() for curve in bars for y in curve.y):
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        if chart.x_ticks:
            axes.set_xticks(
                range(len(chart.x_ticks)), chart.x_ticks, rotation=90 * (len(chart.x_ticks) > 16)
            )
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
        axes.set_title(chart.title, loc="left")
        handles.pop("", None)
        if len(handles) > 1 or len(labels) > len(handles) > 0:
            look = {"frameon": True, "edgecolor": "none", "ncols": 1 + len(handles) // 5}
            _named(axes.legend(handles.values(), list(handles), **look), list(handles))
    return as_svg(figure)


def envelopes(
    bands: Mapping[str, Array], nominal: Run, command: Channel, colour: str, time_unit: str
) -> str:
    """The range of a campaign's errors and commands, with their medians."""
    figure, grid = panels(1, 2, 1.6, 0.15, across=0.65)
    channels = {"error": nominal.traces["error"].channel, "command": command}
    for axes, (name, channel) in zip(grid.flat, channels.items(), strict=True):
        times, (least, median, most) = bands["time"][0], bands[name]
        factor = shown_unit(channel.unit)[0]
        axes.fill_between(
            times, least * factor, most * factor, color=colour, alpha=0.25, linewidth=0
        )
        draw(
            axes,
            times,
            Trace(channel, median[:, None]),
            colour,
            nominal.settle_within * channel.log,
        )
        axes.set(xlabel=with_unit("time", time_unit), ylabel=with_unit(channel.name, channel.unit))
    return as_svg(figure)


def panels(
    rows: int,
    columns: int,
    height: float,
    top: float,
    gap: float = 0.4,
    right: float = 0.1,
    across: float = 0.42,
) -> tuple[Figure, Any]:
    """A grid with margins in inches. matplotlib's own layout would take most of the report's time."""
    total, left, bottom = rows * (height + gap) - gap + top + 0.38, 0.72, 0.38
    width = (WIDTH - left - right - across * (columns - 1)) / columns
    figure = Figure(figsize=(WIDTH, total))
    margins = {"left": left / WIDTH, "right": 1 - right / WIDTH, "bottom": bottom / total}
    spacing = {"top": 1 - top / total, "hspace": gap / height, "wspace": across / width}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spacing)


def draw(
    axes: Axes,
    times: Array,
    trace: Trace,
    colour: str | None,
    band: float = 0.0,
    linestyle: str = "-",
) -> None:
    """A trace and its limits. `band` is one more limit, and sets the floor of a log scale."""
    channel, factor = trace.channel, shown_unit(trace.channel.unit)[0]
    floor = 1e-3 * band * factor if band else 1e-9 * factor * abs(trace.values).max() + 1e-300
    for index, column in enumerate(trace.values.T * factor):
        kept = _extremes(column)
        values = np.maximum(abs(column[kept]), floor / 10) if channel.log else column[kept]
        axes.plot(
            times[kept],
            values,
            linestyle=linestyle,
            color=colour or _SIGNALS[index % len(_SIGNALS)],
        )
    for limit in [*channel.limits, *([band] if band else [])]:
        axes.axhline(limit * factor, **_LIMIT)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if channel.log:
        _logarithmic(axes, axes.yaxis)
        axes.set_ylim(floor, 3 * max(axes.dataLim.y1, band * factor, floor))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter(FuncFormatter(_tick))


def as_svg(figure: Figure) -> str:
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def _named(legend: Any, labels: Sequence[str]) -> None:
    # matplotlib drops a label that starts with an underscore, unless it is set afterwards.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _logarithmic(axes: Axes, axis: Any) -> None:
    (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
    axis.set_major_locator(LogLocator(numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: object) -> str:
    text = f"{value:.6g}"
    if 0 < abs(value) < 0.01:
        digits, power = f"{value:.3e}".split("e")
        text = f"{float(digits):g}e{power}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("-", "\N{MINUS SIGN}")


def _extremes(values: Array) -> Any:
    """Which samples to draw: all of a short history, and the peaks and troughs of a long one."""
    width = len(values) // _BUCKETS
    if width < 3:
        return slice(None)
    buckets = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(buckets)) * width
    picked = [
        [0, len(values) - 1],
        starts + buckets.argmin(axis=1),
        starts + buckets.argmax(axis=1),
    ]
    return np.unique(np.concatenate(picked))
