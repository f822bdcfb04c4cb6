"""A gain on the design model's state, and the observer for the states that are not measured."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import AddedStage, Evidence, Table
from ctrldesign.methods.base.law import LawOutput
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.linear.attitude_model import without_turn
from ctrldesign.methods.linear.design_model import DesignModel
from ctrldesign.methods.linear.law import (
    BRAKING_CURVE,
    Compensator,
    Errors,
    Feedback,
    braking_curve,
)
from ctrldesign.methods.linear.method import LinearMethod
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, RIGID, TURN, WITHOUT_TURN
from ctrldesign.symbolic.layout import with_leading
from ctrldesign.synthesis.linearised import Linearised, filter_gain, sensor_noise
from ctrldesign.synthesis.realisation import System

_FASTER = 4  # than the loop's crossover
_WIDEST_TABLE = 8
_KALMAN_FILTER = AddedStage(
    "Kalman filter",
    "The gain acts on states of the design model that are not measured. A steady Kalman filter "
    "estimates them from the outputs and the effort that was sent.",
)


class StateFeedback(LinearMethod):
    """A method whose `synthesised` ends in `observed`."""

    def near_rest(self, numbers: Designed) -> Mapping[str, System]:
        return {"": observed_controller(numbers)}

    def feedback(self, plant: Plant, numbers: Designed) -> Feedback:
        observer, drift = Compensator.read(numbers, "observer"), numbers["drift"]
        lower, upper = (each[: len(numbers["gain"])] for each in plant.input_limits)
        pull = numbers["gain"] @ drift / ((upper - lower) / 2)[:, None]

        def step(memory: Expr, now: Errors) -> LawOutput:
            state, memory = observer.step(memory, now)
            state = _within_reach(braked(state, now, numbers), drift, pull)
            return LawOutput(-numbers["gain"] @ state, memory)

        braking = [BRAKING_CURVE] if pull.any() else braking_curve(plant)
        return Feedback(step, len(observer.a), adds=[*observer_stage(observer), *braking])


def observer_stage(observer: Compensator) -> list[AddedStage]:
    return [_KALMAN_FILTER] if len(observer.a) else []


def observed_controller(numbers: Designed) -> System:
    return Compensator.read(numbers, "observer").closed_by(-numbers["gain"])


def braked(state: Expr, now: Errors, numbers: Designed) -> Expr:
    """The state, with no more attitude error than the vehicle can brake from."""
    if now.excess is None:
        return state
    excess = now.excess(state[TURN], float(numbers["approach"]))
    return with_leading(state, state[TURN] - excess)


def _within_reach(state: Expr, drift: Array, pull: Array) -> Expr:
    """Likewise for any plant with integrators, where `drift` takes their part of the state.

    Once that part alone asks for more than a full effort, it counts as its root: a braking curve.
    """
    asked = ca.fmax(1, ca.norm_inf(pull @ state))
    return state - (1 - ca.sqrt(2 * asked - 1) / asked) * (drift @ state)


def observer_frequency(model: DesignModel, gain: Array) -> float:
    return min(_FASTER * model.crossover(gain), 1 / model.method.sample_time)


def observed(model: DesignModel, gain: Array) -> Design:
    """The numbers of effort = -`gain` x, with x measured where it can be and estimated elsewhere."""
    (count, outputs), efforts = model.linear.c.T.shape, len(gain)
    whole, notes = model.whole, []
    if model.is_measured:
        shapes = [(0, 0), (0, outputs), (count, 0), (0, efforts), (0, 0)]
        a, b, c, by_effort, by_shift = map(np.zeros, shapes)
        reading = model.projection @ np.linalg.pinv(whole.c)
        observer = Compensator(a, b, c, reading, by_effort, by_shift)
    elif model.mode_frequencies.size:
        observer = _mode_observer(model, gain)
        notes = ["A Kalman filter estimates the modes from the rates and the torque that was sent."]
    else:
        observer = _kalman(model, _with_process_noise(model), gain)._replace(
            by_shift=model.projection
        )
        notes = ["A Kalman filter estimates the state from the outputs and the inputs as sent."]
    free = model.integrators
    numbers = {
        "gain": gain,
        "approach": np.array(model.approach_rate(gain)),
        "drift": free @ free.T,
    }
    tables = matrix_table(model, "The gain K of effort = -K x, in SI units", gain)
    return Design({**numbers, **observer.numbers("observer")}, Evidence(notes, tables=tables))


def matrix_table(model: DesignModel, title: str, matrix: Array) -> list[Table]:
    """A row for each effort, where the states have names and fit the page."""
    rows, names = model.plant.effort.labels, model.named_states
    if not 0 < len(names) <= _WIDEST_TABLE:
        return []
    is_rounding = abs(matrix) <= 1e-10 * abs(matrix).max(axis=1, keepdims=True)
    matrix = np.where(is_rounding, 0.0, matrix)
    body = [[name, *row[: len(names)]] for name, row in zip(rows, matrix.tolist(), strict=True)]
    return [Table(title, ["", *names], body, "One row is one effort, and one column one state.")]


def _with_process_noise(model: DesignModel) -> Linearised:
    """Noise that enters with the effort recovers most of the state feedback's margins."""
    return model.reduce(model.with_process_noise(model.plant.effort.sizes))


def _kalman(model: DesignModel, linear: Linearised, gain: Array) -> Compensator:
    a, b, _, c = sampled = linear.sampled(model.plant, model.method.sample_time)
    noise = sensor_noise(
        linear, linear.b * model.plant.effort.sizes, observer_frequency(model, gain)
    )
    correction = filter_gain(sampled, noise)
    kept = np.eye(len(a)) - correction @ c
    return Compensator(a @ kept, a @ correction, kept, correction, b, np.eye(len(a)))


def _mode_observer(model: DesignModel, gain: Array) -> Compensator:
    """It leaves the attitude out, whose kinematics are not linear in a large turn."""
    noisy = _with_process_noise(model)
    inner = _kalman(model, without_turn(noisy), gain)
    rates = np.eye(RIGID)[RATE_ERROR]
    modes = np.eye(len(noisy.a))[:, WITHOUT_TURN]
    modes[RATE_ERROR] = 0  # the rates are taken as measured
    return Compensator(
        inner.a,
        inner.b @ rates,
        modes @ inner.c,
        noisy.c.T + modes @ inner.d @ rates,
        inner.by_effort,
        noisy.c.T[WITHOUT_TURN],
    )
