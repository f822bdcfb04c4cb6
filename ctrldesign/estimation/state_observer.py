"""A steady Kalman filter, for a linear plant whose outputs do not give its state."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.estimation.filter import Estimate, Filter
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.controllability import state_scale
from ctrldesign.synthesis.discrete import kalman_gain, zero_order_hold

_SAMPLES = 10  # the span over which the states' sizes are taken


def design(plant: Plant, sample_time: float) -> Designed:
    """Noise enters with the inputs, and a little on every state so that a wrong start is forgotten."""
    a, b, _, c = plant.jacobians()
    transition, effect = zero_order_hold(a, b, sample_time)
    size, pushed = state_scale(plant, _SAMPLES * sample_time), effect * plant.input_scale
    size = np.where(size > 0, size, size.max(initial=0.0) or 1.0)
    process = pushed @ pushed.T + np.diag((0.03 * size) ** 2)
    noise = np.diag(0.1**2 * (c**2 @ size**2) + 1e-300)
    gain = kalman_gain(transition, c, process, noise)
    return {"state_transition": transition, "state_effect": effect, "state_gain": gain}


def build(plant: Plant, numbers: Designed) -> Filter:
    transition, effect, gain = (numbers[f"state_{key}"] for key in ("transition", "effect", "gain"))

    def step(memory: Expr, known: Estimate) -> tuple[Expr, Estimate, Expr]:
        predicted = transition @ memory + effect @ (known.health * known.last_command)
        estimate = predicted + gain @ (known.measurement - plant.measure(predicted))
        estimate = ca.if_else(known.first, known.state, estimate)
        return estimate, replace(known, state=estimate), ca.SX(0, 1)

    return Filter(step, np.zeros(len(transition)))
