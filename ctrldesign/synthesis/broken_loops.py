"""The single loops within a sensitivity S, and their gain, phase and delay margins.

A loop L has the sensitivity s = 1 / (1 + L). So L is real where s is real, and has unit gain where the
real part of s is a half.
"""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ctrldesign.arrays import Array, Complex, Indices, Matrix
from ctrldesign.synthesis.frequency_response import Response

LARGEST_FACTOR = 1e12  # the gain margin of a loop that no gain destabilises
_ROUGHLY = 4.0  # the factor within which the grid alone gives a gain margin
_REAL = 0.1  # the most imaginary part, as a share of the real one, at an end of the grid


class BrokenLoops(ABC):
    """`values` holds s, with a row for each of `frequencies` and a column for each loop."""

    frequencies: Array
    values: Complex

    @abstractmethod
    def at(self, loop: int, frequency: float) -> complex: ...

    @abstractmethod
    def of(self, sensitivities: Matrix) -> Complex:
        """Rows like those of `values`, for some matrices S."""


class OneAtATime(BrokenLoops):
    """Loop i is broken in the signal `out[i] @ u`, which re-enters along `into[:, i]`."""

    def __init__(self, sensitivity: Response, out: Array, into: Array) -> None:
        self._sensitivity, self._out, self._into = sensitivity, out, into
        self.frequencies = sensitivity.frequencies
        self.values = self.of(sensitivity.values)

    def of(self, sensitivities: Matrix) -> Complex:
        return np.einsum("ij,fjk,ki->fi", self._out, sensitivities, self._into).astype(complex)

    def at(self, loop: int, frequency: float) -> complex:
        return complex(self._out[loop] @ self._sensitivity(frequency) @ self._into[:, loop])


class CharacteristicLoci(BrokenLoops):
    """The eigenvalues of S. By the generalised Nyquist criterion, they judge an error in all inputs."""

    def __init__(self, sensitivity: Response) -> None:
        self._sensitivity, self.frequencies = sensitivity, sensitivity.frequencies
        self.values = self.of(sensitivity.values)

    def of(self, sensitivities: Matrix) -> Complex:
        values = np.linalg.eigvals(sensitivities).astype(complex)
        return np.take_along_axis(values, locus_order(values), axis=1)

    def at(self, loop: int, frequency: float) -> complex:
        near = np.interp([frequency], self.frequencies, self.values[:, loop])
        values = np.linalg.eigvals(self._sensitivity(frequency))
        return complex(values[_apart(near, values).argmin()])


def locus_order(values: Matrix) -> Indices:
    """For each row of eigenvalues of S, the order in which they continue those of the row before."""
    orders = [np.arange(values.shape[1])]
    for apart in _apart(values[:-1, :, None], values[1:, None, :]):
        orders.append(scipy.optimize.linear_sum_assignment(apart)[1][orders[-1]])
    return np.array(orders)


def _apart(one: Matrix, other: Matrix) -> Array:
    """The squared distance between two loops' L, as a share of their sizes."""
    first, second = (1 - one) * other, (1 - other) * one
    return (abs(first - second) / (abs(first) + abs(second) + 1e-300)) ** 2


class Crossover(NamedTuple):
    """Where a margin is found, and the loop's L there."""

    loop: int
    frequency: float
    value: complex

    @property
    def gain(self) -> float:
        """The factor on L that brings it to -1, where L is real."""
        return -1 / self.value.real

    @property
    def phase(self) -> float:
        """The least turn that does, where L has unit gain."""
        return abs(cmath.phase(-self.value))

    @property
    def delay(self) -> float:
        """The least delay whose phase lag does."""
        return cmath.phase(-self.value) % (2 * math.pi) / self.frequency


@dataclass(frozen=True)
class Margins:
    """The least of some loops'. `unit_gains` is every gain crossover, by rising delay.

    `phase_crossovers` are those that come near to setting the gain margin, the nearest first.
    """

    phase_crossovers: Sequence[Crossover]
    unit_gains: Sequence[Crossover] = ()

    @property
    def gain_at(self) -> Crossover | None:
        return self.phase_crossovers[0] if self.phase_crossovers else None

    @property
    def gain(self) -> float:
        """In dB, up or down, whichever is less."""
        return abs(20 * math.log10(self.gain_at.gain if self.gain_at else LARGEST_FACTOR))

    @property
    def phase_at(self) -> Crossover | None:
        return min(self.unit_gains, key=lambda each: each.phase, default=None)

    @property
    def phase(self) -> float:
        """Half a turn if no loop's gain reaches 1."""
        return self.phase_at.phase if self.phase_at else math.pi


def margins(loops: BrokenLoops) -> Margins:
    """Of a loop that is stable."""
    unit_gains = [
        _refined(loops, loop, row, _beyond_a_half)
        for loop, row, _ in _brackets(loops, _beyond_a_half)
    ]
    return Margins(phase_crossovers(loops), sorted(unit_gains, key=lambda each: each.delay))


def first_crossover(loops: BrokenLoops, loop: int) -> float | None:
    """The frequency at which this loop's gain first falls through 1, if it does."""
    for index, rows, _ in _brackets(loops, _beyond_a_half):
        if index == loop and _beyond_a_half(loops.values[rows[0], loop]) < 0:
            return _refined(loops, loop, rows, _beyond_a_half).frequency
    return None


def _beyond_a_half(value: Any) -> Array:
    return np.real(value) - 0.5


def phase_crossovers(loops: BrokenLoops) -> list[Crossover]:
    def factor(value: complex) -> float:
        gain = -value.real
        return max(gain, 1 / gain) if gain > 0 else math.inf

    found = [
        Crossover(loop, float(loops.frequencies[row]), value)
        for row in (0, -1)
        for loop, value in enumerate(1 / (loops.values[row] + 1e-300) - 1)
        if abs(value.imag) < _REAL * abs(value.real)
    ]
    least = min((factor(each.value) for each in found), default=math.inf)
    rough = [(factor(value), loop, row) for loop, row, value in _brackets(loops, np.imag)]
    for estimate, loop, row in sorted(rough):
        if estimate < _ROUGHLY * min(least, LARGEST_FACTOR):
            found.append(_refined(loops, loop, row, np.imag))
            least = min(least, factor(found[-1].value))
    found.sort(key=lambda each: factor(each.value))
    return [each for each in found if factor(each.value) < LARGEST_FACTOR]


def _brackets(
    loops: BrokenLoops, part: Callable[[Complex], Array]
) -> Iterator[tuple[int, tuple[int, int], complex]]:
    """Each loop and pair of rows between which `part` of s changes sign, and roughly its L there."""
    for loop, values in enumerate(loops.values.T):
        parts = part(values)
        rows = np.flatnonzero(abs(parts) > 1e-13 * abs(values))  # an idle loop's is only rounding
        changes = np.sign(parts[rows[:-1]]) != np.sign(parts[rows[1:]])
        for low, high in zip(rows[:-1][changes], rows[1:][changes], strict=True):
            share = parts[low] / (parts[low] - parts[high])
            value = values[low] + share * (values[high] - values[low])
            yield loop, (low, high), 1 / (value + 1e-300) - 1


def _refined(
    loops: BrokenLoops, loop: int, rows: tuple[int, int], part: Callable[[complex], Array]
) -> Crossover:
    def along(frequency: float) -> float:
        return float(part(loops.at(loop, frequency)))

    low, high = loops.frequencies[list(rows)]
    # On the grid and off it, rounding can give a value next to zero different signs.
    if along(low) * along(high) < 0:
        frequency = scipy.optimize.brentq(along, low, high, rtol=1e-10, maxiter=500)
    else:
        frequency = min(low, high, key=lambda each: abs(along(each)))
    return Crossover(loop, float(frequency), 1 / (loops.at(loop, frequency) + 1e-300) - 1)
