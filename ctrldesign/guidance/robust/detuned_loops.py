"""The loops of many vehicles that differ in their frequencies, linearised along one plan.

The plan is the design model's own motion x under the commands u, so its loop has no error. On another
vehicle the error e obeys e' = (A - B K) e + (A - A0) x, in which only the modes' columns of A - A0 are
not zero. A sample is split in three: half of it at rest, exactly; then what the motion adds to A, which
is slow and the same for every vehicle; then the other half.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.guidance.plan import LoopGains
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RIGID
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.integrators import zero_order_hold

_LOOKS = 24  # at the motion after the plan, before the time between two looks doubles


class Path(NamedTuple):
    """A plan as the loops see it. Each has a row a sample, and the last is at rest."""

    modes: Array  # their coordinates and rates
    commands: Array  # of the working actuators
    turning: Array  # the middle part of each sample
    gains: Array
    reset: float
    settling_time: float


class Outcome(NamedTuple):
    """What a plan leaves in each loop."""

    ends: Array  # the last state's deviation from rest
    readings: Array  # from that to the hub's later attitude and rate, in tolerances
    feedback_range: Array  # the least and the most over the loops, for each sample and actuator
    strays: (
        Array  # the most over the loops by which each rigid state is off the plan, a row a sample
    )

    def peaks(self) -> Array:
        """The largest size of the hub's error, and of its rate."""
        motion = np.einsum("stij,sj->sti", self.readings, self.ends)
        sizes = np.linalg.norm(motion.reshape(len(motion), -1, 2, 3), axis=3)
        return np.nan_to_num(sizes.max(axis=1), nan=np.inf)


class LoopModel:
    """What the vehicles share: `plant` has the design's frequencies. `tolerance` is an angle and a rate."""

    def __init__(
        self, plant: SpacecraftPlant, health: Array, sample_time: float, tolerance: Array
    ) -> None:
        self.plant, self.sample_time, self.tolerance = plant, sample_time, tolerance
        self.working, self.size = np.flatnonzero(health > 0), len(plant.deviations)
        self.modal = slice(len(plant.model.deviations), self.size)
        self._jacobian = _jacobian_along(plant)
        self._at_rest = self._jacobian(plant.rest_state, plant.parameters).full()
        self._inputs = (plant.jacobians()[1][:, : len(health)] * health)[:, self.working]
        self.half, self.half_input = self.half_sample(np.ones(len(plant.vehicle.modes)))

    def half_sample(self, factors: Array) -> tuple[Array, Array]:
        """(A, B) over half a sample at rest, with these factors on the frequencies."""
        parameters = self.plant.with_numbers(self.plant.vehicle.retuned(factors, 1.0)).parameters
        jacobians = self._jacobian(self.plant.rest_state, parameters).full()
        return zero_order_hold(jacobians, self._inputs, self.sample_time / 2)

    def path(self, states: Array, commands: Array, feedback: LoopGains) -> Path:
        middles = np.vstack([(states[:-1] + states[1:]) / 2, states[-1]])
        jacobians = over_rows(self._jacobian, middles, self.plant.parameters)
        jacobians = jacobians.reshape(-1, self.size, self.size).swapaxes(1, 2)
        added = self.sample_time * (jacobians - self._at_rest)
        turning = np.eye(self.size) + added + added @ added / 2
        gains = feedback.gains[:, self.working] @ np.eye(self.modal.start, self.size)
        modes = states[:, self.plant.flexible]
        return Path(modes, commands, turning, gains, feedback.reset, feedback.settling_time)

    def sensitivities(self, path: Path, basis: Array, scale: Array) -> Array:
        """The Jacobian of each sample's state in the weights w of the commands (basis w) * scale."""
        count, inputs = len(basis), len(self.working)
        onward = self.half @ path.turning[:count]
        steps, driven = onward @ self.half, (onward @ self.half_input + self.half_input) * scale
        jacobians = np.zeros((count + 1, self.size, basis.shape[1] * inputs))
        for k, weights in enumerate(basis):
            own = np.flatnonzero(weights)
            first, end = own[0] * inputs, (own[-1] + 1) * inputs
            jacobians[k + 1, :, :end] = steps[k] @ jacobians[k, :, :end]
            direct = driven[k][:, None, :] * weights[own[0] : own[-1] + 1, None]
            jacobians[k + 1, :, first:end] += direct.reshape(self.size, -1)
        return jacobians


class DetunedLoops:
    """One loop for each row of `factors`. Every result has a first axis for the loops."""

    def __init__(self, model: LoopModel, factors: Array) -> None:
        self.model, self.factors = model, factors
        halves = [model.half_sample(each) for each in factors]
        self._half, self._half_input = map(np.array, zip(*halves, strict=True))

    def flown(self, path: Path, miss: Array) -> Outcome:
        """`miss` is the plan's own deviation from rest at its end."""
        model, count = self.model, len(path.commands)
        start = np.hstack([path.modes[:count], path.commands])
        middle = start @ np.hstack([model.half[:, model.modal], model.half_input])[model.modal].T
        middle = np.hstack([middle, path.commands])
        errors = np.zeros((len(self.factors), model.size))
        feedback = np.zeros((count, len(self.factors), len(model.working)))
        strays = np.zeros((count + 1, model.modal.start))
        for k in range(count):
            feedback[k] = -errors @ path.gains[k].T
            pushed = _each(self._half_input, feedback[k])
            errors = _each(self._half, errors) + pushed + self._forced(start[k])
            errors = (
                _each(self._half, errors @ path.turning[k].T) + pushed + self._forced(middle[k])
            )
            strays[k + 1] = abs(errors[:, : model.modal.start]).max(axis=0)
        extremes = np.array([feedback.min(axis=1), feedback.max(axis=1)])
        return Outcome(miss + errors, self._afterwards(path), extremes, strays)

    def effects(self, path: Path, pushes: Array) -> Array:
        """The Jacobian of the last state, given that of u + K x in each sample, by one backward sweep."""
        (count, inputs, _), size, loops = pushes.shape, self.model.size, len(self.factors)
        by_push = np.empty((loops, size, count, inputs))
        both = np.concatenate([self._half, self._half_input], axis=2)
        readings = np.tile(np.eye(size), (loops, 1, 1))
        for k in reversed(range(count)):
            late = readings @ both
            early = late[..., :size] @ path.turning[k] @ both
            by_push[:, :, k] = pushed = late[..., size:] + early[..., size:]
            readings = early[..., :size] - pushed @ path.gains[k]
        effects = by_push.reshape(-1, count * inputs) @ pushes.reshape(count * inputs, -1)
        return effects.reshape(loops, size, -1)

    def _afterwards(self, path: Path) -> Array:
        """Matrices from the last state to the hub's attitude and rate, at ever rarer later times."""
        model, loops = self.model, len(self.factors)
        size, inputs = model.size, len(model.working)
        gain, onward = path.gains[-1], self._half @ path.turning[-1]
        driven = onward @ self._half_input + self._half_input
        integrating = np.hstack([-path.reset * gain, np.eye(inputs)])
        step = np.concatenate(
            [
                np.concatenate([onward @ self._half - driven @ gain, driven], axis=2),
                np.tile(integrating, (loops, 1, 1)),
            ],
            axis=1,
        )
        across = np.kron(np.diag(1 / model.tolerance), model.plant.vehicle.across)
        looks = [np.tile(across @ np.eye(RIGID, size + inputs), (loops, 1, 1))]
        period = 2 * np.pi / model.plant.vehicle.modes.frequencies.min()
        samples = max(path.settling_time, 4 * period) / model.sample_time
        for _ in range(int(np.log2(1 + samples / _LOOKS)) + 1):
            for _ in range(_LOOKS):
                looks.append(looks[-1] @ step)
            step = step @ step
        return np.stack(looks, axis=1)[..., :size]

    def _forced(self, modes_and_command: Array) -> Array:
        return (self._mismatch @ modes_and_command).reshape(len(self.factors), -1)

    @cached_property
    def _mismatch(self) -> Array:
        model = self.model
        parts = [(self._half - model.half)[..., model.modal], self._half_input - model.half_input]
        return np.vstack(list(np.concatenate(parts, axis=2)))


def _each(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _jacobian_along(plant: SpacecraftPlant) -> ca.Function:
    """(state, parameters) -> A, for the difference from a motion that passes through that state."""
    point, state = (ca.SX.sym(name, len(plant.states)) for name in ("point", "x"))
    parameters = ca.SX.sym("parameters", len(plant.parameters))
    deviation = ca.SX.sym("deviation", len(plant.deviations))
    derivatives = [plant.dynamics(0, each, 0, 0, parameters) for each in (state, point)]
    moving = ca.jtimes(
        plant.difference(state, point), ca.vertcat(state, point), ca.vcat(derivatives)
    )
    moving = ca.substitute(moving, state, plant.displaced(point, deviation))
    matrix = ca.substitute(ca.jacobian(moving, deviation), deviation, ca.DM.zeros(deviation.shape))
    return ca.Function("jacobians", [point, parameters], [ca.densify(matrix)], {"cse": True})
