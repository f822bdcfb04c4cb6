"""A loop's figures from its frequency response alone: quick enough to search with, and never printed."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.break_points import Break, Place, breaks
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_figures import AT_A_BREAK
from ctrldesign.analysis.loop_margins import OF_THE_SENSITIVITY, decay_rate
from ctrldesign.analysis.loop_norm import gamma
from ctrldesign.analysis.loop_shape import crossover_frequency, crossovers, single_loops
from ctrldesign.analysis.mode_peaks import ModePeak, mode_attenuation, mode_peaks, nearest_modes
from ctrldesign.arrays import Complex
from ctrldesign.methods.base.method import Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.broken_loops import Margins, margins

HUGE = 1e30  # stands for a figure that is unlimited


class Sought(NamedTuple):
    """One end of the range of one figure."""

    metric: str
    at: Place | None = None
    greatest: bool = False

    def merit(self, value: float | None) -> float:
        """Less is worse, and no value is the worst."""
        if value is None:
            return -math.inf
        return max(-value, -HUGE) if self.greatest else min(value, HUGE)


@dataclass(frozen=True)
class RoughFigures:
    """An unstable loop has only its decay rate.

    `parts` holds a figure as each mode, or each loop away from the modes, would have it alone.
    """

    figures: dict[Sought, float | None]
    parts: dict[Sought, dict[str, float]]
    modes: list[ModePeak]
    poles: Complex


def rough_figures(
    loop: LinearLoop, sought: Collection[Sought], norm: Norm | None, seen: Plant
) -> RoughFigures:
    """`seen` is the true plant as the law sees it."""
    estimates = _Estimates(loop, norm, seen)
    figures = {each: estimates.figure(each.metric, each.at) for each in sought}
    parts = {
        each: {}
        if each.greatest or value is None
        else _least_of_each(estimates.parts(each.metric, each.at))
        for each, value in figures.items()
    }
    return RoughFigures(figures, parts, estimates.modes, loop.poles)


class _Estimates:
    def __init__(self, loop: LinearLoop, norm: Norm | None, seen: Plant) -> None:
        self._loop, self._norm, self._seen = loop, norm, seen
        self._ways = breaks(loop, loop.sensitivity)
        self._margins: dict[int, Margins] = {}
        self.modes = mode_peaks(loop, self._ways)

    def figure(self, metric: str, at: Place | None) -> float | None:
        loop = self._loop
        if metric == "decay_rate":
            return decay_rate(loop)
        if loop.grows:
            return None
        if metric in AT_A_BREAK:
            ways = [self._ways[at]] if at else self._ways.values()
            found = (self._margins_of(each) for each in ways if isinstance(each, Break))
            return min((_margin(each, metric) for each in found), default=None)
        if metric in OF_THE_SENSITIVITY:
            return OF_THE_SENSITIVITY[metric](loop.sensitivity)
        if metric == "crossover_frequency":
            return crossover_frequency(loop, self._ways).value
        if metric == "mode_attenuation":
            return mode_attenuation(self.modes).value
        return gamma(loop, self._norm, self._seen) if self._norm else None

    def parts(self, metric: str, at: Place | None) -> Iterator[tuple[str, float]]:
        loop, broken = self._loop, self._ways[at] if at else single_loops(self._ways)
        assert isinstance(broken, Break)

        def owner(frequency: float, within: str) -> str:
            (index,) = nearest_modes(self.modes, np.array([frequency]), loop.sample_time)
            return f"{within}, at {self.modes[index].name}" if index >= 0 else within

        if metric == "decay_rate":
            yield from ((owner(abs(each.imag), "a pole"), -each.real) for each in loop.poles)
        elif metric == "mode_attenuation":
            yield from ((each.name, each.attenuation) for each in self.modes)
        elif metric == "crossover_frequency":
            yield from ((each.where, each.value or 0.0) for each in crossovers(loop, self._ways))
        elif metric == "gain_margin":
            for each in self._margins_of(broken).phase_crossovers:
                own = f"{broken.points[each.loop].name}, {'up' if each.gain > 1 else 'down'}"
                yield owner(each.frequency, own), Margins([each]).gain
        elif metric in AT_A_BREAK:
            for each in self._margins_of(broken).unit_gains:
                value = each.phase if metric == "phase_margin" else each.delay
                yield owner(each.frequency, broken.points[each.loop].name), value

    def _margins_of(self, broken: Break) -> Margins:
        if id(broken) not in self._margins:
            self._margins[id(broken)] = margins(broken.loops)
        return self._margins[id(broken)]


def _margin(found: Margins, metric: str) -> float:
    delay = found.unit_gains[0].delay if found.unit_gains else math.inf
    return {"gain_margin": found.gain, "phase_margin": found.phase, "delay_margin": delay}[metric]


def _least_of_each(parts: Iterable[tuple[str, float]]) -> dict[str, float]:
    least: dict[str, float] = {}
    for name, value in parts:
        least[name] = min(value, least.get(name, value))
    return least
