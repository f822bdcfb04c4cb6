"""What counts as a large change in each of the solver's variables."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, flat
from ctrldesign.methods.base.weights import as_matrix
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis import prediction

_FEW = 3  # steps
_NUDGE = 1e-6


class Sizes(NamedTuple):
    input: Array
    state: Array
    deviation: Array


def probed(plant: GeneralPlant, step: float, numbers: Designed) -> dict[str, Array]:
    """From seeded paths of the nonlinear model."""
    found = prediction.probes(plant, step)
    weights = np.diag(as_matrix(numbers["input_weights"]))
    unlimited = ~np.isfinite(np.diff(plant.input_limits, axis=0)[0]) & ("bandwidth" in numbers)
    inputs = np.where(unlimited, np.maximum(weights, 1e-300) ** -0.5, plant.input_scale)
    x, u = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
    jacobians = ca.jacobian(plant.limits.margins(x, u, plant.parameters), ca.vertcat(x, u))
    moved = ca.Function(
        "moved", [x, u], [ca.densify(ca.fabs(jacobians) @ np.append(found.reach, inputs))]
    )
    sizes = np.zeros(0)
    if plant.limits.constraints:
        sizes = np.median(
            np.nan_to_num(over_rows(moved, found.states, found.commands), posinf=0), axis=0
        )
    return {
        "input_scale": inputs,
        "state_scale": found.reach,
        "constraint_scale": np.where(sizes > 0, sizes, 1.0),
    }


def at_rest(model: Plant, step: float, input_weights: Array) -> Sizes:
    """Each input's half range, and how far the inputs move each state from rest in a few steps."""
    lower, upper = model.input_limits
    inputs = np.where(np.isfinite(upper - lower), (upper - lower) / 2, 0.0)
    inputs = np.where(inputs > 0, inputs, 1 / np.sqrt(input_weights))
    command, state = ca.SX.sym("u", len(inputs)), ca.SX.sym("x", len(model.states))
    sampled = ca.Function("sampled", [state, command], [model.sampled(state, command, step)])

    def after(nudge: Array) -> ca.DM:
        state = ca.DM(model.rest_state)
        for _ in range(_FEW):
            state = sampled(state, model.rest_input + nudge)
        return state

    idle, nudged = after(0 * inputs), [after(each) for each in _NUDGE * np.diag(inputs)]
    moved = sum(abs(flat(each - idle)) for each in nudged) / _NUDGE
    deviated = sum(abs(flat(model.difference(each, idle))) for each in nudged) / _NUDGE
    bounds = np.abs(model.state_limits)
    smallest = 1e-3 * np.where(np.isfinite(bounds), bounds, 0).max(axis=0) + 1e-12
    return Sizes(inputs, np.maximum(moved, smallest), np.where(deviated > 0, deviated, np.inf))
