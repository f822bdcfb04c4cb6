"""A PID's design: the highest crossover that keeps the classical margins, on every plant of a family."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ctrldesign import progress
from ctrldesign.arrays import Array, Indices
from ctrldesign.errors import DesignError
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import Design, MarginGoal
from ctrldesign.methods.pid import loop_shape
from ctrldesign.methods.pid.filters import Section
from ctrldesign.methods.pid.gains import Gains, rounded, rounded_section
from ctrldesign.methods.pid.loop_shape import Floors, LoopShape
from ctrldesign.methods.pid.open_loops import Loci, OpenLoops, grid
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.nyquist import CurveMargins, curve_margins, half_turns

_COARSE = 7  # levels across a range of frequencies, for the global search
_FINE = 25  # and for the last steps
_SPARE = 1.025  # on each margin, for the grid's error and the rounding of the gains
# A share of the distance from -1 that the margins leave: no curve may slip in between them.
_CLEARANCE = 0.8
_PENALTY = 30.0  # on a margin's shortfall as a share of it, against the crossover's logarithm
_UNSTABLE = 200.0
_SAG = 0.7  # of the design model's crossover: on no plant may the gain fall through 1 before this
_FOR_DISTANCE = 0.02  # of two designs with the same crossover, this prefers the one further from -1
_WORTH_A_FILTER = math.log(1.05)
_MOST_FILTERS = 3  # a low-pass and two notches
_INSIDE = 1e-9  # SciPy refuses a start that rounding puts beyond a bound
_POPULATION = 10  # for each variable
_GENERATIONS = 10  # likewise
_POLISHING = 150  # evaluations for each variable


class _Candidate(NamedTuple):
    variables: Array
    cost: float
    margins: CurveMargins | None  # None if it is unstable
    is_feasible: bool

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_feasible, self.cost


def designed(
    plant: Plant,
    sample_time: float,
    goal: MarginGoal,
    filters: Sequence[Sequence[Section]] | None,
    most: float | None,
    holds_readings: bool,
) -> Design:
    """`filters` are each axis's own, if the user has placed them. `most` limits the crossover."""
    labels, sizes = plant.effort.error_labels, plant.effort.sizes
    coarse, loops = (
        OpenLoops(plant, sample_time, [*grid(plant, levels), *goal.plants], holds_readings)
        for levels in (_COARSE, _FINE)
    )
    for axis, label in enumerate(labels):
        if not loops.is_moved(axis):
            raise DesignError(
                f"the input {plant.effort.labels[axis]} does not move {label}, which a PID pairs it "
                "with. Put the plant's `tracked` in the order of the inputs."
            )
    highest = min(most or math.inf, loops.nyquist / 2)
    crossovers = min(loops.slowest, highest / 2), highest
    kp, ki, kd = np.zeros((3, len(sizes)))
    sections: list[Sequence[Section]] = [[] for _ in sizes]
    numbers, groups = dict[str, Array](), []
    for axes in loops.clusters():
        groups.append(" and ".join(labels[axis] for axis in axes))
        key = f"shape_{axes[0]}"
        given = None if filters is None else [filters[axis] for axis in axes]
        if goal.earlier:
            start = goal.earlier[key]
        else:
            start = _Search(coarse, axes, goal, given, crossovers).from_nothing().variables
        search = _Search(loops, axes, goal, given, crossovers)
        best = search.from_earlier(start)
        if not best.is_feasible or best.variables[0] < start[0] + math.log(_SAG):
            # The coarse grid has led to a loop that rests on its gaps.
            best = search.from_nothing()
        if not best.is_feasible:
            capped = " An unstable plant needs a higher max_crossover." if most else ""
            raise DesignError(_why_none(best, groups[-1], goal, loops.plant_count) + capped)
        shape = search.shape(best.variables)
        gains = shape.loops(search.loci, loops)[0] * search.loci.scales
        kp[axes], ki[axes], kd[axes] = gains, gains * shape.reset, gains * shape.lead
        for axis in axes:
            sections[axis] = filters[axis] if filters else list(map(rounded_section, shape.filters))
        numbers[key] = best.variables
    kp, ki, kd = (np.array(list(map(rounded, each))) for each in (kp, ki, kd))
    evidence = Evidence([_method(groups, loops.plant_count, goal), *_linear_range(plant, kp)])
    return Design(Gains(kp, ki, kd, sections).numbers() | numbers, evidence)


class _Search:
    """For axes that share one shape of loop."""

    def __init__(
        self,
        loops: OpenLoops,
        axes: Indices,
        goal: MarginGoal,
        filters: Sequence[Sequence[Section]] | None,
        crossovers: tuple[float, float],
    ) -> None:
        self._loops, self._axes, self._crossovers = loops, axes, crossovers
        self._filters, self._resonances = filters, loops.resonances(axes)
        self._gain, self._phase = _SPARE * goal.gain, _SPARE * goal.phase
        nearest = min(1 - 10 ** (-goal.gain / 20), 2 * math.sin(goal.phase / 2))
        self._floors = Floors.allowing(goal.gain, goal.phase)
        self._distance = _CLEARANCE * nearest
        self.loci = self._loci_at(math.sqrt(math.prod(crossovers)))

    def shape(self, variables: Array) -> LoopShape:
        return LoopShape.of(variables, self._loops.nyquist)

    def from_nothing(self) -> _Candidate:
        """Filters are added one at a time, and each is kept only if it raises the crossover."""
        best = self._evolved(0, None)
        if len(self._axes) > 1:
            self.loci = self._loci_at(self.shape(best.variables).crossover)
            best = self._evolved(0, best)
        latest = best
        for filters in range(1, self._most_filters + 1):
            latest = self._evolved(filters, latest)
            if (not latest.is_feasible, latest.cost + _WORTH_A_FILTER) < best.rank:
                best = latest
            elif filters > 1:
                break
        return best

    def from_earlier(self, variables: Array) -> _Candidate:
        self.loci = self._loci_at(self.shape(variables).crossover)
        earlier = self._tried(variables)
        if earlier.is_feasible:
            return earlier
        filters = len(self.shape(variables).filters)
        best = self._polished(earlier, self._bounds(filters))
        return best if best.is_feasible else self._evolved(filters, best)

    @property
    def _most_filters(self) -> int:
        if self._filters is not None:
            return 0
        return _MOST_FILTERS if self._resonances.size else 1

    def _loci_at(self, frequency: float) -> Loci:
        return self._loops.loci(self._axes, frequency, self._filters)

    def _bounds(self, filters: int) -> Array:
        # A notch may have been placed on another grid of plants, where a mode stood out more.
        ringing = self._resonances if self._resonances.size else np.array(self._crossovers)
        return loop_shape.bounds(self._crossovers, self._floors, filters, ringing)

    def _evolved(self, filters: int, earlier: _Candidate | None) -> _Candidate:
        limits, start = self._bounds(filters), None
        if earlier and earlier.is_feasible:
            limits[0, 0] = max(limits[0, 0], earlier.variables[0] - 1)
            start = earlier.variables
            if len(start) < len(limits):
                start = loop_shape.with_an_idle_filter(start, limits)
            start = np.clip(start, limits[:, 0] + _INSIDE, limits[:, 1] - _INSIDE)
        tried: list[_Candidate] = []
        scipy.optimize.differential_evolution(
            lambda variables: self._noted(variables, tried),
            limits,
            popsize=_POPULATION,
            maxiter=_GENERATIONS * len(limits),
            tol=0,
            atol=0.003,
            polish=False,
            x0=start,
            rng=0,
        )
        return self._polished(min(tried, key=lambda each: each.rank), limits)

    def _polished(self, start: _Candidate, limits: Array) -> _Candidate:
        tried, size = [start], len(limits)
        first = np.clip(start.variables, *limits.T)
        inwards = np.where(first > limits.mean(axis=1), -0.1, 0.1)
        scipy.optimize.minimize(
            self._noted,
            first,
            args=(tried,),
            method="Nelder-Mead",
            bounds=limits,
            options={
                "maxfev": _POLISHING * size,
                "initial_simplex": np.vstack([first, first + np.diag(inwards)]),
                "xatol": 1e-3,
                "fatol": 1e-3,
                "adaptive": True,
            },
        )
        return min(tried, key=lambda each: each.rank)

    def _noted(self, variables: Array, tried: list[_Candidate]) -> float:
        """An optimiser's own best may miss a margin by a hair, so the choice is made among all tried."""
        tried.append(self._tried(variables))
        return tried[-1].cost

    def _tried(self, variables: Array) -> _Candidate:
        progress.step()
        shape, variables = self.shape(variables), np.array(variables)
        _, loops = shape.loops(self.loci, self._loops)
        if not np.isfinite(loops).all() or (half_turns(loops) != self.loci.unstable_poles).any():
            return _Candidate(variables, _UNSTABLE, None, False)
        curves = loops[:, :, self._loops.arc :].reshape(self.loci.frequencies.shape)
        found = curve_margins(curves, self.loci.frequencies)
        shares = found.gain / self._gain, found.phase / self._phase, found.distance / self._distance
        shortfall = sum(max(1 - each, 0) for each in shares)
        crossover = min(shape.crossover, found.crossover / _SAG)
        cost = _PENALTY * shortfall - math.log(crossover) - _FOR_DISTANCE * found.distance
        return _Candidate(variables, cost, found, shortfall == 0)


def _why_none(best: _Candidate, axes: str, goal: MarginGoal, plants: int) -> str:
    over = " over the stated uncertainty" if plants > 1 else ""
    if best.margins is None:
        return (
            f"no PID was found that makes the loop of {axes} stable{over}. Shorten sample_time, "
            'or use a method of higher order, such as "hinf" or "lqr".'
        )
    return (
        f"no PID was found that keeps {goal.gain:.3g} dB and {math.degrees(goal.phase):.3g} deg on "
        f"{axes}{over}. The nearest has {best.margins.gain:.3g} dB and "
        f"{math.degrees(best.margins.phase):.3g} deg, and passes {best.margins.distance:.2g} from -1. "
        'Lower gain_margin or phase_margin, or use a method of higher order, such as "hinf".'
    )


def _method(groups: Sequence[str], plants: int, goal: MarginGoal) -> str:
    floors = Floors.allowing(goal.gain, goal.phase)
    on = f"{plants} plants across the stated uncertainty" if plants > 1 else "the design model"
    return (
        f"The gains give the highest crossover that was found to keep the margins on {on}, with one "
        f"shape of loop for each of: {'; '.join(groups)}. kp / kd is at least "
        f"{floors.corner:.2g} of the crossover frequency, and ki / kp at least "
        f"{floors.reset:.2g} of the lesser of those two. The margins are promised at rest on the "
        "design model's target, and a scenario's stored momentum or true plant can lower them."
    )


def _linear_range(plant: Plant, kp: Array) -> list[str]:
    if not np.isfinite(plant.input_limits).all():
        return []
    error = float((plant.effort.sizes / abs(kp)).min())
    size = f"{math.degrees(error):.2g} deg" if plant.error_unit == "rad" else f"{error:.2g}"
    return [
        f"The margins hold for small errors: kp alone saturates the actuators at an error of {size}. "
        "For larger ones, give max_crossover or a guidance."
    ]
