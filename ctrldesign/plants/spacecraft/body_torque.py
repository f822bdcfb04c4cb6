"""A spacecraft as a linear law sees it: attitude and rate errors in, body torque out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import DesignError
from ctrldesign.plants.effort import Effort, Matrices
from ctrldesign.plants.spacecraft.allocation import allocate, delivered, scaled_to_limits
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, RIGID, frame_rate, in_deviations
from ctrldesign.symbolic import rotations

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant

_BRAKING = 0.6  # of the acceleration at hand: the rest is for the loop's lag and errors in inertia
_COASTING = 0.85  # of the wheels' capacity, and of `max_rate`


class BodyTorque(Effort):
    """The states are attitude, rate and modes. The law cancels what the wheels' momenta do."""

    labels = "xyz"
    error_labels = ("x", "y", "z")
    angle_count = 3
    sharing_in_words = (
        "The law gives a body torque, which the working actuators share by least squares. If one "
        "would saturate, all are scaled down alike, so that the torque keeps its direction."
    )

    def __init__(self, plant: SpacecraftPlant) -> None:
        self._plant, self._vehicle, self._actuators = plant, plant.vehicle, plant.vehicle.actuators

    @property
    def sizes(self) -> Array:
        """The torque to be had about each axis."""
        authority = self._actuators.axes * self._actuators.max_torque
        if not authority.size or np.linalg.matrix_rank(authority, rtol=1e-4) < 3:
            lack = "the wheels lie in one plane" if authority.size else "there are no wheels"
            cause = f'{lack}, and a linear law needs all three axes. Use "nmpc"'
            if self._plant.actuation.has_outside_actuators:
                cause += ', "pd", or "pid" with your own gains'
            raise DesignError(f"{cause}.")
        return 1 / abs(np.linalg.pinv(authority)).max(axis=0)

    def jacobians(self) -> Matrices:
        a, _, e, _ = self._plant.jacobians()
        kept = self.kept()
        return kept @ a @ kept.T, kept @ e, kept @ e, np.eye(RIGID, len(kept))

    def kept(self) -> Array:
        rows = np.r_[:RIGID, in_deviations(self._plant.flexible)]
        return np.eye(len(self._plant.deviations))[rows]

    def disturbed(self, state: Expr, measurement: Expr, noise: Expr) -> tuple[Expr, Expr]:
        others = ca.DM.zeros(len(self._plant.deviations) - RIGID)
        return self._plant.displaced(state, ca.vertcat(noise, others)), measurement

    def first_state(self, state: Expr, measurement: Expr) -> Expr:
        return state

    def error(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        return ca.vertcat(rotations.rotation_vector(turn), state[RATE] - reference[RATE])

    def output(self, state: Expr, measurement: Expr, reference: Expr) -> Expr:
        return self.error(state, reference)

    def excess(self, health: Expr) -> Callable[[Expr, float], Expr] | None:
        """The part of an attitude error that a law must not see.

        A linear law closes at `rate` times the error. From afar that is faster than the working
        actuators can brake from, or than the wheels' capacity and `max_rate` allow.
        """
        vehicle = self._vehicle

        def beyond_reach(error: Expr, rate: float) -> Expr:
            angle = ca.sqrt(ca.sumsqr(error) + 1e-30)
            shares = allocate(vehicle, vehicle.inertia @ error / angle, health)
            braking = _BRAKING / (ca.norm_inf(shares / self._actuators.max_torque) + 1e-30)
            knee = ca.fmin(angle, braking / rate**2)
            speed = rate * ca.sqrt(knee * (2 * angle - knee))
            load = error / angle / vehicle.max_rate
            if self._plant.wheel_count:
                load = ca.vertcat(load, shares / self._actuators.max_momentum)
            speed = ca.fmin(speed, _COASTING / (ca.norm_inf(load) + 1e-30))
            return error * (1 - speed / (rate * angle))

        return beyond_reach

    def cancelling(self, state: Expr) -> Expr:
        """The gyroscopic torque, but for the part that the linear model holds."""
        inertia, rate = self._vehicle.inertia, state[RATE]
        relative = rate - frame_rate(state[ATTITUDE], self._vehicle.orbit_rate)
        model = self._plant.model
        stored = model.momentum(state) - inertia @ rate - model.bias_momentum
        return ca.cross(rate, stored) + ca.cross(relative, inertia @ relative)

    def control_errors(
        self, state: Expr, measurement: Expr, target: Expr, target_rate: Expr
    ) -> Expr:
        """-2 q_v of the turn from the target to the body, and w_target - w in body axes."""
        attitude, aim = state[ATTITUDE], self._plant.targets.nearest(state, target)
        turn = rotations.short_way(rotations.relative(attitude, aim))
        to_body = rotations.matrix(rotations.relative(attitude, target)).T
        wanted = to_body @ target_rate + frame_rate(attitude, self._vehicle.orbit_rate)
        return ca.vertcat(-2 * turn[rotations.VECTOR], wanted - state[RATE])

    def shared(self, effort: Expr, health: Expr) -> Expr:
        return allocate(self._vehicle, effort, health)

    def delivered(self, command: Expr, health: Expr) -> Expr:
        return delivered(self._vehicle, command, health)

    def command(self, planned: Expr, effort: Expr, health: Expr) -> Expr:
        return scaled_to_limits(self._vehicle, planned + self.shared(effort, health))

    def realisation(self, controller: Sequence[Array]) -> Sequence[Array]:
        a, b, c, d = controller
        model, limits = self._plant.model, self._actuators.max_torque
        sharing = limits[:, None] * np.linalg.pinv(self._actuators.axes * limits)
        sharing = np.eye(len(model.inputs), len(limits)) @ sharing
        gyroscopic = np.cross(model.rest_state[RATE], self._actuators.wheel_axes.T).T
        seen = np.eye(RIGID + model.wheel_count, len(model.outputs))
        return a, b @ seen[:RIGID], sharing @ c, sharing @ np.hstack([d, gyroscopic]) @ seen
