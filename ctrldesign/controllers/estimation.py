"""Which filters a controller needs, in the order in which they run."""

from __future__ import annotations

from types import ModuleType

from ctrldesign.controllers import mode_observer, state_observer
from ctrldesign.controllers.filters import Filter
from ctrldesign.controllers.law import Designed, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import SpacecraftPlant
from ctrldesign.plants.vector_plant import VectorPlant


def _observers(plant: Plant, method: Method) -> list[ModuleType]:
    if isinstance(plant, SpacecraftPlant):
        return [mode_observer] * bool(plant.vehicle.modes and method.guidance.uses_modes)
    reads_state = method.reads_state or method.guidance.plans
    return [state_observer] * (
        isinstance(plant, VectorPlant) and reads_state and state_observer.needed(plant)
    )


def design(plant: Plant, method: Method) -> Designed:
    designs = [observer.design(plant, method.sample_time) for observer in _observers(plant, method)]
    return {name: value for numbers in designs for name, value in numbers.items()}


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    return [observer.build(plant, numbers) for observer in _observers(plant, method)]
