"""A rigid vehicle's coordinates: a small turn, the rate and, only if they matter, the wheels."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, RIGID, TURN, WITHOUT_TURN
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.layout import padded, with_leading


class Conservation(NamedTuple):
    """The total momentum is fixed in space. So attitude and rate tell what the wheels hold."""

    momentum: Callable[[Expr], Expr]  # of a state, in body axes
    spread: Expr  # the pseudo-inverse of the wheels' axes


class AttitudeCoordinates(Coordinates):
    def __init__(self, wheels: int, conservation: Conservation | None, keep_wheels: bool) -> None:
        self._conservation = conservation
        self._kept = wheels if keep_wheels or not conservation else 0
        super().__init__(RIGID + self._kept, RATE.stop + wheels)

    def moved(self, state: Expr, change: Expr) -> Expr:
        turned = rotations.product(state[ATTITUDE], ca.vertcat(change[TURN] / 2, 1))
        attitude = turned / ca.sqrt(1 + ca.sumsqr(change[TURN]) / 4)
        others = state[ATTITUDE.stop :]
        return ca.vertcat(attitude, others + padded(change[WITHOUT_TURN], others.size1()))

    def between(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        others = (state - reference)[RATE.start : RATE.stop + self._kept]
        return ca.vertcat(2 * turn[rotations.VECTOR], others)

    def interpolated(self, start: Expr, end: Expr, share: Expr) -> Expr:
        state = super().interpolated(start, end, share)
        return with_leading(state, state[ATTITUDE] / ca.norm_2(state[ATTITUDE]))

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


class SpareMomenta(AttitudeCoordinates):
    """Of the wheels' momenta, only the mixtures that cancel each other: conservation gives the rest.

    `spare` holds those mixtures, in orthonormal columns.
    """

    def __init__(self, conservation: Conservation, spare: Array) -> None:
        super().__init__(len(spare), conservation, keep_wheels=False)
        self._spare = ca.DM(spare)
        self.size += spare.shape[1]

    def moved(self, state: Expr, change: Expr) -> Expr:
        rigid = super().moved(state, change[:RIGID])
        wheels = state[RATE.stop :] + self._spare @ change[RIGID:, 0]
        return ca.vertcat(rigid[: RATE.stop], wheels)

    def between(self, state: Expr, reference: Expr) -> Expr:
        spare = self._spare.T @ (state - reference)[RATE.stop :]
        return ca.vertcat(super().between(state, reference), spare)

    def completed(self, state: Expr, invariant: Expr) -> Expr:
        spare = self._spare @ (self._spare.T @ state[RATE.stop :])
        return super().completed(state, invariant) + ca.vertcat(ca.SX(RATE.stop, 1), spare)
