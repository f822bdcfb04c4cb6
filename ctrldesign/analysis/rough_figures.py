"""A loop's figures from its frequency response alone: quick enough to search with, and never printed."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ctrldesign.analysis.break_points import Break, Place, breaks
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.loop_figures import AT_A_BREAK
from ctrldesign.analysis.loop_margins import OF_THE_SENSITIVITY, decay_rate
from ctrldesign.analysis.loop_norm import gamma
from ctrldesign.analysis.loop_shape import (
    Figure,
    ModePeak,
    crossover_frequency,
    mode_attenuation,
    mode_peaks,
)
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
    """An unstable loop has only its decay rate."""

    stable: bool
    figures: dict[Sought, Figure]
    modes: list[ModePeak]
    poles: Complex


def rough_figures(
    loop: LinearLoop, sought: Iterable[Sought], norm: Norm | None, seen: Plant
) -> RoughFigures:
    """`seen` is the true plant as the law sees it."""
    ways = breaks(loop, loop.sensitivity)
    modes, found = mode_peaks(loop, ways), dict[Place, Margins]()

    def margin_at(place: Place, metric: str) -> Figure:
        if isinstance(broken := ways[place], str):
            return Figure(None, broken)
        if place not in found:
            found[place] = margins(broken.loops)
        return _margin(broken, found[place], metric)

    def figure(metric: str, at: Place | None) -> Figure:
        if metric == "decay_rate":
            return Figure(decay_rate(loop))
        if loop.grows:
            return Figure(None)
        if metric in AT_A_BREAK and at:
            return margin_at(at, metric)
        if metric in AT_A_BREAK:
            every = (margin_at(place, metric) for place in ways if isinstance(ways[place], Break))
            return _least(every)
        if metric in OF_THE_SENSITIVITY:
            return Figure(OF_THE_SENSITIVITY[metric](loop.sensitivity))
        if metric == "crossover_frequency":
            return crossover_frequency(loop, ways)
        if metric == "mode_attenuation":
            return mode_attenuation(modes)
        return Figure(gamma(loop, norm, seen) if norm else None)

    figures = {each: figure(each.metric, each.at) for each in sought}
    return RoughFigures(not loop.grows, figures, modes, loop.poles)


def _least(figures: Iterable[Figure]) -> Figure:
    """It is named after the first loop that all but sets it, since all loops together name no axis."""
    listed = list(figures)
    least = min(each.value or 0.0 for each in listed)
    return Figure(least, next(e.where for e in listed if (e.value or 0.0) <= 1.01 * least))


def _margin(broken: Break, found: Margins, metric: str) -> Figure:
    soonest = found.unit_gains[0] if found.unit_gains else None
    value, at = {
        "gain_margin": (found.gain, found.gain_at),
        "phase_margin": (found.phase, found.phase_at),
        "delay_margin": (soonest.delay if soonest else math.inf, soonest),
    }[metric]
    return Figure(value, broken.points[at.loop].name if at else "")
