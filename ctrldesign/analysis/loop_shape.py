"""A loop's crossover frequency, and how it keeps each flexible mode stable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ctrldesign.analysis.break_points import Break, Place
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.arrays import Array
from ctrldesign.synthesis.broken_loops import first_crossover
from ctrldesign.synthesis.loop_gain import across_resonances, folded, peak_decibels

Stabilisation: TypeAlias = Literal["gain-stabilised", "phase-stabilised", "unstable"]
_IDLE = 1e-7  # a loop whose S differs less from 1 carries nothing
_NO_MODE = "the plant has no flexible mode"
_UNSEEN = 200.0  # dB: the attenuation of a mode that the loop neither drives nor sees
_SAME_MODE = 0.3  # of its frequency: a growing pole that is nearer is the mode's own


class Figure(NamedTuple):
    """`where` names the loop or the mode that sets it. Without a value, it says why there is none."""

    value: float | None
    where: str = ""


class ModePeak(NamedTuple):
    name: str
    frequency: float  # with the loop open, and the hub free
    attenuation: float  # in dB below a gain of 1, and negative above it
    grows: bool

    @property
    def stabilisation(self) -> Stabilisation:
        if self.grows:
            return "unstable"
        return "gain-stabilised" if self.attenuation > 0 else "phase-stabilised"


def single_loops(ways: Mapping[Place, Break | str]) -> Break:
    """On the body axes where those can be turned one at a time, and otherwise at the actuators."""
    return next(way for place in ("axes", "actuators") if isinstance(way := ways.get(place), Break))


def crossover_frequency(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> Figure:
    """The least of the single loops'. One through a patch steers nothing, and does not count."""
    broken, steering = single_loops(ways), loop.plant.plant.actuator_count
    found = []
    for index, point in enumerate(broken.points):
        if point.out[:, :steering].any() and abs(broken.loops.values[:, index] - 1).max() > _IDLE:
            if (frequency := first_crossover(broken.loops, index)) is None:
                return Figure(None, f"the loop's gain at {point.name} never falls through 1")
            found.append(Figure(frequency, point.name))
    return min(found, default=Figure(None, "the loop has no gain"))


def mode_peaks(loop: LinearLoop, ways: Mapping[Place, Break | str]) -> list[ModePeak]:
    """Each peak is the highest of the single loops' and the characteristic loci's."""
    point, sample_time = loop.plant.point, loop.sample_time
    modes = point.plant.equilibria.flexible_modes(point.jacobians[0])
    if not modes:
        return []
    poles = np.array(list(modes.values()))
    grid = across_resonances(poles)
    values = loop.sensitivity.at(folded(grid.ravel(), sample_time))
    own = np.hstack([single_loops(ways).loops.of(values), np.linalg.eigvals(values)])
    gains = abs(1 / (own + 1e-300) - 1).max(axis=1).reshape(grid.shape)
    growing = _growing_modes(loop, poles.imag)
    return [
        ModePeak(name, pole.imag, min(-peak_decibels(row), _UNSEEN), index in growing)
        for index, ((name, pole), row) in enumerate(zip(modes.items(), gains, strict=True))
    ]


def mode_attenuation(peaks: Sequence[ModePeak]) -> Figure:
    figures = (Figure(each.attenuation, each.name) for each in peaks)
    return min(figures, default=Figure(None, _NO_MODE))


def _growing_modes(loop: LinearLoop, frequencies: Array) -> set[int]:
    """For each pole that grows, the mode that rings nearest to it, if any does near."""
    seen = folded(frequencies, len(loop.phases) * loop.sample_time)
    found = set()
    for pole in loop.poles[loop.poles.real * loop.sample_time > GROWTH]:
        apart = abs(seen - abs(pole.imag))
        if apart.min() < _SAME_MODE * seen[apart.argmin()]:
            found.add(int(apart.argmin()))
    return found
