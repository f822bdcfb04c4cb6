"""Whether the cones allow a target, and leave a way to it."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.guidance.free_attitudes import in_the_way
from ctrldesign.plants.spacecraft.cones import clearances
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.simulation.targets.timeline import Leg, instants

_ROLLS = 180  # angles about a boresight that are tried
_ON_THE_EDGE = 1e-9  # rad


def why_not_clear(plant: SpacecraftPlant, leg: Leg) -> str:
    """The first cone that the target breaks in its entry's time. Empty if it breaks none."""
    if not (cones := plant.vehicle.cones):
        return ""
    first: tuple[float, Array] | None = None
    least = np.zeros(len(cones))
    changes = leg.moves or plant.limits.sun_cones
    scan = instants(leg.start, leg.end, plant.environment.period)
    for times in scan if changes else [np.array([leg.start])]:
        spare = _at_the_best_roll(plant, leg.rows(times).targets, times)
        inside = np.flatnonzero(spare.min(axis=1) < -_ON_THE_EDGE)
        least = np.minimum(least, spare.min(axis=0))
        if inside.size and first is None:
            first = times[inside[0]], spare[inside[0]]
    if first is None:
        return ""
    time, spare = first
    worst = int(spare.argmin())
    name = cones[worst].name
    if time > leg.start:
        return (
            f'from {time:.4g} s on this target breaks the cone "{name}", by up to '
            f"{-math.degrees(least[worst]):.3g} deg. It can be followed until then: add an entry before that."
        )
    depth = -math.degrees(spare[worst])
    roll = "" if plant.vehicle.boresight is None else ", at its best roll"
    return (
        f'this target breaks the cone "{name}" by {depth:.3g} deg{roll}. The '
        f"nearest attitude that keeps it is {depth:.3g} deg away: move the target, or change the cone."
    )


def require_a_way(plant: SpacecraftPlant, leg: Leg, before: Leg | None, start: Array) -> None:
    """Cones that follow the Sun are left out, since a way that they close may open later."""
    if not (fixed := [each for each in plant.vehicle.cones if not each.follows_sun]):
        return
    origins = start[None, ATTITUDE]
    if before and before.number:
        origins = _rolled(plant, before.rows(np.array([before.end])).targets[0])
    origins, goals = (
        each[clearances(fixed, each).min(axis=1) > -_ON_THE_EDGE]
        for each in (origins, _rolled(plant, leg.target))
    )
    if origins.size and (cones := in_the_way(fixed, origins, goals)):
        names = ", ".join(f'"{each.name}"' for each in cones)
        source = "the entry before" if before else "the start"
        raise SpecError(
            f"together, the cones {names} leave no way here from {source}. Narrow one of them, or "
            "choose a target on the same side."
        )


def _at_the_best_roll(plant: SpacecraftPlant, targets: Array, times: Array) -> Array:
    """The clearances. Only a target that breaks a cone is rolled."""
    spare = plant.limits.clearances(targets, times)
    if plant.vehicle.boresight is None:
        return spare
    inside = np.flatnonzero(spare.min(axis=1) < -_ON_THE_EDGE)
    for roll in _rolls(plant.vehicle.boresight) if inside.size else []:
        rolled = (Rotation.from_quat(targets[inside]) * roll).as_quat()
        other = plant.limits.clearances(rolled, times[inside])
        is_better = other.min(axis=1) > spare[inside].min(axis=1)
        spare[inside[is_better]] = other[is_better]
    return spare


def _rolls(boresight: Array) -> Rotation:
    return Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(_ROLLS) / _ROLLS, boresight))


def _rolled(plant: SpacecraftPlant, target: Array) -> Array:
    """The attitudes that mean this target."""
    if plant.vehicle.boresight is None:
        return target[None]
    return (Rotation.from_quat(target) * _rolls(plant.vehicle.boresight)).as_quat()
