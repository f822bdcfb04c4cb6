"""What some orbits of the simulator's noise-free loop do to a small perturbation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrldesign import progress
from ctrldesign.analysis.case_sample import CaseSample
from ctrldesign.analysis.resting_plant import unconserved
from ctrldesign.arrays import Array, Complex, Indices
from ctrldesign.controllers.step_parts import Status
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, TURN, in_deviations
from ctrldesign.simulation.closed_loop import STRETCH, ClosedLoop
from ctrldesign.simulation.sample import Carried, Record

AMPLITUDE = 1e-5  # rad: small for the actuators, and large for a solver's tolerance
_ARCS = 16  # of an orbit. After each, what is conserved is taken out of a perturbation
_NO_EFFECT = 1e3  # an entry of the memory that is so much larger than the motion does not act on it
_GONE = 1e-100  # the square of a much smaller perturbation would underflow
_LOST = math.radians(5)
_AT_A_LIMIT = 0.999
_SATURATED = 0.25  # of the orbit


class _Arc(NamedTuple):
    environment: Array  # a row for each sample
    start: Array  # a packed Carried
    end: Array


def samples_in_an_orbit(sample: CaseSample) -> int:
    """A whole number of the sensors' periods."""
    sensors = sample.plant.sensing.period_samples(sample.sample_time)
    period = sample.plant.environment.period or 0.0
    return sensors * max(round(period / sample.sample_time / sensors), 1)


class OrbitMap:
    """The monodromy matrix as a function, by differences from a run that holds the target.

    That run settles for half an orbit, and then goes on for `orbits`. They are fewer than were wanted
    if it meets an `obstacle`. A perturbation holds the plant's motion, and then the changes in all that
    the sensors and the controller remember. `weights` puts the attitude, the rate and the working
    wheels' momenta in radians, by the orbit's rate and the inertia. It is 0 elsewhere.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        sample: CaseSample,
        start: Carried,
        wanted_orbits: int,
        conserves_momentum: bool,
    ) -> None:
        self._loop, self._sample, self._conserves = loop, sample, conserves_momentum
        self._plant, self._layout = as_spacecraft(sample.plant), sample.layout
        self._remembered = slice(self._layout.places.in_transit.start, None)
        self._motions = len(self._plant.deviations) + len(start.actuator_output)
        vehicle = self._plant.vehicle
        momentum = vehicle.orbit_rate * np.trace(vehicle.inertia) / 3
        self.weights, self._no_effect = self._weights(momentum), _NO_EFFECT * max(momentum, 1.0)
        count = samples_in_an_orbit(sample)
        sensors = self._plant.sensing.period_samples(sample.sample_time)
        edges = sensors * np.unique(np.linspace(0, count // sensors, _ARCS + 1).round().astype(int))
        self.period, self.orbits, self.obstacle = count * sample.sample_time, 0, ""
        arcs, _ = self._along(np.concatenate(start), edges[: _ARCS // 2 + 1])
        self._run: list[_Arc] = []
        while self.orbits < wanted_orbits:
            arcs, flown = self._along(arcs[-1].end, edges)
            if obstacle := self._obstacle_in(flown):
                self.obstacle = obstacle
                break
            self._run += arcs
            self.orbits += 1

    def _along(self, start: Array, edges: Indices) -> tuple[list[_Arc], Record]:
        """The arcs between these samples, and what is recorded of them all."""
        sample_time = self._sample.sample_time
        times = self._layout.columns(start).time[0] + sample_time * np.arange(edges[-1])
        environment = self._plant.environment.expansions(times, sample_time)
        arcs, records = list[_Arc](), list[Array]()
        for own in np.split(environment, edges[1:-1]):
            end = self._flown(start, own, records)
            arcs.append(_Arc(own, start, end))
            start = end
        return arcs, self._loop.record.columns(np.vstack(records))

    def _weights(self, momentum: float) -> Array:
        weights = np.zeros(self._motions + self._layout.size - self._remembered.start)
        weights[TURN], weights[RATE_ERROR] = 1.0, 1 / self._plant.vehicle.orbit_rate
        working = self._sample.holding.health[: self._plant.wheel_count] > 0
        weights[in_deviations(self._plant.wheels)] = np.where(working, 1 / momentum, 0.0)
        return weights

    def _obstacle_in(self, flown: Record) -> str:
        """Why this orbit is none whose small perturbations tell anything, if so."""
        plant, sample = self._plant, self._sample
        if not np.isfinite(flown.state).all():
            return "even without noise, the run diverges"
        status = flown.status[:, 0].astype(int)
        if flown.refused.any() or (status & Status.WHEEL_FULL).any():
            return "when it is flown on for up to a day without noise, a wheel fills"
        if (error := plant.errors(flown.state, sample.holding.target).max()) > _LOST:
            return (
                "when it is flown on for up to a day without noise, the run strays "
                f"{math.degrees(error):.3g} deg from the target"
            )
        if (status & Status.NEEDS_PLAN).any():
            return "the controller keeps asking for new plans"
        if (status & Status.SOLVER_FAILED).any():
            return "the controller's solver fails on the way"
        shares = abs(flown.command / plant.input_scale)[:, : plant.thrusts.start]
        if (saturated := np.mean(shares.max(axis=1) > _AT_A_LIMIT)) > _SATURATED:
            return f"an actuator is saturated for {100 * saturated:.0f} % of an orbit"
        return ""

    def shown(self, perturbation: Complex) -> tuple[float, float]:
        """The pointing error in it, and the free roll."""
        targets, deviations = self._plant.targets, perturbation[: len(self._plant.deviations)]
        state = self._layout.columns(self._run[0].start).state
        turn = np.zeros_like(deviations)
        turn[TURN] = deviations[TURN]
        roll = 0.0 if targets.free_turn is None else abs(targets.free_turn @ turn)
        return float(np.linalg.norm(targets.tracked_rows(state) @ turn)), float(roll)

    def __call__(self, perturbation: Array, amplitude: float = AMPLITUDE) -> Array:
        """What it has become after the `orbits`."""
        for arc in self._run:
            perturbation = self._unconserved(perturbation, arc.start)
            if not (size := np.linalg.norm(self.weights * perturbation)) > _GONE:
                break
            # What a filter has learned can stay for ever with no effect, and would be scaled up.
            perturbation = np.where(abs(perturbation) > self._no_effect * size, 0.0, perturbation)
            # Scaled anew for each arc, it neither leaves the linear range nor sinks into rounding.
            factor = amplitude / size
            end = self._flown(self._displaced(arc.start, factor * perturbation), arc.environment)
            perturbation = self._between(end, arc.end) / factor
        return self._unconserved(perturbation, self._run[-1].end)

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

    def _flown(self, start: Array, environment: Array, records: list[Array] | None = None) -> Array:
        """The packed Carried after a sample for each row. What they record is added to `records`."""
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
        inputs["carried"][:] = start
        for rows in np.split(environment, range(STRETCH, len(environment), STRETCH)):
            inputs["environment"][: rows.size] = rows.ravel()
            call.evaluate()
            if records is not None:
                records.append(call.outputs["records"].reshape(STRETCH, -1)[: len(rows)].copy())
            inputs["carried"][:] = call.outputs["carried_after"].reshape(STRETCH, -1)[len(rows) - 1]
        return inputs["carried"].copy()
