"""A rigid vehicle's coordinates: a small turn, the rate and, only if they matter, the wheels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.coordinates import Coordinates
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, RIGID
from ctrldesign.symbolic import rotations


class Conservation(NamedTuple):
    """The total momentum is fixed in space. So attitude and rate tell what the wheels hold."""

    momentum: Callable[[Expr], Expr]  # of a state, in body axes
    spread: Expr  # the pseudo-inverse of the wheels' axes


class AttitudeCoordinates(Coordinates):
    def __init__(self, wheels: int, conservation: Conservation | None, keep_wheels: bool) -> None:
        self._conservation = conservation
        self._kept = wheels if keep_wheels or not conservation else 0
        super().__init__(RIGID + self._kept)

    def moved(self, state: Expr, change: Expr) -> Expr:
        turned = rotations.product(state[ATTITUDE], ca.vertcat(change[:3] / 2, 1))
        others = ca.vertcat(change[3:], ca.SX(state.size1() - 1 - self.size, 1))
        return ca.vertcat(turned / ca.sqrt(1 + ca.sumsqr(change[:3]) / 4), state[4:] + others)

    def between(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        return ca.vertcat(2 * turn[:3], (state - reference)[4 : 1 + self.size])

    def invariant(self, state: Expr) -> Expr:
        if not self._conservation:
            return ca.SX(0, 1)
        return rotations.matrix(state[ATTITUDE]) @ self._conservation.momentum(state)

    def completed(self, state: Expr, invariant: Expr) -> Expr:
        return state if self._kept else self._conserving(state, invariant)

    def stepped(self, step: Callable[[Expr], Expr], state: Expr, invariant: Expr) -> Expr:
        """Wheels that are kept only add up their commands, and do not act on the body."""
        body = step(self._conserving(state, invariant))[: RATE.stop]
        return ca.vertcat(body, step(state)[RATE.stop :, 0])

    def _conserving(self, state: Expr, total: Expr) -> Expr:
        if not self._conservation:
            return state
        momentum, spread = self._conservation
        body = ca.vertcat(state[: RATE.stop], ca.SX(state.size1() - RATE.stop, 1))
        in_wheels = rotations.matrix(state[ATTITUDE]).T @ total - momentum(body)
        return ca.vertcat(state[: RATE.stop], spread @ in_wheels)
