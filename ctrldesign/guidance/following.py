"""Whether the working actuators can keep a vehicle on a moving target, whatever the controller."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.reachability import COPLANAR, STILL, MomentumBudget, actuated_directions
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import RATE

_ROLLS = 12  # angles about a boresight that are tried
_BISECTIONS = 10  # to about a thousandth of the range


class Motion(NamedTuple):
    """A target's, one row an instant, in its own axes. Times count from the situation's."""

    times: Array
    attitudes: Array
    rates: Array
    accelerations: Array


def why_not_followed(plant: SpacecraftPlant, situation: Situation, motion: Motion) -> str:
    """The first thing that forbids it, and what is possible instead. Empty if nothing does."""
    follower = _Follower(plant, situation)
    for instant in zip(*motion, strict=True):
        time, _, rate, _ = instant
        if cause := follower.shortfall(*instant, 1.0):
            low, high = 0.0, 1.0
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (
                    (low, middle) if follower.shortfall(*instant, middle) else (middle, high)
                )
            speed = math.degrees(np.linalg.norm(rate))
            possible = (
                f"At {math.floor(100 * low)} % of this speed, {low * speed:.3g} deg/s, it could be followed."
                if low >= 0.01
                else "A slower turn about this axis would not help. Use more wheels, or a `boresight`."
            )
            when = f"after {time:.4g} s " if time else ""
            return f"{when}the target turns at {speed:.3g} deg/s, {cause}. {possible}"
    return ""


class _Follower:
    def __init__(self, plant: SpacecraftPlant, situation: Situation) -> None:
        self._model, self._vehicle, vehicle = plant.model, plant.vehicle, plant.vehicle
        rank = actuated_directions(plant, situation.health).shape[1]
        rolls = rank == 2 and not float(plant.actuation.underactuated(ca.DM(situation.health)))
        self._budget = MomentumBudget(plant, situation, rolls)
        self._lack = "no room" if rank == 3 or rolls else "no axis, or no room,"
        self._idle = self._budget.fixed - plant.momentum_of(plant.rest_at(situation.target))
        self._torques = vehicle.actuators.axes * vehicle.actuators.max_torque * situation.health
        self._kept = vehicle.across @ np.linalg.inv(vehicle.inertia) if rolls else np.eye(3)
        angles = [0] if vehicle.boresight is None else 2 * np.pi * np.arange(_ROLLS) / _ROLLS
        axis = np.zeros(3) if vehicle.boresight is None else vehicle.boresight
        self._rolls = [Rotation.from_rotvec(each * axis) for each in angles]

    def shortfall(
        self, time: float, attitude: Array, rate: Array, acceleration: Array, pace: float
    ) -> str:
        """With a boresight, only what holds at every roll."""
        across = self._vehicle.across
        acceleration = across @ acceleration + np.cross(rate - across @ rate, rate)
        rate = across @ rate
        for roll in self._rolls:
            turned = Rotation.from_quat(attitude) * roll
            motion = roll.apply([pace * rate, pace**2 * acceleration], inverse=True)
            if not (cause := self._at_one_roll(time, turned, *motion)):
                break
        return cause

    def _at_one_roll(
        self, time: float, attitude: Rotation, rate: Array, acceleration: Array
    ) -> str:
        model, vehicle, budget = self._model, self._vehicle, self._budget
        state = model.rest_at(attitude.as_quat())
        state[RATE] += rate
        if (over := np.flatnonzero(abs(state[RATE]) > vehicle.max_rate)).size:
            return f"which is beyond the plant's max_rate about {'xyz'[over[0]]}"
        stored = np.zeros(3)
        if model.wheel_count:
            total = Rotation.from_rotvec([0, vehicle.orbit_rate * time, 0]).apply(budget.total)
            stored = attitude.apply(total, inverse=True) - vehicle.inertia @ state[RATE]
            stored -= model.bias_momentum
            left = budget.left_over(stored - self._idle + budget.fixed)
            noise = COPLANAR * np.linalg.norm(vehicle.inertia @ rate)
            if (
                np.linalg.norm(np.linalg.solve(vehicle.inertia, left)) > STILL
                and np.linalg.norm(left) > noise
            ):
                return (
                    f"which takes {np.linalg.norm(stored):.3g} N m s in the wheels. The working ones "
                    f"have {self._lack} for {np.linalg.norm(left):.3g} of that"
                )
        drift = flat(model.derivative(state, 0))[RATE]
        torque = vehicle.inertia @ (acceleration - drift) + np.cross(state[RATE], stored)
        wanted, columns = self._kept @ torque, self._kept @ self._torques
        size = np.linalg.norm(wanted)
        if size <= 1e-6 * np.linalg.norm(columns):
            return ""
        inputs = np.linalg.lstsq(columns, wanted, rcond=COPLANAR / 10)[0]
        if abs(inputs).max() > 1:
            inputs = scipy.optimize.lsq_linear(
                columns / size, wanted / size, (-1, 1), "bvls", max_iter=200
            ).x
        if np.linalg.norm(columns @ inputs - wanted) <= COPLANAR * max(
            size, np.linalg.norm(columns)
        ):
            return ""
        return (
            f"and speeds up or turns aside by {math.degrees(np.linalg.norm(acceleration)):.3g} deg/s^2. That "
            f"takes {np.linalg.norm(torque):.3g} N m, more than the working actuators give about this axis"
        )
