"""The best that any controller could do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.point_to_point import MOST_STATES, PointToPoint
from ctrldesign.guidance.reachability import actuated_directions, reach
from ctrldesign.guidance.slew import Quiet, slew_for
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import SpacecraftPlant
from ctrldesign.plants.vector_plant import VectorPlant

_ROUNDED = 1e-4  # a target typed to a few digits is this near a state of rest


@dataclass(frozen=True)
class Floor:
    """What physics allows in a situation, whatever the controller. Times are at full torque."""

    reachable: bool | None = None
    closest_error: float | None = None
    minimum_time: float | None = None
    rigid_minimum_time: float | None = None
    reason: str = ""


def floor(plant: Plant, situation: Situation, timed: bool = True) -> Floor:
    """Reachability and, if `timed`, the minimum time to the target."""
    if isinstance(plant, VectorPlant):
        return _of_move(PointToPoint(plant, situation)) if timed else Floor()
    assert isinstance(plant, SpacecraftPlant)
    found = reach(plant, situation)
    known = Floor(found.reachable, found.closest_error, reason=found.reason)
    # With one axis the momentum is not all that may be conserved, and only a plan shows the way.
    one_axis = actuated_directions(plant, situation.health).shape[1] == 1
    unproven = replace(known, reachable=None, closest_error=None) if one_axis else known
    if not found.reachable:
        return known
    if not timed:
        return unproven
    slew = slew_for(plant, situation, Quiet())
    if slew.arrived():
        return replace(known, minimum_time=0.0, rigid_minimum_time=0.0)
    try:
        known = replace(known, rigid_minimum_time=slew.rigid_optima[0].duration)
        if situation.state[plant.modal.start :].any():
            # Quieting a deformed start at full torque takes minutes to solve, and bounds nothing:
            # the hub can settle while the modes still ring.
            return known
        return replace(known, minimum_time=slew.optimum().duration)
    except DesignError as error:
        known = known if known.rigid_minimum_time else unproven
        return replace(known, reason=f"The momentum allows rest at the target, but {error}")


def _of_move(move: PointToPoint) -> Floor:
    """Only a solution shows the target to be reachable. Without one, nothing is claimed."""
    plant, target = move.plant, move.situation.target
    apart = float(plant.error(ca.DM(move.goal), ca.DM(target)))
    if apart > _ROUNDED * abs(target).max():
        return Floor(
            reason=f"The target is no state of rest. The nearest found is {apart:.4g} away."
        )
    if not np.isfinite(plant.input_limits).all() or len(plant.states) > MOST_STATES:
        return Floor()
    try:
        return Floor(True, 0.0, 0.0 if move.arrived() else move.optimum.duration)
    except DesignError as error:
        return Floor(reason=f"No minimum time is known: {error}")
