"""How far a plant's inputs can move it in a given time: the source of its default scales."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ctrldesign.arrays import Array, Complex
from ctrldesign.plants.plant import Plant

_PIECES = 32  # of a piecewise constant input, at the least
_MOST_PIECES = 512


def response(plant: Plant, span: float) -> tuple[Array, Array]:
    """(A, R) with x(span) = A x(0) + R v, where |v| = 1 is a full input, rms, over `span`."""
    step, reach = _in_pieces(plant, span)
    return np.linalg.matrix_power(step, reach.shape[1] // len(plant.inputs)), reach


def reach_within(plant: Plant, span: float) -> Array:
    """That R alone."""
    return _in_pieces(plant, span)[1]


def _in_pieces(plant: Plant, span: float) -> tuple[Array, Array]:
    """The transition over one piece of the input, and R."""
    a, b, _, _ = plant.jacobians()
    poles = _poles(plant)
    frequency = abs(poles.imag[poles.real * span > -5]).max(initial=0)
    pieces = int(np.clip(span * frequency, _PIECES, _MOST_PIECES))  # a swing must be pumped in time
    if plant.stepping.by_differences:
        pieces = min(pieces, plant.stepping.periods_in(span))
    step, effect = plant.stepping.discretised(a, b * plant.input_scale, span / pieces)
    columns = [effect * np.sqrt(pieces)]
    while len(columns) < pieces:
        columns.append(step @ columns[-1])
    return step, np.hstack(columns)


def state_scale(plant: Plant, span: float) -> Array:
    """How far full inputs can move each state within `span`: zero for one that they cannot."""
    return np.linalg.norm(reach_within(plant, span), axis=1)


def growth_rate(plant: Plant) -> float:
    """The real part of the least stable pole, or next to zero for a plant that does not grow."""
    return float(max(_poles(plant).real.max(), 1e-300))


@lru_cache(maxsize=4)
def _poles(plant: Plant) -> Complex:
    return plant.stepping.poles(plant.jacobians()[0])


def crossing_time(
    plant: Plant, error: Array, shortest: float, longest: float, rows: Array | None = None
) -> float:
    """About the least time in which full inputs remove `error`, on the linearisation."""
    longest = max(min(longest, 6 / growth_rate(plant)), shortest)
    spans = np.geomspace(shortest, longest, int(4 * np.log2(longest / shortest)) + 2)
    return first_sufficient(plant, error, spans, rows)


def first_sufficient(plant: Plant, error: Array, spans: Array, rows: Array | None = None) -> float:
    """The first of `spans` in which full inputs remove `error`, or these `rows` of it. Else the last."""
    longest = 6.001 / growth_rate(plant)
    for span in spans:
        if span > longest:
            break
        transition, reach = response(plant, span)
        if rows is not None:
            transition, reach = rows @ transition, rows @ reach
        size = np.linalg.norm(reach, axis=1) + 1e-300
        moved = size > 1e-290
        needed = np.linalg.lstsq(
            (reach / size[:, None])[moved], (transition @ error / size)[moved], 1e-9
        )[0]
        if np.linalg.norm(needed) <= 1:
            break
    return float(span)
