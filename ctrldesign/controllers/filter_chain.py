"""Which filters a controller needs, in the order in which they run."""

from __future__ import annotations

from types import ModuleType

from ctrldesign.arrays import Designed
from ctrldesign.estimation import (
    delay,
    fault_detection,
    inertia,
    mode_observer,
    navigation,
    state_observer,
)
from ctrldesign.estimation.filter import Filter
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.spacecraft.plant import as_spacecraft


def _observers(plant: Plant, method: Method) -> list[ModuleType]:
    if len(plant.model.states) < len(plant.states):
        return [mode_observer] if method.guidance.uses_modes else []
    reads_state = method.reads_state or method.guidance.plans
    return [state_observer] if reads_state and not plant.state_is_measured else []


def design(plant: Plant, method: Method) -> Designed:
    designs = [observer.design(plant, method.sample_time) for observer in _observers(plant, method)]
    return {name: value for numbers in designs for name, value in numbers.items()}


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    observers = [observer.build(plant, numbers) for observer in _observers(plant, method)]
    if not (plant.sensors or plant.wheel_count):
        return observers
    plant = as_spacecraft(plant)
    sensors, dt, filters = plant.sensors or Sensors(), method.sample_time, []
    if late := sensors.delay_samples(dt):
        filters.append(delay.history(plant, late))
    if plant.sensors:
        filters.append(navigation.build(plant, sensors, dt))
    if method.fault_detection:
        filters.append(fault_detection.build(plant, sensors.tachometer.noise, dt))
    if method.guidance.learns_inertia and inertia.applies(plant):
        filters.append(inertia.build(plant, sensors, dt))
    return filters + observers + ([delay.prediction(plant, dt)] if late else [])
