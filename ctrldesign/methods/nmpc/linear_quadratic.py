"""The problem of `nmpc` near rest, where it is linear-quadratic.

Its state is the plant's deviation, and the last value of each input whose change matters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.methods.base.grid import Grid
from ctrldesign.methods.base.weights import as_matrix
from ctrldesign.methods.nmpc.options import Options
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.algebra import riccati_step
from ctrldesign.synthesis.discrete import cost_of_an_input, cost_to_go, regulator


class LqProblem(NamedTuple):
    """u = v + `held` (x, last inputs), where `r` weighs v. On symbols or numbers."""

    a: Expr
    b: Expr
    q: Array
    r: Array
    held: Array


class FirstMove(NamedTuple):
    gain: Array  # K of u = -K x, once u is steady
    cost: float  # what a full input adds


def remembered_inputs(plant: Plant, options: Options, numbers: Designed) -> list[int]:
    matters = numbers["change_weights"] > 0
    if plant.actuation.rate_limits:
        matters |= np.isfinite(plant.actuation.rate_limits).any(axis=0)
    if options.moves < options.horizon:
        matters[:] = True
    return np.flatnonzero(matters).tolist()


def with_last_input(
    a: Expr, b: Expr, numbers: Designed, kept: list[int], grown: float = 1.0
) -> LqProblem:
    """One with weights on the inputs' change as a plain one. The state's are times `grown`."""
    (n, m), change = b.shape, np.diag(numbers["change_weights"])
    picked = _picked(n, m, kept)
    r = as_matrix(numbers["input_weights"]) + change
    held = np.linalg.solve(r, change @ picked)
    own = np.eye(n + len(kept), n)
    b = own @ b + picked.T
    of_state = grown * own @ as_matrix(numbers["state_weights"]) @ own.T
    return LqProblem(
        own @ a @ own.T + b @ held, b, of_state + picked.T @ change @ (picked - held), r, held
    )


def _picked(n: int, m: int, kept: list[int]) -> Array:
    return np.hstack([np.zeros((m, n)), np.eye(m)[:, kept]])


def at_rest(plant: Plant, step: float, numbers: Designed, kept: list[int]) -> LqProblem:
    return with_last_input(*_sampled(plant, step), numbers, kept)


def _sampled(plant: Plant, step: float) -> tuple[Array, Array]:
    return plant.stepping.discretised(*plant.jacobians()[:2], step)


def first_move(
    plant: Plant, options: Options, grid: Grid, numbers: Designed, full: Array
) -> FirstMove:
    """`full` holds each input's scale."""
    kept, n = remembered_inputs(plant, options, numbers), len(plant.deviations)
    sampled = _sampled(plant, grid.samples * options.sample_time)
    a, b, q, r, held = with_last_input(*sampled, numbers, kept)
    samples = float(numbers["riccati_samples"]) / grid.samples
    if grid.growth == 1 and options.moves == options.horizon:
        gain = regulator(a, b, q, r)
        cost = cost_of_an_input(a, b, q, r, min(options.horizon, max(samples, 1)), full)
    else:
        with np.errstate(all="ignore"):
            after = _after_first_node(sampled, options, grid, numbers, kept)
            gain = riccati_step(a, b, q, r, after)[1]
            curvature = np.nan_to_num(np.diag(b.T @ after @ b), posinf=0) + np.diag(r)
        cost = float(np.mean(curvature * full**2))
    gain = np.nan_to_num(gain, posinf=0, neginf=0) - held
    steady = np.eye(len(r)) + gain[:, n:] @ np.eye(len(r))[kept]
    return FirstMove(np.linalg.lstsq(steady, gain[:, :n])[0], cost)


def _after_first_node(
    sampled: tuple[Array, Array], options: Options, grid: Grid, numbers: Designed, kept: list[int]
) -> Array:
    """The cost-to-go there, by Riccati's recursion from the last node."""
    grown = grid.growth**options.horizon
    if options.riccati:
        a, b, q, r, _ = with_last_input(*sampled, numbers, kept, grown)
        cost = cost_to_go(a, b, q, r, max(float(numbers["riccati_samples"]) / grid.samples, 1))
    else:
        cost = grown * np.pad(as_matrix(numbers["final_weights"]), (0, len(kept)))
    for node in reversed(range(1, options.horizon)):
        a, b, q, r, held = with_last_input(*sampled, numbers, kept, grid.growth**node)
        if node < options.moves:
            cost = riccati_step(a, b, q, r, cost)[0]
        else:
            holding = _picked(len(sampled[0]), len(r), kept) - held
            closed = a + b @ holding
            cost = q + holding.T @ r @ holding + closed.T @ cost @ closed
    return cost
