"""Each part's outside torque by itself, in the surroundings of its own instant."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.plants.spacecraft.part import Part
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.symbolic.calls import over_rows


def by_source(
    plant: SpacecraftPlant, times: Array, states: Array, inputs: Array
) -> dict[str, Array]:
    """In body axes, with a row for each time. One state or one input may serve all the times."""
    function, places = _acting(plant._assembly.motion.outside_torques, plant.environment.size)
    if not places:
        return {}
    steady = plant.parameters[: len(plant.parameters) - plant.environment.size]
    rows = over_rows(function, times[:, None], states, inputs, steady, plant.environment.at(times))
    names = [_name(plant._assembly.parts[place]) for place in places]
    return dict(zip(names, np.hsplit(rows, len(names)), strict=True))


def total(torques: Mapping[str, Array], count: int) -> Array:
    """Of sources that have so many rows."""
    return sum(torques.values(), np.zeros((count, 3)))


def commanded(plant: SpacecraftPlant) -> set[str]:
    """The sources that are actuators."""
    return {_name(part) for part in plant._assembly.parts if part.inputs}


def environmental(plant: SpacecraftPlant) -> set[str]:
    """The sources that act through the field, the Sun or the air, and that no plan allows for."""
    _, places = _acting(plant._assembly.motion.outside_torques, plant.environment.size)
    parts = [plant._assembly.parts[place] for place in places]
    return {_name(part) for part in parts if part.needs_environment and not part.inputs}


def to_inertial(plant: SpacecraftPlant, times: Array, states: Array) -> Array:
    """The matrices from body axes to those that the reference frame has at time zero."""
    matrices = Rotation.from_quat(states[:, ATTITUDE]).as_matrix()
    turn = plant.vehicle.orbit_rate * times[:, None]  # the frame turns about its -y
    x, y, z = matrices.swapaxes(0, 1)
    cosine, sine = np.cos(turn), np.sin(turn)
    return np.stack([cosine * x - sine * z, y, sine * x + cosine * z], axis=1)


def _name(part: Part) -> str:
    return part.source or part.key or type(part).__name__


@cache
def _acting(torques: ca.Function, varying: int) -> tuple[ca.Function, list[int]]:
    """The columns that are not zero, and their parts' places. The surroundings are an input apart."""
    t, x, u, parameters = torques.sx_in()
    columns = ca.horzsplit(torques(t, x, u, parameters))
    places = [place for place, each in enumerate(columns) if not each.is_zero()]
    edge = parameters.numel() - varying
    inputs = [t, x, u, parameters[:edge, 0], parameters[edge:, 0]]
    acting = ca.vertcat(ca.SX(0, 1), *(columns[place] for place in places))
    return ca.Function("by_source", inputs, [ca.cse(acting)]), places
