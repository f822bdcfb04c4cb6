"""A transfer with further states that hold its limits where bounds on the nodes alone cannot.

A limit can be held at the middle of each interval too. A state that starts beyond its limit gets
a slack input, whose integral is priced so highly that it comes back first.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np
import scipy

from ctrldesign.arrays import Array, Expr
from ctrldesign.solvers.transfer import Trajectory, Transfer

_PRICE = 10  # times what the excess could gain in time


class PathLimits:
    """Its state is (z, the beyond ones less their slack, the limited ones at mid-interval, price)."""

    def __init__(self, transfer: Transfer, substeps: int, midway: bool) -> None:
        self._transfer, sides = transfer, transfer.beyond
        self._beyond = np.flatnonzero(sides)
        self._midway = np.flatnonzero(np.isfinite(transfer.state_limits).any(axis=0) & midway)
        self._easing = np.diag(sides)[:, self._beyond]
        limit = np.where(sides > 0, *transfer.state_limits[::-1])[self._beyond]
        excess = abs(transfer.start[self._beyond] - limit)
        self._prices = _PRICE / np.clip(abs(limit), 0.01 * excess, excess) / transfer.time_scale
        self._priced = int(self._beyond.size > 0)
        self.size = len(sides) + len(self._beyond) + len(self._midway) + self._priced
        self.width = len(transfer.input_limits[0]) + len(self._beyond)
        self._substeps = max(substeps, 2 if self._midway.size else 1)

    @property
    def shape(self) -> object:
        """The same for limits that give the same equations. None if those hold the start's numbers."""
        return None if self._priced else (self._substeps, tuple(self._midway))

    def step(self, advance: Callable[..., Expr], state: Expr, inputs: Expr, span: Expr) -> Expr:
        """`advance` is the transfer's own step."""
        count = len(self._transfer.input_limits[0])
        path, slack = [state[: len(self._transfer.start)]], inputs[count:, 0]
        for _ in range(self._substeps):
            path.append(advance(path[-1], inputs[:count], span / self._substeps))
        eased = ca.sparsify(ca.DM(self._easing)) @ slack
        end, middle = path[-1] - eased, path[self._substeps // 2] - eased
        # The trapezoid rule, since the rectangle's error would pay for a longer motion.
        own, beyond = len(self._transfer.start), self._beyond.tolist()
        before = state[beyond, 0] - state[list(range(own, own + len(beyond))), 0]
        mean = (slack + before * self._transfer.beyond[beyond]) / 2
        price = [state[-1] + span * ca.dot(self._prices, mean)] if self._priced else []
        return ca.vertcat(
            path[-1], end[self._beyond.tolist(), 0], middle[self._midway.tolist(), 0], *price
        )

    def start(self, limits: Transfer) -> Array:
        inside = np.clip(limits.start, *limits.state_limits)[self._beyond]
        return np.concatenate([limits.start, inside, np.zeros(len(self._midway) + self._priced)])

    def price(self, state: Expr) -> Expr:
        return state[-1] if self._priced else 0

    def bounds(self, limits: Transfer, side: int) -> tuple[Array, Array]:
        """The lower (0) or upper (1) bounds on the states and the inputs."""
        sign, given = 2 * side - 1, limits.state_limits[side]
        wide = np.where(
            limits.beyond == 0, sign * np.maximum(sign * given, sign * limits.start), given
        )
        own = np.where(self._transfer.beyond == sign, sign * np.inf, wide)
        states = np.concatenate(
            [own, wide[self._beyond], wide[self._midway], [sign * np.inf] * self._priced]
        )
        return states, np.append(
            limits.input_limits[side], [np.inf if side else 0.0] * len(self._beyond)
        )

    def lifted(self, guess: Trajectory) -> tuple[Array, Array]:
        """The states and the inputs of a guess, with the further ones."""
        inside = np.clip(guess.states, *self._transfer.state_limits)
        slack = np.maximum((guess.states - inside) @ self._easing, 0)
        states = [guess.states, inside[:, self._beyond], inside[:, self._midway]]
        if self._priced:
            rates = slack @ self._prices
            states.append(scipy.integrate.cumulative_trapezoid(rates, guess.times, initial=0))
        return np.column_stack(states), np.hstack([guess.inputs, slack[1:]])
