"""A steady Kalman filter for a plant whose state is a plain vector, and the load that it reveals."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg import matrix_balance

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.estimation.filter import Filter, Update
from ctrldesign.estimation.forecast import Forecast, PartModels
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import split
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.synthesis.linearised import Linearised, filter_gain, linearised, sensor_noise
from ctrldesign.synthesis.offset_free import steady_state

_FASTER = 4  # than the loop
_MOST_IN_A_SAMPLE = 0.2  # of the load's error
_OWN_SAMPLE = np.zeros(2)  # as the steps of a `prediction.model`
_STATE_OBSERVER = AddedStage(
    "state observer",
    "The outputs do not give the state that the law, its plans or a predictor need. A steady "
    "Kalman filter estimates it, and the steady load, from the outputs and the commands.",
)
_LOAD_OBSERVER = AddedStage(
    "load observer",
    "It estimates the steady load from the model's error in predicting the measured state. It "
    "serves a predictor, or a law that cancels that load, and is left out where there is neither.",
)


def design(plant: Plant, sample_time: float, bandwidth: float, gain: Array | None) -> Designed:
    """`gain` is that of the law near rest, if the law is to be told the load.

    The noise enters with the inputs, so the filter is the same in any state coordinates.
    """
    linear, sizes = linearised(plant), plant.input_scale
    sampled = linear.sampled(plant, sample_time)
    noise = sensor_noise(linear, linear.b * sizes, min(_FASTER * bandwidth, 1 / sample_time))
    correction = np.linalg.pinv(linear.c)
    if not plant.sensing.state_is_measured:
        correction = filter_gain(sampled._replace(e=_process_noise(sampled, sizes)), noise)
        bandwidth /= 4  # a load that is seen only through the outputs costs more margin
    tracked = plant.targets.tracked_rows(plant.rest_state)
    rest = steady_state(sampled, correction, tracked, sizes, noise)
    return {
        "state_correction": correction,
        "state_shift": rest.estimation_error,
        "load_gain": 0 * rest.input if gain is None else rest.input + gain @ rest.state,
        "load_share": np.array(min(bandwidth * sample_time, _MOST_IN_A_SAMPLE)),
    }


def _process_noise(sampled: Linearised, sizes: Array) -> Array:
    """With a little through E, so that the filter also follows what no input moves."""
    pushed = sampled.b * sizes
    strong, weak = (
        np.linalg.norm(sampled.c @ np.linalg.solve(1.1 * np.eye(len(pushed)) - sampled.a, each))
        for each in (pushed, sampled.e)
    )
    return np.hstack([pushed, 0.03 * strong / (weak or 1.0) * sampled.e])


def build(plant: Plant, numbers: Designed, sample_time: float) -> Filter:
    if "state_correction" not in numbers:
        return _without_load(plant, numbers)
    correction, shift, to_load = (
        numbers[key] for key in ("state_correction", "state_shift", "load_gain")
    )
    share, sizes = float(numbers["load_share"]), [len(plant.states), len(plant.measurements)]

    is_measured = plant.sensing.state_is_measured
    models = PartModels(plant, sample_time, _OWN_SAMPLE)
    parts = plant.actuation.sampled_dead_times(sample_time).shares

    def advance(state: Expr, inputs: Expr, drift: Expr) -> Expr:
        """The steady correction goes on as `drift`, so that nothing changes at rest under a load.

        For that to hold within a sample too, a part's change is taken from a whole sample's.
        """
        if inputs.size2() == len(parts):
            return models(state, inputs, plant.parameters) + drift
        for part, held in zip(parts, ca.horzsplit(inputs), strict=False):
            change = advance(state, ca.repmat(held, 1, len(parts)), drift) - state
            state = state + _share_of_change(plant, part, sample_time) @ change
        return state

    def step(
        memory: Expr, measurement: Expr, state: Expr, health: Expr, acted: Expr, first: Expr
    ) -> Update:
        last_estimate, last_steady = split(memory, sizes)
        predicted = models(last_estimate, health * acted, plant.parameters)
        start = state if is_measured else plant.equilibria.resting_near(measurement)
        afresh = ca.logic_or(first, ca.logic_not(all_finite(predicted)))
        predicted = ca.if_else(afresh, start, predicted)
        innovation = measurement - plant.measure(predicted)
        estimate = predicted + correction @ innovation
        steady = last_steady + share * (innovation - last_steady)
        observed = {
            "state": state if is_measured else estimate + shift @ steady,
            "load": plant.effort.command(0, to_load @ steady, health),
            "forecast": Forecast(estimate, correction @ steady),
        }
        return Update(ca.vertcat(estimate, steady), observed)

    memory = np.append(plant.rest_state, np.zeros(len(plant.measurements)))
    added = _LOAD_OBSERVER if is_measured else _STATE_OBSERVER
    gives = ["state", "load", "forecast"]
    return Filter("state observer", step, gives, memory, forecaster=advance, adds=[added])


def _share_of_change(plant: Plant, share: float, sample_time: float) -> Array:
    """From the state's change in a sample under a held input, to that in this share of it.

    It is G(share T) inv(G(T)), where G(t) is the integral of exp(A s) up to t.
    """
    a, (units, _) = matrix_balance(plant.jacobians()[0], permute=False, separate=True)
    part, whole = (
        plant.stepping.discretised(a, np.eye(len(a)), each * sample_time)[1] for each in (share, 1)
    )
    return units[:, None] * (part @ np.linalg.pinv(whole)) / units


def _without_load(plant: Plant, numbers: Designed) -> Filter:
    """The filter of a controller that was saved without an estimate of the load."""
    transition, effect, gain = (numbers[f"state_{key}"] for key in ("transition", "effect", "gain"))

    def step(
        memory: Expr, measurement: Expr, state: Expr, health: Expr, acted: Expr, first: Expr
    ) -> Update:
        predicted = transition @ memory + effect @ (health * acted)
        innovation = measurement - plant.measure(predicted)
        estimate = ca.if_else(first, state, predicted + gain @ innovation)
        return Update(estimate, {"state": estimate})

    return Filter(
        "state observer", step, ["state"], np.zeros(len(transition)), adds=[_STATE_OBSERVER]
    )
