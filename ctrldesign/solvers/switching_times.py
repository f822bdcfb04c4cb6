"""A transfer as a few arcs whose lengths are free.

On a fixed mesh, a switch of two inputs that multiply each other cannot move, so every guess is a
local optimum. With free lengths it can, and the problem is small enough for many starts.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.solvers.minimum_time import Solver
from ctrldesign.solvers.transfer import Trajectory, Transfer

_STEPS_AN_ARC = 3
_SHORTEST = 1e-3  # of the whole: a shorter arc is dropped


class SwitchingTimes:
    """A further input stretches each interval, and a further state keeps their sum."""

    def __init__(self, transfer: Transfer) -> None:
        self._transfer = transfer
        z, v, span = transfer.step.sx_in()
        stretch, gained, after = ca.SX.sym("stretch"), ca.SX.sym("gained"), z
        for _ in range(_STEPS_AN_ARC):
            after = transfer.step(after, v, stretch * span / _STEPS_AN_ARC)
        state = ca.vertcat(z, gained)
        after = ca.vertcat(after, gained + (stretch - 1) * span / transfer.time_scale)
        (least, most), (lower, upper) = transfer.input_limits, transfer.state_limits
        self._solver = Solver(
            replace(
                transfer,
                step=ca.Function("step", [state, ca.vertcat(v, stretch), span], [after]),
                miss=ca.Function("miss", [state], [ca.vertcat(transfer.miss(z), gained)]),
                start=np.append(transfer.start, 0),
                input_limits=(np.append(least, 0), np.append(most, 6)),
                state_limits=(np.append(lower, -np.inf), np.append(upper, np.inf)),
            )
        )

    def solve(self, inputs: Array, duration: float, intervals: int) -> Trajectory | None:
        """From equal arcs with these inputs, to a motion on about so many intervals."""
        count = len(inputs)
        times = np.linspace(0, duration, count + 1)
        guess = self._solver.transfer.flown(times, np.column_stack([inputs, np.ones(count)]))
        if not abs(guess.states).max() < 30 or not (found := self._solver.solve(guess, near=False)):
            return None
        lengths = found.inputs[:, -1] * found.duration / count
        kept = np.flatnonzero(lengths > _SHORTEST * found.duration)
        pieces = np.ceil(intervals * lengths[kept] / found.duration).astype(int)
        times = np.append(0, np.cumsum(np.repeat(lengths[kept] / pieces, pieces)))
        return self._transfer.flown(times, np.repeat(found.inputs[kept, :-1], pieces, axis=0))
