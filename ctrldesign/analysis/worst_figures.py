"""The search within the stated ranges for the plant on which a figure of the loop is worst.

It is no proof. A figure is the least of several parts, such as one for each mode, and each part has
its own worst plant. So after a survey of the ranges, every part that comes near is followed down.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ctrldesign.analysis.probes import Probe, Probes
from ctrldesign.analysis.rough_figures import HUGE, Sought
from ctrldesign.arrays import Array
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.uncertainty_grid import moves_resonances, scan_lines, scattered

_LEVELS = 11  # across a range that moves resonances
_FINE_LEVELS = 41  # if it is the only range
_ALL_CORNERS = 4  # quantities: with more, the corners are left to the descent
_DRAWS = 16
_PARTS = 6  # that are followed, of one figure
_EXPLORED_PARTS = 3
_RIVAL_DECIBELS = 5.0  # a part that is within this of the worst may turn out worse
_RIVAL_SHARE = 0.6  # the same, for a figure that is not in dB
_MOST_MOVED = 5  # quantities in a descent, of those that move resonances and of the others
_NUDGE = 0.02
_FELT = 1e-3  # of the largest effect: a quantity with less is left where it is
_INTERACTING = 0.03  # and from this on, it counts as acting on the same part
_EXPLORING = 14  # plants for each such quantity
_RESTARTS = 2
_APART = 0.4  # of a half range, between the starts
_ROUNDS = 3
_SETTLED = 2e-3  # a round that gains a smaller share is the last
_MOST_TIDIED = 30  # quantities
_SAME = 1e-7


@dataclass(frozen=True)
class _Aim:
    """A part of a figure, or with no name the whole."""

    sought: Sought
    part: str = ""

    def __call__(self, probe: Probe) -> float:
        whole = probe.merit(self.sought)
        if not self.part or not probe.found or whole == -math.inf:
            return whole
        return probe.found.parts[self.sought].get(self.part, HUGE)


class WorstFigures:
    """`ends` holds, for each figure, the plant at which each of its descents ended."""

    def __init__(self, probes: Probes, uncertain: Sequence[Uncertain]) -> None:
        self._probes, self._uncertain = probes, uncertain
        self._resonant = np.array(list(map(moves_resonances, uncertain)))
        self.ends: dict[Sought, list[Probe]] = {}

    def worst(self, sought: Sought) -> Probe:
        return min(self._probes, key=lambda each: (each.merit(sought), each.decay))

    def survey(self) -> None:
        count = len(self._uncertain)
        self._probes.at(np.zeros(count))
        for line in scan_lines(self._uncertain, _FINE_LEVELS if count == 1 else _LEVELS):
            self._probes.along(line)
        corners = list(unit_box.corners(count)) if count <= _ALL_CORNERS else []
        for each in [*corners, *scattered(self._uncertain, _DRAWS)]:
            self._probes.at(each)

    def descend(self, sought: Sought, explores: bool = True, parts: int = _PARTS) -> None:
        """If it `explores`, it also looks for other valleys, where several modes act on one part."""
        ends = self.ends.setdefault(sought, [])
        explorations = _EXPLORED_PARTS if explores else 0
        for aim in [*self._rivals(sought)[:parts], _Aim(sought)]:
            if self.worst(sought).merit(sought) == -math.inf:
                return
            best, effects = self._descent(min(self._probes, key=aim), aim)
            together = np.flatnonzero(self._resonant & (effects > _INTERACTING * effects.max()))
            if explorations and len(together) > 1 and aim(best) > -math.inf:
                explorations -= 1
                strongest = together[np.argsort(-effects[together])][:_MOST_MOVED]
                if aim(other := self._explored(best, strongest.tolist(), aim)) < aim(best):
                    best, _ = self._descent(other, aim)
            ends.append(best)

    def plainest(self, worst: Probe, sought: Sought) -> Probe:
        """With each quantity that makes no difference put back in the middle of its range."""
        has_none = worst.merit(sought) == -math.inf

        def figure(probe: Probe) -> float:
            return probe.decay if has_none else probe.merit(sought)

        plain = worst
        for index in np.flatnonzero(worst.deviations)[:_MOST_TIDIED]:
            trial = self._probes.beside(plain, [int(index)], np.zeros(1))
            is_alike = (trial.merit(sought) == -math.inf) == has_none
            if is_alike and math.isclose(figure(trial), figure(worst), rel_tol=_SAME):
                plain = trial
        return plain

    def _rivals(self, sought: Sought) -> list[_Aim]:
        names = {name for each in self._probes if each.found for name in each.found.parts[sought]}
        aims = [_Aim(sought, name) for name in sorted(names)]
        least = {aim: min(map(aim, self._probes)) for aim in aims}
        worst = self.worst(sought).merit(sought)
        reach = {
            "gain_margin": worst + _RIVAL_DECIBELS,
            "mode_attenuation": max(worst, 0) + _RIVAL_DECIBELS,  # each mode's side of 0 dB is told
            "decay_rate": math.inf,  # a pole can cross from any distance
        }.get(sought.metric, worst + _RIVAL_SHARE * abs(worst))
        return [aim for aim in sorted(aims, key=least.__getitem__) if least[aim] <= reach]

    def _descent(self, best: Probe, aim: _Aim) -> tuple[Probe, Array]:
        """One quantity at a time. It also gives how much each matters at the start."""
        gradient = self._gradient(best, aim)
        effects = abs(gradient)
        felt = np.argsort(-effects)[: np.count_nonzero(effects > _FELT * effects.max())]
        resonant, others = felt[self._resonant[felt]].tolist(), felt[~self._resonant[felt]].tolist()
        # Inertias, dampings and gains are mostly worst at an end, so they all go there in one step.
        best = min(best, self._probes.beside(best, others, -np.sign(gradient[others])), key=aim)
        moved = resonant[:_MOST_MOVED] + others[:_MOST_MOVED]
        for _ in range(_ROUNDS):
            before = aim(best)
            for index in moved:
                if aim(best) == -math.inf:
                    return best, effects
                best = self._along(best, index, aim)
            if before - aim(best) <= _SETTLED * abs(before):
                break
        inside = [index for index in moved if abs(best.deviations[index]) < 1]
        # A valley that runs across two ranges stops one quantity at a time short.
        return self._polished(best, inside, aim) if len(inside) > 1 else best, effects

    def _gradient(self, start: Probe, aim: _Aim) -> Array:
        """Times the nudge. A part that a nudge takes away counts as unchanged."""
        changes = np.zeros(len(self._uncertain))
        for index, value in enumerate(start.deviations):
            inwards = -math.copysign(1, value)
            nudged = aim(self._probes.beside(start, [index], np.array([value + inwards * _NUDGE])))
            if nudged < HUGE:
                changes[index] = inwards * (max(nudged, -HUGE) - aim(start))
        return changes

    def _along(self, start: Probe, index: int, aim: _Aim) -> Probe:
        """The worst plant that differs from this one in one quantity."""
        levels = _LEVELS if self._resonant[index] else 2
        line = [start, *self._probes.along(unit_box.across(start.deviations, index, levels))]
        best = min(line, key=aim)
        values, here = np.array([each.deviations[index] for each in line]), best.deviations[index]
        merit = self._merit(best, [index], aim)
        if aim(best) == -math.inf or (abs(here) == 1 and merit(here * (1 - _NUDGE)) >= aim(best)):
            return best
        ends = values[values < here].max(initial=-1), values[values > here].min(initial=1)
        options = {"xatol": 0.02 * (ends[1] - ends[0]), "maxiter": 10}
        found = scipy.optimize.minimize_scalar(merit, bounds=ends, options=options)
        return min(best, self._probes.beside(best, [index], found.x), key=aim)

    def _explored(self, start: Probe, moved: list[int], aim: _Aim) -> Probe:
        """The worst of some short descents, from the worst of many plants that differ in these."""
        points = unit_box.spread_points(len(moved), _EXPLORING * len(moved))
        ends = [start]
        for each in sorted((self._probes.beside(start, moved, row) for row in points), key=aim):
            if len(ends) > _RESTARTS or aim(ends[-1]) == -math.inf:
                break
            if all(abs(each.deviations - end.deviations).max() > _APART for end in ends):
                ends.append(self._polished(each, moved, aim))
        return min(ends, key=aim)

    def _polished(self, start: Probe, moved: list[int], aim: _Aim) -> Probe:
        first = start.deviations[moved]
        simplex = np.vstack([first, first - np.diag(np.copysign(_APART / 3, first))])
        options = {"maxfev": 15 * len(moved), "xatol": 0.01, "fatol": np.inf}
        found = scipy.optimize.minimize(
            self._merit(start, moved, aim),
            first,
            method="Nelder-Mead",
            options=options | {"initial_simplex": simplex},
        )
        return min(start, self._probes.beside(start, moved, found.x), key=aim)

    def _merit(self, start: Probe, moved: list[int], aim: _Aim) -> Callable[[Array], float]:
        return lambda values: max(aim(self._probes.beside(start, moved, values)), -HUGE)
