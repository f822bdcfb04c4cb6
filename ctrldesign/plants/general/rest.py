"""The state of rest for a target, by a fixed number of Newton steps, so that it needs no solver."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.algebra import clip, solve_definite
from ctrldesign.symbolic.loops import all_finite

_TRIM_STEPS = 8
_MOST_STATES_MOVED = 12  # the Newton steps run every sample, and grow with the cube of this
_INPUT_EASE = 1e4  # how much more readily an input moves than the freest state
_FREE_EASE = 1e8  # how much more readily a state moves if the target does not prescribe it
_MISS = 1e-2  # the weight of the target beside that of rest


def of_states(
    plant: Plant, tracked: list[int], must_rest: list[int], parameters: Expr
) -> ca.Function:
    """(target, symbolic parameters) -> x, u.

    First the input that best holds the target, then the nearest true state of rest.
    """
    n, given = len(plant.states), _symbols_in(parameters)
    prescribed = ca.SX.sym("target", len(tracked))
    state, command = ca.SX.sym("x", n), ca.SX.sym("u", len(plant.inputs))
    target = ca.SX(plant.rest_state)
    target[tracked] = prescribed
    residual = plant.dynamics(0, state, command, 0, parameters)[must_rest]
    effect = ca.jacobian(residual, command)
    gram = effect.T @ effect
    damped = gram + ca.diag(1e-9 * ca.diag(gram) + 1e-300)
    improved = clip(command - solve_definite(damped, effect.T @ residual), *plant.input_limits)
    step = ca.Function(
        "trim", [command, state, given], [ca.if_else(all_finite(improved), improved, command)]
    )
    holding = ca.DM(plant.rest_input)
    for _ in range(_TRIM_STEPS):
        holding = step(holding, target, given)
    point = start = ca.vertcat(target, holding)
    if n <= _MOST_STATES_MOVED:
        both = ca.vertcat(state, command)
        by_both = ca.jacobian(residual, both)
        # The input is all but free to move, and the state moves as little as it can.
        ease = _INPUT_EASE * ca.sumsqr(by_both[:, :n]) / (ca.diag(gram) + 1e-300)
        free = np.where(np.isin(np.arange(n), tracked), 1.0, _FREE_EASE)
        eased = ca.diag(ca.vertcat(free, ease * free.max())) @ by_both.T
        normal = by_both @ eased
        pull = solve_definite(normal + ca.diag(1e-14 * ca.diag(normal) + 1e-300), residual)
        newton = ca.Function("rest", [both, given], [both - eased @ pull, ca.norm_2(residual)])
        for _ in range(_TRIM_STEPS // 2):
            point = newton(point, given)[0]
        point = ca.if_else(newton(point, given)[1] < 1e-3 * newton(start, given)[1], point, start)
    return ca.Function(
        "resting", [prescribed, given], [point[:n], clip(point[n:], *plant.input_limits)]
    )


def of_outputs(
    plant: Plant, tracked: ca.Function, must_rest: list[int], parameters: Expr
) -> ca.Function:
    """The same where `tracked` maps (x, parameters) to the target's entries.

    It is Gauss-Newton from the operating point. A large plant keeps its Jacobian from there.
    """
    n, given = len(plant.states), _symbols_in(parameters)
    both = ca.SX.sym("both", n + len(plant.inputs))
    target = ca.SX.sym("target", tracked.size1_out(0))
    start = np.append(plant.rest_state, plant.rest_input)

    def residual_with(values: Expr) -> Expr:
        drift = plant.dynamics(0, both[:n], both[n:], 0, values)[must_rest]
        return ca.vertcat(drift, tracked(both[:n], values) - target)

    nominal = ca.jacobian(residual_with(plant.parameters), both)
    first = np.nan_to_num(ca.Function("jacobian", [both], [nominal])(start).full())
    rows, columns = _equilibrated(first)
    rows[len(must_rest) :] *= _MISS
    residual = rows * residual_with(parameters)
    if n <= _MOST_STATES_MOVED:
        by_both = ca.jacobian(residual, both) @ np.diag(columns)
        change = solve_definite(
            by_both.T @ by_both + 1e-11 * np.eye(len(start)), by_both.T @ residual
        )
    else:
        change = np.linalg.pinv(rows[:, None] * first * columns, 1e-10) @ residual
    moved = both - columns * change
    moved = ca.vertcat(moved[:n], clip(moved[n:], *plant.input_limits))
    newton = ca.Function(
        "rest", [both, target, given], [ca.if_else(all_finite(moved), moved, both)]
    )
    point = ca.SX(start)
    for _ in range(_TRIM_STEPS):
        point = newton(point, target, given)
    return ca.Function("resting", [target, given], [point[:n], point[n:]])


def _symbols_in(parameters: Expr) -> Expr:
    return parameters if isinstance(parameters, ca.SX) else ca.SX(0, 1)


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Factors on the rows and on the columns that give each about unit length."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(10):
        for factors, axis in [(columns, 0), (rows, 1)]:
            sizes = np.linalg.norm(rows[:, None] * matrix * columns, axis=axis)
            factors /= np.where(sizes > 1e-9 * sizes.max(), sizes, 1.0)
    return rows, columns
