"""Every row of a sweep as one cell of a map: which pass, and what the others miss."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from ctrldesign.report.figures.canvas import WIDTH
from ctrldesign.report.sweep.keys import ShownKey
from ctrldesign.report.sweep.wording import missed
from ctrldesign.report.text.width import characters_in, text_width
from ctrldesign.trades.sweep.rows import Row
from ctrldesign.trades.sweep.trade import Trade

KEY = "A cell that fails names the requirements that it misses, where there is room."
_CONTROLLER = "controller"  # no swept key has this name, since each holds a dot or a bracket
# Sizes are in inches.
_LETTER = 0.058
_LINE = 0.15
_TALLEST_CELL = 0.22
_WIDEST_CELL = 1.1
_TALLEST_MAP = 4.2
_WIDEST_MARGIN = 3.2
_LONGEST_NAME = 28  # letters


class _Look(NamedTuple):
    colour: str
    text: str
    mark: str  # where the text does not fit


_PASSED = _Look("#8FCB8F", "pass", "✓")
_WARNED = _Look("#DCEBA5", "pass, with a warning", "✓!")
_LOOKS = {
    "failed": _Look("#F8D7D4", "fail", "\N{MULTIPLICATION SIGN}"),
    "no design": _Look("#B9B9B9", "no design", "\N{EN DASH}"),
    "not judged": _Look("#FCEFC7", "not judged", "?"),
}


def verdict_map(trade: Trade, keys: Mapping[str, ShownKey]) -> Figure:
    """The keys are nested down the side and across the top. One with a single value is left out."""
    names = list(trade.study.controllers)
    every = {_CONTROLLER: ShownKey("Controller", "", names, names), **keys}
    varying = {name: key for name, key in every.items() if len(key.labels) > 1} or dict(keys)
    down, across = _split(varying)
    rows, columns = _count(down), _count(across)
    widths = [_width(key) for key in down.values()]
    widths = [each * min(1.0, _WIDEST_MARGIN / sum(widths)) for each in widths]
    left = max(
        [sum(widths), *(_LETTER * text_width(_cut(key.heading)) + 0.1 for key in across.values())]
    )
    width = min(_WIDEST_CELL, (WIDTH - left - 0.05) / columns)
    height = min(_TALLEST_CELL, _TALLEST_MAP / rows)
    top = _LINE * (len(across) + 1) if down else _LINE * len(across)
    figure = Figure(figsize=(WIDTH, top + rows * height + 2 * _LINE))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-left, WIDTH - left))
    axes.set_ylim(rows * height + 2 * _LINE, -top)
    axes.set_axis_off()
    cells = []
    for row in trade.rows:
        places = trade.places(row) | {_CONTROLLER: names.index(row.controller)}
        corner = _index(across, places) * width, _index(down, places) * height
        cells.append(Rectangle(corner, width, height))
        _write_in(axes, cells[-1], row)
    colours = [_look(row).colour for row in trade.rows]
    gap = min(0.8, 8 * width, 8 * height)  # points: thin cells must keep their colour
    axes.add_collection(PatchCollection(cells, facecolor=colours, edgecolor="white", lw=gap))
    _label_columns(axes, list(across.values()), columns * width, top, rows * height)
    _label_rows(axes, list(down.values()), widths, rows * height, columns * width)
    looks = [each for each in (_PASSED, _WARNED, *_LOOKS.values()) if each.colour in colours]
    handles = [Patch(color=each.colour, label=each.text) for each in looks]
    figure.legend(handles=handles, loc="lower left", ncols=len(looks), borderaxespad=0)
    return figure


def _split(keys: Mapping[str, ShownKey]) -> tuple[dict[str, ShownKey], dict[str, ShownKey]]:
    """The keys down the side and those across, so that the cells come nearest to their full size."""
    names = list(keys)

    def crowding(across: Sequence[str]) -> float:
        columns = math.prod(len(keys[name].labels) for name in across)
        letters = max(text_width(label) for label in keys[across[-1]].labels)
        wide = columns * _LETTER * max(letters + 2, 5) / (0.7 * WIDTH)
        return max(wide, _count(keys) / columns * _LINE / _TALLEST_MAP)

    options = [each for size in (1, 2, 3) for each in itertools.combinations(names, size)]
    across = min(options, key=crowding)
    down = {name: keys[name] for name in names if name not in across}
    return down, {name: keys[name] for name in across}


def _count(keys: Mapping[str, ShownKey]) -> int:
    return math.prod(len(key.labels) for key in keys.values())


def _index(keys: Mapping[str, ShownKey], places: Mapping[str, int]) -> int:
    index = 0
    for name, key in keys.items():
        index = index * len(key.labels) + places[name]
    return index


def _width(key: ShownKey) -> float:
    return _LETTER * max(text_width(_cut(text)) for text in [key.heading, *key.labels]) + 0.15


def _cut(text: str, letters: int = _LONGEST_NAME) -> str:
    """The end of a path says more than its start."""
    if text_width(text) <= letters:
        return text
    return "\N{HORIZONTAL ELLIPSIS}" + text[1 - max(characters_in(text, letters), 2) :]


def _look(row: Row) -> _Look:
    if row.verdict == "passed":
        return _WARNED if row.warnings else _PASSED
    return _LOOKS[row.verdict]


def _write_in(axes: Axes, cell: Rectangle, row: Row) -> None:
    look = _look(row)
    texts = [missed(row), missed(row).replace(",", "")] if row.verdict == "failed" else [look.text]
    fitting = [each for each in [*texts, look.mark] if _LETTER * len(each) < cell.get_width()]
    if fitting and cell.get_height() > 0.6 * _LINE:
        x, y = cell.get_center()
        axes.text(x, y, fitting[0], ha="center", va="center_baseline", size=6)


def _groups(keys: Sequence[ShownKey], tier: int, length: float) -> tuple[list[str], float]:
    """The labels of one of the nested keys along the whole side, and the room for each."""
    labels = list(keys[tier].labels) * math.prod(len(key.labels) for key in keys[:tier])
    return labels, length / len(labels)


def _label_columns(
    axes: Axes, keys: Sequence[ShownKey], length: float, top: float, bottom: float
) -> None:
    for tier, key in enumerate(keys):
        labels, room = _groups(keys, tier, length)
        y = _LINE * (tier + 0.5) - top
        axes.text(-0.06, y, _cut(key.heading), ha="right", va="center", style="italic")
        stride = math.ceil(_LETTER * (max(text_width(_cut(each)) for each in labels) + 1) / room)
        for place, label in enumerate(labels):
            if _is_labelled(place, key, stride):
                axes.text(room * (place + 0.5), y, _cut(label), ha="center", va="center")
        if tier < len(keys) - 1:
            borders = [room * place for place in range(1, len(labels))]
            axes.vlines(borders, y - _LINE / 2, bottom, "#444444", lw=0.6 / (1 + tier))


def _label_rows(
    axes: Axes, keys: Sequence[ShownKey], widths: Sequence[float], length: float, right: float
) -> None:
    for tier, key in enumerate(keys):
        labels, room = _groups(keys, tier, length)
        start, x = -sum(widths[tier:]), -sum(widths[tier + 1 :]) - 0.06
        letters = int((widths[tier] - 0.1) / _LETTER)
        axes.text(
            x, -_LINE / 2, _cut(key.heading, letters), ha="right", va="center", style="italic"
        )
        stride = math.ceil(0.7 * _LINE / room)
        for place, label in enumerate(labels):
            if _is_labelled(place, key, stride):
                axes.text(x, room * (place + 0.5), _cut(label, letters), ha="right", va="center")
        if tier < len(keys) - 1:
            borders = [room * place for place in range(1, len(labels))]
            axes.hlines(borders, start, right, "#444444", lw=0.6 / (1 + tier))


def _is_labelled(place: int, key: ShownKey, stride: int) -> bool:
    """One value in `stride` is, unless its label would run into the next group's first."""
    own = place % len(key.labels)
    return own % stride == 0 and own + stride <= len(key.labels)
