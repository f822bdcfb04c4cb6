"""How far a plant's inputs can move it in a given time: the source of its default scales."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis.discrete import zero_order_hold

_PIECES = 32


def response(plant: Plant, span: float) -> tuple[Array, Array]:
    """(A, R) with x(span) = A x(0) + R v, where |v| = 1 is a full input, rms, over `span`."""
    a, b, _, _ = plant.jacobians()
    step, effect = zero_order_hold(a, b * plant.input_scale, span / _PIECES)
    columns = [effect * np.sqrt(_PIECES)]
    while len(columns) < _PIECES:
        columns.append(step @ columns[-1])
    return np.linalg.matrix_power(step, _PIECES), np.hstack(columns)


def state_scale(plant: Plant, span: float) -> Array:
    """How far full inputs can move each state within `span`: zero for one that they cannot."""
    return np.linalg.norm(response(plant, span)[1], axis=1)


def growth_rate(plant: Plant) -> float:
    """The real part of the least stable pole, or next to zero for a plant that does not grow."""
    return float(max(np.linalg.eigvals(plant.jacobians()[0]).real.max(), 1e-300))


def crossing_time(plant: Plant, error: Array, shortest: float, longest: float) -> float:
    """About the least time in which full inputs remove `error`, on the linearisation."""
    longest = max(min(longest, 6 / growth_rate(plant)), shortest)
    for span in np.geomspace(shortest, longest, int(4 * np.log2(longest / shortest)) + 2):
        transition, reach = response(plant, span)
        size = np.linalg.norm(reach, axis=1) + 1e-300
        moved = size > 1e-290
        needed = np.linalg.lstsq(
            (reach / size[:, None])[moved], (transition @ error / size)[moved], 1e-9
        )[0]
        if np.linalg.norm(needed) <= 1:
            return float(span)
    return longest
