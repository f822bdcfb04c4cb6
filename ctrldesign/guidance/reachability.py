"""Where a spacecraft can come to rest on the wheels that still work.

Total momentum is fixed in space. At rest all of it is in the wheels, so that in body axes, less
what the failed wheels hold, it must lie in the span of the working axes and within their capacity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, flat
from ctrldesign.guidance.plan import Situation
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE

ON_TARGET = 1e-6  # rad
STILL = 1e-7  # rad/s: a drift of 0.02 deg an hour counts as rest
_ROLLS = 36
COPLANAR = 1e-3  # axes typed to three digits that lie in one plane count as doing so


@dataclass(frozen=True)
class Reach:
    """`goal` is the attitude nearest the target at which the vehicle can rest, if there is one."""

    goal: Array | None
    closest_error: float | None
    reason: str = ""

    @property
    def reachable(self) -> bool:
        return self.closest_error == 0


def actuated_directions(plant: SpacecraftPlant, health: Array) -> Array:
    """An orthonormal basis, in columns, of the torques that the working actuators can give."""
    basis, sizes, _ = np.linalg.svd(
        plant.vehicle.actuators.working_axes(health), full_matrices=False
    )
    return basis[:, sizes > COPLANAR]


class MomentumBudget:
    """The momentum that the working wheels must take up, for the vehicle to rest."""

    def __init__(self, plant: SpacecraftPlant, situation: Situation, rolls: bool = False) -> None:
        """If it `rolls`, a spin about the boresight holds momentum as a further wheel would."""
        self._vehicle, self._target = plant.vehicle, Rotation.from_quat(situation.target)
        working, actuators = situation.health > 0, plant.vehicle.actuators
        capacity = actuators.max_momentum if plant.wheel_count else np.full(len(working), np.inf)
        self._axes, self._capacity = actuators.axes[:, working], capacity[working]
        span = actuated_directions(plant, situation.health)
        self._axes = span @ span.T @ self._axes
        if rolls and plant.vehicle.boresight is not None:
            spin = plant.vehicle.inertia @ plant.vehicle.boresight
            self._axes = np.column_stack([self._axes, spin / np.linalg.norm(spin)])
            self._capacity = np.append(self._capacity, np.inf)
        attitude = Rotation.from_quat(situation.state[ATTITUDE])
        self.total = attitude.apply(plant.momentum_of(situation.state))
        resting = plant.rest_at(situation.target)
        resting[plant.wheels] = situation.state[plant.wheels] * ~working[: plant.wheel_count]
        self.fixed = plant.momentum_of(resting)  # in the failed wheels, and the orbit's turning

    def left_over(self, in_body: Array) -> Array:
        """What the working wheels cannot take of a total momentum given in body axes."""
        needed, size = in_body - self.fixed, np.linalg.norm(in_body - self.fixed)
        if not self._axes.size or size == 0:
            return needed
        unlimited = np.linalg.lstsq(self._axes, needed, rcond=COPLANAR / 10)[0]
        if (abs(unlimited) <= self._capacity).all():
            return needed - self._axes @ unlimited
        bounds = (-self._capacity / size, self._capacity / size)
        fit = scipy.optimize.lsq_linear(
            self._axes, needed / size, bounds, method="bvls", tol=1e-14, max_iter=200
        )
        return needed - size * self._axes @ fit.x

    def at_target(self) -> Array:
        """What is left over at the target, in the reference frame."""
        return self._target.apply(self.left_over(self._target.apply(self.total, inverse=True)))

    def drift(self, momentum: Array) -> float:
        """The rate, in rad/s, that `momentum` in the reference frame gives the body at the target."""
        in_body = self._target.apply(momentum, inverse=True)
        return float(np.linalg.norm(np.linalg.solve(self._vehicle.inertia, in_body)))

    def is_still(self, momentum: Array) -> bool:
        return self.drift(momentum) < STILL

    def nearest_rest(self) -> Rotation | None:
        """Turns the body as little as will bring the total momentum within the wheels' reach."""
        size, count = np.linalg.norm(self.total), len(self._capacity)
        if self.is_still(self.total) or not count:
            return None
        wanted, fixed = self._target.apply(self.total, inverse=True) / size, self.fixed / size
        most = np.minimum(self._capacity / size, 1e6)
        on_sphere = {
            "type": "eq",
            "fun": lambda h: np.sum((fixed + self._axes @ h) ** 2) - 1,
            "jac": lambda h: 2 * (fixed + self._axes @ h) @ self._axes,
        }
        found = []
        for guess in np.random.default_rng(0).uniform(-1, 1, (24, count)) * np.minimum(most, 2):
            result = scipy.optimize.minimize(
                lambda h: (-wanted @ self._axes @ h, -wanted @ self._axes),
                guess,
                jac=True,
                method="SLSQP",
                bounds=np.column_stack([-most, most]),
                constraints=on_sphere,
                options={"maxiter": 100, "ftol": 1e-13},
            )
            if result.success:
                found.append(fixed + self._axes @ result.x)
        if not found:
            return None
        return self._target * Rotation.align_vectors(wanted, max(found, key=wanted.dot))[0]


def reach(plant: SpacecraftPlant, situation: Situation) -> Reach:
    """Whether the target can be reached and held, and if not, why, and what can be instead."""
    if situation.moves:  # `following` judges it, over all the time for which it lasts
        return Reach(situation.target, 0.0)
    if plant.vehicle.boresight is None:
        return _reach_attitude(plant, situation)
    return _reach_direction(plant, situation)


def _reach_direction(plant: SpacecraftPlant, situation: Situation) -> Reach:
    """A boresight may point at any roll. Two axes that can hold it also let the vehicle spin."""
    span, boresight = actuated_directions(plant, situation.health), plant.vehicle.boresight
    assert boresight is not None
    rolls = span.shape[1] == 2 and not float(plant.actuation.underactuated(ca.DM(situation.health)))
    if not plant.wheel_count:
        return Reach(situation.target, 0.0)
    budget, target = MomentumBudget(plant, situation, rolls), Rotation.from_quat(situation.target)
    if span.shape[1] < 2 and budget.is_still(budget.total):
        return _on_one_axis(plant, situation, span)

    def left_over(roll: float) -> float:
        attitude = target * Rotation.from_rotvec(roll * boresight)
        return float(np.linalg.norm(budget.left_over(attitude.apply(budget.total, inverse=True))))

    step, least = 2 * np.pi / _ROLLS, STILL * np.linalg.eigvalsh(plant.vehicle.inertia)[0]
    best = min(step * np.arange(_ROLLS), key=left_over)
    if left_over(best) > least:
        best = scipy.optimize.minimize_scalar(
            lambda roll: left_over(roll) ** 2,
            bounds=(best - step, best + step),
            options={"xatol": 1e-12},
        ).x
    if left_over(best) <= max(least, 1e-6 * np.linalg.norm(budget.total)):
        return Reach(situation.target, 0.0)
    return Reach(
        None,
        None,
        f"With the boresight on the target, at any roll, {left_over(best):.3g} N m s or more is left "
        "that the working wheels cannot take up. It can point there once that is unloaded.",
    )


def _reach_attitude(plant: SpacecraftPlant, situation: Situation) -> Reach:
    span = actuated_directions(plant, situation.health)
    if shortfall := _against_outside_torque(plant, situation):
        return Reach(situation.target, None, shortfall)
    unlimited = np.isinf(plant.vehicle.actuators.max_momentum).all()
    if not plant.wheel_count or (unlimited and span.shape[1] == 3):
        return Reach(situation.target, 0.0)
    budget = MomentumBudget(plant, situation)
    no_momentum = budget.is_still(budget.total)
    left_over = budget.at_target()
    if budget.is_still(left_over):
        if span.shape[1] >= 2 or (span.shape[1] == 1 and not no_momentum):
            return Reach(situation.target, 0.0)
        return _on_one_axis(plant, situation, span)
    if span.shape[1] == 3:
        cause = "more than the working wheels have room for"
    else:
        cause = "that the working wheels cannot take up"
    reason = (
        f"At the target there is {np.linalg.norm(left_over):.3g} N m s of momentum {cause}, "
        f"which turns the vehicle at {math.degrees(budget.drift(left_over)):.3g} deg/s."
    )
    if (goal := budget.nearest_rest()) is None:
        return Reach(None, None, f"{reason} It cannot rest at any attitude until that is unloaded.")
    return _short_of(plant, goal, situation.target, reason)


def holding_torque(plant: SpacecraftPlant, attitude: Array) -> Array:
    """What the actuators must give to keep the design model at rest in this attitude."""
    model = plant.model
    drift = flat(model.derivative(model.rest_at(attitude), model.rest_input))[RATE]
    return -plant.vehicle.inertia @ drift


def _against_outside_torque(plant: SpacecraftPlant, situation: Situation) -> str:
    """Why the actuators cannot give the torque that holding the target takes, if so."""
    if not plant.feels_outside_torque:
        return ""
    actuators = plant.vehicle.actuators
    needed = holding_torque(plant, situation.target)
    size = np.linalg.norm(needed)
    authority = actuators.axes * actuators.max_torque * situation.health
    if size <= 1e-9 * plant.vehicle.orbit_rate**2 * np.trace(plant.vehicle.inertia):
        return ""
    if (
        np.linalg.norm(
            scipy.optimize.lsq_linear(
                authority / size, needed / size, (-1, 1), "bvls", max_iter=200
            ).fun
        )
        < COPLANAR
    ):
        return ""
    needs = f"takes {size:.3g} N m, which the working actuators cannot give."
    if not plant.vehicle.orbit_rate:
        return f"Holding the target against the outside torque {needs}"
    return (
        f"Holding the target in orbit {needs} "
        "An attitude with the principal axes along the orbit frame's takes none."
    )


def _on_one_axis(plant: SpacecraftPlant, situation: Situation, span: Array) -> Reach:
    start = Rotation.from_quat(situation.state[ATTITUDE])
    if not span.size:
        return _short_of(
            plant, start, situation.target, "With no working wheel the vehicle cannot turn."
        )
    axis = np.linalg.solve(plant.vehicle.inertia, span[:, 0])
    axis /= np.linalg.norm(axis)
    wanted = (start.inv() * Rotation.from_quat(situation.target)).as_quat(canonical=True)
    angle = 2 * math.atan2(wanted[:3] @ axis, wanted[3])
    if (boresight := plant.vehicle.boresight) is not None:
        now, then = np.cross(axis, [boresight, Rotation.from_quat(wanted).apply(boresight)])
        angle = math.atan2(np.cross(now, then) @ axis, now @ then)
    goal = start * Rotation.from_rotvec(angle * axis)
    reason = "With torque along one axis and no momentum, the vehicle turns about one axis only."
    return _short_of(plant, goal, situation.target, reason)


def _short_of(plant: SpacecraftPlant, goal: Rotation, target: Array, reason: str) -> Reach:
    error = float(plant.targets.distance(ca.DM(goal.as_quat()), ca.DM(target)))
    if error < ON_TARGET:
        return Reach(target, 0.0)
    return Reach(goal.as_quat(), error, f"{reason} It can rest {math.degrees(error):.4g} deg away.")
