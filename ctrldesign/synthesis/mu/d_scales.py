"""The D step: one factor for each block at each frequency, and a stable, minimum-phase fit to each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis.mu.structure import Block
from ctrldesign.synthesis.realisation import System, in_series

ROUGH_POWER = 40  # of the Schatten norm that stands for the largest singular value
_SMOOTHING = 0.4  # over the power: a cost on a factor's change, which fixes it where it is free
_ITERATIONS = 80  # of the search for the factors, at each power


class Fit(NamedTuple):
    sections: int  # the most in a scale, each of second order
    error: float  # relative: one that needs no further section


class Owners(NamedTuple):
    """1 where a matrix's row, or column, belongs to a block. The last block keeps the factor 1."""

    of_rows: Array
    of_columns: Array

    @staticmethod
    def of(blocks: Sequence[Block]) -> Owners:
        sizes = np.array([(each.columns, each.rows) for each in blocks])
        return Owners(*(np.repeat(np.eye(len(blocks)), each, axis=1)[:-1] for each in sizes.T))

    def factors(self, logs: Array) -> Array:
        """What D M inv(D) multiplies each entry by, for one row of `logs` a matrix."""
        return np.exp((logs @ self.of_rows)[:, :, None] - (logs @ self.of_columns)[:, None, :])

    def derivatives(self, scaled: Matrix, gradients: Matrix) -> Array:
        """Of a function of the scaled matrices, in `logs`."""
        shares = (gradients.conj() * scaled).real
        return shares.sum(axis=2) @ self.of_rows.T - shares.sum(axis=1) @ self.of_columns.T


def log_norms(matrices: Matrix, power: float) -> tuple[Array, Matrix]:
    """The logarithm of each matrix's Schatten norm, and its gradient."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    top = values[:, :1] + 1e-300
    powers = (values / top) ** (power - 1)
    total = (powers * values / top).sum(axis=1, keepdims=True) + 1e-300
    gradients = left * (powers / total / top)[:, None, :] @ right
    return (np.log(top) + np.log(total) / power).ravel(), gradients


def best_logs(matrices: Matrix, owners: Owners, power: float) -> tuple[Array, Array]:
    """The factors' logarithms that make each norm least, and those norms."""
    shape = len(matrices), len(owners.of_rows)

    def cost(x: Array, power: float) -> tuple[float, Array]:
        logs, smoothing = x.reshape(shape), _SMOOTHING / power
        sizes, gradients = log_norms(scaled := matrices * owners.factors(logs), power)
        steps = np.diff(logs, axis=0)
        derivatives = owners.derivatives(scaled, gradients) - 2 * smoothing * np.diff(
            np.pad(steps, [(1, 1), (0, 0)]), axis=0
        )
        return sizes.sum() + smoothing * np.sum(steps**2), derivatives.ravel()

    logs = np.zeros(shape)
    if logs.size:
        bounds, options = [(-14, 14)] * logs.size, {"maxiter": _ITERATIONS}
        # A high power has sharp corners, so its search starts from the result of a low one.
        for each in sorted({ROUGH_POWER, power}):
            logs = scipy.optimize.minimize(
                cost, logs.ravel(), (each,), "L-BFGS-B", jac=True, bounds=bounds, options=options
            ).x.reshape(shape)
    return logs, np.linalg.norm(matrices * owners.factors(logs), 2, axis=(1, 2))


def fitted(frequencies: Array, logs: Array, weights: Array, fit: Fit) -> System:
    """As few second-order sections as match this logarithm of a magnitude. Its inverse is stable too."""
    x = np.array([np.average(logs, weights=weights**2)])
    ends = np.log(frequencies[[0, -1]])

    def missed(x: Array) -> Array:
        natural, damping = np.exp(x[1:].reshape(-1, 2).T)[:, :, None]
        sizes = (
            np.log((natural**2 - frequencies**2) ** 2 + (2 * damping * natural * frequencies) ** 2)
            / 2
        )
        return weights * (x[0] + sizes[::2].sum(axis=0) - sizes[1::2].sum(axis=0) - logs)

    for count in range(1, fit.sections + 1):
        if np.linalg.norm(missed(x)) < fit.error * np.linalg.norm(weights):
            break
        lower, upper = (
            np.append(side * np.inf, [end, side * 2.5] * 2 * count)
            for side, end in zip((-1, 1), ends, strict=True)
        )
        starts = np.interp(
            [0.15, 0.5, 0.85], np.cumsum(weights) / weights.sum(), np.log(frequencies)
        )
        fits = [
            scipy.optimize.least_squares(
                missed, np.append(x, [each, 0.1] * 2), bounds=(lower, upper), max_nfev=40
            )
            for each in starts.clip(*ends)
        ]
        x = min(fits, key=lambda each: each.cost).x
    system = System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.exp(x[None, :1]))
    for zero, of_zero, pole, of_pole in np.exp(x[1:].reshape(-1, 4)):
        a = np.array([[0, pole], [-pole, -2 * of_pole * pole]])
        c = np.array([[(zero**2 - pole**2) / pole, 2 * (of_zero * zero - of_pole * pole)]])
        system = in_series(system, System(a, np.array([[0.0], [1.0]]), c, np.ones((1, 1))))
    return system
