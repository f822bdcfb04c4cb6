"""The minimum-time problem in scaled variables, and its solutions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array

MOST_INTERVALS = 400
RADIANS_AN_INTERVAL = 0.7  # of the fastest motion that Runge-Kutta has to follow
_ON_LIMIT = 1e-3


@dataclass(frozen=True)
class Trajectory:
    """Inputs held between `times`, and the states at those times, in a Transfer's variables."""

    times: Array
    states: Array
    inputs: Array
    doubt: float = (
        0.0  # the share by which a finer mesh or finer steps may still change its duration
    )

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    def stretched(self, duration: float) -> Trajectory:
        """The same path in another time, as it would be for a double integrator."""
        ratio = duration / self.duration
        return Trajectory(self.times * ratio, self.states, self.inputs / ratio**2)

    def on(self, times: Array) -> Trajectory:
        """The motion on another mesh. Each input is the mean over its interval."""
        impulse = np.cumsum(self.inputs * np.diff(self.times)[:, None], axis=0)
        known = np.hstack([self.states, np.vstack([0 * impulse[0], impulse])])
        values = np.column_stack([np.interp(times, self.times, column) for column in known.T])
        states, impulse = np.hsplit(values, [self.states.shape[1]])
        return Trajectory(times, states, np.diff(impulse, axis=0) / np.diff(times)[:, None])


class Family(NamedTuple):
    """Transfers that differ only in some numbers, and can share their solvers."""

    step: ca.Function  # (z, v, span, numbers) -> z
    miss: ca.Function  # (z, numbers) -> what must end at zero

    @classmethod
    def of_one(cls, transfer: Transfer) -> Family:
        none = ca.SX.sym("numbers", 0)
        step, miss = (
            ca.Function(each.name(), [*(given := _symbols(each)), none], [each(*given)])
            for each in (transfer.step, transfer.miss)
        )
        return cls(step, miss)

    def member(self, numbers: Array) -> tuple[ca.Function, ca.Function]:
        """The `step` and the `miss` that have these numbers."""
        step, miss = (
            ca.Function(each.name(), given := _symbols(each)[:-1], [each(*given, numbers)])
            for each in self
        )
        return step, miss


def _symbols(function: ca.Function) -> list[ca.SX]:
    return [ca.SX.sym("given", function.size1_in(i)) for i in range(function.n_in())]


@dataclass(frozen=True)
class Transfer:
    """Bring `start` to miss(z) = 0 soonest. States and inputs are of order one; time is not."""

    step: ca.Function  # (z, v, span) -> z
    miss: ca.Function  # z -> what must end at zero
    tolerance: Array  # the size of each entry of `miss` that begins to matter
    start: Array
    input_limits: tuple[Array, Array]
    state_limits: tuple[Array, Array]
    time_scale: float
    fastest_rate: float  # rad/s, of any motion that the mesh has to resolve
    encode: Callable[
        [Array], Array
    ]  # the plant's state -> the leading entries of z, or NaN where it cannot tell
    to_plant: Callable[[Array], Array]  # rows of v -> rows of the inputs that the plant receives
    family: Family | None = None
    numbers: Array = field(default_factory=lambda: np.zeros(0))  # that make it a member

    @property
    def beyond(self) -> Array:
        """1 for each state that starts above its limit, -1 for one below, and otherwise 0."""
        lower, upper = self.state_limits
        above, below = (
            side * (self.start - at) > _ON_LIMIT * abs(at) for side, at in [(1, upper), (-1, lower)]
        )
        return 1.0 * above - below

    def within(self, input_share: float, state_share: float) -> Transfer:
        """The problem with a margin: the limits drawn in towards zero input and the start."""
        anchor = np.where(self.beyond, 0.0, self.start)
        lower, upper = (anchor + state_share * (at - anchor) for at in self.state_limits)
        inputs = (input_share * self.input_limits[0], input_share * self.input_limits[1])
        return replace(self, input_limits=inputs, state_limits=(lower, upper))

    def flown(self, times: Array, inputs: Array) -> Trajectory:
        states = _over(self.step, len(inputs))(self.start, inputs.T, np.diff(times)[None, :])
        return Trajectory(times, np.vstack([self.start, states.full().T]), inputs)

    def intervals(self, duration: float, least: int) -> int:
        needed = int(duration * self.fastest_rate / RADIANS_AN_INTERVAL)
        return min(max(least, needed), MOST_INTERVALS)


@lru_cache(maxsize=4)
def _over(step: ca.Function, intervals: int) -> ca.Function:
    return step.mapaccum(intervals)
