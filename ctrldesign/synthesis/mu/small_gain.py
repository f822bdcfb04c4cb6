"""The small-gain theorem for a sampled-data loop, with nothing approximated.

The exponential of an uncertain matrix is not rational, but the gain round the deviations' channels
can be found exactly over the time between samples (Bamieh and Pearson). Spans of time are joined, and
the span is doubled until the loop has forgotten its start.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, schur

from ctrldesign.arrays import Array
from ctrldesign.symbolic.matrix_exponential import expm
from ctrldesign.synthesis.realisation import System
from ctrldesign.synthesis.reduction import uncoupled

ON_THE_CIRCLE = 1e-7  # a multiplier nearer than this is taken to neither grow nor decay
_FIRST_SPAN = 0.5  # times the Hamiltonian's norm. Below log(2), the gain cannot reach 1 within it
_MOST_DOUBLINGS = 45
_FORGOTTEN = 1e-40  # what is left of the start
_LASTING_PERIODS = 2**20  # a mode on the circle that shows no gain in so many is not coupled


class GainTooHigh(ArithmeticError):
    """The gain is not below 1."""


class Span(NamedTuple):
    """A span of time over which the gain from w to z is below 1.

    From the state x, the most of |z|^2 - |w|^2 + x_end' P x_end is x' (H + A' P inv(I - G P) A) x.
    """

    a: Array
    g: Array
    h: Array

    def followed_by(self, then: Span) -> Span:
        coupling = self.g @ then.h
        if not np.linalg.eigvals(coupling).real.max() < 1:
            raise GainTooHigh
        a, g = np.hsplit(np.linalg.solve(np.eye(len(coupling)) - coupling, np.hstack(self[:2])), 2)
        return Span(then.a @ a, then.g + then.a @ g @ then.a.T, self.h + self.a.T @ then.h @ a)

    def repeated(self, count: int) -> Span:
        if count == 1:
            return self
        half = self.repeated(count // 2)
        both = half.followed_by(half)
        return both.followed_by(self) if count % 2 else both

    def transformed(self, projection: Array, lift: Array) -> Span:
        return Span(
            projection @ self.a @ lift, projection @ self.g @ projection.T, lift.T @ self.h @ lift
        )


def of_a_step(system: System) -> Span:
    """Of a discrete system. It raises GainTooHigh, as all of these do."""
    a, b, c, d = system
    if d.size and not np.linalg.norm(d, 2) < 1:
        raise GainTooHigh
    into = np.linalg.solve(np.eye(len(d)) - d.T @ d, b.T).T
    return Span(a + into @ d.T @ c, into @ b.T, c.T @ np.linalg.solve(np.eye(len(d)) - d @ d.T, c))


def of_unit_time(system: System) -> Span:
    """Of a continuous system, from the exponential of its Hamiltonian matrix."""
    (a, g, h), n = of_a_step(system), len(system.a)
    balanced, (units, _) = matrix_balance(
        np.block([[a, g], [-h, -a.T]]), permute=False, separate=True
    )
    count = 2 ** math.ceil(math.log2(max(np.linalg.norm(balanced, 1) / _FIRST_SPAN, 1)))
    whole = expm(balanced / count) * units[:, None] / units
    back = np.linalg.inv(whole[n:, n:])
    return Span(back.T, whole[:n, n:] @ back, -back @ whole[n:, :n]).repeated(count)


def require_decay(spans: list[Span], idle: int) -> None:
    """With these spans in turn for ever, the gain is below 1 and the state decays.

    At most `idle` modes may stay on the unit circle, if no gain passes through them.
    """
    period = reduce(Span.followed_by, spans)
    if idle:
        period = _without_idle_modes(period, idle)
    for _ in range(_MOST_DOUBLINGS):
        if abs(period.a).max(initial=0) < _FORGOTTEN:
            return
        period = period.followed_by(period)
    raise GainTooHigh


def _without_idle_modes(period: Span, most: int) -> Span:
    units = matrix_balance(period.a, permute=False, separate=True)[1][0]
    period = period.transformed(np.diag(1 / units), np.diag(units))
    form, turn, count = schur(
        period.a, sort=lambda real, imaginary: abs(math.hypot(real, imaginary) - 1) < ON_THE_CIRCLE
    )
    if not 0 < count <= most:
        return period
    projection, lift = uncoupled(form, turn, count)
    period.transformed(projection[:count], lift[:, :count]).repeated(_LASTING_PERIODS)
    return period.transformed(projection[count:], lift[:, count:])
