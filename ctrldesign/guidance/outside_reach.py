"""What can be reached once magnetorquers or thrusters can change the total momentum.

What the wheels can do alone stays possible. What they cannot do is no longer ruled out, so a
target is either shown to be reachable, or has no verdict.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ctrldesign.arrays import Array
from ctrldesign.environment import surroundings
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.guidance.reachability import COPLANAR, actuated_directions, holding_torque, reach
from ctrldesign.plants.spacecraft.outside_actuators import ThrusterSet
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.torque_sources import to_inertial

INSTANTS = 180  # at which an orbit is looked at
HARDLY_TURNS = 0.15  # the field's mean square sine to one direction, which is 0.5 on a polar orbit


class SteadiestField(NamedTuple):
    """The direction in space to which the field keeps closest over an orbit."""

    direction: Array  # in the axes that the reference frame has at time zero
    across: float  # the mean square sine of the angle between them
    widest: float  # that angle's largest


def bound_with_outside_actuators(
    plant: SpacecraftPlant, situation: Situation, by_wheels: Callable[[], PerformanceBound]
) -> PerformanceBound:
    """`by_wheels` gives the bound of the steering actuators alone."""
    vehicle, helpers = plant.vehicle, outside_actuators_of(plant)
    by_thrusters = vehicle.thrusters is not None and not lacking_torques(
        vehicle.thrusters, np.eye(3)
    )
    reached = PerformanceBound(True, 0.0, neglected=f"the planner leaves out {helpers}")
    if actuated_directions(plant, situation.health).shape[1] < 3:
        if by_thrusters and not situation.moves and _can_hold(plant, situation):
            return reached
        return PerformanceBound(
            unknown=f"the working wheels lack an axis, and no bound takes in what {helpers} can do for it"
        )
    if (alone := by_wheels()).reachable is not False:
        return alone
    unloaded = plant.rest_at(situation.target)
    unloaded[plant.wheels] = np.where(situation.health > 0, 0.0, situation.state[plant.wheels])
    if reach(plant, replace(situation, state=unloaded)).reachable and (
        by_thrusters or _rods_unload(plant)
    ):
        cause = f"{helpers} must first unload the wheels, and the planner leaves them out"
        return replace(reached, neglected=cause)
    return PerformanceBound(
        unknown=f"the wheels alone cannot hold the target, and no bound takes in what {helpers} add"
    )


def outside_actuators_of(plant: SpacecraftPlant) -> str:
    fitted = {"the magnetorquers": plant.vehicle.rods, "the thrusters": plant.vehicle.thrusters}
    return " and ".join(name for name, each in fitted.items() if each)


def lacking_torques(thrusters: ThrusterSet, axes: Array) -> list[Array]:
    """Directions within these orthonormal columns in which no thruster gives torque.

    What is left of a torque by the nearest that they can give points away from them all.
    """
    torques = axes.T @ thrusters.torques / np.linalg.norm(thrusters.torques, axis=0)
    torques = np.where(abs(torques) > COPLANAR, torques, 0.0)
    found: list[Array] = []
    for wanted in [*np.eye(len(torques)), *-np.eye(len(torques))]:
        shares, missed = scipy.optimize.nnls(torques, wanted, maxiter=100 * torques.shape[1])
        if missed > COPLANAR:
            direction = axes @ (wanted - torques @ shares) / missed
            if not any(np.allclose(direction, each, atol=COPLANAR) for each in found):
                found.append(direction)
    return found


def over_an_orbit(plant: SpacecraftPlant, start: float) -> Array:
    """Instants that are evenly spread over it."""
    assert plant.vehicle.ephemeris is not None
    return start + plant.vehicle.ephemeris.period * (np.arange(INSTANTS) + 0.5) / INSTANTS


def field_along(plant: SpacecraftPlant, times: Array) -> Array:
    """In the reference frame."""
    return np.asarray(surroundings.LAYOUT.columns(plant.environment.at(times)).field)


def steadiest_field(plant: SpacecraftPlant) -> SteadiestField:
    """Over the first orbit."""
    times = over_an_orbit(plant, 0.0)
    turns = to_inertial(plant, times, np.tile(plant.default_target, (len(times), 1)))
    field = np.einsum("kij,kj->ki", turns, field_along(plant, times))
    field /= np.linalg.norm(field, axis=1, keepdims=True)
    squares, directions = np.linalg.eigh(field.T @ field / len(field))
    widest = np.arccos(abs(field @ directions[:, -1]).min().clip(0, 1))
    return SteadiestField(directions[:, -1], float(1 - squares[-1]), float(widest))


def independent_rods(plant: SpacecraftPlant) -> int:
    rods = plant.vehicle.rods
    return int(np.linalg.matrix_rank(rods.axes, COPLANAR)) if rods else 0


def _rods_unload(plant: SpacecraftPlant) -> bool:
    return independent_rods(plant) == 3 and steadiest_field(plant).across > HARDLY_TURNS


def _can_hold(plant: SpacecraftPlant, situation: Situation) -> bool:
    """Whether the thrusters alone give the torque that rest at the target takes."""
    assert plant.vehicle.thrusters is not None
    needed = holding_torque(plant, situation.target)
    torques = plant.vehicle.thrusters.torques
    shares, _ = scipy.optimize.nnls(torques, needed, maxiter=100 * torques.shape[1])
    return bool(shares.max() < 1)
