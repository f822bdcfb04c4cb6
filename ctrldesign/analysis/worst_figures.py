"""The search within the stated ranges for the plant on which a figure of the loop is worst.

It is no proof. Lines across the ranges come first, with a plant wherever a mode meets a sharp pole
of the loop or an image of one. From the worst of those, one quantity moves at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ctrldesign.analysis.rough_figures import HUGE, RoughFigures, Sought
from ctrldesign.arrays import Array
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.uncertainty_grid import moves_resonances, scan_lines

_LEVELS = 11  # across a range that moves resonances
_FINE_LEVELS = 41  # if it is the only range
_ALL_CORNERS = 4  # quantities: with more, the corners are left to the descent
_DRAWS = 10
_MOST_MEETINGS = 24  # on one line
_STARTS = 3  # of a descent, each with another loop or mode that sets the figure
_RIVAL = 1.5  # a loop whose figure is within this factor of the worst may turn out worse
_MOST_MOVED = 6  # quantities, in a descent
_NUDGE = 0.02
_FELT = 1e-3  # of the largest effect: a quantity with less is left where it is
_ROUNDS = 3
_SETTLED = 2e-3  # a round that gains a smaller share is the last
_MOST_TIDIED = 30  # quantities
_SAME = 1e-7


class Probe(NamedTuple):
    deviations: Array
    found: RoughFigures | None  # None where there is no linear loop

    def merit(self, sought: Sought) -> float:
        return sought.merit(self.found.figures[sought].value if self.found else None)

    @property
    def decay(self) -> float:
        """A plant with no loop ranks after any unstable one, which shows more."""
        return float(-self.found.poles.real.max(initial=-HUGE)) if self.found else 0.0


class WorstFigures:
    """`figures` gives those of the loop for some deviations. `probes` holds all that were tried."""

    def __init__(
        self,
        figures: Callable[[Array], RoughFigures | None],
        uncertain: Sequence[Uncertain],
        sample_time: float,
    ) -> None:
        self._figures, self._uncertain, self._sample_time = figures, uncertain, sample_time
        self._probes: dict[bytes, Probe] = {}

    @property
    def probes(self) -> list[Probe]:
        return list(self._probes.values())

    def worst(self, sought: Sought) -> Probe:
        return min(self.probes, key=lambda each: (each.merit(sought), each.decay))

    def plainest(self, worst: Probe, sought: Sought) -> Probe:
        """With each quantity that makes no difference put back in the middle of its range."""

        def figure(probe: Probe) -> float:
            return probe.decay if worst.merit(sought) == -math.inf else probe.merit(sought)

        plain = worst
        for index in np.flatnonzero(worst.deviations)[:_MOST_TIDIED]:
            trial = self.probe(
                np.where(np.arange(len(self._uncertain)) == index, 0, plain.deviations)
            )
            has_a_value = trial.merit(sought) > -math.inf
            is_alike = has_a_value == (worst.merit(sought) > -math.inf)
            if is_alike and math.isclose(figure(trial), figure(worst), rel_tol=_SAME):
                plain = trial
        return plain

    def probe(self, deviations: Array) -> Probe:
        deviations = np.clip(deviations, -1, 1).round(9) + 0.0
        if (key := deviations.tobytes()) not in self._probes:
            self._probes[key] = Probe(deviations, self._figures(deviations))
        return self._probes[key]

    def survey(self) -> None:
        count = len(self._uncertain)
        self.probe(np.zeros(count))
        for line in scan_lines(self._uncertain, _FINE_LEVELS if count == 1 else _LEVELS):
            self._scan(line)
        others = list(unit_box.corners(count)) if count <= _ALL_CORNERS else []
        for each in [*others, *unit_box.random_points(count, _DRAWS, np.random.default_rng(0))]:
            self.probe(each)

    def descend(self, sought: Sought) -> None:
        """From the worst plant so far, and from the worst for each other loop that comes near."""
        starts: dict[str, Probe] = {}
        for each in sorted(self.probes, key=lambda each: each.merit(sought)):
            starts.setdefault(each.found.figures[sought].where if each.found else "", each)
        for start in list(starts.values())[:_STARTS]:
            if (least := self.worst(sought).merit(sought)) == -math.inf:
                return
            if start.merit(sought) - least <= (_RIVAL - 1) * abs(least):
                self._descent(start, sought)

    def _descent(self, best: Probe, sought: Sought) -> None:
        moved = self._influential(best, sought)
        for _ in range(_ROUNDS):
            before = best.merit(sought)
            for index in moved:
                best = self._along(best, index, sought)
                if best.merit(sought) == -math.inf:
                    return
            if before - best.merit(sought) <= _SETTLED * abs(before):
                break
        inside = [index for index in moved if abs(best.deviations[index]) < 1]
        if len(inside) > 1:  # a ridge that runs across two ranges stops one at a time short
            minimize(
                self._merit_of(best, inside, sought),
                best.deviations[inside],
                method="Nelder-Mead",
                options={"maxfev": 15 * len(inside), "xatol": 0.01, "fatol": np.inf},
            )

    def _influential(self, start: Probe, sought: Sought) -> list[int]:
        effects = np.zeros(len(self._uncertain))
        for index, value in enumerate(start.deviations):
            nudged = start.deviations.copy()
            nudged[index] -= math.copysign(_NUDGE, value)
            effects[index] = min(abs(self.probe(nudged).merit(sought) - start.merit(sought)), HUGE)
        felt = effects > _FELT * effects.max()
        return [int(index) for index in np.argsort(-effects)[:_MOST_MOVED] if felt[index]]

    def _along(self, start: Probe, index: int, sought: Sought) -> Probe:
        """The worst plant that differs from this one in one quantity."""
        levels = _LEVELS if moves_resonances(self._uncertain[index]) else 3
        line = [start, *self._scan(unit_box.across(start.deviations, index, levels))]
        best = min(line, key=lambda each: each.merit(sought))
        values, here = np.array([each.deviations[index] for each in line]), best.deviations[index]
        if best.merit(sought) == -math.inf:
            return best
        merit = self._merit_of(best, [index], sought)
        if abs(here) == 1 and merit(np.array([here * (1 - _NUDGE)])) >= best.merit(sought):
            return best
        ends = values[values < here].max(initial=-1), values[values > here].min(initial=1)
        found = minimize_scalar(
            merit, bounds=ends, options={"xatol": 0.02 * (ends[1] - ends[0]), "maxiter": 10}
        )
        refined = best.deviations.copy()
        refined[index] = found.x
        return min(best, self.probe(refined), key=lambda each: each.merit(sought))

    def _merit_of(self, start: Probe, moved: list[int], sought: Sought) -> Callable[[Array], float]:
        def merit(values: Array) -> float:
            deviations = start.deviations.copy()
            deviations[moved] = values
            return max(self.probe(deviations).merit(sought), -HUGE)

        return merit

    def _scan(self, line: Array) -> list[Probe]:
        probes = [self.probe(each) for each in line]
        meetings = [each for pair in pairwise(probes) for each in self._meetings(*pair)]
        meetings.sort(key=lambda each: each[0])
        return probes + [self.probe(deviations) for _, deviations in meetings[:_MOST_MEETINGS]]

    def _meetings(self, one: Probe, other: Probe) -> Iterator[tuple[float, Array]]:
        """The plants between two at which a mode, as sampling folds it, passes a pole that is too
        sharp to show at either. Each comes after the mode's frequency, since the lowest matter most.
        """
        if not (one.found and other.found) or len(one.found.modes) != len(other.found.modes):
            return
        sampling = 2 * math.pi / self._sample_time
        for before, after in zip(one.found.modes, other.found.modes, strict=True):
            low, high = sorted([before.frequency, after.frequency])
            marks = _standing_poles(one.found, other.found, high - low)
            turns = np.arange(math.floor(low / sampling), math.ceil(high / sampling) + 1)
            images = np.add.outer(turns[:_MOST_MEETINGS] * sampling, [*marks, *-marks]).ravel()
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
