"""Whether the working actuators can keep a vehicle on a moving target, whatever the controller."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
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
_STRONGEST_FIELD = 2.5  # times the weakest: a dipole's is 2, and the IGRF's a little more
_BISECTIONS = 10  # to about a thousandth of the range


class Motion(NamedTuple):
    """A target's, one row an instant, in its own axes. Times count from the situation's."""

    times: Array
    attitudes: Array
    rates: Array
    accelerations: Array
    is_set_by_orbit: bool = False  # if so, its speed is not the user's to choose


class _Need(NamedTuple):
    """What one instant asks of the vehicle. `torque` leaves out the wheels' gyroscopic one."""

    time: float
    attitude: Rotation
    rate: Array
    acceleration: Array
    state: Array
    torque: Array


def why_not_followed(plant: SpacecraftPlant, situation: Situation, motion: Motion) -> str:
    """The first thing that forbids it, and what is possible instead. Empty if nothing does."""
    kind = _WithOutsideActuators if plant.actuation.has_outside_actuators else _OnItsOwnMomentum
    follower = kind(plant, situation)
    rows = motion.times, motion.attitudes, motion.rates, motion.accelerations
    for instant in zip(*rows, strict=True):
        time, _, rate, _ = instant
        if cause := follower.shortfall(*instant, 1.0):
            speed = math.degrees(np.linalg.norm(rate))
            when = f"after {time:.4g} s " if time else ""
            if motion.is_set_by_orbit:
                return (
                    f"{when}the target turns at {speed:.3g} deg/s in the orbit frame, {cause}. "
                    "Choose another target or time, or a vehicle that can do more."
                )
            low, high = 0.0, 1.0
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (
                    (low, middle) if follower.shortfall(*instant, middle) else (middle, high)
                )
            possible = (
                f"At {math.floor(100 * low)} % of this speed, {low * speed:.3g} deg/s, it could be followed."
                if low >= 0.01
                else "A slower turn about this axis would not help. Use more wheels, or a `boresight`."
            )
            return f"{when}the target turns at {speed:.3g} deg/s, {cause}. {possible}"
    return ""


class _Follower(ABC):
    def __init__(self, plant: SpacecraftPlant, situation: Situation) -> None:
        self._model, self._vehicle, vehicle = plant.model, plant.vehicle, plant.vehicle
        self._torques = vehicle.actuators.axes * vehicle.actuators.max_torque * situation.health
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
        state = self._model.rest_at(attitude.as_quat())
        state[RATE] += rate
        if (over := np.flatnonzero(abs(state[RATE]) > self._vehicle.max_rate)).size:
            return f"which is beyond the plant's max_rate about {'xyz'[over[0]]}"
        # The orbit frame's own rate turns in the body's axes.
        turning = acceleration - np.cross(rate, state[RATE])
        drift = flat(self._model.derivative(state, 0))[RATE]
        torque = self._vehicle.inertia @ (turning - drift)
        return self._beyond_the_actuators(_Need(time, attitude, rate, acceleration, state, torque))

    @abstractmethod
    def _beyond_the_actuators(self, need: _Need) -> str: ...


class _OnItsOwnMomentum(_Follower):
    """The wheels must hold what the body does not, of a total that is fixed in space."""

    def __init__(self, plant: SpacecraftPlant, situation: Situation) -> None:
        super().__init__(plant, situation)
        vehicle, rank = plant.vehicle, actuated_directions(plant, situation.health).shape[1]
        rolls = rank == 2 and not float(plant.actuation.underactuated(ca.DM(situation.health)))
        self._budget = MomentumBudget(plant, situation, rolls)
        self._lack = "no room" if rank == 3 or rolls else "no axis, or no room,"
        self._idle = self._budget.fixed - plant.momentum_of(plant.rest_at(situation.target))
        self._kept = vehicle.across @ np.linalg.inv(vehicle.inertia) if rolls else np.eye(3)

    def _beyond_the_actuators(self, need: _Need) -> str:
        model, vehicle, budget = self._model, self._vehicle, self._budget
        time, attitude, rate, acceleration, state, torque = need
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
        torque = torque + np.cross(state[RATE], stored)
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
        return _too_much_torque(acceleration, torque)


class _WithOutsideActuators(_Follower):
    """Rods and thrusters change the total momentum, so only a lack of torque rules a target out.

    The field and the wheels' momentum are taken to be the most helpful that they could be.
    """

    def _beyond_the_actuators(self, need: _Need) -> str:
        vehicle, actuators = self._vehicle, self._vehicle.actuators
        # A torque along this direction does not merely roll the vehicle about its boresight.
        kept = vehicle.across @ np.linalg.inv(vehicle.inertia)
        along = need.torque if vehicle.boresight is None else kept.T @ kept @ need.torque
        most = abs(along @ self._torques).sum()
        levers = abs(np.cross(along, need.state[RATE]) @ actuators.wheel_axes)
        most += levers[levers > 0] @ actuators.max_momentum[levers > 0]
        if vehicle.rods and vehicle.ephemeris:
            field = _STRONGEST_FIELD * vehicle.ephemeris.weakest_field
            across = np.linalg.norm(np.cross(along, vehicle.rods.axes.T), axis=1)
            most += field * across @ vehicle.rods.max_dipole
        if vehicle.thrusters:
            most += np.maximum(along @ vehicle.thrusters.torques, 0).sum()
        if along @ need.torque <= most + COPLANAR * np.linalg.norm(along) * np.linalg.norm(
            need.torque
        ):
            return ""
        return _too_much_torque(need.acceleration, need.torque)


def _too_much_torque(acceleration: Array, torque: Array) -> str:
    return (
        f"and speeds up or turns aside by {math.degrees(np.linalg.norm(acceleration)):.3g} deg/s^2. That "
        f"takes {np.linalg.norm(torque):.3g} N m, more than the working actuators give about this axis"
    )
