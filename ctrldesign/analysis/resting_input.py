"""How far a linear plant's parameters can move with its inputs at rest proved within their limits.

The input at rest is a rational function of the deviations, d + c Delta inv(I - A Delta) b. It meets a
limit exactly where I - (A + b c / (limit - d)) Delta is singular, which is a question for real mu.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance

from ctrldesign.analysis.linear_loop import LinearLoop, closed_phases
from ctrldesign.analysis.rational_loop import probed, without_modes
from ctrldesign.arrays import Array
from ctrldesign.synthesis.mu.analysis import bounds
from ctrldesign.synthesis.mu.lft import Lft
from ctrldesign.synthesis.mu.small_gain import ON_THE_CIRCLE
from ctrldesign.synthesis.mu.truncation import UncertainLoop
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians
from ctrldesign.synthesis.realisation import System

_GAP = 1.005  # between the two bounds on mu, at which the search is content


class Edge(NamedTuple):
    size: float  # of the box that is proved
    beyond: Array | None  # deviations a little larger, at which the matrix is singular


def edges(jacobians: Jacobians, middle: LinearLoop, reach: float, effort: float) -> Iterator[Edge]:
    """Where a formula divides by zero, and where each input meets each of its limits."""
    count = len(middle.plant.plant.variation.uncertain)
    for matrix, owners in _singular_at_edges(jacobians, middle):
        edge = _edge(matrix, owners, count, reach, effort)
        reach = edge.size
        yield edge


def _singular_at_edges(
    jacobians: Jacobians, middle: LinearLoop
) -> Iterator[tuple[Array, NDArray[np.int_]]]:
    for each in (jacobians.dynamics, jacobians.measured):
        yield each.system.a, each.owners
    assert jacobians.affine
    plant, strength = middle.plant.plant, middle.plant.strength
    if not np.isfinite(plant.input_limits).any():
        return
    moved = _change_at_rest(jacobians.affine, middle)
    for index in np.flatnonzero(strength):
        row = moved.system._replace(c=moved.system.c[[index]], d=np.zeros((1, 1)))
        (a, b, c, _), owners = Lft(row, moved.owners).minimal()
        command = middle.plant.point.trim[index] / strength[index]
        for limit in (each[index] for each in plant.input_limits):
            if np.isfinite(limit):
                yield a + b @ c / (limit - command), owners


def _change_at_rest(affine: Lft, middle: LinearLoop) -> Lft:
    """Of the commands. An Euler step has the states of rest of the exact one, and is rational."""
    (a, b, c, d), dt = affine.system, middle.sample_time
    n, strength = len(middle.plant.plant.deviations), middle.plant.strength
    constant, by_state, by_input = np.hsplit(b, [1, 1 + n])
    _, of_state, of_input = np.hsplit(d, [1, 1 + n])
    controller = [probed(each, c[n:]) for each in middle.controller]
    transition, effect = np.eye(n) + dt * of_state[:n], dt * of_input[:n] * strength
    phases = closed_phases(transition, effect, of_state[n:], controller)
    whole, added, asked, direct = (np.mean(each, axis=0) for each in zip(*phases, strict=True))
    embedding = np.eye(len(whole), n)
    outputs = np.vstack([embedding.T, asked]), np.vstack([np.zeros((n, len(a))), direct])
    loop = System(whole, added + dt * embedding @ c[:n], *outputs)
    # What is conserved keeps its value, and what drifts is seen by nothing.
    idle = min(ON_THE_CIRCLE, -0.3 * middle.poles.real.max(initial=-np.inf) * dt)
    loop = without_modes(loop, lambda pole: abs(pole - 1) < idle)
    steady = loop.d + loop.c @ np.linalg.solve(np.eye(len(loop.a)) - loop.a, loop.b)
    state, command = np.vsplit(steady, [n])
    feedback = a + by_state @ state + by_input * strength @ command
    return Lft(System(feedback, constant, command, np.zeros((len(command), 1))), affine.owners)


def _edge(matrix: Array, owners: NDArray[np.int_], count: int, reach: float, effort: float) -> Edge:
    """Up to `reach`."""
    if abs(np.linalg.eigvals(abs(matrix))).max(initial=0) * reach < 1:
        return Edge(reach, None)
    order = np.argsort(owners, kind="stable")
    matrix, owners = matrix_balance(matrix[np.ix_(order, order)], permute=False)[0], owners[order]
    constant = System(-np.eye(1), np.zeros((1, len(matrix))), np.zeros((len(matrix), 1)), matrix)
    structure = UncertainLoop(constant, owners).structure
    found = bounds(constant, structure, 0.0, least=1 / reach, gap=_GAP, effort=effort)
    if found.delta is None:
        return Edge(1 / found.upper, None)
    beyond = np.zeros(count)
    beyond[owners] = np.diag(found.delta).real
    return Edge(1 / found.upper, beyond)
