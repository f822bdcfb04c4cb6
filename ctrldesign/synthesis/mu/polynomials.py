"""Whether a system is stable on a whole box of a few real parameters, by zero exclusion.

Over the box, the characteristic polynomial lies in the convex hull of a few polynomials: those of the
corners (Zadeh and Desoer's mapping theorem), or its Bernstein coefficients. If these are stable and
their phases are never half a turn apart, so is the hull. Unlike scalings, this loses nothing to light
damping.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis.mu.structure import Structure
from ctrldesign.synthesis.realisation import System

_MOST_STATES = 14  # beyond this, a polynomial's coefficients do not hold its roots' digits
_MOST_VERTICES = 128
_HALVINGS = 50  # of the intervals of frequency
_MOST_INTERVALS = 3000
_HALF_A_TURN = np.pi - 1e-9


class Verdict(NamedTuple):
    stable: bool
    work: int  # phases of single poles that it took
    unstable_at: Array | None = None  # a point of the box, if one was met
    split: int = 0  # the parameter that moves the polynomial most


def _degrees(system: System, structure: Structure) -> list[int]:
    """In a large system, each repeat counts as a parameter of its own."""
    return (
        [each.size for each in structure.blocks]
        if len(system.a) <= _MOST_STATES
        else [1] * structure.size
    )


def applies(system: System, structure: Structure) -> bool:
    return bool(
        structure.is_real and np.prod(np.add(_degrees(system, structure), 1.0)) <= _MOST_VERTICES
    )


def judged(system: System, structure: Structure, lower: Array, upper: Array) -> Verdict:
    (a, b, c, d), degrees = system, _degrees(system, structure)
    shares = np.repeat(
        list(product(*(np.linspace(0, 1, each + 1) for each in degrees))), degrees, axis=1
    )
    values = lower[structure.owner] + (upper - lower)[structure.owner] * shares
    nodes = values[:, [each.start for each in structure.places]]
    structured, work = (
        (nodes[:, structure.owner] == values).all(axis=1),
        len(values) * len(a) ** 3 // 4,
    )
    posed = np.linalg.det(loops := np.eye(len(d)) - values[:, :, None] * d)
    loops[~(posed > 0)] = np.eye(len(d))
    poles = np.linalg.eigvals(a + b @ np.linalg.solve(loops, values[:, :, None] * c))
    growth = np.where(posed > 0, poles.real.max(axis=1), np.inf)
    if (growth[structured] >= 0).any():
        return Verdict(False, work, nodes[structured][growth[structured].argmax()])
    if (growth >= 0).any():
        return Verdict(
            False,
            work,
            None,
            int(np.argmax((upper - lower) * [each.size > 1 for each in structure.blocks])),
        )
    shape = [each + 1 for each in degrees]
    ordered = np.sort(abs(poles.imag)), np.sort(poles.real)
    moved = [
        max(
            (np.ptp(part.reshape(*shape, -1), axis=i) / (abs(part).mean(axis=0) + 1e-300)).max()
            * weight
            for part, weight in zip(ordered, (1, 0.1), strict=True)
        )
        for i in range(len(shape))
    ]
    split = int(structure.owner[np.cumsum(degrees)[np.argmax(moved)] - 1])
    poles = _bernstein_poles(poles, posed, degrees) if max(degrees) > 1 else poles
    if not poles.real.max() < 0:
        return Verdict(False, work, None, split)
    clear, more = _within_half_a_turn(poles)
    return Verdict(clear, work + more, None, split)


def _bernstein_poles(poles: Matrix, leading: Array, degrees: list[int]) -> Matrix:
    """The roots of the Bernstein coefficients, given those at evenly spaced nodes."""
    rate = np.exp(np.log(abs(poles)).mean())
    coefficients = np.array([np.poly(each).real for each in poles / rate]) * leading[:, None]
    coefficients = coefficients.reshape(*(degree + 1 for degree in degrees), -1)
    for axis, degree in enumerate(degrees):
        k, t = np.arange(degree + 1), np.linspace(0, 1, degree + 1)[:, None]
        inverse = np.linalg.inv(comb(degree, k) * t**k * (1 - t) ** (degree - k))
        coefficients = np.moveaxis(np.tensordot(inverse, coefficients, (1, axis)), 0, axis)
    if not (coefficients > 0).all():
        return np.zeros((1, 1), dtype=complex)
    return rate * np.array([np.roots(each) for each in coefficients.reshape(len(poles), -1)])


def _within_half_a_turn(poles: Matrix) -> tuple[bool, int]:
    """One row of poles a polynomial. Each phase only rises, so its ends bound it on an interval."""

    def phases(frequencies: Array) -> tuple[Array, Array]:
        found = np.arctan2(frequencies[:, None, None] - poles.imag, -poles.real).sum(axis=2)
        return found.min(axis=1), found.max(axis=1)

    marks = np.quantile(np.sort(abs(poles)), [0, 0.5, 1], axis=0)
    points = np.unique(np.append(marks, [0, 1e3 * poles.shape[1] * marks.max()]))
    least, most = phases(points)
    left, work = np.array([points[:-1], points[1:], least[:-1], most[1:]]), points.size * poles.size
    for _ in range(_HALVINGS):
        left = left[:, left[3] - left[2] >= _HALF_A_TURN]
        if (most - least >= _HALF_A_TURN).any() or not 0 < left.shape[1] < _MOST_INTERVALS:
            break
        middle = (left[0] + left[1]) / 2
        (least, most), work = phases(middle), work + middle.size * poles.size
        left = np.hstack([[left[0], middle, left[2], most], [middle, left[1], least, left[3]]])
    return not left.size, work
