"""One requirement's worst value against each swept key, with its limit."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ctrldesign.report.figures import canvas
from ctrldesign.report.sweep.keys import ShownKey
from ctrldesign.report.sweep.wording import in_place_of_a_number, is_undesigned
from ctrldesign.report.text.width import text_width
from ctrldesign.report.wording import shown_unit, with_unit
from ctrldesign.trades.sweep.rows import Judged, Row
from ctrldesign.trades.sweep.trade import Trade
from ctrldesign.verification.requirements.limits import Limits

KEY = (
    "Each panel shows every point, with those of one value a little apart. A mark is filled where this "
    "requirement holds, and the dashed line is its limit. Points without a number stand above the axes."
)
CROWDED_KEY = (
    " Where the other keys have many values, the line joins each controller's best points."
)
_MARKERS = "os^Dv<"  # one for each combination of the other keys, if they are so few
_LOGARITHMIC = 50  # the ratio of the largest value to the least
_MOST_TICKS = 12
_BUNCHED = 0.04  # of the axis: the marks of two values that are closer would mingle
_APART = 0.015  # of the axis, between the marks of one value
# Sizes are in inches.
_HEIGHT = 1.45
_LINE = 0.125
_LETTER = 0.06
_BELOW = 0.42


class _Mark(NamedTuple):
    places: Mapping[str, int]
    controller: str
    judged: Judged
    lacking: str  # why it has no number


@dataclass(frozen=True)
class _Scale:
    """Where a key's values stand along an axis, from 0 to 1."""

    positions: Sequence[float]
    remark: str = ""  # for the axis' label

    @classmethod
    def of(cls, key: ShownKey) -> _Scale:
        numbers = np.array(key.numbers or [math.nan], dtype=float)
        if not np.isfinite(numbers).all():
            numbers = np.arange(len(key.labels), dtype=float)
        # Evenly spaced values can span decades too, and are best left so.
        remark = ""
        if _spans_decades(numbers.tolist()) and np.median(numbers) < numbers.max() / 4:
            numbers, remark = np.log(numbers), " (log scale)"
        closest = np.diff(np.sort(numbers)).min(initial=math.inf)
        if len(numbers) <= _MOST_TICKS and closest < _BUNCHED * np.ptp(numbers):
            numbers, remark = numbers.argsort().argsort().astype(float), " (not to scale)"
        return cls(((numbers - numbers.min()) / (np.ptp(numbers) or 1.0)).tolist(), remark)

    @property
    def slot(self) -> float:
        """The width over which the marks of one value are spread, so that none hides another."""
        return min(0.2, 0.6 * float(np.diff(sorted(self.positions)).min(initial=1.0)))


def is_crowded(trade: Trade) -> bool:
    counts = [len(values) for values in trade.values.values() if len(values) > 1]
    return len(trade.points) / min(counts, default=1) > len(_MARKERS)


def requirement_plot(
    trade: Trade,
    keys: Mapping[str, ShownKey],
    judged: Sequence[tuple[Row, Judged]],
    palette: Mapping[str, str],
) -> Figure:
    """`judged` are the rows of one requirement, with one metric and one unit."""
    marks = [
        _Mark(trade.places(row), row.controller, own, _lacking(row, own)) for row, own in judged
    ]
    palette = {mark.controller: palette[mark.controller] for mark in marks}
    varying = {name: key for name, key in keys.items() if len(key.labels) > 1}
    varying = varying or dict([next(iter(keys.items()))])
    shelves = sorted({mark.lacking for mark in marks if mark.lacking}, reverse=True)
    above = _LINE * (len(shelves) + _legend_rows(varying)) + 0.08
    columns = min(len(varying), 2)
    figure, grid = canvas.panels(
        math.ceil(len(varying) / columns),
        columns,
        _HEIGHT,
        top=above + canvas.legend_height(len(palette)) + 0.08,
        gap=above + _BELOW,
        across=0.72,
    )
    for axes, name in zip(grid.flat, varying, strict=False):
        _panel(axes, name, varying, marks, palette, shelves)
    for axes in grid.flat[len(varying) :]:
        axes.set_axis_off()
    handles = [Line2D([], [], color=colour, linewidth=2) for colour in palette.values()]
    canvas.controller_legend(figure, handles, list(palette))
    return figure


def _lacking(row: Row, judged: Judged) -> str:
    if judged.worst is not None:
        return ""
    if is_undesigned(row, judged):
        return "no design"
    return in_place_of_a_number(judged)


def _legend_rows(keys: Mapping[str, ShownKey]) -> int:
    """Of the tallest legend of markers: its title, and three entries a row."""
    total = math.prod(len(key.labels) for key in keys.values())
    series = [total // len(key.labels) for key in keys.values()]
    return max((1 + math.ceil(n / 3) for n in series if 1 < n <= len(_MARKERS)), default=0)


def _panel(
    axes: Axes,
    name: str,
    keys: Mapping[str, ShownKey],
    marks: Sequence[_Mark],
    palette: Mapping[str, str],
    shelves: Sequence[str],
) -> None:
    scale, others = _Scale.of(keys[name]), {n: key for n, key in keys.items() if n != name}
    series: dict[tuple[str, tuple[int, ...]], list[_Mark]] = defaultdict(list)
    for mark in sorted(marks, key=lambda each: scale.positions[each.places[name]]):
        series[mark.controller, tuple(mark.places[other] for other in others)].append(mark)
    combinations = sorted({combination for _, combination in series})
    few = math.prod(len(key.labels) for key in others.values()) <= len(_MARKERS)
    order = [(controller, each) for controller in palette for each in combinations]
    dots: dict[tuple[str, str], list[tuple[float, _Mark]]] = defaultdict(list)
    for rank, (controller, combination) in enumerate(order):
        own = series[controller, combination]
        shift = min(scale.slot, _APART * len(order)) * ((rank + 0.5) / len(order) - 0.5)
        along = [scale.positions[mark.places[name]] + shift for mark in own]
        marker = _MARKERS[combinations.index(combination)] if few else "o"
        dots[controller, marker] += zip(along, own, strict=True)
        if few and keys[name].numbers:
            axes.plot(along, list(map(_shown, own)), color=palette[controller], linewidth=0.6)
    size = 3.6 if few and len(scale.positions) <= 2 * _MOST_TICKS else 2.0
    for (controller, marker), placed in dots.items():
        look = {"color": palette[controller], "marker": marker, "markersize": size}
        _draw_marks(axes, placed, look, shelves)
        if keys[name].numbers and not few:
            _draw_best(axes, name, placed, palette[controller])
    _draw_limits(axes, name, scale, marks)
    _label_values(axes, marks, shelves)
    _label_key(axes, keys[name], scale)
    if few and others:
        _marker_legend(axes, list(others.values()), combinations, len(shelves))


def _shown(mark: _Mark) -> float:
    worst = mark.judged.worst
    return math.nan if worst is None else worst * shown_unit(mark.judged.unit)[0]


def _limits(mark: _Mark) -> list[float]:
    factor = shown_unit(mark.judged.unit)[0]
    return [factor * each for each in (mark.judged.min, mark.judged.max) if each is not None]


def _shelf_height(place: int) -> float:
    """As a share of the axes' height."""
    return 1 + _LINE * (place + 0.8) / _HEIGHT


def _draw_marks(
    axes: Axes,
    placed: Sequence[tuple[float, _Mark]],
    look: Mapping[str, Any],
    shelves: Sequence[str],
) -> None:
    alike = defaultdict(list)
    for x, mark in placed:
        y = _shelf_height(shelves.index(mark.lacking)) if mark.lacking else _shown(mark)
        alike[bool(mark.lacking), mark.judged.passed].append((x, y))
    for (shelved, passed), pairs in alike.items():
        axes.plot(
            *zip(*pairs, strict=True),
            linestyle="none",
            markerfacecolor=look["color"] if passed else "white",
            markeredgewidth=0.6,
            transform=axes.get_xaxis_transform() if shelved else axes.transData,
            clip_on=False,
            zorder=3,
            **look,
        )


def _draw_best(axes: Axes, name: str, placed: Sequence[tuple[float, _Mark]], colour: str) -> None:
    def margin(mark: _Mark) -> float:
        judged = mark.judged
        return Limits(judged.min, judged.max, judged.unit).margin(judged.worst or 0.0)

    by_value = defaultdict(list)
    for x, mark in placed:
        if not mark.lacking:
            by_value[mark.places[name]].append((x, mark))
    best = [max(own, key=lambda each: margin(each[1])) for own in by_value.values()]
    best.sort(key=lambda each: each[0])
    axes.plot([x for x, _ in best], [_shown(mark) for _, mark in best], color=colour)


def _draw_limits(axes: Axes, name: str, scale: _Scale, marks: Sequence[_Mark]) -> None:
    """A limit that only some of this key's values have is drawn at those alone."""
    where = defaultdict(set)
    for mark in marks:
        for limit in _limits(mark):
            where[limit].add(scale.positions[mark.places[name]])
    for limit, positions in where.items():
        stretches = [(x - 0.75 * scale.slot, x + 0.75 * scale.slot) for x in sorted(positions)]
        if len(positions) == len(scale.positions):
            stretches = [_extent(scale)]
        for stretch in stretches:
            axes.plot(stretch, [limit, limit], **canvas.LIMIT, zorder=4)


def _extent(scale: _Scale) -> tuple[float, float]:
    margin = max(scale.slot, 0.03)
    return -margin, max(scale.positions) + margin


def _spans_decades(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= _LOGARITHMIC * min(values)


def _label_values(axes: Axes, marks: Sequence[_Mark], shelves: Sequence[str]) -> None:
    values = [_shown(mark) for mark in marks if not mark.lacking]
    values += [limit for mark in marks for limit in _limits(mark)]
    if _spans_decades(values) and marks[0].judged.unit != "dB":
        canvas.logarithmic(axes, axes.yaxis)
    axes.margins(y=0.08)
    axes.set_ylabel(with_unit(marks[0].judged.metric, marks[0].judged.unit))
    for place, text in enumerate(shelves):
        y, frame = _shelf_height(place), axes.transAxes
        axes.plot([0, 1], [y, y], color="#EFEFEF", lw=6, transform=frame, clip_on=False)
        axes.text(-0.02, y, text, ha="right", va="center", size=6, transform=frame)


def _label_key(axes: Axes, key: ShownKey, scale: _Scale) -> None:
    """The ticks are the swept values themselves, as many as there is room for."""
    low, high = _extent(scale)
    inches = axes.get_position().width * canvas.WIDTH / (high - low)
    room = max(_LETTER * (max(map(text_width, key.labels)) + 1) / inches, 1 / _MOST_TICKS)
    ticks = sorted(zip(scale.positions, key.labels, strict=True))
    fits = len(ticks) == 1 or room <= 1 / (len(ticks) - 1)
    if not key.numbers and len(ticks) <= _MOST_TICKS:  # a word cannot be told from its neighbours
        shrunk = 7 if fits else max(4.0, 7 / (room * (len(ticks) - 1)))
        axes.tick_params(axis="x", labelsize=shrunk)
        room = 0.0
    kept = ticks[:1]
    for position, label in ticks[1:]:
        if position - kept[-1][0] >= room:
            kept.append((position, label))
    axes.set_xticks(*zip(*kept, strict=True))
    axes.set_xlim(low, high)
    axes.set_xlabel(key.heading + scale.remark)


def _marker_legend(
    axes: Axes, others: Sequence[ShownKey], combinations: Sequence[Sequence[int]], shelves: int
) -> None:
    labels = [
        "; ".join(key.labels[place] for key, place in zip(others, each, strict=True))
        for each in combinations
    ]
    handles = [
        Line2D([], [], color="#444444", marker=marker, markersize=3.2, linestyle="none")
        for marker in _MARKERS[: len(labels)]
    ]
    legend = axes.legend(
        handles,
        ["x"] * len(labels),
        title="; ".join(key.heading for key in others),
        title_fontsize=6.5,
        loc="lower center",
        bbox_to_anchor=(0.5, 1 + (_LINE * shelves + 0.04) / _HEIGHT),
        ncols=3,
        borderaxespad=0,
        borderpad=0,
        labelspacing=0.25,
        handletextpad=0.2,
        columnspacing=1.0,
    )
    canvas.named(legend, labels)
