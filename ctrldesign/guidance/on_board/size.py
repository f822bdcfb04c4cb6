"""Rough sizes of a slew, which scale the problem and start its search.

Each principal direction of the vehicle's acceleration is taken as a double integrator.
"""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.vehicle import Vehicle
from ctrldesign.guidance.reachability import COPLANAR, ON_TARGET
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import clip, jacobi_sweep, symmetric
from ctrldesign.symbolic.program.builder import Program

_SWEEPS = 6
_WAIT = 2.0  # rad of nutation, for which one wheel waits
_GENTLE = 4.0  # rad through which it may turn meanwhile
_LEAST_ROLL = 0.3  # of the axis that two wheels cannot turn, for a roll to make up for it
_NO_LIMIT = 1e-30  # as one over a time


class Authority:
    """What the working actuators can do. `measure` works it out."""

    def __init__(self, program: Program, vehicle: Vehicle) -> None:
        self._program, self._vehicle = program, vehicle
        square = ca.SX.sym("square", 3, 3)
        self.rank, self.ramp_time = program.variable(), program.variable()
        self.span = program.variable(square)  # the projection on the torques that they can give
        self.directions, self.sizes = program.variable(square), program.variable(3)
        self._matrix = program.variable(symmetric(square))
        with program.procedure("principal_directions") as self._diagonalise:
            self._principal_directions()

    def measure(self) -> None:
        vehicle, numbers = self._vehicle, self._vehicle.numbers
        working = vehicle.axes @ ca.diag(vehicle.request.health.value > 0)
        self._matrix.value = working @ working.T
        self._program.call(self._diagonalise)
        actuated, directions = self.sizes.value > COPLANAR, self.directions.value
        self.rank.value = ca.sum1(actuated)
        self.span.value = directions @ ca.diag(actuated) @ directions.T
        self._matrix.value = vehicle.accelerations.value @ vehicle.accelerations.value.T
        self._program.call(self._diagonalise)
        self.sizes.value = ca.fmax(self.sizes.value, 1e-9 * self.sizes.value[0] + 1e-100)
        a, b, c = ca.vertsplit(
            numbers.per_rate.value * ca.sum2(ca.fabs(vehicle.accelerations.value))
        )
        by_rate = ca.fmax(ca.fmin(a, b), ca.fmin(ca.fmax(a, b), c))  # the median
        torques = vehicle.torques[: vehicle.shape.wheels, 0]
        by_momentum = ca.dot(numbers.per_momentum.value, torques) / ca.fmax(ca.sum1(torques > 0), 1)
        self.ramp_time.value = 1 / (ca.fmax(by_rate, by_momentum) + _NO_LIMIT)

    def turning_time(self, angle: Expr, size: Expr) -> Expr:
        """Rest to rest at this acceleration, coasting if a limit is met."""
        ramp = ca.fmin(ca.sqrt((angle + 1e-30) / size), self.ramp_time.value)
        return ramp + angle / (size * ramp)

    def _principal_directions(self) -> None:
        """The matrix's eigenvectors, and the roots of its eigenvalues, largest first."""
        self.directions.value = ca.SX.eye(3)
        with self._program.loop(_SWEEPS):
            swept = jacobi_sweep(self._matrix.value, self.directions.value)
            self._matrix.value, self.directions.value = swept
        sizes = ca.sqrt(ca.fmax(ca.diag(self._matrix.value), 0))
        columns = ca.horzsplit(ca.vertcat(sizes.T, self.directions.value))
        for i in (0, 1, 0):
            one, other = columns[i : i + 2]
            swap = one[0] < other[0]
            columns[i : i + 2] = ca.if_else(swap, other, one), ca.if_else(swap, one, other)
        ordered = ca.hcat(columns)
        self.sizes.value, self.directions.value = ordered[0, :].T, ordered[1:, :]


class Size:
    """Of the slew from a state to a goal. The scales are along the principal directions."""

    def __init__(self, program: Program, vehicle: Vehicle, authority: Authority) -> None:
        self._vehicle, self._authority = vehicle, authority
        self.duration, self.stopping_time, self.distance = (program.variable() for _ in range(3))
        self.per_angle, self.per_rate = program.variable(3), program.variable(3)
        self.fastest_rate = program.variable()

    def estimate(self, start: Expr, goal: Expr, on_one_axis: Expr, depth: Expr) -> None:
        """`depth` is the angle by which it starts within a cone."""
        vehicle, authority = self._vehicle, self._authority
        directions, sizes, rank = (
            each.value for each in (authority.directions, authority.sizes, authority.rank)
        )
        actuated, spin = ca.DM([0, 1, 2]) < rank, vehicle.rate_from(start, goal)
        relative = rotations.short_way(rotations.relative(goal, start[ATTITUDE]))
        if vehicle.shape.boresight:
            roll = rotations.twist(relative, vehicle.numbers.boresight.value)
            relative = rotations.product(relative, roll * ca.DM([-1, -1, -1, 1]))
        turn = 6 * relative[:3] / (2 + relative[3])  # within 5 % of the rotation vector
        if vehicle.shape.boresight:
            turn, spin = self._rolled(turn), self._rolled(spin)
        stopping = ca.mmax(actuated * ca.fabs(directions.T @ spin) / sizes)
        angles = ca.fabs(directions.T @ (turn - spin * stopping / 2))
        times = authority.turning_time(angles, sizes)
        parking = ca.sum1(authority.turning_time(ca.sqrt(angles[2]), sizes[:2]))
        by_parking = ca.sqrt(ca.mmax(times[:2]) ** 2 + parking**2)
        direct = ca.fmin(by_parking, ca.if_else(rank == 3, ca.mmax(times), ca.inf))
        direct = ca.if_else(rank < 2, authority.turning_time(ca.norm_2(angles), sizes[0]), direct)
        duration = ca.fmax(direct + stopping, authority.turning_time(ON_TARGET, sizes[0]))
        if vehicle.shape.cones:
            duration += authority.turning_time(depth, ca.if_else(rank > 1, sizes[1], sizes[0]))
        duration = ca.fmax(duration, 2 * vehicle.numbers.sample_time.value)
        moments = ca.diag(vehicle.inertia.value)
        least_two = moments[0] * moments[1] * moments[2] / ca.mmax(moments)
        nutation = ca.norm_2(vehicle.momentum(start)) / ca.sqrt(least_two)
        # One wheel must wait for the stored momentum to turn the other axes, and turns gently meanwhile.
        waits = (rank == 1) * (1 - on_one_axis) * (nutation > 0)
        duration += ca.if_else(waits, _WAIT / nutation, 0)
        gentle = ca.fmin(authority.ramp_time.value, _GENTLE / (sizes[0] * duration))
        authority.ramp_time.value = ca.if_else(waits, gentle, authority.ramp_time.value)
        reach = ca.fmin(1, sizes * ca.fmin(authority.ramp_time.value, duration / 2) * duration / 2)
        parked = ca.vertcat(0, 0, reach[0] * reach[1] / 4)
        angle = ca.if_else(rank < 2, ca.repmat(reach[0], 3), ca.fmax(reach, parked))
        # With wheels, conservation of momentum stops the axis that they cannot turn.
        rate = ca.if_else(actuated, reach, angle) * 2 / duration
        per_rate = (actuated if vehicle.shape.wheels else 1) / rate
        if vehicle.shape.boresight:  # its miss is across the boresight, whichever way the axes turn
            angle = ca.if_else(rank > 1, ca.repmat(angle[1], 3), angle)
            per_rate = ca.if_else(rank > 1, ca.repmat(per_rate[1], 3), per_rate)
        # Doing nothing must miss by about 1, or the search would prefer it.
        at_first = ca.norm_2(
            ca.vertcat(directions.T @ turn / angle, per_rate * (directions.T @ spin))
        )
        stricter = 1 / clip(at_first, 0.03, 1)
        self.per_angle.value = stricter / angle * (1 - on_one_axis * (1 - actuated))
        self.per_rate.value = stricter * per_rate
        self.duration.value, self.stopping_time.value = duration, stopping
        self.distance.value = ca.norm_2(turn) + stopping * ca.norm_2(spin) + depth
        turning = ca.norm_2(vehicle.relative_rate(start)) + ca.norm_2(
            vehicle.request.target_rate.value
        )
        self.fastest_rate.value = nutation + turning + 3 * reach[0] / duration

    def _rolled(self, turn: Expr) -> Expr:
        """On two axes, with the roll about the boresight that brings it into their plane."""
        normal, boresight = (
            self._authority.directions.value[:, 2],
            self._vehicle.numbers.boresight.value,
        )
        share = ca.dot(normal, boresight)
        roll = share * ca.dot(normal, turn) / ca.fmax(share**2, _LEAST_ROLL**2)
        return turn - (self._authority.rank.value == 2) * roll * boresight
