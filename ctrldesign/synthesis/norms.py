"""The H-infinity norm of a continuous system, also when it is lightly damped or badly scaled."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals, hessenberg, solve_banded

from ctrldesign.arrays import Array
from ctrldesign.synthesis.realisation import System, equilibrated

_ACCURACY = 1e-6
_MOST_LEVELS = 40  # convergence is quadratic: five are usual
_DENSE_STATES = 32  # above this, one Hessenberg reduction is quicker than a full solve a frequency


def hinf_norm(a: Array, b: Array, c: Array, d: Array | None = None) -> float:
    """The largest gain over all frequencies, or infinity if the system is not stable."""
    if not is_stable(a):
        return math.inf
    return peak_gain(a, b, c, d)[0]


def is_stable(a: Array) -> bool:
    """Whether every pole is in the left half-plane by more than rounding could have put it."""
    poles = np.linalg.eigvals(a)
    return bool(np.all(poles.real < -4 * np.finfo(float).eps * np.abs(poles).max(initial=0)))


def peak_gain(
    a: Array, b: Array, c: Array, d: Array | None = None, enough: float = math.inf
) -> tuple[float, float]:
    """The largest gain and its frequency in rad/s, for a system with no pole on the imaginary axis.

    The level-set iteration of Boyd, Balakrishnan, Bruinsma and Steinbuch. Rounding moves the
    crossings of a level off the axis, and a test of which lie on it loses narrow peaks: here every
    eigenvalue counts as a crossing. The result is always a gain that was evaluated. The search
    ends early at a gain above `enough`.
    """
    d = np.zeros((len(c), b.shape[1])) if d is None else d
    best = (float(np.linalg.norm(d, 2)) if d.size else 0.0, math.inf)
    if not (b.any() and c.any()):
        return best
    system = equilibrated(System(a, b, c, d))
    poles = np.linalg.eigvals(system.a)
    trials = np.unique(np.concatenate([[0], np.abs(poles.imag), np.abs(poles)]))
    trials = np.union1d(trials, np.geomspace(trials[1] / 10, trials[-1] * 10, 24))
    for step in range(_MOST_LEVELS):
        gains = np.linalg.norm(response(system, 1j * trials), 2, axis=(1, 2))
        level = best[0] * (1 + _ACCURACY)
        best = max(best, (float(gains.max()), float(trials[gains.argmax()])))
        if (step and gains.max() <= level) or not 0 < best[0] <= enough:
            break
        crossings = _crossings(system, best[0] * (1 + _ACCURACY))
        trials = np.concatenate([crossings[:1], np.sqrt(crossings[1:] * crossings[:-1])])
        trials = np.append(trials, crossings[1:2] / 2)
    return best


def response(system: System, points: NDArray[Any]) -> NDArray[Any]:
    """C inv(sI - A) B + D at each complex s of `points`, stacked along the first axis."""
    a, b, c, d = system
    n = len(a)
    if n <= _DENSE_STATES:
        return c @ np.linalg.solve(points[:, None, None] * np.eye(n) - a, b) + d
    upper, turn = hessenberg(a, calc_q=True)
    b, c = (turn.T @ b).astype(complex), c @ turn
    rows, columns = np.triu_indices(n, -1)
    bands = np.zeros((n + 1, n), dtype=complex)
    bands[n - 1 + rows - columns, columns] = -upper[rows, columns]
    values = []
    for point in points:
        bands[n - 1] = point - np.diag(upper)
        values.append(c @ solve_banded((1, n - 1), bands, b, check_finite=False) + d)
    return np.array(values)


def _crossings(system: System, level: float) -> Array:
    """Sorted frequencies, among which are all where a singular value equals `level`."""
    a, b, c, d = system
    b, c, d = b / math.sqrt(level), c / math.sqrt(level), d / level
    n, (p, m) = len(a), d.shape
    zero = np.zeros
    dynamics = np.block([[a, zero((n, n))], [zero((n, n)), -a.T]])
    into = np.block([[b, zero((n, p))], [zero((n, m)), -c.T]])
    out = np.block([[c, zero((p, n))], [zero((m, n)), b.T]])
    through = np.block([[d, -np.eye(p)], [-np.eye(m), d.T]])
    if np.linalg.norm(d, 2) < 0.99:
        roots = np.linalg.eigvals(dynamics - into @ np.linalg.solve(through, out))
    else:  # `through` is nearly singular, so it stays in the pencil
        mass = np.diag(np.repeat([1.0, 0.0], [2 * n, p + m]))
        roots = eigvals(np.block([[dynamics, into], [out, through]]), mass)
    roots = roots[np.isfinite(roots)]
    return np.unique(np.append(np.abs(roots.imag), 0))
