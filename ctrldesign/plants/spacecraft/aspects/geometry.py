"""A state that begins with a unit quaternion."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from ctrldesign.arrays import Expr
from ctrldesign.plants.aspects.geometry import Geometry
from ctrldesign.plants.spacecraft.coordinates import AttitudeCoordinates, Conservation, SpareMomenta
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.coordinates import Coordinates

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftGeometry(Geometry):
    _plant: SpacecraftPlant

    def coordinates(self, keep_wheels: bool) -> Coordinates:
        return AttitudeCoordinates(self._plant.wheel_count, self._conservation(), keep_wheels)

    def fewest_coordinates(self, keep_wheels: bool) -> Coordinates:
        if keep_wheels and (conservation := self._conservation()):
            return SpareMomenta(conservation, null_space(self._plant.vehicle.actuators.axes))
        return self.coordinates(keep_wheels)

    def _conservation(self) -> Conservation | None:
        plant = self._plant
        axes = plant.vehicle.actuators.axes
        if plant.wheel_count > 2 and not plant.feels_outside_torque and np.linalg.cond(axes) < 100:
            return Conservation(plant.momentum, np.linalg.pinv(axes))
        return None

    def aligned(self, state: Expr, near: Expr) -> Expr:
        return ca.vertcat(
            rotations.aligned(state[ATTITUDE], near[ATTITUDE]), state[ATTITUDE.stop :]
        )

    def local_frame(self, state: Expr) -> Expr:
        attitude = state[ATTITUDE] / ca.norm_2(state[ATTITUDE])
        return ca.diagcat(
            rotations.left_matrix(attitude), ca.DM.eye(len(self._plant.states) - ATTITUDE.stop)
        )
