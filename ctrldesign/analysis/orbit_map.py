"""What one orbit of the simulator's noise-free loop does to a small perturbation."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctrldesign import progress
from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.resting_plant import unconserved
from ctrldesign.arrays import Array
from ctrldesign.controllers.step_parts import Status
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, TURN, in_deviations
from ctrldesign.simulation.closed_loop import STRETCH, ClosedLoop
from ctrldesign.simulation.sample import Carried

AMPLITUDE = 1e-5  # rad: small for the actuators, and large for a solver's tolerance
_ARCS = 16  # of an orbit. After each, what is conserved is taken out of a perturbation
_SETTLING_ARCS = 8
_LOST = math.radians(5)
_AT_A_LIMIT = 0.999
_SATURATED = 0.25  # of the orbit


class _Arc(NamedTuple):
    start: Array  # a packed Carried
    end: Array
    records: Array


def samples_in_an_orbit(sample: CaseSample) -> int:
    """A whole number of the sensors' periods."""
    sensors = sample.plant.sensing.period_samples(sample.sample_time)
    period = sample.plant.environment.period or 0.0
    return sensors * max(round(period / sample.sample_time / sensors), 1)


class OrbitMap:
    """The monodromy matrix as a function, by differences from a run that holds the target.

    That run settles for half an orbit first. A perturbation holds the plant's motion, and then the
    changes in all that the sensors and the controller remember. `weights` puts the attitude, the rate
    and the working wheels' momenta in radians, by the orbit's rate and the inertia. It is 0 elsewhere.
    """

    def __init__(
        self, loop: ClosedLoop, sample: CaseSample, start: Carried, conserves_momentum: bool
    ) -> None:
        self._loop, self._sample, self._conserves = loop, sample, conserves_momentum
        self._plant = plant = as_spacecraft(sample.plant)
        self._layout, count = sample.layout, samples_in_an_orbit(sample)
        self.period = count * sample.sample_time
        sensors = plant.sensing.period_samples(sample.sample_time)
        edges = sensors * np.unique(np.linspace(0, count // sensors, _ARCS + 1).round().astype(int))
        lengths = np.diff(edges).tolist()
        lengths, self._first = lengths[:_SETTLING_ARCS] + lengths, len(lengths[:_SETTLING_ARCS])
        times = start.time[0] + sample.sample_time * np.arange(sum(lengths) + STRETCH)
        self._environment = plant.environment.expansions(times, sample.sample_time)
        self._spans = list(pairwise(np.cumsum([0, *lengths]).tolist()))
        self._run: list[_Arc] = []
        for span in self._spans:
            carried = self._run[-1].end if self._run else np.concatenate(start)
            self._run.append(self._flown(carried, *span))
        self._remembered = slice(self._layout.places.in_transit.start, None)
        self._motions = len(plant.deviations) + len(start.actuator_output)
        self.weights = self._weights()

    def _weights(self) -> Array:
        vehicle = self._plant.vehicle
        weights = np.zeros(self._motions + self._layout.size - self._remembered.start)
        weights[TURN], weights[RATE_ERROR] = 1.0, 1 / vehicle.orbit_rate
        working = self._sample.holding.health[: self._plant.wheel_count] > 0
        momentum = vehicle.orbit_rate * np.trace(vehicle.inertia) / 3
        weights[in_deviations(self._plant.wheels)] = np.where(working, 1 / momentum, 0.0)
        return weights

    def obstacle(self) -> str:
        """Why the run is none whose small perturbations tell anything, if so."""
        plant, sample = self._plant, self._sample
        flown = self._loop.record.columns(np.vstack([e.records for e in self._run[self._first :]]))
        if not np.isfinite(flown.state).all():
            return "even without noise, the run diverges"
        status = flown.status[:, 0].astype(int)
        if flown.refused.any() or (status & Status.WHEEL_FULL).any():
            return "even without noise, a wheel fills"
        if (error := plant.errors(flown.state, sample.holding.target).max()) > _LOST:
            return (
                f"even without noise, the run strays {math.degrees(error):.3g} deg from the target"
            )
        if (status & Status.NEEDS_PLAN).any():
            return "the controller keeps asking for new plans"
        if (status & Status.SOLVER_FAILED).any():
            return "the controller's solver fails on the way"
        shares = abs(flown.command / plant.input_scale)[:, : plant.thrusts.start]
        if (saturated := np.mean(shares.max(axis=1) > _AT_A_LIMIT)) > _SATURATED:
            return f"an actuator is saturated for {100 * saturated:.0f} % of the orbit"
        return ""

    def shown(self, perturbation: Array) -> tuple[float, float]:
        """The pointing error in it, and the free roll. It may be complex."""
        targets, deviations = self._plant.targets, perturbation[: len(self._plant.deviations)]
        state = self._layout.columns(self._run[self._first].start).state
        turn = np.zeros_like(deviations)
        turn[TURN] = deviations[TURN]
        roll = 0.0 if targets.free_turn is None else abs(targets.free_turn @ turn)
        return float(np.linalg.norm(targets.tracked_rows(state) @ turn)), float(roll)

    def __call__(self, perturbation: Array, amplitude: float = AMPLITUDE) -> Array:
        """What it has become an orbit later."""
        arcs = zip(self._run[self._first :], self._spans[self._first :], strict=True)
        for arc, span in arcs:
            perturbation = self._unconserved(perturbation, arc.start)
            if not (size := np.linalg.norm(self.weights * perturbation)) > 0:
                break
            # Scaled anew for each arc, it neither leaves the linear range nor sinks into rounding.
            factor = amplitude / max(size, self._least_size(perturbation))
            twin = self._flown(self._displaced(arc.start, factor * perturbation), *span)
            perturbation = self._between(twin.end, arc.end) / factor
        return self._unconserved(perturbation, self._run[-1].end)

    def _least_size(self, perturbation: Array) -> float:
        """One that has all but left the plant must not be scaled until the memory's part is large."""
        return AMPLITUDE * float(abs(perturbation).max())

    def _unconserved(self, perturbation: Array, packed: Array) -> Array:
        if not self._conserves:
            return perturbation
        down, up = unconserved(self._sample, self._layout.columns(packed))
        motion, others = np.split(perturbation, [self._motions])
        return np.append(up @ down @ motion, others)

    def _displaced(self, packed: Array, perturbation: Array) -> Array:
        motion, others = np.split(perturbation, [self._motions])
        moved = np.concatenate(self._sample.displaced(self._layout.columns(packed), motion))
        moved[self._remembered] += others
        return moved

    def _between(self, packed: Array, origin: Array) -> Array:
        """A flag or a counter must stay whole, so it has no part in a perturbation."""
        motion = self._sample.motion_between(*map(self._layout.columns, (packed, origin)))
        one, other = packed[self._remembered], origin[self._remembered]
        is_whole = (one == one.round()) & (other == other.round())
        return np.append(motion, np.where(is_whole, 0.0, one - other))

    def _flown(self, start: Array, first: int, stop: int) -> _Arc:
        progress.step()
        call, sample, holding = self._loop.call, self._sample, self._sample.holding
        inputs, columns = call.inputs, len(self._loop.call.inputs["reference"])
        for name in ("fresh", "target_rate", "noise", "orbit_phase"):
            inputs[name][:] = 0
        inputs["announced"][:] = (holding.believed.strength < 1).any()
        inputs["parameters"][:] = sample.plant.parameters
        inputs["weights"][:] = self._loop.stepper.weights(sample.plant)
        inputs["target"][:] = np.tile(holding.target, STRETCH)
        inputs["conditions"][:] = np.tile(np.concatenate(sample.condition), STRETCH)
        inputs["reference"][:] = np.resize(sample.reference, columns)
        inputs["carried"][:], records = start, []
        for done in range(first, stop, STRETCH):
            inputs["environment"][:] = self._environment[done : done + STRETCH].ravel()
            call.evaluate()
            count = min(STRETCH, stop - done)
            records.append(call.outputs["records"].reshape(STRETCH, -1)[:count].copy())
            inputs["carried"][:] = call.outputs["carried_after"].reshape(STRETCH, -1)[count - 1]
        return _Arc(start, inputs["carried"].copy(), np.vstack(records))
