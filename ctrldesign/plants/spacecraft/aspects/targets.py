"""Attitudes as targets, and the angle from one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.aspects.targets import Targets
from ctrldesign.plants.attitude import ROUNDING, Attitude, unit_quaternion
from ctrldesign.plants.conditions import Target
from ctrldesign.plants.spacecraft import pointing_error
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.symbolic.loops import all_finite

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


_NEAR_THE_FLIP = 1e-3  # the size of the scalar part
_CANONICAL = ca.Function("canonical", [_q := ca.SX.sym("q", 4)], [rotations.canonical(_q)])


class SpacecraftTargets(Targets):
    _plant: SpacecraftPlant

    settling_band = math.radians(0.1)
    half_turn = math.pi

    @property
    def frame(self) -> Literal["inertial", "orbit"]:
        return "orbit" if self._plant.vehicle.orbit_rate else "inertial"

    @property
    def error_entries(self) -> list[str]:
        return []

    @property
    def rates(self) -> list[str]:
        return self._plant.states[RATE]

    def rate_of(self, state: Expr) -> Expr:
        return self._plant.relative_rate(state)

    @property
    def free_turn(self) -> Array | None:
        roll = self._plant.vehicle.boresight
        return None if roll is None else roll @ np.eye(3, len(self._plant.deviations))

    def tracked_rows(self, state: Array) -> Array:
        return self._plant.vehicle.across @ np.eye(3, len(self._plant.deviations))

    def distance(self, one: Expr, other: Expr) -> Expr:
        return rotations.angle(pointing_error.turn(one, other, self._plant._boresight))

    def nearest(self, state: Expr, target: Expr) -> Expr:
        return pointing_error.nearest(state[ATTITUDE], target, self._plant._boresight)

    def checked(self, target: Array) -> Array:
        unit = unit_quaternion(super().checked(target), "target")
        return over_rows(_CANONICAL, unit[None, :])[0]

    def standard(self, target: Expr) -> tuple[Expr, Expr]:
        length = ca.norm_2(target)
        usable = ca.logic_and(all_finite(target), ca.fabs(length - 1) <= ROUNDING)
        return rotations.canonical(target / length), usable

    def vector(self, target: Target) -> Array:
        target.allow("attitude")
        return self.checked((target.attitude or Attitude()).as_quaternion())

    def differentiable_near(self, target: Array) -> Array:
        """At half a turn, the sign of the standard quaternion flips."""
        if abs(target[3]) >= _NEAR_THE_FLIP:
            return target
        return self.checked(target + np.array([0, 0, 0, 2 * _NEAR_THE_FLIP]))
