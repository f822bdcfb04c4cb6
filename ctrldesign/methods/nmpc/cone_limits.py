"""A spacecraft's cones as limits at the nodes of `nmpc`."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.scales import accelerations

_LEAST_BACK_OFF = math.radians(0.05)
_FEW_SAMPLES = 3


def back_off(plant: Plant, sample_time: float) -> float:
    """For the star tracker's noise, and for what full torque does between two nodes."""
    noise = as_spacecraft(plant).vehicle.noise.attitude.max()
    bulge = accelerations(as_spacecraft(plant).vehicle)[1] * sample_time**2 / 8
    return _LEAST_BACK_OFF + 4 * noise + bulge


class ConeLimits:
    """Angles are in units of what the actuators can turn in a few samples."""

    def __init__(self, model: Plant, sample_time: float, back_off: float) -> None:
        self._model, self._sample_time, self._back_off = model, sample_time, back_off
        self._cones, self._scale = as_spacecraft(model).vehicle.cones if back_off else (), 1.0
        if self._cones:
            easiest = accelerations(as_spacecraft(model).vehicle)[1]
            self._scale = easiest * (_FEW_SAMPLES * sample_time) ** 2 / 2
        self.spare: Array = np.full(len(self._cones), back_off / self._scale)

    def slack(self, state: Expr) -> Expr:
        return self._model.limits.cone_slack(state) / self._scale if self._cones else ca.SX(0, 1)

    def least(self, state: Expr, reference: Expr) -> Expr:
        """The slack to keep. A reference that is outside the cone, however near, can be reached."""
        if not self._cones:
            return ca.SX(0, 1)
        # A straight path between two nodes cuts a convex edge by its length squared over 8 radii.
        stride = ca.sumsqr(as_spacecraft(self._model).relative_rate(state)) * self._sample_time**2
        cut = stride * np.array(
            [1 / math.tan(each.angle) / 8 if each.side > 0 else 0.0 for each in self._cones]
        )
        return (
            ca.fmin(self._back_off + cut, ca.fabs(self._model.limits.cone_slack(reference)))
            / self._scale
        )
