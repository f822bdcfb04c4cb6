"""Every figure of a design, from the loop that flies.

The finished controller's sample function is linearised at rest on the target, and closed round the
whole plant with its sensors' delay and period and its actuators' lag.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.analysis.linear_loop import GROWTH, LinearLoop, RestingPlant
from ctrldesign.analysis.linearisation import Linearisation
from ctrldesign.analysis.loop_figures import LoopFigures
from ctrldesign.analysis.loop_margins import figures_of, no_figures
from ctrldesign.analysis.rest_point import Holding, RestPoint, rest_point
from ctrldesign.analysis.robust_stability import RobustAnalysis, Robustness
from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.filter_chain import seen_by_law
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.guidance.plan import as_key
from ctrldesign.methods.base.method import Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.synthesis.realisation import System


class LoopAnalyser:
    def __init__(self, step: ControlStep, function: ca.Function, norm: Norm | None) -> None:
        """`function` is the step's own, perhaps compiled."""
        self._norm, self._probes = norm, norm.noise.shape[0] if norm else 0
        if norm or "friction" in step.numbers:
            # Friction and its feedforward cancel, and neither has a derivative where a wheel stands.
            numbers = {key: each for key, each in step.numbers.items() if key != "friction"}
            probe = [_probe(seen_by_law(step.plant, step.numbers), self._probes)] if norm else []
            step = ControlStep(step.plant, step.method, numbers, probe)
            function = step.function
        self._step, self._linearisation = step, Linearisation(step, function)
        self._found: dict[object, LoopFigures] = {}
        self._robust: dict[object, Robustness | None] = {}
        self._last: tuple[object, list[System]] = None, []

    @property
    def nominal(self) -> LoopFigures:
        """On the design model, at its operating point, with every actuator working."""
        return self.on(self._step.plant)

    @property
    def typical(self) -> Holding:
        plant = self._step.plant
        target = flat(plant.target_of(ca.DM(plant.equilibria.typical_goal))) + 0.0
        return Holding(plant.rest_state, target, np.ones(plant.actuator_count))

    def on(self, true_plant: Plant) -> LoopFigures:
        return self.at(true_plant, self.typical)

    def at(self, true_plant: Plant, holding: Holding) -> LoopFigures:
        point = rest_point(self._step, true_plant, holding)
        if point.key not in self._found:
            with np.errstate(all="ignore"):
                self._found[point.key] = self._analysed(point)
        return self._found[point.key]

    def robustness(self, plant: Plant, holding: Holding, effort: float) -> Robustness | None:
        """Over the plant's stated uncertainty. None if there is no linear loop, or too little effort."""
        count = len(plant.variation.uncertain)
        middle = rest_point(self._step, plant.variation.perturbed(np.zeros(count)), holding)

        def closed(deviations: Array) -> LinearLoop | None:
            if not all(map(Uncertain.is_possible, plant.variation.uncertain, deviations)):
                return None
            point = replace(middle, plant=middle.plant.variation.perturbed(deviations))
            if self._step.method.estimate:
                point = rest_point(self._step, point.plant, holding)
            try:
                found = self._closed(point)
            except (np.linalg.LinAlgError, ValueError):
                return None  # far beyond the ranges, a plant may overflow
            return found if isinstance(found, LinearLoop) else None

        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            loops = [closed(size * np.cos(np.arange(count))) for size in (0, 0.3)]
            if loops[0] is None:
                return None
            # Cases that differ in nothing but the target attitude have the same poles throughout.
            poles = [np.sort(abs(np.exp(e.poles * e.sample_time))) for e in loops if e]
            key = effort, as_key(*(each.round(9) for each in poles), middle.health)
            if key not in self._robust:
                self._robust[key] = RobustAnalysis(closed, count, effort).result()
        return self._robust[key]

    def linearised_at(self, point: RestPoint) -> tuple[list[System], str]:
        """The controller from y to u in each sample of the sensors' period, or why there is none."""
        if reason := self._step.law.not_smooth:
            return [], reason
        if point.is_on_a_limit:
            return [], "an input rests on its limit"
        if moving := point.plant.equilibria.unsettled(point.state):
            return [], f"{', '.join(moving)} does not stay at its value of rest"
        believed = point.as_believed(self._step)
        key = as_key(believed.plant.parameters, point.state, point.target, point.told)
        if key != self._last[0]:  # kept for a search that changes the true plant alone
            self._last = key, self._linearisation.phases(believed, self._probes)
        phases = self._last[1]
        matrices = [*point.jacobians, *(matrix for each in phases[:2] for matrix in each)]
        if not all(np.isfinite(each).all() for each in matrices):
            return [], "a slope is not finite at the target"
        return phases, ""

    def _closed(self, point: RestPoint) -> LinearLoop | LoopFigures:
        """The loop, or what can be said where there is none."""
        plant, dt = point.plant, self._step.method.sample_time
        phases, reason = self.linearised_at(point)
        if reason:
            note = f"The loop has no linearisation, and so no poles or margins: {reason}."
            return LoopFigures(None, no_figures(self._norm), [note])
        resting = RestingPlant(point, dt, self._step.law.regulates_momentum)
        if not len(resting.a):
            multipliers = [1 + each.pole for each in resting.fixed]
            growing = [np.log(each) / dt for each in multipliers if abs(each) > 1 + GROWTH]
            stable = False if growing else None
            return LoopFigures(stable, no_figures(self._norm), resting.notes, np.array(growing))
        controller = [_delayed(each, plant.actuation.dead_samples(dt)) for each in phases]
        return LinearLoop(resting, controller, plant.sensing.delay_samples(dt))

    def _analysed(self, point: RestPoint) -> LoopFigures:
        if isinstance(loop := self._closed(point), LoopFigures):
            return loop
        return figures_of(loop, self._norm, seen_by_law(point.plant, self._step.numbers))


def _probe(plant: Plant, size: int) -> Filter:
    """Its memory is a noise on what the law sees, after the other filters."""

    def step(noise: Expr, state: Expr, measurement: Expr) -> Update:
        state, measurement = plant.effort.disturbed(state, measurement, noise)
        return Update(noise, {"state": state, "measurement": measurement})

    return Filter("probe", step, ["state", "measurement"], np.zeros(size))


def _delayed(controller: System, samples: Sequence[int]) -> System:
    """Followed by each input's dead time."""
    a, b, c, d = controller
    for index in np.repeat(np.arange(len(samples)), samples):
        a = np.block([[a, np.zeros((len(a), 1))], [c[index], 0]])
        b, c, d = np.vstack([b, d[index]]), np.pad(c, [(0, 0), (0, 1)]), d.copy()
        c[index], d[index] = np.eye(len(a))[-1], 0
    return System(a, b, c, d)
