"""Every controller's settling time in every case, on one pair of axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctrldesign.arrays import Array
from ctrldesign.report.figures.canvas import LIMIT, WIDTH, controller_legend, legend_height, panels
from ctrldesign.report.text.width import characters_in, text_width
from ctrldesign.verification.metrics.runs import Run

KEY = (
    "A level dash is the minimum time, and a cross at the top is a run that does not settle. "
    "Cases whose target is out of reach are left out."
)
_CROWDED = 0.7  # of the space between two cases, which one case's marks may take
_NEVER = 1.1  # the crosses' height, in longest settling times
_LETTER = 0.06  # inches, on average
_ACROSS = 0.85 * WIDTH / _LETTER  # the letters that fit across the axes
_LONGEST_UPRIGHT = 14  # letters


class _Heading(NamedTuple):
    """A scenario's name. It stands upright if it is wider than the scenario's cases."""

    text: str
    cases: int
    upright: bool

    @property
    def height(self) -> float:
        return _LETTER * (text_width(self.text) if self.upright else 2)


def settling_times(
    cases: Sequence[Sequence[Run]],
    ticks: Sequence[str],
    palette: Mapping[str, str],
    labels: tuple[str, str],
) -> Figure:
    headings = _headings([runs[0].scenario for runs in cases])
    margin = 0.1 + legend_height(len(palette)) + max(each.height for each in headings)
    figure, grid = panels(1, 1, 1.35, margin)
    axes = grid[0, 0]
    fastest = np.array([runs[0].metrics.get("minimum_time") for runs in cases], dtype=float)
    times = {name: _times(cases, name) for name in palette}
    top = _NEVER * (np.nanmax([0.0, *fastest, *np.concatenate(list(times.values()))]) or 1.0)
    places, handles = np.arange(len(cases)), []
    for index, (name, colour) in enumerate(palette.items()):
        own = places + _CROWDED * ((index + 0.5) / len(palette) - 0.5)
        flown = np.array([any(run.controller == name for run in runs) for runs in cases])
        never = own[flown & np.isnan(times[name])]
        handles += axes.plot(own, times[name], "o", color=colour, markersize=3)
        axes.plot(never, np.full_like(never, top), "x", color=colour, markersize=4, clip_on=False)
    axes.hlines(fastest, places - _CROWDED / 2, places + _CROWDED / 2, LIMIT["color"], lw=0.6)
    axes.set(xlim=(-0.5, len(cases) - 0.5), ylim=(0, top), xlabel=labels[0], ylabel=labels[1])
    axes.set_xticks(places, ticks)
    axes.grid(visible=False, axis="x")
    _mark_scenarios(axes, headings)
    controller_legend(figure, handles, list(palette))
    return figure


def _times(cases: Sequence[Sequence[Run]], controller: str) -> Array:
    settled = [{run.controller: run.metrics["settling_time"] for run in runs} for runs in cases]
    return np.array([each.get(controller) for each in settled], dtype=float)


def _headings(scenarios: Sequence[str]) -> list[_Heading]:
    headings = []
    for name, own in groupby(scenarios):
        count = len(list(own))
        upright = text_width(name) > _ACROSS * count / len(scenarios)
        shortened = upright and text_width(name) > _LONGEST_UPRIGHT
        start = name[: characters_in(name, _LONGEST_UPRIGHT - 1)]
        text = f"{start}\N{HORIZONTAL ELLIPSIS}" if shortened else name
        headings.append(_Heading(text, count, upright))
    return headings


def _mark_scenarios(axes: Axes, headings: Sequence[_Heading]) -> None:
    first, above = 0, axes.get_xaxis_transform()
    for text, count, upright in headings:
        if first:
            axes.axvline(first - 0.5, color=LIMIT["color"], linewidth=0.4)
        middle, angle = first + (count - 1) / 2, 90 if upright else 0
        axes.text(middle, 1.04, text, ha="center", va="bottom", rotation=angle, transform=above)
        first += count
