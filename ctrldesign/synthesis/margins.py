"""Frequency responses of sampled systems, and the margins of a sampled loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_triangular
from scipy.optimize import brentq, minimize_scalar

from ctrldesign.arrays import Array

_PER_DECADE = 40
_AROUND_A_POLE = np.array([-8, -3, -1.5, -0.7, -0.3, 0.01, 0.3, 0.7, 1.5, 3, 8])  # in its widths
_REFINED_PEAKS = 4
_LARGEST_FACTOR = 1e12  # the gain margin of a loop that no gain destabilises


class Response:
    """C inv(z I - A) B + D on the unit circle, as a function of the frequency in rad/s."""

    def __init__(self, system: Sequence[Array], sample_time: float) -> None:
        a, b, c, self._d = system
        a, (units, _) = matrix_balance(a, permute=False, separate=True)
        # A - I keeps the digits of slow poles, which all lie near z = 1.
        self._triangle, basis = schur(a - np.eye(len(a)), output="complex")
        self._b, self._c = basis.conj().T @ (b / units[:, None]), (c * units) @ basis
        self.sample_time = sample_time
        self.poles = np.log(1 + np.diag(self._triangle) + 1e-300j) / sample_time

    def __call__(self, frequency: float) -> Array:
        shifted = -self._triangle
        shifted[np.diag_indices_from(shifted)] += np.expm1(1j * frequency * self.sample_time)
        return self._c @ solve_triangular(shifted, self._b, check_finite=False) + self._d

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
        return np.array([self(each) for each in self.frequencies])

    def peak(self, less: float = 0.0) -> float:
        """The largest singular value, over all frequencies, of the response less `less` I."""
        offset, grid = less * np.eye(*self._d.shape), self.frequencies
        sizes = np.linalg.norm(self.values - offset, 2, axis=(1, 2))
        padded = np.pad(sizes, 1)
        summits = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
        best = sizes.max()
        for index in summits[np.argsort(sizes[summits])[-_REFINED_PEAKS:]]:
            low, high = grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)]
            found = minimize_scalar(
                lambda frequency: -np.linalg.norm(self(frequency) - offset, 2),
                bounds=(low, high),
                options={"xatol": 1e-4 * (high - low), "maxiter": 40},
            )
            best = max(best, -found.fun)  # any point is a lower bound, converged or not
        return float(best)


@dataclass(frozen=True)
class Margins:
    """Gain and phase hold for one loop at a time, with the others closed, and `disk` for all."""

    gain: float  # dB, up or down, whichever is less
    phase: float  # rad; pi if no loop's gain reaches 1
    disk: float  # 1 / |S - I / 2|: any factor (1 + d / 2) / (1 - d / 2) with |d| below it is safe
    peak_sensitivity: float
    peak_complementary_sensitivity: float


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


def margins(response: Response) -> Margins:
    """The margins of a stable loop, from its sensitivity S.

    Loop i, with the others closed, is L = 1 / S_ii - 1. It is real where S_ii is real, and has
    unit gain where the real part of S_ii is a half.
    """
    gains, phases = [_LARGEST_FACTOR], [math.pi]
    for i in range(response.values.shape[1]):
        ends = list(response.values[[0, -1], i, i])
        for value in np.real(ends + _crossings(response, i, np.imag)):
            if value * (value - 1) > 0:
                gains.append(max(value / (value - 1), (value - 1) / value))
        unit_gain = _crossings(response, i, lambda value: np.real(value) - 0.5)
        phases += [abs(np.angle(1 - 1 / value)) for value in unit_gain]
    return Margins(
        20 * math.log10(min(gains)),
        float(min(phases)),
        1 / response.peak(less=0.5),
        response.peak(),
        response.peak(less=1.0),
    )


def _crossings(response: Response, i: int, part: Callable[[Array], Array]) -> list[complex]:
    """The values of entry (i, i) at which `part` of it changes sign."""
    grid, signs = response.frequencies, np.sign(part(response.values[:, i, i]))
    found = [
        brentq(lambda frequency: part(response(frequency)[i, i]), grid[k], grid[k + 1], maxiter=500)
        for k in np.flatnonzero(signs[:-1] * signs[1:] < 0)
    ]
    return [response(frequency)[i, i] for frequency in found]
