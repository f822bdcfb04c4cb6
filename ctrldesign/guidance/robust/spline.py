"""Commands as a quadratic B-spline, which is smooth enough to leave the fast modes alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ctrldesign.arrays import Array
from ctrldesign.solvers.transfer import Trajectory

_INTERVALS = 56


@dataclass(frozen=True)
class Spline:
    """Each row of `basis` is positive and sums to 1, so a limit on the weights limits the commands."""

    basis: Array  # a row a sample
    weights: Array  # a column an actuator

    @classmethod
    def fitted(cls, commands: Array) -> Spline:
        count = len(commands)
        intervals = max(min(_INTERVALS, count - 2), 1)
        knots = np.arange(-2, intervals + 3) * count / intervals
        basis = scipy.interpolate.BSpline.design_matrix(np.arange(count) + 0.5, knots, 2).toarray()
        return cls(basis, np.linalg.lstsq(basis, commands, rcond=1e-3)[0])

    @classmethod
    def stretched(cls, commands: Array, count: int) -> Spline:
        """The same turn from rest, in `count` samples."""
        times = np.arange(len(commands) + 1.0)
        motion = Trajectory(times, times[:, None], commands).stretched(count)
        return cls.fitted(motion.on(np.arange(count + 1.0)).inputs)

    @classmethod
    def padded(cls, commands: Array, count: int) -> Spline:
        return cls.fitted(np.pad(commands, ((0, count), (0, 0)))[:count])

    @cached_property
    def commands(self) -> Array:
        return self.basis @ self.weights

    @property
    def bending(self) -> Array:
        """From the flat weights to their second differences, with no command before or after."""
        count, inputs = self.weights.shape
        return np.kron(np.diff(np.eye(count), 2, axis=0, prepend=0, append=0), np.eye(inputs))

    def moved(self, step: Array) -> Spline:
        return replace(self, weights=self.weights + step.reshape(self.weights.shape))

    def largest_under_each(self, values: Array) -> Array:
        """For each weight, the largest of these rows over the samples that it acts on."""
        return np.array([values[each > 0].max(axis=0, initial=0) for each in self.basis.T])
