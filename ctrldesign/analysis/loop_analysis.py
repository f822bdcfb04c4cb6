"""Every figure of a design, from the loop that flies.

The finished controller's sample function is linearised at rest on the target, and closed round the
whole plant with its sensors' delay and period and its actuators' lag.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.analysis.linear_loop import GROWTH, LinearLoop, RestingPlant
from ctrldesign.analysis.linearisation import Linearisation
from ctrldesign.analysis.robust_stability import RobustAnalysis, Robustness
from ctrldesign.arrays import Array, Complex, Expr, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.controllers.filter_chain import seen_by_law
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import as_key
from ctrldesign.methods.base.method import LoopSignals, Norm
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.synthesis.linearised import linearised
from ctrldesign.synthesis.margins import Margins, Response, margins
from ctrldesign.synthesis.realisation import System

# Each figure's label and unit.
FIGURES = {
    "decay_rate": ("Slowest decay of the loop", "1/s"),
    "gain_margin": ("Gain margin, one actuator at a time", "dB"),
    "phase_margin": ("Phase margin, one actuator at a time", "rad"),
    "delay_margin": ("Delay margin, one actuator at a time", "s"),
    "disk_margin": ("Disk margin, all actuators at once", ""),
    "peak_sensitivity": ("Peak of S at the actuators", ""),
    "peak_complementary_sensitivity": ("Peak of T at the actuators", ""),
    "gamma": ("Gamma of the loop, on the whole plant", ""),
}
STABILITY_MARGIN = "stability_margin"  # a figure of the whole range of plants, and not of one
_EXACT_DELAY = 12  # samples: beyond this, a delay acts as its phase lag alone, to within 1 %


@dataclass(frozen=True)
class LoopFigures:
    """`stable` is None where there is no linear loop. An unstable one has only its decay rate."""

    stable: bool | None
    figures: Mapping[str, float | None]
    notes: Sequence[str] = ()
    poles: Complex = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    sensitivity: Response | None = field(default=None, repr=False)
    margins: Margins | None = field(default=None, repr=False)
    rejects_steady_load: bool | None = None  # on the actuators, with no error left
    robustness: Robustness | None = None  # behind the figure `stability_margin`

    @property
    def instability(self) -> str:
        """What grows, in words, if anything does."""
        if self.stable is not False:
            return ""
        pole = max(self.poles, key=np.real)
        ringing = f" ± {abs(pole.imag):.3g}j" * bool(abs(pole.imag) > 1e-9 * abs(pole))
        return f"unstable, with a pole at s = {pole.real:.4g}{ringing}"

    def evidence(self) -> Evidence:
        notes = [f"The loop is {self.instability}."] * (self.stable is False) + list(self.notes)
        checks = [
            Check(
                label, self.figures[name], unit, self.stable if name == "decay_rate" else None, name
            )
            for name, (label, unit) in FIGURES.items()
            if self.figures.get(name) is not None
        ]
        return Evidence(notes, checks)


class Holding(NamedTuple):
    """A run from `start` that has come to rest. Unless `aware`, the law takes all as working."""

    start: Array
    target: Array
    health: Array
    aware: bool = True


class _Point(NamedTuple):
    plant: Plant
    state: Array
    target: Array
    health: Array
    told: Array

    @property
    def key(self) -> object:
        return as_key(self.plant.parameters, np.atleast_1d(self.plant.gains), *self[1:])


class LoopAnalyser:
    def __init__(self, step: ControlStep, function: ca.Function, norm: Norm | None) -> None:
        """`function` is the step's own, perhaps compiled."""
        self._norm, self._probes = norm, norm.noise.shape[0] if norm else 0
        if norm or "friction" in step.numbers:
            # Friction and its feedforward cancel, and neither has a slope where a wheel stands.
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
        target = flat(plant.target_of(ca.DM(plant.typical_goal))) + 0.0
        return Holding(plant.rest_state, target, np.ones(plant.actuator_count))

    def on(self, true_plant: Plant) -> LoopFigures:
        return self.at(true_plant, self.typical)

    def at(self, true_plant: Plant, holding: Holding) -> LoopFigures:
        point = self._point(true_plant, holding)
        if point.key not in self._found:
            with np.errstate(all="ignore"):
                self._found[point.key] = self._analysed(point)
        return self._found[point.key]

    def robustness(self, plant: Plant, holding: Holding, effort: float) -> Robustness | None:
        """Over the plant's stated uncertainty. None if there is no linear loop, or too little effort."""
        count = len(plant.uncertain)
        middle = self._point(plant.perturbed(np.zeros(count)), holding)

        def closed(deviations: Array) -> LinearLoop | None:
            if not all(map(Uncertain.is_possible, plant.uncertain, deviations)):
                return None
            point = middle._replace(plant=middle.plant.perturbed(deviations))
            if self._step.method.estimate:
                point = self._point(point.plant, holding)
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

    def _point(self, true_plant: Plant, holding: Holding) -> _Point:
        step, (start, target, health, aware) = self._step, holding
        if step.plant.error_is_a_turn and abs(target[3]) < 1e-3:  # the quaternion's sign flips here
            target = step.plant.checked_target(target + np.array([0, 0, 0, 2e-3]))
        true_plant = true_plant.as_flown(step.method.sample_time, step.numbers)
        state = true_plant.rest_after(start, target, health)
        # A law that learns steers to the rest of the plant as it has learned it.
        if step.method.estimate:
            believed = as_general(self._believed(true_plant))
            state = flat(believed.resting_with(ca.DM(target), believed.parameters)[0])
        return _Point(true_plant, state, target, health, health if aware else np.ones(len(health)))

    def _believed(self, true_plant: Plant) -> Plant:
        learned = {
            name: true_plant.named_parameters[name] for name in self._step.method.estimate or []
        }
        return (
            self._step.plant.varied(TruePlant(parameters=learned)) if learned else self._step.plant
        )

    def linearised_at(
        self, plant: Plant, state: Array, target: Array, told: Array
    ) -> tuple[list[System], str]:
        """The controller from y to u in each sample of the sensors' period, or why it has no slopes."""
        command, believed = plant.trim_at(target, state), self._believed(plant)
        asked = command / np.append(plant.gains + 0 * told, np.ones(len(command) - len(told)))
        room = np.minimum(asked - plant.input_limits[0], plant.input_limits[1] - asked)
        if reason := self._step.law.not_smooth:
            return [], reason
        if (room < 1e-6 * plant.input_scale).any():
            return [], "an input rests on its limit"
        key = as_key(believed.parameters, state, target, told)
        if key != self._last[0]:  # kept for a search that changes the true plant alone
            self._last = (
                key,
                self._linearisation.phases(believed, state, target, told, self._probes),
            )
        phases = self._last[1]
        matrices = [*plant.jacobians_at(state, command), *(m for each in phases[:2] for m in each)]
        if not all(np.isfinite(each).all() for each in matrices):
            return [], "a slope is not finite at the target"
        return phases, ""

    def _closed(self, point: _Point) -> LinearLoop | LoopFigures:
        """The loop, or what can be said where there is none."""
        (plant, state, target, health, told), step = point, self._step
        dt, command = step.method.sample_time, plant.trim_at(target, state)
        phases, reason = self.linearised_at(plant, state, target, told)
        if reason:
            note = f"The loop has no linearisation, and so no poles or margins: {reason}."
            return LoopFigures(None, self._no_figures(), [note])
        resting = RestingPlant(plant, state, command, health, dt, step.law.regulates_momentum)
        if not len(resting.a):
            grows = [
                np.log(1 + each.pole) / dt
                for each in resting.fixed
                if abs(1 + each.pole) > 1 + GROWTH
            ]
            return LoopFigures(
                False if grows else None, self._no_figures(), resting.notes, np.array(grows)
            )
        controller = [_delayed(each, plant.dead_samples(dt)) for each in phases]
        return LinearLoop(
            resting, controller, plant.sensors.delay_samples(dt) if plant.sensors else 0
        )

    def _no_figures(self) -> dict[str, float | None]:
        return dict.fromkeys(list(FIGURES)[: None if self._norm else -1])

    def _analysed(self, point: _Point) -> LoopFigures:
        if isinstance(loop := self._closed(point), LoopFigures):
            return loop
        step, dt, resting, figures = self._step, loop.sample_time, loop.plant, self._no_figures()
        decay = float(-loop.poles.real.max(initial=-700 / dt))
        sensitivity = loop.sensitivity()
        if decay * dt < -GROWTH:
            figures["decay_rate"] = decay
            return LoopFigures(False, figures, resting.notes, loop.poles, sensitivity)
        found = margins(sensitivity)
        figures |= {
            "decay_rate": decay if decay * dt > GROWTH else 0.0,
            "gain_margin": found.gain,
            "phase_margin": found.phase,
            "delay_margin": _delay_margin(loop, found.delays),
            "disk_margin": found.disk,
            "peak_sensitivity": found.peak_sensitivity,
            "peak_complementary_sensitivity": found.peak_complementary_sensitivity,
        }
        if self._norm:
            figures["gamma"] = _gamma(loop, self._norm, seen_by_law(point.plant, step.numbers))
        return LoopFigures(
            True, figures, resting.notes, loop.poles, sensitivity, found, loop.rejects_steady_load()
        )


def _probe(plant: Plant, size: int) -> Filter:
    """Its memory is a noise on what the law sees, after the other filters."""

    def step(noise: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        state, measurement = plant.effort.disturbed(known.state, known.measurement, noise)
        return noise, replace(known, state=state, measurement=measurement), ca.SX(0, 1)

    return Filter(step, np.zeros(size))


def _delayed(controller: System, samples: Sequence[int]) -> System:
    """Followed by each input's dead time."""
    a, b, c, d = controller
    for index in np.repeat(np.arange(len(samples)), samples):
        a = np.block([[a, np.zeros((len(a), 1))], [c[index], 0]])
        b, c, d = np.vstack([b, d[index]]), np.pad(c, [(0, 0), (0, 1)]), d.copy()
        c[index], d[index] = np.eye(len(a))[-1], 0
    return System(a, b, c, d)


def _delay_margin(loop: LinearLoop, by_phase: Sequence[float]) -> float:
    """A short delay also changes the sampled plant's gain, so it is searched for on the poles."""
    dt, least = loop.sample_time, math.inf
    if loop.plant.plant.period:
        return min(by_phase)
    for actuator in np.argsort(by_phase).tolist():
        estimate = by_phase[actuator]
        if not loop.phases[0].c[actuator].any() or not loop.plant.strength[actuator]:
            continue
        within_a_sample = dt * np.arange(1, 8) / 8
        around = estimate * np.array([0.5, 0.7, 0.85, 0.95, 1.01, 1.05, 1.15, 1.3, 1.6, 2])
        trials = np.union1d(within_a_sample, around if estimate < _EXACT_DELAY * dt else [])
        low, high = 0.0, None
        for delay in np.append(trials[trials < least], [least] * bool(least < _EXACT_DELAY * dt)):
            if not loop.is_stable_with_delay(actuator, 0.999 * delay):
                high = delay
                break
            low = delay
        if high is None:
            least = min(least, max(estimate, low))
            continue
        for _ in range(8):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if loop.is_stable_with_delay(actuator, middle) else (low, middle)
            )
        least = min(least, low)
    return float(least)


def _gamma(loop: LinearLoop, norm: Norm, seen: Plant) -> float:
    resting, effort, true = loop.plant, seen.effort, linearised(seen)
    forces, count = norm.disturbance(true), resting.plant.actuator_count
    pushed = loop.embedding @ resting.pushed(effort.kept().T @ forces)
    states = effort.kept() @ resting.up @ loop.embedding.T
    to_effort = ca.DM(
        ca.hcat(
            [
                effort.delivered(ca.DM(each), resting.strength[:count])
                for each in np.eye(len(resting.strength))
            ]
        )
    ).full()
    noise = np.hstack([np.zeros((len(norm.noise), len(forces.T))), norm.noise])
    response = loop.response(
        [
            System(
                a,
                np.hstack([pushed, b @ norm.noise]),
                np.vstack([states, to_effort @ c]),
                np.vstack([np.zeros((len(states), noise.shape[1])), to_effort @ d @ noise]),
            )
            for a, b, c, d in loop.phases
        ]
    )

    def weighted(frequency: float, value: Array) -> Array:
        state, effort = value[: len(states)], value[len(states) :]
        return norm.weighted(frequency, LoopSignals(state, true.c @ state + noise, effort))

    at_rest = 1e-4 * response.frequencies[0]  # a weight on S may rise far below the loop's poles
    return max(
        response.peak(weighted=weighted),
        float(np.linalg.norm(weighted(at_rest, response(at_rest)), 2)),
    )
