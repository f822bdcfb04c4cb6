"""Which filters a controller needs, and the order in which they run.

What was designed is saved among the numbers, and only what is saved is built. So a stored
controller always flies as it was verified.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.estimation import (
    dead_time,
    delay,
    fault_detection,
    inertia,
    mode_observer,
    navigation,
    orbit_torque,
    predictor,
    state_observer,
    stray_momentum,
)
from ctrldesign.estimation.filter import Filter
from ctrldesign.estimation.forecast import Advance
from ctrldesign.methods.base.method import Design, Method
from ctrldesign.methods.base.weights import lq_problem, quadratic_cost
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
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
    observers = {"state": _state_observer, "outside_torque": _torque_observer}
    return observers[plant.defaults.observer](plant, method, numbers)


def _state_observer(plant: Plant, method: Method, numbers: Designed) -> Designed:
    late = plant.actuation.dead_times.any()
    predicts = method.predicts_dead_time(plant)
    found = {"dead_time_steps": prediction.steps_for(plant, method.sample_time)} if predicts else {}
    partial = not plant.sensing.state_is_measured and (method.reads_state or method.guidance.plans)
    if (
        "estimator_spread" in numbers
        or method.has_own_cost
        or not (partial or predicts or method.reads_load)
    ):
        return found
    cost = numbers if "bandwidth" in numbers else quadratic_cost(plant, method, None).numbers
    gain = numbers.get("static_gain")
    if gain is None and method.reads_load:
        gain = regulator(*lq_problem(plant, method.sample_time, cost))
        gain = np.nan_to_num(gain, posinf=0, neginf=0)
    bandwidth = min(
        float(cost["bandwidth"]), 1 / plant.actuation.dead_times.max() if late else np.inf
    )
    return found | dict(state_observer.design(plant, method.sample_time, bandwidth, gain))


def _torque_observer(plant: Plant, method: Method, numbers: Designed) -> Designed:
    """With the modes' observer, and the marks for what is fed forward."""
    spacecraft, dt, found = as_spacecraft(plant), method.sample_time, dict[str, Array]()
    if _observes_modes(plant, method):
        found |= mode_observer.design(spacecraft, dt)
    predicts = method.predicts and plant.sensing.latency(dt) > 0
    cancels_load = method.reads_load and not method.guidance.plans
    is_told_otherwise = orbit_torque.MARK in numbers and "load_told" not in numbers
    if predicts or (cancels_load and not is_told_otherwise):
        bandwidth = float(numbers.get("bandwidth", method.scales(plant).bandwidth))
        found |= predictor.design(spacecraft, dt, _LOAD_RATE * bandwidth, predicts)
    if method.fault_detection:
        found |= fault_detection.design()
    if method.feeds_forward and spacecraft.vehicle.actuators.has_friction:
        found["friction"] = np.array(1.0)
    if method.feeds_forward and spacecraft.feels_outside_torque:
        found["holding"] = np.array(1.0)
    return found


def build(plant: Plant, method: Method, numbers: Designed) -> list[Filter]:
    navigating = list(_navigation(plant, method, numbers))
    forecaster = next((each.forecaster for each in navigating[::-1] if each.forecaster), None)
    return [
        *navigating,
        *_fault_detection(plant, method, numbers),
        *_for_the_planner(plant, method, numbers),
        *_along_the_orbit(plant, method, numbers),
        *_prediction(plant, method, numbers, forecaster),
        *_for_detours(plant, method, numbers),
    ]


def _navigation(plant: Plant, method: Method, numbers: Designed) -> Iterator[Filter]:
    """The state at the time of the measurement."""
    dt = method.sample_time
    if late := plant.sensing.delay_samples(dt):
        yield delay.history(as_spacecraft(plant), late)
    if plant.actuation.lag:
        yield delay.lag(as_spacecraft(plant), dt)
    if method.navigates(plant):
        yield navigation.build(as_spacecraft(plant), dt)
    if "estimator_spread" in numbers and (estimator := method.estimator_for(plant)):
        estimate, is_default = method.estimate or [], method.estimator is None
        built = estimator.build(as_general(plant), dt, estimate, numbers)
        yield replace(built, adds=[estimator.described(estimate, numbers, is_default)])
    if "state_correction" in numbers or "state_gain" in numbers:
        yield state_observer.build(plant, numbers, dt)


def _fault_detection(plant: Plant, method: Method, numbers: Designed) -> Iterator[Filter]:
    if method.fault_detection:
        yield fault_detection.build(as_spacecraft(plant), numbers, method.sample_time)


def _for_the_planner(plant: Plant, method: Method, numbers: Designed) -> Iterator[Filter]:
    on_wheels = method.guidance.learns_inertia and plant.actuation.wheel_count
    if stray_momentum.MARK in numbers:
        yield inertia.for_a_law(as_spacecraft(plant), method.sample_time)
    elif on_wheels and inertia.applies(spacecraft := as_spacecraft(plant)):
        tuning = inertia.EAGER if "on_board" in numbers else inertia.CAUTIOUS
        yield inertia.build(spacecraft, method.sample_time, tuning)
    if _observes_modes(plant, method):
        yield mode_observer.build(as_spacecraft(plant), numbers)


def _along_the_orbit(plant: Plant, method: Method, numbers: Designed) -> Iterator[Filter]:
    if orbit_torque.MARK in numbers:
        yield orbit_torque.build(as_spacecraft(plant), numbers, method.sample_time)


def _prediction(
    plant: Plant, method: Method, numbers: Designed, forecaster: Advance | None
) -> Iterator[Filter]:
    """The state at the time when the command will act."""
    sample_time = method.sample_time
    if "predictor_gain" in numbers:
        stands_in = method.takes_stand_ins(plant)
        yield predictor.build(
            as_spacecraft(plant), numbers, sample_time, method.predicts, stands_in
        )
    elif method.predicts and plant.sensing.delay_samples(sample_time):
        yield delay.prediction(as_spacecraft(plant), sample_time)
    if method.predicts_dead_time(plant):
        seen, steps = seen_by_law(plant, numbers), numbers["dead_time_steps"]
        yield dead_time.build(seen, sample_time, steps, forecaster)


def _for_detours(plant: Plant, method: Method, numbers: Designed) -> Iterator[Filter]:
    if stray_momentum.MARK in numbers:
        yield stray_momentum.build(as_spacecraft(plant), method.sample_time)
    elif stray_momentum.MEAN_SHARE in numbers:
        share = float(numbers[stray_momentum.MEAN_SHARE])
        yield stray_momentum.steadied(as_spacecraft(plant), share)


def _observes_modes(plant: Plant, method: Method) -> bool:
    return method.guidance.uses_modes and plant.sensing.unmeasured_modes > 0
