"""A slew as the shooting method sees it: the rigid vehicle, and then its modes too."""

from __future__ import annotations

from functools import partial

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.cones import Cones
from ctrldesign.guidance.on_board.goal import Goal
from ctrldesign.guidance.on_board.size import Authority, Size
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.guidance.planner import STATE_SHARE
from ctrldesign.guidance.slew.free_modes import oscillator_step
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.shooting import Node, Path
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, least_squares
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.layout import padded, split
from ctrldesign.symbolic.program.builder import Program, Variable

_LOOSEST = 0.01  # a tolerance is at most this share of the slew
_FREE_BULGE = 0.012  # of a rate limit: the margin that every plan keeps has room for this
_MOST_BULGE = 0.5


class Slew:
    """What one plan starts from, and where it goes."""

    def __init__(self, program: Program, vehicle: Vehicle) -> None:
        self.vehicle, shape = vehicle, vehicle.shape
        self.modal_sizes = [4] * shape.insensitive + [2] * (shape.oscillators - shape.insensitive)
        self.whole: Variable = program.variable(vehicle.flying.size)
        self.start: Variable = program.variable(vehicle.rigid_size + sum(self.modal_sizes))
        self.authority = Authority(program, vehicle)
        self.goal = Goal(program, vehicle, self.authority, self.start)
        self.size = Size(program, vehicle, self.authority)
        self.cones = Cones(program, vehicle, self.authority, self.start, self.goal.attitude)
        self.return_time = program.variable()

    def plan_the_return(self, share: Expr) -> None:
        """How long braking takes to bring a rate that starts beyond its limit back to it."""
        vehicle, rate = self.vehicle, self.start.value[RATE]
        beyond = 1 - STATE_SHARE / ca.fmax(
            ca.norm_inf(vehicle.numbers.per_rate.value * rate), STATE_SHARE
        )
        braking = ca.norm_inf(least_squares(vehicle.accelerations.value, beyond * rate)) / share
        self.return_time.value = ca.fmax(braking, vehicle.numbers.sample_time.value)

    def encoded(self, whole: Expr) -> Expr:
        """The mean rigid state, and each oscillator's, with no sensitivity yet."""
        vehicle, parts = self.vehicle, []
        if self.modal_sizes:
            readings = ca.reshape(vehicle.numbers.readings.value, 2 * len(self.modal_sizes), -1)
            values = ca.vertsplit(readings @ whole[vehicle.rigid_size :], 2)
            for value, size in zip(values, self.modal_sizes, strict=True):
                parts += [value, ca.SX.zeros(size - 2)]
        return ca.vertcat(vehicle.mean(whole), *parts)


class SlewModel(Coordinates):
    """The state is the mean rigid one, the oscillators' if `flexible`, and last the time."""

    def __init__(self, slew: Slew, flexible: bool) -> None:
        self._slew, self._vehicle = slew, slew.vehicle
        self._modal, self._rigid = slew.modal_sizes * flexible, slew.vehicle.rigid_size
        self.states, self.inputs = self._rigid + sum(self._modal) + 1, slew.vehicle.shape.actuators
        super().__init__(slew.vehicle.coordinates.size + sum(self._modal) + 1)

    def start(self) -> Expr:
        return ca.vertcat(self._slew.start.value[: self.states - 1], 0)

    def moved(self, state: Expr, change: Expr) -> Expr:
        rigid, n = self._vehicle.coordinates, self._rigid
        modal = state[n:, 0] + change[rigid.size :, 0]
        return ca.vertcat(rigid.moved(state[:n], change[: rigid.size]), modal)

    def between(self, state: Expr, reference: Expr) -> Expr:
        rigid, n = self._vehicle.coordinates, self._rigid
        return ca.vertcat(rigid.between(state[:n], reference[:n]), (state - reference)[n:, 0])

    def step(self, state: Expr, inputs: Expr, span: Expr, near: Expr | None = None) -> Expr:
        vehicle, rigid = self._vehicle, state[: self._rigid]
        step = partial(vehicle.step, inputs=inputs, span=span)
        if near is None:
            after = step(rigid)
        else:
            total = vehicle.coordinates.invariant(near[: self._rigid])
            after = vehicle.coordinates.stepped(step, rigid, total)
        if not self._modal:
            return ca.vertcat(after, state[-1] + span)
        acceleration = (after[RATE] - rigid[RATE]) / span
        numbers = ca.horzsplit(ca.reshape(vehicle.numbers.oscillators.value, 2, -1), 4)
        modes = zip(numbers, split(state[self._rigid : -1], self._modal), strict=True)
        return ca.vertcat(
            after, *(oscillator_step(*each, acceleration, span) for each in modes), state[-1] + span
        )

    def miss(self, state: Expr) -> Expr:
        slew, vehicle = self._slew, self._vehicle
        along = slew.authority.directions.value.T
        goal = vehicle.target_after(slew.goal.attitude.value, state[-1])
        turn = vehicle.across(2 * rotations.relative(state[ATTITUDE], goal)[:3])
        rate = vehicle.rate_from(state, goal)
        if vehicle.shape.boresight:
            rate = ca.if_else(slew.authority.rank.value == 2, vehicle.across(rate), rate)
        return ca.vertcat(
            slew.size.per_angle.value * (along @ turn),
            slew.size.per_rate.value * (along @ rate),
            self.tolerance()[0] * state[self._rigid : -1, 0],
        )

    def tolerance(self) -> Expr:
        """Of each entry of the miss."""
        numbers, size = self._vehicle.numbers, self._slew.size
        angle = ca.fmin(numbers.quiet_angle.value * size.per_angle.value, _LOOSEST)
        angle = ca.if_else(angle > 0, angle, 1)
        rate = numbers.quiet_rate.value * size.per_rate.value
        rate = ca.if_else(rate > 0, ca.fmin(rate, angle), 1)
        return ca.vertcat(angle, rate, angle[0] * ca.DM.ones(sum(self._modal)))

    def path(self, node: Node) -> Path:
        value, lower, upper = self._state_limits(node.state)
        if self._vehicle.shape.guards_rate_limits:
            below, above = (padded(each, value.size1()) for each in self._bulges(node))
            lower, upper = lower + below, upper - above
        if not (count := self._vehicle.shape.cones):
            return Path(value, lower, upper)
        shortfall, _ = self._slew.cones.shortfall(node)
        return Path(
            ca.vertcat(value, shortfall),
            ca.vertcat(lower, -ca.DM.inf(count)),
            ca.vertcat(upper, ca.DM.zeros(count)),
        )

    def path_jacobian(self, node: Node) -> Expr:
        rows = [self.value_and_jacobian(lambda x: self._state_limits(x).value, node.state)[1]]
        if self._vehicle.shape.cones:
            rows.append(self.value_and_jacobian(self._slew.cones.shortfall(node)[1], node.state)[1])
        return ca.vcat(rows)

    def _bulges(self, node: Node) -> tuple[Expr, Expr]:
        """How far the rate may dip and rise between this knot and its neighbours, as shares of its limit.

        Stored momentum curves the rate's path. By Hermite's cubic, the middle of a span h is off
        the chord by h (w'(0) - w'(h)) / 8, in which the held input cancels.
        """
        vehicle = self._vehicle
        before, here, after = map(
            vehicle.gyroscopic_acceleration, (node.before, node.state, node.after)
        )
        scale = vehicle.numbers.per_rate.value / 8
        first, second = (
            scale * node.span_before * (before - here),
            scale * node.span_after * (here - after),
        )
        dip, rise = -ca.fmin(first, second), ca.fmax(first, second)
        return clip(dip - _FREE_BULGE, 0, _MOST_BULGE), clip(rise - _FREE_BULGE, 0, _MOST_BULGE)

    def _state_limits(self, state: Expr) -> Path:
        """Each limited state as a share of its limit."""
        vehicle, shape, kinds = self._vehicle, self._vehicle.shape, []
        if shape.rate_limited:
            kinds.append((RATE, vehicle.numbers.per_rate.value, STATE_SHARE))
        if shape.momentum_limited:
            per_limit = vehicle.numbers.per_momentum.value * (vehicle.torques > 0)
            kinds.append(
                (slice(RATE.stop, self._rigid), per_limit, self._slew.goal.momentum_share.value)
            )
        values, bounds = [ca.SX(0, 1)], [ca.SX(0, 1)]
        left = ca.fmax(1 - state[-1] / self._slew.return_time.value, 0)
        for place, per_limit, share in kinds:
            values.append(per_limit * state[place])
            bounds.append(
                share + left * ca.fmax(per_limit * ca.fabs(self.start()[place]) - share, 0)
            )
        return Path(ca.vcat(values), -ca.vcat(bounds), ca.vcat(bounds))
