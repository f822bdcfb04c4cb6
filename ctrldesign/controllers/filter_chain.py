"""Which filters a controller needs, and the order in which they run.

What was designed is saved among the numbers, and only what is saved is built. So a stored
controller always flies as it was verified.
"""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.estimation import (
    dead_time,
    delay,
    fault_detection,
    inertia,
    mode_observer,
    navigation,
    predictor,
    state_observer,
)
from ctrldesign.estimation.filter import Filter
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.weights import lq_problem, quadratic_cost
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.sensors import Sensors
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.discrete import regulator

_LOAD_RATE = 1 / 3  # of the loop's bandwidth


def design_estimator(plant: Plant, method: Method) -> Design:
    """It comes before the law, which is designed on the plant as `seen_by_law`."""
    if not (estimator := method.estimator_for(plant)):
        return Design({})
    tracks = not (method.has_own_cost or (method.reads_load and method.true_plants(plant)))
    return Design(
        *estimator.design(as_general(plant), method.sample_time, method.estimate or [], tracks)
    )


def seen_by_law(plant: Plant, numbers: Designed) -> Plant:
    if "estimator_spread" not in numbers:
        return plant
    return as_general(plant).as_estimated(numbers["estimator_spread"][: len(plant.states)])


def design(plant: Plant, method: Method, numbers: Designed) -> Designed:
    """The other filters' numbers, given the law's and the estimator's."""
    if plant.error_is_a_turn:
        return _for_spacecraft(as_spacecraft(plant), method, numbers)
    late = plant.dead_times.any()
    found = {"dead_time_steps": prediction.steps_for(plant, method.sample_time)} if late else {}
    partial = not plant.state_is_measured and (method.reads_state or method.guidance.plans)
    if (
        "estimator_spread" in numbers
        or method.has_own_cost
        or not (partial or late or method.reads_load)
    ):
        return found
    cost = numbers if "bandwidth" in numbers else quadratic_cost(plant, method, None).numbers
    gain = numbers.get("static_gain")
    if gain is None and method.reads_load:
        gain = regulator(*lq_problem(plant, method.sample_time, cost))
        gain = np.nan_to_num(gain, posinf=0, neginf=0)
    bandwidth = min(float(cost["bandwidth"]), 1 / plant.dead_times.max() if late else np.inf)
    return found | dict(state_observer.design(plant, method.sample_time, bandwidth, gain))


def _for_spacecraft(plant: SpacecraftPlant, method: Method, numbers: Designed) -> Designed:
    vehicle, dt, found = plant.vehicle, method.sample_time, dict[str, Array]()
    if vehicle.modes and method.guidance.uses_modes:
        found |= mode_observer.design(plant, dt)
    late = plant.latency(dt) > 0
    if late or (method.reads_load and not method.guidance.plans):
        bandwidth = float(numbers.get("bandwidth", method.scales(plant).bandwidth))
        found |= predictor.design(plant, dt, _LOAD_RATE * bandwidth, late)
    feedforward = {"friction": vehicle.actuators.has_friction, "holding": vehicle.orbit_rate}
    return found | {name: np.array(1.0) for name, wanted in feedforward.items() if wanted}


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    dt = method.sample_time
    if not plant.error_is_a_turn:
        return _general(plant, method, numbers)
    plant = as_spacecraft(plant)
    sensors, filters = plant.sensors or Sensors(), []
    if late := sensors.delay_samples(dt):
        filters.append(delay.history(plant, late))
    if plant.lag:
        filters.append(delay.lag(plant, dt))
    if plant.sensors:
        filters.append(navigation.build(plant, sensors, dt))
    if method.fault_detection:
        filters.append(fault_detection.build(plant, sensors.tachometer.noise, dt))
    if method.guidance.learns_inertia and inertia.applies(plant):
        tuning = inertia.EAGER if "on_board" in numbers else inertia.CAUTIOUS
        filters.append(inertia.build(plant, sensors, dt, tuning))
    if plant.vehicle.modes and method.guidance.uses_modes:
        filters.append(mode_observer.build(plant, numbers))
    if "predictor_gain" in numbers:
        filters.append(predictor.build(plant, numbers, dt))
    elif late:
        filters.append(delay.prediction(plant, dt))
    return filters


def _general(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    dt, filters = method.sample_time, []
    if "estimator_spread" in numbers and (estimator := method.estimator_for(plant)):
        filters.append(estimator.build(as_general(plant), dt, method.estimate or [], numbers))
    if "state_correction" in numbers or "state_gain" in numbers:
        filters.append(state_observer.build(plant, numbers, dt))
    if plant.dead_times.any():
        filters.append(dead_time.build(seen_by_law(plant, numbers), dt, numbers["dead_time_steps"]))
    return filters
