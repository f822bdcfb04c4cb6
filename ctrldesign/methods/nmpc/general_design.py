"""The design of `GeneralLaw`: its checks, its weights, its model's steps and its solver's scales."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.methods.base.law import Law
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.tracking import SETTLING, tracking_cost
from ctrldesign.methods.base.weights import Weights, as_matrix, as_typed
from ctrldesign.methods.nmpc import general_law
from ctrldesign.methods.nmpc.general_law import DEVIATIONS, remembered_inputs, with_last_input
from ctrldesign.methods.nmpc.objective import Objective, Trials
from ctrldesign.methods.nmpc.settings import LONGEST, SHORTEST, NmpcSettings, state_back_off
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits
from ctrldesign.symbolic.calls import over_rows
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.discrete import (
    cost_of_an_input,
    regulator,
    samples_to_converge,
)

_ITERATIONS = 5  # a sample, unless the spec gives them
_FIRST_ITERATIONS = 100  # at the first sample, which has no warm start


def check_tree(method: NmpcSettings, plant: Plant) -> None:
    branches, horizon = len(method.true_plants(plant)) + 1, method.horizon or LONGEST
    if branches * horizon > limits.TREE_STAGES:
        raise SpecError(
            f"{branches} branches of {horizon} samples are over the limit of {limits.TREE_STAGES} "
            "stages in a tree. Keep only the extreme variations, or shorten the horizon.",
            "variations",
        )
    if method.predicts_dead_time(plant):
        raise SpecError(
            "the state is carried over the dead time on the nominal plant, so the limits would not "
            "hold on the others. Remove this, or model the dead time by states.",
            "variations",
        )


def check_cost(method: NmpcSettings, plant: GeneralPlant) -> None:
    if method.guidance.plans:
        raise SpecError('a typed cost follows no plan. Use "none", or weights.', "guidance")
    weights = _typed_weights(plant, method.weights or Weights())
    trials = _trials(
        method, plant, {**weights, "model_steps": np.array([4, plant.stepping.linear_enough])}
    )
    trials.require_bounded(prediction.probes(plant, method.sample_time), method.horizon or SHORTEST)


def _trials(method: NmpcSettings, plant: GeneralPlant, numbers: Designed) -> Trials:
    costs = Objective(plant, method.cost, method.final_cost, numbers).functions(
        method.needs_reference
    )
    return Trials(plant, costs, prediction.model(plant, method.sample_time, numbers["model_steps"]))


def design(method: NmpcSettings, plant: GeneralPlant) -> Design:
    dt, given = method.sample_time, method.weights or Weights()
    numbers, evidence = _typed_weights(plant, given), Evidence()
    if not method.has_own_cost:
        cost = tracking_cost(plant, method, given)
        numbers, evidence = numbers | dict(cost.numbers), cost.evidence
        if method.terminal_cost == "stage":
            numbers["final_weights"] = numbers["state_weights"]
        if method.variations:  # the tree already holds what the load would be taken for
            del numbers["load_told"]
    others = [each.parameters for each in method.true_plants(plant).values()]
    probed = others or ([plant.parameters] if method.estimate else [])
    numbers["model_steps"] = steps = (
        np.array([method.integration_steps, 0.0])
        if method.integration_steps
        else prediction.steps_for(plant, dt, probed)
    )
    numbers |= _scales(plant, dt, numbers)
    numbers["horizon"] = np.array(horizon := method.horizon_for(numbers))
    if method.has_own_cost:
        size = _trials(method, plant, numbers).cost_of_an_input(
            prediction.probes(plant, dt), horizon
        )
        width = np.diff(plant.state_limits, axis=0)[0]
        numbers["cost_scale"] = np.array(size)
        numbers["state_back_off"] = np.minimum(DEVIATIONS * numbers["state_noise"], width / 4)
    else:
        numbers |= _at_rest(plant, dt, horizon, numbers)
        numbers["state_back_off"] = np.zeros(len(plant.states)) + state_back_off(plant, dt)
    kind = "exponential Runge-Kutta" if steps[1] else "Runge-Kutta"
    notes = [
        f"Up to {method.iterations or _ITERATIONS} steps of sequential quadratic programming a sample, "
        f"and {method.first_iterations or _FIRST_ITERATIONS} at the first, over {horizon} samples.",
    ]
    if steps[0]:
        plural = "s" if steps[0] > 1 else ""
        notes.append(f"The model takes {steps[0]:g} {kind} step{plural} a sample.")
    if method.ends_in_cost_to_go(plant):
        notes.append("The last node bears the LQ cost-to-go.")
    if others:
        notes.append(f"One first command serves the nominal plant and {len(others)} more.")
    if numbers["state_noise"].any():
        notes.append("It keeps clear of each limit by four times the noise.")
    changes = {f"change of {name}": each for name, each in (given.input_change or {}).items()}
    shown = [dict(evidence.weights[0] if evidence.weights else {}) | changes]
    scalings = [*evidence.scalings, _solver_scaling(plant, numbers)]
    return Design(numbers, Evidence(notes, weights=list(filter(None, shown)), scalings=scalings))


def _solver_scaling(plant: GeneralPlant, numbers: Designed) -> Scaling:
    sizes = np.append(numbers["state_scale"], numbers["input_scale"])
    return Scaling(
        "solver's variables",
        "The solver measures its steps, and the violation of a limit, in these sizes. They are how "
        "far each state typically goes, and each input's full effort.",
        dict(zip([*plant.states, *plant.inputs], sizes, strict=True)),
    )


def law(method: NmpcSettings, plant: GeneralPlant, numbers: Designed, horizon: int) -> Law:
    plants, names = [plant, *method.true_plants(plant).values()], list(plant.named_parameters)
    settings = general_law.Settings(
        method.sample_time,
        horizon,
        method.iterations or _ITERATIONS,
        method.first_iterations or _FIRST_ITERATIONS,
        method.guidance.plans,
        method.ends_in_cost_to_go(plant),
        method.needs_reference,
        np.array([each.parameters for each in plants]),
        [names.index(name) for name in method.estimate or []],
    )
    objective = Objective(plant, method.cost, method.final_cost, numbers)
    return general_law.GeneralLaw(plant, objective, settings, numbers).law(method.has_own_cost)


def _typed_weights(plant: GeneralPlant, given: Weights) -> dict[str, Array]:
    """With no defaults."""
    return {
        "state_weights": as_typed(given.state, plant.states),
        "input_weights": as_typed(given.input, plant.inputs),
        "change_weights": np.diag(as_typed(given.input_change, plant.inputs)).copy(),
        "final_weights": as_typed(given.final, plant.states),
    }


def _scales(plant: GeneralPlant, sample_time: float, numbers: Designed) -> dict[str, Array]:
    found = prediction.probes(plant, sample_time)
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
    noise = plant.sensing.state_noise(sample_time)
    return {
        "input_scale": inputs,
        "state_scale": found.reach,
        "constraint_scale": np.where(sizes > 0, sizes, 1.0),
        "state_noise": np.zeros(len(plant.states)) if noise is None else noise,
    }


def _at_rest(
    plant: GeneralPlant, sample_time: float, horizon: int, numbers: Designed
) -> dict[str, Array]:
    """From the LQ problem at the operating point. `static_gain` is K of u = -K x once u is steady."""
    n, kept = len(plant.states), remembered_inputs(plant, numbers)
    jacobians = plant.stepping.discretised(*plant.jacobians()[:2], sample_time)
    a, b, q, r, held = with_last_input(*jacobians, numbers, kept)
    settling = SETTLING / float(numbers["bandwidth"]) / sample_time
    samples = max(samples_to_converge(a, b, q, r), settling)
    scale = cost_of_an_input(a, b, q, r, min(horizon, samples), numbers["input_scale"])
    gain = np.nan_to_num(regulator(a, b, q, r), posinf=0, neginf=0) - held
    steady = np.eye(len(r)) + gain[:, n:] @ np.eye(len(r))[kept]
    return {
        "riccati_samples": np.array(samples),
        "cost_scale": np.array(scale),
        "static_gain": np.linalg.lstsq(steady, gain[:, :n])[0],
    }
