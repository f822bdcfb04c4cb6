"""The horizon for a plant that reaches its target only by a detour, as a car does when it parks.

With constant weights the detour costs more than the error that it removes, and NMPC stalls. So the
horizon is made long enough for the detour, and the weights grow along it until only its end counts.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr, flat
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.methods.base.grid import Grid
from ctrldesign.methods.base.tracking import SETTLING
from ctrldesign.methods.base.weights import as_matrix
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.methods.nmpc.settings import SHORTEST, NmpcSettings
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits
from ctrldesign.symbolic.algebra import clip
from ctrldesign.synthesis.detours import Detours

_GROWTH = 1e5  # over the whole horizon
# The horizon, in the times of a large move. It settles sooner if it cannot put the detour off.
_SPAN = 0.8
_LEVELS = (1, 2, 4)  # of the inputs that find each state's size
_NAMED = 0.01  # of the largest entry in a detour's direction


class Present(NamedTuple):
    needed: Expr  # 1 if the working actuators reach a target only by a detour
    grid: Grid


def present(model: Plant, options: Options, numbers: Designed, health: Expr) -> Present:
    """The grid for this health."""
    if "detour_growth" not in numbers:
        return Present(0, options.grid)
    time = model.actuation.detour_time(health)
    samples = options.grid.samples
    if "detour_span" in numbers:
        span = float(numbers["detour_span"]) * time
        samples = clip(
            ca.ceil(span / options.horizon / options.sample_time), 1, limits.NODE_SAMPLES
        )
    detour = Grid(samples, float(numbers["detour_growth"]))
    chosen = (ca.if_else(time > 0, *each) for each in zip(detour, options.grid, strict=True))
    return Present(time > 0, Grid(*chosen))


def on_each_pair(model: Plant, options: Options, numbers: Designed) -> list[Grid]:
    """The grids with only two actuators working, where those need a detour, the finest first."""
    every = np.eye(model.actuator_count)
    health = ca.SX.sym("health", model.actuator_count)
    needed, grid = present(model, options, numbers, health)
    chosen = ca.Function("chosen", [health], [ca.vertcat(needed, *grid)])
    found = [chosen(one + other).full().ravel() for one, other in combinations(every, 2)]
    return sorted(Grid(int(samples), float(growth)) for needed, samples, growth in found if needed)


def typical(model: Plant, options: Options, numbers: Designed) -> Grid:
    grids = on_each_pair(model, options, numbers) or [options.grid]
    return grids[len(grids) // 2]


class Choice(NamedTuple):
    """Numbers to save, in place of those that the design had, and what the report says of them."""

    numbers: Designed
    evidence: Evidence


def after_failures(method: NmpcSettings, plant: Plant, numbers: Designed) -> Choice:
    """For a plant that needs a detour only once actuators have failed."""
    horizon = int(numbers["horizon"])
    chosen = {"detour_growth": np.array(method.weight_growth or _growth(horizon))}
    if method.prediction_step is None:
        chosen["detour_span"] = np.array(_SPAN)
    numbers = {**numbers, **chosen}
    grids = on_each_pair(plant.model, Options.of(method, plant, numbers), numbers)
    if not grids or method.guidance.plans:
        return Choice({}, Evidence())
    steps = " to ".join(
        dict.fromkeys(f"{grids[i].samples * method.sample_time:.4g}" for i in (0, -1))
    )
    lead = "On two working axes it can reach the target only by a detour."
    if method.is_typed_in_full or (method.prediction_step and method.weight_growth):
        return _left_as_typed(method, lead)
    note = (
        f"{lead} It then sets its nodes {steps} {plant.time_unit} apart, according to the pair, and "
        f"the state's weights grow by {grids[0].growth:.3g} from each to the next."
    )
    scaling = _scaling(
        {"weight growth": grids[0].growth, "longest step": grids[-1].samples * method.sample_time}
    )
    return Choice(chosen, Evidence([note], scalings=[scaling]))


def from_the_start(method: NmpcSettings, plant: Plant, numbers: Designed) -> Choice:
    """For a plant that needs a detour with every input working."""
    if method.guidance.plans or method.has_own_cost or plant.stepping.linear_enough:
        return Choice({}, Evidence())
    goal, dt = plant.equilibria.typical_goal, method.sample_time
    trim = flat(plant.resting_at(plant.target_of(ca.DM(goal)))[1])
    detours = Detours(plant, goal, trim, np.ones(len(trim)), dt)
    if not (names := _needing_one(plant, detours)):
        return Choice({}, Evidence())
    stuck = " or ".join(names)
    if len(names) > len(detours.directions):
        stuck = f"some combination of {' and '.join(names)}"
    lead = f"At the target no input moves {stuck} to first order, but a detour does."
    if method.is_typed_in_full:
        return _left_as_typed(method, lead)
    time = detours.time_for(plant.equilibria.typical_error)
    horizon = method.horizon or max(SHORTEST, method.control_horizon or 0)
    samples = round(method.step / dt)
    if method.prediction_step is None:
        samples = min(math.ceil(_SPAN * time / horizon / dt), limits.NODE_SAMPLES)
    growth = method.weight_growth or _growth(horizon)
    chosen = {"node_samples": samples, "weight_growth": growth, "always_detours": 1.0}
    chosen |= {"horizon": horizon, "bandwidth": min(SETTLING / time, 1 / dt)}
    saved = {key: np.array(value, dtype=float) for key, value in chosen.items()}
    factors, shown = {"weight growth": growth, "step": samples * dt}, []
    if not (method.weights and method.weights.state):
        of_inputs = np.diag(as_matrix(numbers["input_weights"]))
        saved["state_weights"] = of_states = _state_weights(plant, detours, time, of_inputs)
        diagonal = np.append(np.diag(of_states), of_inputs).tolist()
        shown = [dict(zip([*plant.states, *plant.inputs], diagonal, strict=True))]
        factors |= {name: weight**-0.5 for name, weight in shown[0].items() if weight > 0}
    step = f"{samples * dt:.4g} {plant.time_unit}".strip()
    note = (
        f"{lead} So the nodes are {step} apart, and the state's weights grow by {growth:.3g} from "
        "each to the next."
    )
    return Choice(saved, Evidence([note], weights=shown, scalings=[_scaling(factors)]))


def _needing_one(plant: Plant, detours: Detours) -> list[str]:
    """The states that a target prescribes, and that only a detour moves."""
    directions, prescribed = detours.directions, plant.targets.must_arrive()
    shares = abs(directions @ np.linalg.pinv(prescribed) @ prescribed).max(axis=0, initial=0)
    least = _NAMED * abs(directions).max(initial=0)
    return [name for name, share in zip(plant.states, shares, strict=True) if share > least]


def _state_weights(plant: Plant, detours: Detours, time: float, of_inputs: Array) -> Array:
    """Bryson's rule on the nonlinear model, since the linear one gives some state no size."""
    prescribed = plant.targets.must_arrive()
    reached = [detours.reach(time / 3, levels) @ prescribed.T for levels in _LEVELS]
    squares = np.mean(np.square(reached), axis=1).max(axis=0)
    in_proportion = math.exp(np.mean(np.log(of_inputs * plant.input_scale**2)))
    weights = np.divide(in_proportion, squares, out=np.zeros_like(squares), where=squares > 0)
    return prescribed.T @ (weights[:, None] * prescribed)


def _left_as_typed(method: NmpcSettings, lead: str) -> Choice:
    advice = (
        f"{lead} With constant weights it may stall short of the target. Give weight_growth and "
        "prediction_step, or leave out horizon or weights."
    )
    return Choice({}, Evidence([] if method.weight_growth else [advice]))


def _growth(horizon: int) -> float:
    return float(_GROWTH ** (1 / horizon))


def _scaling(factors: dict[str, float]) -> Scaling:
    reason = (
        f"The weights grow by {_GROWTH:g} over the horizon, which spans the time that full inputs need "
        "for a large move by a detour. A signal with a default weight is divided by its size, which is "
        "how far such inputs move it."
    )
    return Scaling("horizon for a detour", reason, factors, "prediction_step and weight_growth")
