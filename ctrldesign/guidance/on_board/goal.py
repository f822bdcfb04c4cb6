"""Where the vehicle can rest, nearest the target, with bounded work.

At rest, the total momentum in body axes lies in a convex set K: what the failed wheels hold, plus
what the working ones can. It also keeps its length. Let w be its direction at the target. The
projection of t w on K grows with t, and where it has that length it is the place of rest nearest w.
"""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.size import Authority
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.guidance.planner import STATE_SHARE
from ctrldesign.guidance.reachability import STILL
from ctrldesign.guidance.slew.planner import BEARABLE_DRIFT, INERTIA_DOUBT
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, least_squares, solve_definite
from ctrldesign.symbolic.program.builder import Program, Variable

_SWEEPS = 200  # of the coordinate descent that shares momentum among the wheels
_BISECTIONS = 56  # to a double's precision
_SIGNIFICANT = 4.5  # standard deviations: less in a failed wheel is taken for noise
_ASKEW = ca.DM([1e-6, 2e-6, 3e-6])  # breaks a tie between places that are equally near


class Goal:
    """`find` sets `attitude` and `exists`, and may take stray momentum out of `start`."""

    def __init__(
        self, program: Program, vehicle: Vehicle, authority: Authority, start: Variable
    ) -> None:
        self._program, self._vehicle, self._authority, self._start = (
            program,
            vehicle,
            authority,
            start,
        )
        self.attitude, self.exists = program.variable(4), program.variable()
        self.on_one_axis = program.variable()
        self.momentum_share = program.variable()  # of each wheel's capacity that the plan may use
        self._total, self._wanted, self._held = (program.variable(3) for _ in range(3))
        self._momenta = program.variable(vehicle.shape.wheels)
        if vehicle.shape.wheels:
            with program.procedure("hold_momentum") as self._project:
                self._nearest_held()

    def find(self, lead: Expr) -> None:
        """For a plan that starts `lead` after the request. A moving target is met where it is."""
        vehicle = self._vehicle
        self.attitude.value = vehicle.target_after(vehicle.request.target.value, lead)
        self.exists.value, self.momentum_share.value = 1, STATE_SHARE
        self.on_one_axis.value = 0
        if vehicle.shape.wheels:
            # What two axes cannot hold, a roll about the boresight does.
            rolls = vehicle.shape.boresight * (self._authority.rank.value > 1)
            with self._program.when((1 - vehicle.target_moves) * (1 - rolls)):
                self._place_of_rest()

    def _place_of_rest(self) -> None:
        program, vehicle, rank = self._program, self._vehicle, self._authority.rank
        self._ignore_stray_momentum()
        self._wanted.value = self._total.value
        program.call(self._project)
        with program.when(1 - self._is_still(self._total.value - self._held.value)):
            self._nearest_rest()
        with program.when((rank.value < 2) * self._is_still(self._total.value)):
            self._on_one_axis()
        used = ca.mmax(ca.fabs(self._momenta.value) * vehicle.numbers.per_momentum.value)
        self.momentum_share.value = clip(used, STATE_SHARE, 1)

    def _to_target(self) -> Expr:
        """From the body's axes at the start to those at the target."""
        turn = rotations.relative(self._start.value[ATTITUDE], self._vehicle.request.target.value)
        return rotations.matrix(turn)

    def _drift(self, momentum: Expr) -> Expr:
        return ca.norm_2(solve_definite(self._vehicle.inertia.value, momentum))

    def _is_still(self, momentum: Expr) -> Expr:
        return self._drift(momentum) < STILL

    def _nearest_held(self) -> None:
        """`held`: the point of K nearest `wanted`, by coordinate descent on the wheels' momenta."""
        program, vehicle = self._program, self._vehicle
        axes, fixed = (
            program.variable(ca.SX.sym("axes", 3, vehicle.shape.wheels)),
            program.variable(3),
        )

        def capacity() -> Expr:
            return 1 / vehicle.numbers.per_momentum.value

        working = vehicle.request.health.value > 0
        axes.value = self._authority.span.value @ vehicle.axes @ ca.diag(working)
        idle = self._start.value[RATE.stop : vehicle.rigid_size] * (1 - working)
        fixed.value = vehicle.momentum(vehicle.resting(vehicle.request.target.value, idle))
        unlimited = least_squares(
            axes.value, self._authority.span.value @ (self._wanted.value - fixed.value)
        )
        self._momenta.value = clip(unlimited, -capacity(), capacity())
        with program.loop(_SWEEPS):
            before, columns = self._momenta.value, axes.value
            momenta, left = (
                ca.vertsplit(before),
                self._wanted.value - fixed.value - columns @ before,
            )
            for i, most in enumerate(ca.vertsplit(capacity())):
                moved = clip(momenta[i] + ca.dot(columns[:, i], left), -most, most)
                left, momenta[i] = left - columns[:, i] * (moved - momenta[i]), moved
            self._momenta.value = after = ca.vcat(momenta)
            self._held.value = fixed.value + columns @ after
            program.leave_if(ca.norm_1(after - before) <= 1e-12 * ca.norm_1(after))

    def _ignore_stray_momentum(self) -> None:
        """Leaves in `total` the momentum in the target's axes, less what is too small to trust.

        On two wheels the least momentum moves the nearest place of rest far from the target. Noise,
        or an inertia that is a little off, must not send the vehicle there.
        """
        program, vehicle, authority = self._program, self._vehicle, self._authority
        rests_without, start = program.variable(), self._start.value
        momenta, working = start[RATE.stop : vehicle.rigid_size], vehicle.request.health.value > 0
        real = ca.logic_or(
            working, ca.fabs(momenta) > _SIGNIFICANT * vehicle.numbers.tachometer_noise.value
        )
        self._start.value = ca.vertcat(
            start[: RATE.stop], real * momenta, start[vehicle.rigid_size :, 0]
        )
        self._wanted.value = 0
        program.call(self._project)
        rests_without.value = self._is_still(self._held.value)
        self._wanted.value = self._total.value = self._to_target() @ vehicle.momentum(self._rigid())
        program.call(self._project)
        total, start, rank = self._total.value, self._start.value, authority.rank.value
        left_over, inertia = total - self._held.value, vehicle.inertia.value
        weakest = ca.if_else(rank > 1, authority.sizes.value[1], authority.sizes.value[0])
        round_trip = 4 * authority.turning_time(0.1, weakest)

        def is_slight(momentum: Expr) -> Expr:
            doubtful = ca.norm_2(momentum) < INERTIA_DOUBT * ca.norm_2(inertia @ start[RATE])
            return ca.logic_or(doubtful, self._drift(momentum) * round_trip < BEARABLE_DRIFT)

        ignored = ca.if_else(
            is_slight(total) * rests_without.value, total, is_slight(left_over) * left_over
        )
        ignored *= (rank == 1) + (rank == 2) * (1 - self._is_still(left_over))
        rate = start[RATE] - solve_definite(inertia, self._to_target().T @ ignored)
        self._total.value = total - ignored
        self._start.value = ca.vertcat(start[ATTITUDE], rate, start[RATE.stop :])

    def _rigid(self) -> Expr:
        return self._start.value[: self._vehicle.rigid_size]

    def _nearest_rest(self) -> None:
        program = self._program
        low, high = program.variable(), program.variable()
        low.value, high.value = 0, 1
        with program.loop(_BISECTIONS):
            middle, total = (low.value + high.value) / 2, self._total.value
            self._wanted.value = (total + _ASKEW * ca.norm_2(total)) * middle / (1 + 1e-12 - middle)
            program.call(self._project)
            middle = (low.value + high.value) / 2
            short = ca.norm_2(self._held.value) < ca.norm_2(self._total.value)
            low.value, high.value = (
                ca.if_else(short, middle, low.value),
                ca.if_else(short, high.value, middle),
            )
            program.pause()
        total, held = self._total.value, self._held.value
        size, reached = ca.norm_2(total), ca.norm_2(held)
        self.exists.value = ca.fabs(reached - size) < 1e-4 * size
        turn = ca.vertcat(
            ca.cross(held, total + 1e-3 * size * _ASKEW), size * reached + ca.dot(held, total)
        )
        self.attitude.value = rotations.product(self.attitude.value, turn / ca.norm_2(turn))

    def _on_one_axis(self) -> None:
        """With no momentum, one wheel turns the vehicle about one axis only, and none not at all."""
        start, axis = self._start.value[ATTITUDE], self._authority.directions.value[:, 0]
        wanted = rotations.relative(self._vehicle.request.target.value, start)
        if (
            self._vehicle.shape.boresight
        ):  # the turn between the two directions, seen along the axis
            now = self._vehicle.numbers.boresight.value
            now, then = (ca.cross(axis, each) for each in (now, rotations.matrix(wanted) @ now))
            half = ca.norm_2(now) * ca.norm_2(then) + ca.dot(now, then)
            wanted = ca.vertcat(
                ca.cross(now, then) + 1e-30 * axis,
                half + 1e-15 * (half == 0) * (ca.dot(now, then) == 0),
            )
        self.on_one_axis.value = 1
        turn = rotations.twist(wanted, axis * (self._authority.rank.value > 0))
        self.attitude.value = rotations.product(start, turn)
