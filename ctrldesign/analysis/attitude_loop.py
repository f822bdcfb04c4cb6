"""The loop that has margins on a vehicle with rods or thrusters: that of its wheels, with those idle."""

from __future__ import annotations

import casadi as ca

from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.rest_point import NoLoop
from ctrldesign.methods.base.method import Method
from ctrldesign.methods.base.momentum_management import MomentumManagement
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.allocation import lacks_an_axis, without_feeble_wheels
from ctrldesign.plants.spacecraft.outside_allocation import Unloading
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft

_BY_RODS = NoLoop(
    "the working wheels lack an axis, and the magnetorquers hold it only because the field turns",
    "linearisation at a frozen instant",
)
_BY_THRUSTERS = NoLoop(
    "the working wheels lack an axis, and thrusters hold it by pulses, which never come to rest"
)


class _NullMotionAlone(MomentumManagement):
    def unloading(self, plant: SpacecraftPlant, sample_time: float) -> Unloading:
        return super().unloading(plant, sample_time)._replace(by_rods=False, by_thrusters=False)


def without_unloading(method: Method, plant: Plant) -> Method:
    """The wheels cancel the torque that unloads them, so it is a load on this loop, and not within it."""
    if method.commands_outside_actuators(plant) or not method.unloading(plant):
        return method
    given = method.momentum_management
    kept = dict(given) if isinstance(given, MomentumManagement) else {}
    return method.replaced({"momentum_management": _NullMotionAlone.model_construct(**kept)})


def has_lost_an_axis(plant: Plant, holding: Holding) -> bool:
    """Whether the wheels lack one, in truth or in the controller's belief."""
    vehicle = as_spacecraft(plant).vehicle
    strengths = holding.condition.strength, holding.believed.strength
    return any(
        float(lacks_an_axis(vehicle, without_feeble_wheels(vehicle, ca.DM(each))))
        for each in strengths
    )


def held_from_outside(plant: Plant, holding: Holding) -> NoLoop | None:
    """Why there is no such loop, if rods or thrusters must hold an axis."""
    if not (plant.actuation.has_outside_actuators and has_lost_an_axis(plant, holding)):
        return None
    return _BY_THRUSTERS if plant.actuation.pulsed else _BY_RODS
