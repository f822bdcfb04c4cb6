"""The design of `nmpc`: its weights, its nodes, its model's steps and its solver's scales."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.estimation import stray_momentum
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.methods.base.grid import Grid, steps_of_a_node, whole_samples
from ctrldesign.methods.base.method import Design
from ctrldesign.methods.base.tracking import SETTLING, tracking_cost
from ctrldesign.methods.base.weights import Weights
from ctrldesign.methods.nmpc import cone_limits, detours, linear_quadratic, scales
from ctrldesign.methods.nmpc.node_limits import DEVIATIONS
from ctrldesign.methods.nmpc.objective import typed_weights, with_every_weight
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.methods.nmpc.settings import FORMULA_KEYS, NmpcSettings, state_back_off
from ctrldesign.methods.nmpc.trials import Trials
from ctrldesign.plants.general.plant import GeneralPlant, as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.solvers.sqp.problem import Search
from ctrldesign.synthesis import prediction
from ctrldesign.synthesis.discrete import samples_to_converge

_MOST_SEARCHED = (
    8  # states, unless it is asked for: a line search takes three times as long to compile
)
_MARK = np.array(1.0)


def design(method: NmpcSettings, plant: Plant, takes_detours: bool = True) -> Design:
    """Unless it `takes_detours`, other actuators make up for wheels that have failed."""
    given = method.weights or Weights()
    cost = Design({}) if method.has_own_cost else tracking_cost(plant, method, method.weights)
    numbers = {**cost.numbers, "horizon": np.array(method.horizon_for(cost.numbers))}
    samples = whole_samples(method.step, method.sample_time, plant.time_unit)
    if not (grid := Grid(samples, method.weight_growth or 1.0)).is_plain:
        numbers |= {"node_samples": np.array(samples), "weight_growth": np.array(grid.growth)}
    choice = detours.from_the_start(method, plant, numbers)
    numbers |= choice.numbers
    evidence = Evidence() if choice.evidence.weights else cost.evidence
    evidence += choice.evidence
    if _has_formulas(method, plant, numbers):
        numbers = _with_formulas(method, as_general(plant), numbers)
        changes = {f"change of {name}": each for name, each in (given.input_change or {}).items()}
        shown = dict(evidence.weights[0] if evidence.weights else {}) | changes
        scalings = [*evidence.scalings, _solver_scaling(plant, numbers)]
        evidence = Evidence(evidence.notes, weights=[shown] if shown else [], scalings=scalings)
    else:
        numbers = _for_tracking(method, plant, numbers)
        if takes_detours:
            choice = detours.after_failures(method, plant, numbers)
            numbers |= choice.numbers
            evidence += choice.evidence
        if not method.guidance.plans and ("detour_growth" in numbers or grid.growth > 1):
            numbers |= stray_momentum.design(plant, method.sample_time)
    return Design(numbers, Evidence(_notes(method, plant, numbers)) + evidence)


def _has_formulas(method: NmpcSettings, plant: Plant, numbers: Designed) -> bool:
    """If not, the plant's own sampled model does, with its limits and a cost of two diagonals."""
    if plant.targets.frame:
        return False
    given = method.weights or Weights()
    keys = (*FORMULA_KEYS, "estimate", "first_iterations", "integration_steps")
    asked = [getattr(method, key) for key in keys]
    asked += [given.input_change, given.final, isinstance(given.input, list)]
    asked += [plant.limits.constraints, plant.actuation.rate_limits, method.has_own_cost]
    if any(asked) or plant.stepping.linear_enough:
        return any(asked)
    small = len(plant.states) <= _MOST_SEARCHED
    return "node_samples" in numbers or (small and not method.guidance.plans)


def _for_tracking(method: NmpcSettings, plant: Plant, numbers: Designed) -> dict[str, Array]:
    numbers, dt = {**numbers, "reduced": _MARK}, method.sample_time
    if (back_off := state_back_off(plant.model, dt)).any():
        numbers["state_back_off"] = back_off
    if plant.limits.cones:
        numbers["cone_back_off"] = np.array(cone_limits.back_off(plant, dt))
    if plant.targets.frame:
        numbers["fewest_coordinates"] = _MARK
        always = "node_samples" in numbers or method.first_iterations
        if always or not method.guidance.plans:
            numbers["simulated_search"] = _MARK
        if always:
            numbers["always_searches"] = _MARK
        numbers["node_steps"] = np.array(
            method.integration_steps or steps_of_a_node(as_spacecraft(plant), method.step, dt)
        )
    elif "node_samples" in numbers or method.control_horizon:
        whole = with_every_weight(plant, numbers)
        options = Options.of(method, plant, numbers)
        move = linear_quadratic.first_move(plant, options, options.grid, whole, plant.input_scale)
        numbers["static_gain"] = move.gain
    return numbers


def _with_formulas(
    method: NmpcSettings, plant: GeneralPlant, numbers: Designed
) -> dict[str, Array]:
    numbers = typed_weights(plant, method.weights or Weights()) | dict(numbers)
    dt, grid = method.sample_time, Grid.saved_in(numbers)
    step = grid.samples * dt
    if method.variations:  # the tree already holds what the load would be taken for
        numbers.pop("load_told", None)
    others = [each.parameters for each in method.true_plants(plant).values()]
    probed = others or ([plant.parameters] if method.estimate else [])
    numbers["model_steps"] = (
        np.array([method.integration_steps, 0.0])
        if method.integration_steps
        else prediction.steps_for(plant, step, probed)
    )
    numbers |= scales.probed(plant, step, numbers)
    noise = plant.sensing.state_noise(dt)
    numbers["state_noise"] = np.zeros(len(plant.states)) if noise is None else noise
    if method.has_own_cost:
        trials = Trials(method, plant, numbers, step)
        size = trials.cost_of_an_input(prediction.probes(plant, step), int(numbers["horizon"]))
        width = np.diff(plant.state_limits, axis=0)[0]
        numbers["cost_scale"] = np.array(size)
        numbers["state_back_off"] = np.minimum(DEVIATIONS * numbers["state_noise"], width / 4)
        return numbers
    if not grid.is_plain or "always_detours" in numbers:
        numbers["simulated_search"] = _MARK
    options = Options.of(method, plant, numbers)
    if not (options.riccati or (method.weights and method.weights.final)):
        numbers["final_weights"] = numbers["state_weights"]
    kept = linear_quadratic.remembered_inputs(plant, options, numbers)
    a, b, q, r, _ = linear_quadratic.at_rest(plant, dt, numbers, kept)
    settling = SETTLING / float(numbers["bandwidth"]) / dt
    numbers["riccati_samples"] = np.array(max(samples_to_converge(a, b, q, r), settling))
    move = linear_quadratic.first_move(plant, options, grid, numbers, numbers["input_scale"])
    numbers["cost_scale"], numbers["static_gain"] = np.array(move.cost), move.gain
    numbers["state_back_off"] = np.zeros(len(plant.states)) + state_back_off(plant, dt)
    return numbers


def _notes(method: NmpcSettings, plant: Plant, numbers: Designed) -> list[str]:
    options = Options.of(method, plant, numbers)
    iterations, grid = options.iterations, options.grid
    nodes = f"{options.horizon} samples"
    if grid.samples > 1:
        nodes = f"{options.horizon} nodes of {options.step:.6g} {plant.time_unit}".strip()
    searched = (
        f"{iterations.searched} steps of sequential quadratic programming a sample, and "
        f"{iterations.first} at the first"
    )
    notes = [f"Gauss-Newton steps a sample: {iterations.full}, over {nodes} of the model."]
    if options.always_searches:
        notes = [f"Up to {searched}, over {nodes}."]
    elif options.search is not Search.NONE:
        notes.append(f"With too few actuators it takes up to {searched}, with a line search.")
    if grid.growth != 1 and "always_detours" not in numbers:
        notes.append(f"The state's weights grow by {grid.growth:.4g} from each node to the next.")
    if options.moves < options.horizon:
        notes.append(f"The input is held after {options.moves} of the {options.horizon} moves.")
    count, exponential = numbers.get("model_steps", [0, 0])
    if grid.samples > 1 and "node_steps" in numbers:
        count = numbers["node_steps"]
    if count:
        kind = "exponential Runge-Kutta" if exponential else "Runge-Kutta"
        each = "node" if grid.samples > 1 else "sample"
        notes.append(f"The model takes {count:g} {kind} step{'s' if count > 1 else ''} a {each}.")
    if options.riccati:
        notes.append("The last node bears the LQ cost-to-go.")
    elif not (method.has_own_cost or (method.weights and method.weights.final)):
        notes.append("The last node bears the stage cost.")
    if others := len(options.branches) - 1:
        notes.append(f"One first command serves the nominal plant and {others} more.")
    return notes + _on_back_offs(numbers)


def _on_back_offs(numbers: Designed) -> list[str]:
    notes = []
    if "state_noise" in numbers:
        if numbers["state_noise"].any():
            notes.append("It keeps clear of each limit by four times the noise.")
    elif "state_back_off" in numbers:
        notes.append(
            "It keeps clear of each state limit by four times its sensor's noise, and 0.5 %."
        )
    if "cone_back_off" in numbers:
        spare = np.degrees(numbers["cone_back_off"])
        notes.append(f"It holds the cones at every node, with {spare:.2g} deg to spare.")
    return notes


def _solver_scaling(plant: Plant, numbers: Designed) -> Scaling:
    sizes = np.append(numbers["state_scale"], numbers["input_scale"])
    return Scaling(
        "solver's variables",
        "The solver measures its steps, and the violation of a limit, in these sizes. They are how "
        "far each state typically goes, and each input's full effort.",
        dict(zip([*plant.states, *plant.inputs], sizes, strict=True)),
    )
