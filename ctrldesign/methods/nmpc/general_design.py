"""The numbers of `GeneralLaw`: weights, the model's steps, and the scales that its solver needs."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.methods.base.weights import Weights, as_matrix, as_typed
from ctrldesign.methods.nmpc.general_law import remembered_inputs, with_last_input
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.discrete import cost_to_go, regulator, samples_to_converge


def typed_weights(plant: GeneralPlant, given: Weights) -> dict[str, Array]:
    """With no defaults."""
    return {
        "state_weights": as_typed(given.state, plant.states),
        "input_weights": as_typed(given.input, plant.inputs),
        "change_weights": np.diag(as_typed(given.input_change, plant.inputs)).copy(),
        "final_weights": as_typed(given.final, plant.states),
    }


def scales(plant: GeneralPlant, sample_time: float, numbers: Designed) -> dict[str, Array]:
    found, weights = (
        prediction.probes(plant, sample_time),
        np.diag(as_matrix(numbers["input_weights"])),
    )
    unlimited = ~np.isfinite(np.diff(plant.input_limits, axis=0)[0]) & ("bandwidth" in numbers)
    inputs = np.where(unlimited, np.maximum(weights, 1e-300) ** -0.5, plant.input_scale)
    x, u = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
    slopes = ca.jacobian(plant.margins(x, u, plant.parameters), ca.vertcat(x, u))
    moved = ca.Function(
        "moved", [x, u], [ca.densify(ca.fabs(slopes) @ np.append(found.reach, inputs))]
    )
    sizes = np.zeros(0)
    if plant.constraints:
        sizes = np.median(
            np.nan_to_num(over_rows(moved, found.states, found.commands), posinf=0), axis=0
        )
    noise = plant.state_noise(sample_time)
    return {
        "input_scale": inputs,
        "state_scale": found.reach,
        "constraint_scale": np.where(sizes > 0, sizes, 1.0),
        "state_noise": np.zeros(len(plant.states)) if noise is None else noise,
    }


def at_rest(
    plant: GeneralPlant, sample_time: float, horizon: int, numbers: Designed
) -> dict[str, Array]:
    """From the LQ problem at the operating point. `static_gain` is K of u = -K x once u is steady."""
    n, kept = len(plant.states), remembered_inputs(plant, numbers)
    slopes = plant.discretised(*plant.jacobians()[:2], sample_time)
    a, b, q, r, held = with_last_input(*slopes, numbers, kept)
    samples = max(samples_to_converge(a, b, q, r), 8 / float(numbers["bandwidth"]) / sample_time)
    with np.errstate(all="ignore"):
        curvature = np.diag(b.T @ cost_to_go(a, b, q, r, min(horizon, samples)) @ b)
    gain = np.nan_to_num(regulator(a, b, q, r), posinf=0, neginf=0) - held
    steady = np.eye(len(r)) + gain[:, n:] @ np.eye(len(r))[kept]
    return {
        "riccati_samples": np.array(samples),
        "cost_scale": np.mean(
            (np.nan_to_num(curvature, posinf=0) + np.diag(r)) * numbers["input_scale"] ** 2
        ),
        "static_gain": np.linalg.lstsq(steady, gain[:, :n])[0],
    }
