"""The plants that a search within the stated ranges has tried, each with its rough figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.rough_figures import HUGE, RoughFigures, Sought
from ctrldesign.arrays import Array

_MOST_MEETINGS = 24  # on one line


class Probe(NamedTuple):
    deviations: Array
    found: RoughFigures | None  # None where there is no linear loop

    def merit(self, sought: Sought) -> float:
        return sought.merit(self.found.figures[sought] if self.found else None)

    @property
    def decay(self) -> float:
        """A plant with no loop ranks after any unstable one, which shows more."""
        return float(-self.found.poles.real.max(initial=-HUGE)) if self.found else 0.0


class Probes:
    """`figures` gives those of the loop for some deviations. No plant is analysed twice."""

    def __init__(self, figures: Callable[[Array], RoughFigures | None], sample_time: float) -> None:
        self._figures, self._sampling = figures, 2 * math.pi / sample_time
        self._tried: dict[bytes, Probe] = {}

    def __iter__(self) -> Iterator[Probe]:
        return iter(list(self._tried.values()))

    def at(self, deviations: Array) -> Probe:
        deviations = np.clip(deviations, -1, 1).round(9) + 0.0
        if (key := deviations.tobytes()) not in self._tried:
            self._tried[key] = Probe(deviations, self._figures(deviations))
        return self._tried[key]

    def beside(self, start: Probe, moved: Sequence[int], values: Array) -> Probe:
        deviations = start.deviations.copy()
        deviations[list(moved)] = values
        return self.at(deviations)

    def along(self, line: Array) -> list[Probe]:
        """With further plants wherever a mode meets a sharp pole of the loop, or an image of one."""
        probes = [self.at(each) for each in line]
        meetings = [each for pair in pairwise(probes) for each in self._meetings(*pair)]
        meetings.sort(key=lambda each: each[0])  # the lowest modes matter most
        return probes + [self.at(deviations) for _, deviations in meetings[:_MOST_MEETINGS]]

    def _meetings(self, one: Probe, other: Probe) -> Iterator[tuple[float, Array]]:
        """Those between two plants, each as the mode's frequency and the deviations."""
        if not (one.found and other.found) or len(one.found.modes) != len(other.found.modes):
            return
        for before, after in zip(one.found.modes, other.found.modes, strict=True):
            low, high = sorted([before.frequency, after.frequency])
            marks = _standing_poles(one.found, other.found, high - low)
            turns = np.arange(
                math.floor(low / self._sampling), math.ceil(high / self._sampling) + 1
            )
            images = np.add.outer(
                turns[:_MOST_MEETINGS] * self._sampling, [*marks, *-marks]
            ).ravel()
            for image in np.unique(images[(images > low) & (images < high)]):
                share = (image - before.frequency) / (after.frequency - before.frequency)
                yield low, one.deviations + share * (other.deviations - one.deviations)


def _standing_poles(one: RoughFigures, other: RoughFigures, step: float) -> Array:
    """The frequencies of the poles that are sharper than a mode's step, and do not move with it."""
    sharp = one.poles[(one.poles.imag >= 0) & (abs(one.poles.real) < step / 2)]
    moves = abs(sharp[:, None] - other.poles).min(axis=1, initial=np.inf)
    standing = sharp[moves < step / 4]
    resolution = np.maximum(abs(standing.real), 1e-3 * step)
    _, distinct = np.unique(np.round(standing.imag / resolution) * resolution, return_index=True)
    return standing.imag[distinct]
