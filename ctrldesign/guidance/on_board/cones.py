"""The cones along a slew: between the knots too, and with a way out for a start that is inside."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.numbers import ConeNumbers
from ctrldesign.guidance.on_board.size import Authority
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.plants.spacecraft.cones import slack
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.solvers.shooting import Node
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, least_squares
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.program.builder import Program, Variable

_LAYOUT = Layout(ConeNumbers(3, 3, 1, 1, 1))
_LOOKS = 3  # at each half of a span
_INSTANTS = 16  # at which a path is checked
_PUSHES = 30  # steps that move an attitude clear of the cones
_ESCAPE = 0.8  # of the outward acceleration that the plan's torque could give
_FADE = 0.03  # the margin that is regained for each radian from a start or a goal that lacks it
_SOFT = 80  # margins in the unit of a limit, so that what a plan may exceed is within the margin
_ASKEW = ca.DM([1e-6, 2e-6, 3e-6])  # picks a way out from a cone's very centre


class _Escape(NamedTuple):
    """The depth that cannot be avoided, the time at which it is met, and the acceleration back."""

    depth: Expr
    time: Expr
    acceleration: Expr
    needed: Expr


class Cones:
    """A state's last entry is the time since the slew began."""

    def __init__(
        self,
        program: Program,
        vehicle: Vehicle,
        authority: Authority,
        start: Variable,
        goal: Variable,
    ) -> None:
        self._program, self._vehicle, self._authority = program, vehicle, authority
        self._start, self._goal = start, goal
        self._escapes = [program.variable(len(_Escape._fields)) for _ in range(vehicle.shape.cones)]
        self._at_the_ends = program.variable(ca.SX.sym("slack", vehicle.shape.cones, 2))

    @property
    def _cones(self) -> list[ConeNumbers]:
        return [
            _LAYOUT.unpack(each)
            for each in ca.vertsplit(self._vehicle.numbers.cones.value, _LAYOUT.size)
        ]

    @property
    def depth_at_the_start(self) -> Expr:
        return self.depth_at(self._start.value[ATTITUDE])

    def depth_at(self, attitude: Expr) -> Expr:
        return ca.mmax(ca.vertcat(0, *(-_slack(each, attitude) for each in self._cones)))

    def clear_the_goal(self) -> None:
        """A still goal that lies within a cone is moved to the nearest attitude outside."""
        if not self._escapes:
            return
        with self._program.loop(_PUSHES):
            attitude, pushed = self._goal.value, 0
            for cone in self._cones:
                spare = _slack(cone, attitude)
                inside = (
                    (spare < -1e-9) * cone.fixed_by_the_target * (1 - self._vehicle.target_moves)
                )
                angle = inside * (self._vehicle.numbers.cone_margin.value - spare)
                attitude = rotations.product(
                    attitude, rotations.turned(angle * _way_out(cone, attitude))
                )
                pushed += inside
            self._goal.value = attitude
            self._program.leave_if(pushed == 0)

    def plan_the_escape(self, share: Variable) -> None:
        """Follows the motion that no torque changes, and takes off what the torque could do."""
        if not self._escapes:
            return
        program, vehicle, span = self._program, self._vehicle, self._program.variable()
        start, cones = self._start.value, self._cones
        span.value = (
            2
            * ca.norm_inf(least_squares(vehicle.accelerations.value, vehicle.relative_rate(start)))
            / _INSTANTS
        )
        applies = [each.fixed_by_the_target * (1 - vehicle.target_moves) for each in cones]
        ends = [
            ca.horzcat(
                _slack(each, start[ATTITUDE]), ca.if_else(fixed, _slack(each, self._goal.value), 1)
            )
            for each, fixed in zip(cones, applies, strict=True)
        ]
        self._at_the_ends.value = ca.fmax(ca.vcat(ends), 0)
        for escape in self._escapes:
            escape.value = ca.vertcat(*_Escape(-ca.inf, 0, 1, 0))
        with program.loop(_INSTANTS) as k:
            start, time = self._start.value, k.value * span.value
            attitude = rotations.product(
                start[ATTITUDE], rotations.turned(time * vehicle.relative_rate(start))
            )
            for cone, escape in zip(self._cones, self._escapes, strict=True):
                known, depth = _Escape(*ca.vertsplit(escape.value)), -_slack(cone, attitude)
                most = ca.norm_1(vehicle.accelerations.value.T @ _way_out(cone, attitude)) + 1e-100
                gentle = _ESCAPE * share.value * most
                found = ca.vertcat(depth - gentle * time**2 / 2, time + span.value, gentle)
                escape.value = ca.vertcat(
                    ca.if_else(found[0] > known.depth, found, escape.value[:3]),
                    ca.logic_or(known.needed, depth > most * time**2 / 2),
                )

    def shortfall(self, node: Node) -> tuple[Expr, Callable[[Expr], Expr]]:
        """Each cone's worst within half a span of the node, and a function with the same slope."""
        values, offsets = [], []
        for index, cone in enumerate(self._cones):
            worst, when = -ca.inf, 0
            for offset, cosine in self._looks(cone, node):
                depth = -slack(cosine, cone.side, cone.chord) - self._allowed(
                    index, node.state[-1] + offset
                )
                worst, when = ca.fmax(depth, worst), ca.if_else(depth > worst, offset, when)
            values.append(worst + self._margin(index, node.state))
            offsets.append(when)

        def near(state: Expr) -> Expr:
            rate, found = self._vehicle.relative_rate(state), []
            for index, (cone, offset) in enumerate(zip(self._cones, offsets, strict=True)):
                turn = ca.vertcat(offset * rate / 2, 1)
                attitude = rotations.product(state[ATTITUDE], turn / ca.norm_2(turn))
                found.append(-_slack(cone, attitude) - self._allowed(index, state[-1] + offset))
            return ca.vcat(found) / self._unit

        return ca.vcat(values) / self._unit, near

    @property
    def _unit(self) -> Expr:
        return clip(_SOFT * self._vehicle.numbers.cone_margin.value, 0.02, 0.35)

    def _looks(self, cone: ConeNumbers, node: Node) -> list[tuple[Expr, Expr]]:
        """Times from the node, with the cosine there, by the cubic through two knots."""

        def cosine_and_rate(state: Expr) -> tuple[Expr, Expr]:
            pole = rotations.matrix(state[ATTITUDE]).T @ cone.pole
            return ca.dot(pole, cone.axis), ca.dot(
                ca.cross(cone.axis, pole), self._vehicle.relative_rate(state)
            )

        here, rate = cosine_and_rate(node.state)
        found = [(0, here)]
        for span, state in [(-node.span_before, node.before), (node.span_after, node.after)]:
            there, rate_there = cosine_and_rate(state)
            for s in np.arange(1, _LOOKS + 1) / (2 * _LOOKS):
                bend = span * (s * (1 - s) ** 2 * rate - s**2 * (1 - s) * rate_there)
                found.append((s * span, here + s**2 * (3 - 2 * s) * (there - here) + bend))
        return found

    def _allowed(self, index: int, time: Expr) -> Expr:
        """The depth, with the margin's, that a start inside or too fast may still have by then."""
        escape = _Escape(*ca.vertsplit(self._escapes[index].value))
        since = ca.fmax(time - escape.time, 0)
        ramp = ca.fmin(since, self._authority.ramp_time.value)
        depth = escape.depth + self._vehicle.numbers.cone_margin.value
        return ca.if_else(
            escape.needed, ca.fmax(depth - escape.acceleration * ramp * (since - ramp / 2), 0), 0
        )

    def _margin(self, index: int, state: Expr) -> Expr:
        ends = [self._start.value[ATTITUDE], self._goal.value]
        away = [2 * ca.norm_2(rotations.relative(state[ATTITUDE], each)[:3]) for each in ends]
        regained = ca.mmin(self._at_the_ends.value[index, :] + _FADE * ca.hcat(away))
        return ca.fmin(self._vehicle.numbers.cone_margin.value, regained)


def _slack(cone: ConeNumbers, attitude: Expr) -> Expr:
    return slack(ca.dot(cone.pole, rotations.matrix(attitude) @ cone.axis), cone.side, cone.chord)


def _way_out(cone: ConeNumbers, attitude: Expr) -> Expr:
    """The body axis about which a turn gains slack fastest."""
    axis = ca.cross(rotations.matrix(attitude).T @ cone.pole + _ASKEW, cone.axis)
    return cone.side * axis / (ca.norm_2(axis) + 1e-100)
