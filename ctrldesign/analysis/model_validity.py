"""Whether the plant's rational Jacobians, and one controller, stand for the loop on another plant."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.rest_point import RestPoint, loaded_jacobians
from ctrldesign.arrays import Array, Matrix, flat
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians
from ctrldesign.synthesis.norms import response

NOT_RATIONAL = "the linearisation is not a rational function of the parameters"
REST_MOVES = "the parameters move the rest point, and the plant's linearisation moves with it"
LAW_MOVES = "the controller's linearisation changes with the parameters"

_STILL = 1e-4  # a smaller change at rest is within the tolerance to which rest is found
_SAME_JACOBIAN = 1e-5  # between the model and the plant
_SAME_LAW = 1e-3  # wider, since a solver's derivatives are differences
_POINTS = 1.01 * np.exp(1j * np.array([0.03, 0.3, 2.0]))  # at which two laws are compared


def doubt_at(jacobians: Jacobians, point: Array, there: LinearLoop, middle: LinearLoop) -> str:
    """Why they do not stand for the exact loop `there`, which has these deviations."""
    if not jacobians.is_rational:
        return NOT_RATIONAL
    rest, first = there.plant.point, middle.plant.point
    # A rest point is found only to a tolerance, so the model is compared at the middle's own.
    in_place = _matrices(rest, first)
    if _moved(rest, first)[jacobians.curved].any():
        return REST_MOVES
    if not all(map(_is_unchanged, _matrices(rest, rest), in_place)):
        return REST_MOVES
    models = jacobians.dynamics.at(point), jacobians.measured.at(point)
    if not all(map(_agrees, models, in_place, _matrices(first, first))):
        return NOT_RATIONAL
    laws = (
        response(each.controller[0], _POINTS)[:, :, : len(middle.plant.measured)]
        for each in (there, middle)
    )
    for law, first in zip(*laws, strict=True):
        if not (abs(law - first) <= _SAME_LAW * _typical(law, first)).all():
            return LAW_MOVES
    return ""


def _moved(rest: RestPoint, first: RestPoint) -> NDArray[np.bool_]:
    """Whether each deviation of the state has, and then each input."""
    state, least = (
        abs(flat(first.plant.difference(ca.DM(each), ca.DM(first.state))))
        for each in (rest.state, (1 + _STILL) * first.state)
    )
    inputs = abs(rest.trim - first.trim) / first.plant.input_scale
    return np.append(state > least + _STILL, inputs > _STILL)


def _matrices(rest: RestPoint, place: RestPoint) -> tuple[Array, Array]:
    """[A B] and C of the plant of `rest`, at the state and the input of `place`."""
    a, b, _, _ = loaded_jacobians(rest.plant, rest.sample.holding.load, place.state, place.trim)
    return np.hstack([a, b]), rest.sample.reading(place.state)[1]


def _is_unchanged(one: Array, other: Array) -> bool:
    """It catches a state whose unit is so large that any move of it looks like rounding."""
    return np.allclose(one, other, rtol=_STILL, atol=_STILL * abs(other).max())


def _agrees(model: Array, exact: Array, first: Array) -> bool:
    size = np.maximum(abs(exact), abs(first)) + 1e-6 * _typical(exact, first)
    return bool((abs(model - exact) <= _SAME_JACOBIAN * size + 1e-300).all())


def _typical(one: Matrix, other: Matrix) -> Array:
    """For each entry, the geometric mean of the largest in its row and in its column."""
    size = np.maximum(abs(one), abs(other))
    return np.sqrt(np.outer(size.max(axis=1), size.max(axis=0)))
