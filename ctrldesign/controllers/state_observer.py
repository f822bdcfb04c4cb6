"""A steady Kalman filter, for a linear plant whose outputs do not give its state."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.controllers.filters import Belief, Filter
from ctrldesign.controllers.law import Designed
from ctrldesign.plants.vector_plant import VectorPlant
from ctrldesign.synthesis.discrete import held, kalman_gain
from ctrldesign.synthesis.reach import input_scale, state_scale

_SAMPLES = 10  # the span over which the states' sizes are taken


def needed(plant: VectorPlant) -> bool:
    return plant.measurements != plant.states and int(
        np.linalg.matrix_rank(plant.jacobians()[3])
    ) < len(plant.states)


def design(plant: VectorPlant, sample_time: float) -> Designed:
    """Noise enters with the inputs, and a little on every state so that a wrong start is forgotten."""
    a, b, _, c = plant.jacobians()
    transition, effect = held(a, b, sample_time)
    size, pushed = state_scale(plant, _SAMPLES * sample_time), effect * input_scale(plant)
    size = np.where(size > 0, size, size.max(initial=0.0) or 1.0)
    process = pushed @ pushed.T + np.diag((0.03 * size) ** 2)
    noise = np.diag(0.1**2 * (c**2 @ size**2) + 1e-300)
    gain = kalman_gain(transition, c, process, noise)
    return {"state_transition": transition, "state_effect": effect, "state_gain": gain}


def build(plant: VectorPlant, numbers: Designed) -> Filter:
    transition, effect, gain = (numbers[f"state_{key}"] for key in ("transition", "effect", "gain"))

    def step(memory: Expr, belief: Belief) -> tuple[Expr, Belief, Expr]:
        predicted = transition @ memory + effect @ (belief.health * belief.last_command)
        estimate = predicted + gain @ (belief.measurement - plant.measure(predicted))
        estimate = ca.if_else(belief.first, belief.state, estimate)
        return estimate, replace(belief, state=estimate), ca.SX(0, 1)

    return Filter(step, np.zeros(len(transition)))
