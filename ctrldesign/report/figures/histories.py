"""Runs against time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.evidence import Channel, Trace
from ctrldesign.export.thinning import extreme_rows
from ctrldesign.report.figures.canvas import (
    LIMIT,
    SIGNALS,
    controller_legend,
    legend_height,
    logarithmic,
    named,
    panels,
    tick,
)
from ctrldesign.report.figures.drawing import Drawing
from ctrldesign.report.text.width import wrapped
from ctrldesign.report.wording import shown_unit, with_unit
from ctrldesign.verification.metrics.orbit_traces import ON_TIME, SUNLIT
from ctrldesign.verification.metrics.runs import Run

_SPANS = 250
_BAND_SPANS = 60  # into which a band divides the time
_DENSE = 70  # a signal with more large swings than this is drawn as a band
_FLAT = 1e-6  # of a signal's size
_MOST_LINES = 4
_MOST_MARKS = 30  # of minimum times: more would hide the curves
_MOST_ECLIPSES = 50
_BOUND: dict[str, Any] = {"color": "k", "linestyle": ":", "linewidth": 0.8}
_DASHES = ["-", (0, (3, 2)), (0, (1, 1.5))]

_MEANINGS = {
    "settled": "A run has settled once it stays below the level dashed line.",
    "fastest": "The upright dotted line is the minimum time.",
    "closest": "The level dotted line is the closest place of rest.",
    "hidden": "A broken curve lies on top of another.",
    "edge": "Of a fast ripple, only the upper edge is drawn.",
    "limit": "Dashed lines are limits.",
    "band": "A shaded band is the range of a signal that swings too fast to draw.",
    "eclipse": "Grey stripes are eclipses.",
    "detumbled": "A vehicle has detumbled once its rate stays below the level dashed line.",
    "truth": "Beside an estimate, a dotted line is the truth.",
}


def key_to(drawn: Drawing) -> str:
    """What the kinds of line in this figure mean."""
    return " ".join(meaning for kind, meaning in _MEANINGS.items() if kind in drawn.kinds)


def errors(
    cases: Mapping[str, Sequence[Run]], palette: Mapping[str, str], time_unit: str
) -> Figure:
    """One panel a case, one line a controller. A line that would hide another is dashed."""
    columns = 1 if len(cases) == 1 else 2 if len(cases) in (2, 4) else 3
    top = 0.2 + legend_height(len(palette))
    figure, grid = panels(
        math.ceil(len(cases) / columns), columns, 1.7 if columns == 1 else 1.1, top
    )
    for index, (axes, (title, runs)) in enumerate(zip(grid.flat, cases.items(), strict=False)):
        first, traces = runs[0], [_error(run, runs) for run in runs]
        for place, (run, trace) in enumerate(zip(runs, traces, strict=True)):
            hidden = sum(_overlap(run, other) for other in runs[:place])
            band = run.settle_within if trace.channel.log else 0.0
            draw(axes, run.times, trace, palette[run.controller], band, _DASHES[min(hidden, 2)])
        unit = traces[0].channel.unit
        if (closest := first.metrics.get("closest_error")) and not first.targets:
            axes.axhline(closest * shown_unit(unit)[0], gid="closest", **_BOUND)
        spans = [(each.at, each.metrics) for each in first.targets] or [(0.0, first.metrics)]
        for start, metrics in spans if len(spans) <= _MOST_MARKS else ():
            if fastest := metrics.get("minimum_time"):
                axes.axvline(start + fastest, gid="fastest", **_BOUND)
        if not traces[0].channel.log:
            moving = [
                run.times[abs(run["error"] - run["error"][-1]) > 0.01 * np.ptp(run["error"])]
                for run in runs
            ]
            axes.set_xlim(
                0,
                min(2 * np.concatenate(moving).max(initial=0) or math.inf, first.times[-1]) or None,
            )
        shade_eclipses(axes, max(runs, key=lambda run: run.end))
        axes.set_title(title, loc="left")
        axes.set_ylabel(with_unit("error", unit) if index % columns == 0 else "")
        axes.set_xlabel(with_unit("time", time_unit) if index >= len(cases) - columns else "")
    for axes in grid.flat[len(cases) :]:
        axes.remove()
    handles = [mpl.lines.Line2D([], [], color=colour) for colour in palette.values()]
    controller_legend(figure, handles, list(palette))
    return figure


def rates(runs: Sequence[Run], palette: Mapping[str, str], time_unit: str) -> Figure:
    """The length of the body rate, against the threshold for detumbling."""
    figure, ((axes,),) = panels(1, 1, 1.7, 0.2 + legend_height(len(runs)))
    threshold, factor = runs[0].detumble_below, shown_unit("rad/s")[0]
    for run in runs:
        sizes = Trace(Channel("rate", "rad/s", [""], log=True), lengths(run.traces["rate"]))
        draw(axes, run.times, sizes, palette[run.controller])
    axes.axhline(threshold * factor, gid="detumbled", **LIMIT)
    axes.set_ylim(threshold * factor / 30, 2 * max(axes.dataLim.y1, threshold * factor))
    shade_eclipses(axes, max(runs, key=lambda run: run.end))
    axes.set(xlabel=with_unit("time", time_unit), ylabel=with_unit("rate", "rad/s"))
    handles = [mpl.lines.Line2D([], [], color=palette[run.controller]) for run in runs]
    controller_legend(figure, handles, [run.controller for run in runs])
    return figure


def lengths(trace: Trace) -> Array:
    """Of its vectors, as one column."""
    values = trace.values
    return spool.computed(lambda rows: np.linalg.norm(values[rows], axis=1, keepdims=True), values)


def shade_eclipses(axes: Axes, run: Run) -> None:
    """Behind what is drawn, and within its span of time. Too many would make the panel grey."""
    if not (sunlit := run.traces.get(SUNLIT)):
        return
    is_dark = np.concatenate([[False], sunlit.values[:, 0] < 0.5, [False]])
    edges = np.flatnonzero(is_dark[1:] != is_dark[:-1]).clip(max=len(run.times) - 1)
    span = axes.get_xlim()
    eclipses = [(a, b) for a, b in run.times[edges].reshape(-1, 2) if a < span[1]]
    if 0 < len(eclipses) <= _MOST_ECLIPSES:
        look: Any = {"color": "#000000", "alpha": 0.08, "linewidth": 0, "zorder": 0}
        corners = [[(a, 0), (a, 1), (b, 1), (b, 0)] for a, b in eclipses]
        shade = PolyCollection(corners, transform=axes.get_xaxis_transform(), gid="eclipse", **look)
        axes.add_collection(shade, autolim=False)


def _error(run: Run, beside: Sequence[Run]) -> Trace:
    """On a linear scale if no run's error falls far, since a logarithmic one would be flat."""
    trace, sizes = run.traces["error"], np.concatenate([each["error"] for each in beside])
    falls = sizes.min() <= max(sizes.max() / 10, run.settle_within)
    return replace(trace, channel=replace(trace.channel, log=bool(falls)))


def _overlap(one: Run, other: Run) -> bool:
    mine, theirs = one["error"], np.interp(one.times, other.times, other["error"])
    large = np.maximum(mine, theirs) > one.settle_within
    return bool(large.any() and np.mean(abs(mine - theirs)[large] < 0.03 * mine[large]) > 0.8)


def histories(
    runs: Sequence[Run],
    palette: Mapping[str, str],
    time_unit: str,
    with_error: bool = True,
    until: float = math.inf,
) -> Figure:
    """One column a controller, one row a channel. A channel that stays flat is left out."""
    moving = [
        [k for k, t in run.traces.items() if t.channel.plotted and not _is_flat(t)] for run in runs
    ]
    known = dict.fromkeys(name for run in runs for name in run.traces)
    names = [name for name in known if name != "error" and any(name in each for each in moving)]
    # A state that every run estimates is drawn beside its estimate, and not again.
    twice = set.intersection(
        *({t.channel.estimates for t in run.traces.values() if not t.channel.unit} for run in runs)
    )
    if ON_TIME in known:  # which shows what the pulses add up to
        twice.add("thruster")
    names = [name for name in names if name not in twice] or names
    if "error" in known and (with_error or not names):
        names = ["error", *names]
    names = names or list(known)[:1]
    # It should share a page with the errors' figure, and must at least fit on one.
    height = min(0.8, (5.6 if len(names) <= 7 else 9.0) / len(names) - 0.22)
    figure, grid = panels(len(names), len(runs), height, 0.25, gap=0.22, right=0.62)
    for row, name in zip(grid, names, strict=True):
        drawn = [(axes, run) for axes, run in zip(row, runs, strict=True) if name in run.traces]
        kept = _largest([run.traces[name] for _, run in drawn])
        for axes, run in drawn:
            colour = palette[run.controller] if name == "error" else None
            rows = slice(np.searchsorted(run.times, until, "right"))
            band = run.settle_within if name == "error" else 0.0
            draw(axes, run.times[rows], _part(run.traces[name], rows, kept), colour, band)
            if truth := run.traces[name].channel.estimates:
                draw(
                    axes, run.times[rows], _part(run.traces[truth], rows, kept), None, linestyle=":"
                )
            shade_eclipses(axes, run)
            axes.xaxis.set_major_locator(MaxNLocator(5 if len(runs) < 3 else 3))
            axes.tick_params(labelsize=7 if len(runs) < 4 else 6)
        if name != "error":
            _on_one_scale([axes for axes, _ in drawn])
        for axes in set(row) - {axes for axes, _ in drawn}:
            axes.set_axis_off()
        channel = drawn[-1][1].traces[name].channel
        drawn[0][0].set_ylabel(wrapped(with_unit(name, channel.unit), 18), fontsize=6.5)
        if len(channel.labels) > 1:
            lines = [
                mpl.lines.Line2D([], [], color=SIGNALS[i % len(SIGNALS)]) for i in range(len(kept))
            ]
            place: dict[str, Any] = {
                "bbox_to_anchor": (1, 0.5),
                "bbox_transform": row[-1].transAxes,
            }
            legend = drawn[-1][0].legend(
                lines, ["x"] * len(kept), loc="center left", labelspacing=0.1, **place
            )
            named(legend, [wrapped(channel.labels[i].replace("_", " "), 8) for i in kept])
    for column, run in zip(grid.T, runs, strict=True):
        column[0].set_title(run.controller, color=palette[run.controller], fontweight="bold")
        [axes for axes in column if axes.axison][-1].set_xlabel(with_unit("time", time_unit))
    return figure


def _on_one_scale(row: Sequence[Axes]) -> None:
    """All but those that it would flatten."""
    widest = max(np.ptp(axes.get_ylim()) for axes in row)
    alike = [axes for axes in row if np.ptp(axes.get_ylim()) > widest / 5]
    ends = [end for axes in alike for end in axes.get_ylim()]
    for axes in alike:
        axes.set_ylim(min(ends), max(ends))


def _is_flat(trace: Trace) -> bool:
    size = max(spool.peak(trace.values), *map(abs, trace.channel.limits), 0.0)
    rounding = 1e-12 if trace.channel.unit else 0.0
    return bool(_swing(trace).max() <= max(_FLAT * size, rounding))


def _swing(trace: Trace) -> Array:
    least, most = spool.column_range(trace.values)
    return most - least


def _largest(traces: Sequence[Trace]) -> list[int]:
    """The columns to draw: all of a few, and of many those that move most."""
    swings = np.max(list(map(_swing, traces)), axis=0)
    count = len(swings) if len(swings) <= _MOST_LINES + 2 else _MOST_LINES
    return sorted(np.argsort(-swings)[:count].tolist())


def _part(trace: Trace, rows: slice, columns: Sequence[int]) -> Trace:
    values = trace.values[rows]
    return replace(trace, values=spool.computed(lambda block: values[block][:, columns], values))


def envelopes(
    bands: Mapping[str, Array], nominal: Run, command: Channel, colour: str, time_unit: str
) -> Figure:
    """The range of a campaign's errors and commands, with their medians."""
    channels = {"error": nominal.traces["error"].channel} if nominal.has_target else {}
    channels["command"] = command
    figure, grid = panels(1, len(channels), 1.6, 0.15, across=0.65)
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
            nominal.settle_within if channel.log else 0.0,
        )
        axes.set(xlabel=with_unit("time", time_unit), ylabel=with_unit(channel.name, channel.unit))
    return figure


def draw(
    axes: Axes,
    times: Array,
    trace: Trace,
    colour: str | None,
    band: float = 0.0,
    linestyle: Any = "-",
) -> None:
    """A trace and its limits. `band` is one more limit, and sets the floor of a log scale."""
    channel, factor = trace.channel, shown_unit(trace.channel.unit)[0]
    size = factor * spool.peak(trace.values)
    floor = 1e-3 * band * factor if band else 1e-9 * size + 1e-300
    for index, column in enumerate(each * factor for each in spool.columns(trace.values)):
        values = np.maximum(abs(column), floor / 10) if channel.log else column
        look: Any = {"color": colour or SIGNALS[index % len(SIGNALS)], "linestyle": linestyle}
        look["gid"] = {"-": None, ":": "truth"}.get(linestyle, "hidden")
        if _swings(np.log10(values) if channel.log else values) > _DENSE:
            _band(axes, times, values, look, filled=not channel.log)
        else:
            kept = extreme_rows(values, _SPANS)
            axes.plot(times[kept], values[kept], **look)
    if band:
        axes.axhline(band * factor, gid="settled", **LIMIT)
    for limit in channel.limits:
        near = abs(limit) * factor < 4 * size  # a far one would flatten the signal
        if not channel.unit:  # then zero may mean nothing
            near = np.fmin.reduce(abs(trace.values - limit), axis=None) <= 3 * np.ptp(
                np.nan_to_num(trace.values)
            )
        if channel.log or near:
            axes.axhline(limit * factor, gid="limit", **LIMIT)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if channel.log:
        logarithmic(axes, axes.yaxis)
        axes.set_ylim(floor, 3 * max(axes.dataLim.y1, band * factor, floor))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter(FuncFormatter(tick))


def _swings(values: Array) -> int:
    """How many times the signal reverses by an amount that shows in a figure."""
    steps = np.diff(values)
    turns = np.flatnonzero(steps[:-1] * steps[1:] < 0) + 1
    return int(np.sum(abs(np.diff(values[turns])) > 0.06 * np.ptp(values)))


def _band(axes: Axes, times: Array, values: Array, look: Any, filled: bool) -> None:
    """The range in each short span of time. Of an error on a log scale, only its upper edge."""
    starts = np.unique(np.linspace(0, len(values), _BAND_SPANS + 1).astype(int))[:-1]
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    if not filled:
        ends = np.append(starts[1:], len(values))
        peaks = [0, *(a + values[a:b].argmax() for a, b in zip(starts, ends, strict=True))]
        axes.plot(
            np.append(times[peaks], times[-1]),
            np.append(values[peaks], most[-1]),
            **look | {"gid": "edge"},
        )
        return
    edges = np.append(times[starts], times[-1])
    least = np.append(least, least[-1])
    most = np.append(most, most[-1])
    axes.fill_between(
        edges, least, most, step="post", color=look["color"], alpha=0.4, linewidth=0.5, gid="band"
    )
