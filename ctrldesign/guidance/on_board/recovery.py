"""The first knots of a plan that starts beyond a rate limit: the fastest way back within it.

The search holds limits only at its knots, and gains time by returning late. So the return is
flown first, and the search starts where it ends.
"""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.slew_model import Slew
from ctrldesign.guidance.planner import STATE_SHARE
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.knots import Knots
from ctrldesign.solvers.shooting import Flown
from ctrldesign.spec import limits
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, least_squares
from ctrldesign.symbolic.layout import padded
from ctrldesign.symbolic.program.builder import Program, Variable

_KNOTS = 8  # each is aimed afresh, since the gyroscopic torque changes on the way
_PART = 0.6  # of the time that is left, which one knot lasts
_BACK = 0.99  # of the limit: a rate within this needs no further knot
_REWEIGHTINGS = 8  # of Lawson's iteration
_LEAST_WEIGHT = 0.03  # so that an actuator which hardly helps is hardly used
_INSTANTS = 16  # at which the way to rest is checked against the cones
_OVERRUN = 1.2  # of that way, as estimated


class Recovery:
    """`run` moves the slew's start to the end of its `knots`, and `prepend` puts them before a motion.

    It makes none where braking would enter a cone, or fill a wheel. The search then finds the way back.
    """

    def __init__(self, program: Program, slew: Slew) -> None:
        self._program, self._slew, self._vehicle = program, slew, slew.vehicle
        vehicle = slew.vehicle
        self.knots, self.samples = (
            Knots(program, _KNOTS, vehicle.shape.actuators),
            program.variable(),
        )
        self._starts = program.table(_KNOTS, vehicle.flying.size)
        self._effort = program.variable(vehicle.shape.actuators)  # inputs times their duration

    def run(self) -> None:
        program, slew, vehicle, knots = self._program, self._slew, self._vehicle, self.knots
        span, wanted = program.variable(), program.variable()
        knots.count.value = self.samples.value = 0
        wanted.value = self._share_of_limit(slew.whole.value) > 1
        if vehicle.shape.cones:
            self._unless_a_cone_is_in_the_way(wanted)
        with program.loop(_KNOTS) as k:
            program.leave_if(1 - wanted.value)
            self._aim()
            least = ca.norm_inf(self._effort.value) / vehicle.numbers.recovery_share.value
            sample_time = vehicle.numbers.sample_time.value
            span.value = ca.fmax(1, ca.floor(_PART * least / sample_time + 0.5))
            vehicle.command.value = self._effort.value / ca.fmax(least, span.value * sample_time)
            vehicle.flying.value = slew.whole.value
            with program.loop(limits.PLAN_SAMPLES, span):
                program.call(vehicle.fly_a_sample)
                program.pause()
            program.leave_if(1 - self._has_gained(slew.whole.value, vehicle.flying.value))
            self._starts[k], knots.inputs[k] = slew.whole.value, vehicle.command.value
            knots.spans[k] = span.value * vehicle.numbers.sample_time.value
            knots.count.value, self.samples.value = k.value + 1, self.samples.value + span.value
            slew.whole.value = vehicle.flying.value
            slew.start.value = slew.encoded(slew.whole.value)
            wanted.value = self._share_of_limit(slew.whole.value) > _BACK

    def prepend(self, motion: Flown) -> None:
        """The motion must have room for them. The slew's start goes back to where they begin."""
        program, knots, place = self._program, motion.knots, self._program.variable()
        with program.when(self.knots.count.value):
            with knots.each(backwards=True) as k:
                place.value = k.value + self.knots.count.value
                program.flush()
                knots.inputs[place], knots.spans[place] = knots.inputs[k], knots.spans[k]
                motion.states[place + 1] = motion.states[k + 1]
            place.value = self.knots.count.value
            program.flush()
            motion.states[place] = motion.states[0]
            with self.knots.each() as k:
                knots.inputs[k], knots.spans[k] = self.knots.inputs[k], self.knots.spans[k]
                motion.states[k] = padded(self._vehicle.mean(self._starts[k]), motion.states.size)
            knots.count.value += self.knots.count.value
            self._slew.whole.value = self._starts[0]

    def _share_of_limit(self, whole: Expr) -> Expr:
        vehicle = self._vehicle
        return ca.norm_inf(vehicle.numbers.per_rate.value * vehicle.mean(whole)[RATE])

    def _has_gained(self, before: Expr, after: Expr) -> Expr:
        """Whether the rate is nearer its limits, with no wheel fuller than the plan allows."""
        vehicle, wheels = self._vehicle, slice(RATE.stop, self._vehicle.rigid_size)
        slower = self._share_of_limit(after) < self._share_of_limit(before)
        if not vehicle.shape.momentum_limited:
            return slower
        was, now = (
            vehicle.numbers.per_momentum.value * ca.fabs(each[wheels]) for each in (before, after)
        )
        return ca.logic_and(slower, ca.mmax(now - ca.fmax(was, STATE_SHARE)) <= 0)

    def _aim(self) -> None:
        """The least effort, by its largest entry, that brings each axis within its limit.

        An axis with room is free until the effort would take it beyond. Lawson's iteration
        reweights least squares until the actuators that matter all give the same share.
        """
        program, vehicle = self._program, self._vehicle
        held, goal, drift = (program.variable(3) for _ in range(3))
        weights = program.variable(vehicle.shape.actuators)
        drift.value = vehicle.gyroscopic_acceleration(self._slew.start.value)
        held.value = goal.value = self._effort.value = 0

        def unforced_end() -> Expr:
            time = ca.norm_inf(self._effort.value) / vehicle.numbers.recovery_share.value
            return self._slew.start.value[RATE] + time * drift.value

        with program.loop(len("xyz")):
            end = unforced_end() + vehicle.accelerations.value @ self._effort.value
            most = STATE_SHARE / vehicle.numbers.per_rate.value
            goal.value = ca.if_else(held.value, goal.value, clip(end, -most, most))
            held.value, weights.value = ca.logic_or(held.value, ca.fabs(end) > most), 1
            with program.loop(_REWEIGHTINGS):
                scales = 1 / ca.sqrt(weights.value)
                columns = ca.diag(held.value) @ vehicle.accelerations.value @ ca.diag(scales)
                change = held.value * (goal.value - unforced_end())
                self._effort.value = scales * least_squares(columns, change)
                grown = weights.value * ca.fabs(self._effort.value)
                weights.value = ca.fmax(grown / ca.mmax(grown), _LEAST_WEIGHT)

    def _unless_a_cone_is_in_the_way(self, wanted: Variable) -> None:
        """Straight braking does not steer, so the whole way to rest must be clear."""
        vehicle = self._vehicle
        with self._program.loop(_INSTANTS) as k:
            start = self._slew.start.value
            rate = vehicle.relative_rate(start)
            stopping = ca.norm_inf(least_squares(vehicle.accelerations.value, rate))
            turn = _OVERRUN * rate * stopping / 2 * k.value / (_INSTANTS - 1)
            attitude = rotations.product(start[ATTITUDE], rotations.turned(turn))
            wanted.value = ca.logic_and(wanted.value, self._slew.cones.depth_at(attitude) <= 0)
