"""Frequency responses of sampled systems, and the sensitivity of a sampled loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.linalg import matrix_balance, rsf2csf, schur
from scipy.linalg.lapack import ztrtrs

from ctrldesign.arrays import Array
from ctrldesign.synthesis.realisation import System

_PER_DECADE = 40
_AROUND_A_POLE = np.array([-8, -3, -1.5, -0.7, -0.3, 0.01, 0.3, 0.7, 1.5, 3, 8])  # in its widths
_REFINED_PEAKS = 4
_LARGE = 200  # states, from which it pays to find the real Schur form first
_BLOCK = 128  # rows of a back substitution that take all that is below them in one product


class SchurForm(NamedTuple):
    """Of A - I in balanced units, which keeps the digits of slow poles, since all lie near z = 1."""

    triangle: Any
    basis: Any
    units: Array

    @classmethod
    def of(cls, a: Array) -> SchurForm:
        a, (units, _) = matrix_balance(a, permute=False, separate=True)
        change = a - np.eye(len(a))
        triangle, basis = rsf2csf(*schur(change)) if len(a) > _LARGE else schur(change, "complex")
        return cls(triangle, basis, units)


class Response:
    """C inv(z I - A) B + D on the unit circle, as a function of the frequency in rad/s."""

    def __init__(
        self, system: Sequence[Array], sample_time: float, form: SchurForm | None = None
    ) -> None:
        """`form` is that of its A, if that is known."""
        a, b, c, self._d = system
        self._triangle, basis, units = form or SchurForm.of(a)
        self._b, self._c = basis.conj().T @ (b / units[:, None]), (c * units) @ basis
        self.sample_time = sample_time
        self.poles = np.log(1 + np.diag(self._triangle) + 1e-300j) / sample_time

    def __call__(self, frequency: float) -> Array:
        return self._c @ self.solved(frequency, self._b) + self._d

    def solved(self, frequency: float, right: Array) -> Array:
        """inv(z I - A) `right`, in the coordinates in which A is triangular."""
        shifted = -self._triangle
        shifted.flat[:: len(shifted) + 1] += np.expm1(1j * frequency * self.sample_time)
        return ztrtrs(shifted, right)[0]

    @cached_property
    def frequencies(self) -> Array:
        """A grid up to the Nyquist frequency that resolves every resonance, however sharp."""
        nyquist = math.pi / self.sample_time
        poles = self.poles[self.poles.imag >= 0]
        poles = poles[abs(poles.real) > 1e-11 * nyquist]
        lowest = 1e-3 * abs(poles).min(initial=nyquist)
        even = np.geomspace(lowest, nyquist, round(_PER_DECADE * math.log10(nyquist / lowest)))
        close = (poles.imag[:, None] + np.outer(poles.real, _AROUND_A_POLE)).ravel()
        return np.unique(np.concatenate([even, close[(close > lowest) & (close < nyquist)]]))

    @cached_property
    def values(self) -> Array:
        """One matrix for each of `frequencies`."""
        return self.at(self.frequencies)

    def at(self, frequencies: Array) -> Array:
        """The response at many frequencies, by one back substitution for all."""
        points = np.expm1(1j * frequencies * self.sample_time)[:, None]
        solved = np.zeros((len(self._b), len(points), self._b.shape[1]), dtype=complex)
        for end in range(len(solved), 0, -_BLOCK):
            start = max(end - _BLOCK, 0)
            below = np.tensordot(self._triangle[start:end, end:], solved[end:], 1)
            for i in reversed(range(start, end)):
                coupled = np.tensordot(self._triangle[i, i + 1 : end], solved[i + 1 : end], 1)
                forced = self._b[i] + below[i - start] + coupled
                solved[i] = forced / (points - self._triangle[i, i])
        return self._c @ solved.swapaxes(0, 1) + self._d

    def peak(
        self, less: float = 0.0, weighted: Callable[[float, Array], Array] | None = None
    ) -> float:
        """The largest singular value, over all frequencies, of the response less `less` I.

        `weighted` maps a frequency and the response there to the matrix that counts instead.
        """
        offset, grid = less * np.eye(*self.values.shape[1:]), self.frequencies
        counted = weighted or (lambda _, value: value - offset)
        sizes = np.linalg.norm(list(map(counted, grid, self.values)), 2, axis=(1, 2))
        padded = np.pad(sizes, 1)
        summits = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
        best = sizes.max()
        for index in summits[np.argsort(sizes[summits])[-_REFINED_PEAKS:]]:
            low, high = grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)]
            found = scipy.optimize.minimize_scalar(
                lambda frequency: -np.linalg.norm(counted(frequency, self(frequency)), 2),
                bounds=(low, high),
                options={"xatol": 1e-4 * (high - low), "maxiter": 40},
            )
            best = max(best, -found.fun)  # any point is a lower bound, converged or not
        return float(best)


class _PeriodicResponse(Response):
    """Of a system whose matrices repeat: the part of the output that has the input's frequency."""

    def __init__(
        self, phases: Sequence[System], sample_time: float, down: Array, up: Array
    ) -> None:
        count, size = len(phases), down.shape[0]
        whole, identity = down @ monodromy([each.a for each in phases]) @ up, np.eye(size)
        self._lifted = Response((whole, identity, identity, 0 * identity), count * sample_time)
        self.sample_time, self.poles = sample_time, self._lifted.poles
        state, inputs = up, np.zeros((0, *phases[0].b.shape))
        outputs, self._markov = [], np.zeros((count, *phases[0].d.shape))
        for k, (a, b, c, d) in enumerate(phases):
            outputs.append(c @ state)
            self._markov[: k + 1] += np.concatenate([[d], c @ inputs[::-1]])
            state, inputs = a @ state, np.concatenate([a @ inputs, [b]])
        self._outputs = np.array(outputs) @ self._lifted._c
        self._inputs = self._lifted._b @ down @ inputs

    def __call__(self, frequency: float) -> Array:
        turns = np.exp(1j * frequency * self.sample_time * np.arange(len(self._markov)))
        seen, direct = (each.T @ turns.conj() for each in (self._outputs, self._markov))
        moved = self._lifted.solved(frequency, (self._inputs.T @ turns).T)
        return (seen.T @ moved + direct.T) / len(turns)

    def at(self, frequencies: Array) -> Array:
        return np.array([self(each) for each in frequencies])

    @cached_property
    def frequencies(self) -> Array:
        """The poles are known only modulo the period, so each sharp one has all its images."""
        nyquist, count = math.pi / self.sample_time, len(self._markov)
        slow = self._lifted.frequencies
        sharp = self.poles[
            (self.poles.real > -nyquist / count) & (abs(self.poles.imag) > abs(self.poles.real))
        ]
        close = (sharp.imag[:, None] + np.outer(sharp.real, _AROUND_A_POLE)).ravel()
        images = np.add.outer(2 * nyquist / count * np.arange(count // 2 + 2), close).ravel()
        even = np.geomspace(slow[-1], nyquist, 2 + round(_PER_DECADE * math.log10(count)))
        return np.unique(
            np.concatenate([slow, even, images[(images > slow[0]) & (images < nyquist)]])
        )


def monodromy(transitions: Sequence[Array]) -> Array:
    """The transition over all these samples."""
    return reduce(lambda earlier, later: later @ earlier, transitions)


def periodic_response(
    phases: Sequence[System], sample_time: float, down: Array, up: Array
) -> Response:
    """Of a system with one phase a sample, on the states that `down` and `up` keep."""
    if len(phases) == 1:
        return Response(phases[0].transformed(down, up), sample_time)
    return _PeriodicResponse(phases, sample_time, down, up)


def sensitivity(plant: Sequence[Array], controller: Sequence[Array]) -> list[Array]:
    """A, B, C, D of S = inv(I - K G) at the input of the plant (A, B, C), for u = K y."""
    (a, b, c), (ak, bk, ck, dk) = plant, controller
    closed = np.block([[a + b @ dk @ c, b @ ck], [bk @ c, ak]])
    count = b.shape[1]
    return [
        closed,
        np.vstack([b, np.zeros((len(ak), count))]),
        np.hstack([dk @ c, ck]),
        np.eye(count),
    ]
