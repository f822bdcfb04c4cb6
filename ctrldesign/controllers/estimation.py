"""Which filters a controller needs, in the order in which they run."""

from __future__ import annotations

from ctrldesign.controllers import mode_observer
from ctrldesign.controllers.filters import Filter
from ctrldesign.controllers.law import Designed, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import SpacecraftPlant


def design(plant: Plant, method: Method) -> Designed:
    numbers: Designed = {}
    if isinstance(plant, SpacecraftPlant) and plant.vehicle.modes and method.guidance.uses_modes:
        numbers = mode_observer.design(plant, method.sample_time)
    return numbers


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    filters = []
    if isinstance(plant, SpacecraftPlant) and plant.vehicle.modes and method.guidance.uses_modes:
        filters.append(mode_observer.build(plant, numbers))
    return filters
