"""Whether the plant's rational Jacobians, and one controller, stand for the loop on another plant."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.arrays import Array, Matrix, flat
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians
from ctrldesign.synthesis.norms import response

NOT_RATIONAL = "the linearisation is not a rational function of the parameters"
REST_MOVES = "the parameters move the rest point, and the plant's linearisation moves with it"
LAW_MOVES = "the controller's linearisation changes with the parameters"

_STILL = 1e-6  # a signal at rest that changes less has not moved
_SAME_JACOBIAN = 1e-5
_SAME_LAW = 1e-3  # wider, since a solver's derivatives are differences
_POINTS = 1.01 * np.exp(1j * np.array([0.03, 0.3, 2.0]))  # at which two laws are compared


def doubt_at(jacobians: Jacobians, point: Array, there: LinearLoop, middle: LinearLoop) -> str:
    """Why they do not stand for the exact loop `there`, which has these deviations."""
    if not jacobians.is_rational:
        return NOT_RATIONAL
    if _moved(there, middle)[jacobians.curved].any():
        return REST_MOVES
    models = jacobians.dynamics.at(point), jacobians.measured.at(point)
    if not all(map(_agrees, models, _matrices(there), _matrices(middle))):
        return NOT_RATIONAL
    laws = (
        response(each.controller[0], _POINTS)[:, :, : len(middle.plant.measured)]
        for each in (there, middle)
    )
    for law, first in zip(*laws, strict=True):
        if not (abs(law - first) <= _SAME_LAW * _typical(law, first)).all():
            return LAW_MOVES
    return ""


def _moved(there: LinearLoop, middle: LinearLoop) -> NDArray[np.bool_]:
    """Whether each deviation of the state has, and then each input."""
    rest, first = there.plant.point, middle.plant.point
    state = flat(first.plant.difference(ca.DM(rest.state), ca.DM(first.state)))
    inputs = (rest.trim - first.trim) / first.plant.input_scale
    return abs(np.append(state / max(abs(first.state).max(), 1), inputs)) > _STILL


def _matrices(loop: LinearLoop) -> tuple[Array, Array]:
    return np.hstack(loop.plant.point.jacobians[:2]), loop.plant.measured


def _agrees(model: Array, exact: Array, first: Array) -> bool:
    size = np.maximum(abs(exact), abs(first)) + 1e-6 * _typical(exact, first)
    return bool((abs(model - exact) <= _SAME_JACOBIAN * size + 1e-300).all())


def _typical(one: Matrix, other: Matrix) -> Array:
    """For each entry, the geometric mean of the largest in its row and in its column."""
    size = np.maximum(abs(one), abs(other))
    return np.sqrt(np.outer(size.max(axis=1), size.max(axis=0)))
