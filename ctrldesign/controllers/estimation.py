"""Which filters a controller needs, in the order in which they run."""

from __future__ import annotations

from types import ModuleType

from ctrldesign.controllers import (
    delay,
    fault_detection,
    inertia_estimator,
    mode_observer,
    navigation,
    state_observer,
)
from ctrldesign.controllers.filters import Filter
from ctrldesign.controllers.law import Designed, Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.spacecraft import SpacecraftPlant
from ctrldesign.plants.vector_plant import VectorPlant


def _observers(plant: Plant, method: Method) -> list[ModuleType]:
    if isinstance(plant, SpacecraftPlant):
        return [mode_observer] if plant.vehicle.modes and method.guidance.uses_modes else []
    reads_state = method.reads_state or method.guidance.plans
    partial = isinstance(plant, VectorPlant) and state_observer.needed(plant)
    return [state_observer] if reads_state and partial else []


def design(plant: Plant, method: Method) -> Designed:
    designs = [observer.design(plant, method.sample_time) for observer in _observers(plant, method)]
    return {name: value for numbers in designs for name, value in numbers.items()}


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    observers = [observer.build(plant, numbers) for observer in _observers(plant, method)]
    if not isinstance(plant, SpacecraftPlant):
        return observers
    sensors, dt, filters = plant.sensors or Sensors(), method.sample_time, []
    if late := sensors.delay_samples(dt):
        filters.append(delay.history(plant, late))
    if plant.sensors:
        filters.append(navigation.build(plant, sensors, dt))
    if method.fault_detection:
        filters.append(fault_detection.build(plant, sensors.tachometer.noise, dt))
    if method.guidance.learns_inertia and inertia_estimator.applies(plant):
        filters.append(inertia_estimator.build(plant, sensors, dt))
    return filters + observers + ([delay.prediction(plant, dt)] if late else [])
