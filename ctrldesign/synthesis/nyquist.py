"""Classical margins read off sampled Nyquist curves, quickly enough for an optimiser."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Complex, Indices


class CurveMargins(NamedTuple):
    """The least over some curves."""

    gain: float  # in dB, up or down
    phase: float  # in rad
    distance: float  # from -1
    crossover: float  # where the gain first falls through 1


def half_turns(loops: Complex) -> Indices:
    """How many half turns the curves of each row make about -1 together, anticlockwise.

    Along the upper half of the Nyquist contour, a stable loop makes one for each unstable pole.
    `loops` is indexed by plant, characteristic locus and frequency.
    """
    returned = 1 + loops
    turns = np.angle(returned[..., 1:] * returned[..., :-1].conj()).sum(axis=(1, 2))
    return np.rint(turns / math.pi).astype(int)


def curve_margins(loops: Complex, frequencies: Array) -> CurveMargins:
    """Both have one curve a row, which ends at the Nyquist frequency."""
    gains = abs(loops)
    (_, _, share), (first, second) = _crossings(loops.imag, loops)
    real = np.append(first.real + share * (second - first).real, loops[:, -1].real)
    gain = abs(20 * np.log10(-real[real < 0])).min(initial=np.inf)
    (rows, columns, share), (first, second) = _crossings(gains - 1, loops)
    phase = abs(np.angle(-(first + share * (second - first)))).min(initial=math.pi)
    low, high = frequencies[rows, columns], frequencies[rows, columns + 1]
    crossover = (low + share * (high - low)).min(initial=frequencies.max())
    if (gains[:, 0] < 1).any():
        crossover = frequencies.min()
    return CurveMargins(gain, phase, abs(1 + loops).min(), crossover)


def _crossings(
    signed: Array, loops: Complex
) -> tuple[tuple[Indices, Indices, Array], tuple[Complex, Complex]]:
    """Where `signed` changes sign, as row, column and share of the step, and the values on both sides."""
    above = signed > 0
    rows, columns = np.nonzero(above[:, 1:] != above[:, :-1])
    before, after = signed[rows, columns], signed[rows, columns + 1]
    share = before / (before - after)
    return (rows, columns, share), (loops[rows, columns], loops[rows, columns + 1])
