"""The reference, a row at a time. Only a plan's knots are kept, and its state is flown as it goes."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.feedback import Schedule
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.guidance.plan import MOST_WAIT, NEVER, RETRY_AFTER, ReferenceRow
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.knots import Knots
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, least_squares
from ctrldesign.symbolic.program.builder import Program

_BRAKING = 3  # samples: the time constant with which the last of the rate is taken out


class Follower:
    """Flies `knots`, and brakes after them. A `cursor` holds a sample's number and the state."""

    def __init__(self, program: Program, vehicle: Vehicle, knots: int) -> None:
        self._program, self._vehicle = program, vehicle
        self.knots, self.samples = (
            Knots(program, knots, vehicle.shape.actuators),
            program.variable(),
        )
        self.cursor = program.variable(1 + vehicle.flying.size)
        self.knot, self.passed = program.variable(), program.variable()  # a share of that knot
        with program.procedure("follow") as self.advance:
            self._advance()

    def _advance(self) -> None:
        program, vehicle, knots = self._program, self._vehicle, self.knots
        vehicle.flying.value = self.cursor.value[1:]
        self.passed.value = (self.cursor.value[0] + 1e-6) * vehicle.numbers.sample_time.value
        with program.when(self.cursor.value[0] < self.samples.value):
            with knots.each() as k:
                self.knot.value, vehicle.command.value = k.value, knots.inputs[k]
                program.leave_if(self.passed.value < knots.spans[k])
                self.passed.value -= knots.spans[k]
            self.passed.value /= knots.spans[self.knot]
        with program.when(self.cursor.value[0] >= self.samples.value):
            vehicle.command.value = self._braking(vehicle.mean(vehicle.flying.value))
        program.call(vehicle.fly_a_sample)
        self.cursor.value = ca.vertcat(self.cursor.value[0] + 1, vehicle.flying.value)

    def _braking(self, state: Expr) -> Expr:
        vehicle, numbers = self._vehicle, self._vehicle.numbers
        wanted = -vehicle.relative_rate(state) / (_BRAKING * numbers.sample_time.value)
        inputs = least_squares(vehicle.accelerations.value, wanted)
        inputs /= ca.fmax(1, ca.norm_inf(inputs) / numbers.torque_share.value)
        if not vehicle.shape.momentum_limited:
            return inputs
        momenta, capacity = state[RATE.stop :], 1 / numbers.per_momentum.value
        in_a_sample = numbers.max_torque.value * numbers.sample_time.value
        least, most = ((momenta + sign * capacity) / in_a_sample for sign in (-1, 1))
        return clip(inputs, ca.fmin(least, 0), ca.fmax(most, 0))


class Rows:
    """`next` writes one `row`, and sets `ended` if that one is held from then on."""

    def __init__(
        self, program: Program, vehicle: Vehicle, follower: Follower, schedule: Schedule
    ) -> None:
        self._program, self._vehicle, self._follower, self._schedule = (
            program,
            vehicle,
            follower,
            schedule,
        )
        self.cursor, self.rest = (
            program.variable(follower.cursor.size),
            program.variable(vehicle.rigid_size),
        )
        self.planning, self.failed, self.underactuated, self.ended = (
            program.variable() for _ in range(4)
        )
        size = schedule.in_a_row(schedule.at_rest.value).size1()
        self.row = program.variable(vehicle.rigid_size + vehicle.shape.actuators + 2 + size)
        with program.procedure("row") as self.next, program.unmetered():
            moving = program.variable()
            moving.value = ca.logic_or(
                self.planning.value, self.cursor.value[0] < follower.samples.value
            )
            with program.when(moving.value):
                self._on_the_way()
            with program.when(1 - moving.value):
                self._at_rest()

    def _corridor(self) -> Expr:
        working = ca.mmax(self._vehicle.request.health.value) > 0
        return ca.if_else(working, self._vehicle.numbers.corridor.value, NEVER)

    def _on_the_way(self) -> None:
        vehicle, follower, schedule = self._vehicle, self._follower, self._schedule
        follower.cursor.value = self.cursor.value
        self._program.call(follower.advance)
        before, after = schedule.at_knots[follower.knot], schedule.at_knots[follower.knot + 1]
        entry = before + follower.passed.value * (after - before)
        row = ReferenceRow(
            state=self.cursor.value[1 : 1 + vehicle.rigid_size],
            command=vehicle.command.value
            * vehicle.numbers.max_torque.value
            * (vehicle.torques > 0),
            moving=1,
            corridor=self._corridor() * (1 - 2 * self.planning.value),
            schedule=schedule.in_a_row(
                ca.if_else(self.planning.value, schedule.meanwhile.value, entry)
            ),
        )
        self.row.value, self.cursor.value, self.ended.value = (
            ca.vertcat(*row),
            follower.cursor.value,
            0,
        )

    def _at_rest(self) -> None:
        """The law gets time to settle, and then its arrival is judged."""
        vehicle, numbers, failed = self._vehicle, self._vehicle.numbers, self.failed.value
        sample, rest, last = self.cursor.value[0], self.rest.value, self.cursor.value[1:]
        since, corridor = sample - self._follower.samples.value, self._corridor()
        judged = ca.logic_or(failed, self.underactuated.value) * (corridor < NEVER)
        wait = judged * numbers.settling_time.value * ca.if_else(failed, RETRY_AFTER, 1)
        self.ended.value = ended = since > ca.fmin(
            ca.ceil(wait / numbers.sample_time.value), MOST_WAIT
        )
        attitude = rotations.aligned(rest[ATTITUDE], last[ATTITUDE])
        row = ReferenceRow(
            state=ca.vertcat(
                attitude, rest[RATE], (1 - failed) * last[RATE.stop : vehicle.rigid_size, 0]
            ),
            command=ca.SX.zeros(vehicle.shape.actuators),
            moving=(since == 0)
            * (1 - failed)
            * (1 - numbers.holds.value)
            * (1 - vehicle.target_moves),
            corridor=ca.if_else(
                ended * judged, numbers.arrival.value, ca.if_else(failed, NEVER, corridor)
            ),
            schedule=self._schedule.in_a_row(self._schedule.at_rest.value),
        )
        self.row.value, self.cursor.value = ca.vertcat(*row), ca.vertcat(sample + 1 - ended, last)
