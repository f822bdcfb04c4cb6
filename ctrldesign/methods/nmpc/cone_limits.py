"""A spacecraft's cones as limits at the nodes of `nmpc`."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.scales import accelerations
from ctrldesign.solvers.sqp.problem import Rows

_LEAST_BACK_OFF = math.radians(0.05)
_FEW_SAMPLES = 3


def back_off(plant: Plant, sample_time: float) -> float:
    """For the star tracker's noise, and for what full torque does between two samples."""
    noise = as_spacecraft(plant).vehicle.noise.attitude.max()
    return float(_LEAST_BACK_OFF + 4 * noise + _bulge(plant, sample_time))


def _bulge(plant: Plant, span: Expr) -> Expr:
    return accelerations(as_spacecraft(plant).vehicle)[1] * span**2 / 8


def rows(
    model: Plant, state: Expr, reference: Expr, sample_time: float, step: Expr, spare: Expr
) -> Rows:
    """In units of what the actuators can turn in a few samples. `spare` is the `back_off`.

    A reference that is outside the cone, however near, can be reached.
    """
    spacecraft = as_spacecraft(model)
    cones = spacecraft.vehicle.cones
    scale = accelerations(spacecraft.vehicle)[1] * (_FEW_SAMPLES * sample_time) ** 2 / 2
    spare += _bulge(model, step) - _bulge(model, sample_time)
    least = ca.fmin(
        spare + cut(spacecraft, state, step), ca.fabs(model.limits.cone_slack(reference))
    )
    return Rows(
        model.limits.cone_slack(state) / scale,
        least / scale,
        ca.DM.inf(len(cones)),
        ca.SX.ones(len(cones)) * spare / scale,
    )


def cut(model: SpacecraftPlant, state: Expr, step: Expr) -> Expr:
    """A straight path between two nodes cuts a convex edge by its length squared over 8 radii."""
    stride = ca.sumsqr(model.relative_rate(state)) * step**2
    cones = model.vehicle.cones
    return stride * np.array(
        [1 / math.tan(each.angle) / 8 if each.side > 0 else 0.0 for each in cones]
    )
