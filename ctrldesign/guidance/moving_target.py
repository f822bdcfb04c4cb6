"""A reference that keeps to a moving target, or to a boresight's target while the roll drifts.

A plan meets a target that turns at a steady rate. It is flown relative to the target as that really
moves, so a change in the rate needs no new plan. Once it has ended, the reference is the target's
own motion, with the command that inverse dynamics gives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.guidance.plan import ReferenceRow
from ctrldesign.plants.spacecraft.allocation import allocate
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, frame_rate
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import Layout, split
from ctrldesign.symbolic.loops import scalar, unless

MOST_TURN = 1.0  # rad in a sample: no sampled law follows a faster target
_LEAST_JUMP = 1e-5  # rad, beyond half of what the target turns in a sample


class Track(NamedTuple):
    """What is remembered of the target. Rates are in its own axes."""

    attitude: Expr
    rate: Expr
    planned: Expr  # where the present plan takes it to be
    planned_rate: Expr
    moved: Expr  # 1 once it has had a rate, since the last restart


class Aim(NamedTuple):
    """The target as a law aims at it: ahead of itself by the actuators' lag."""

    track: Track
    acceleration: Expr


class Sighting(NamedTuple):
    given: Track
    expected: Track
    acceleration: Expr
    jumped: Expr  # 1 if it has not moved as announced


class MovingTarget:
    """`lead` is the lag that the estimate looks past. `meets` says if plans allow for a rate."""

    def __init__(
        self, plant: SpacecraftPlant, sample_time: float, lead: float, meets: bool
    ) -> None:
        self._model, self._dt, self._lead, self._meets = plant.model, sample_time, lead, meets
        identity, still = np.array(rotations.IDENTITY), np.zeros(3)
        first = Track(identity, still, identity, still, np.zeros(1))
        self._layout = Layout.of(first)
        self.memory: Array = np.concatenate(first)

    def sighted(self, memory: Expr, target: Expr, rate: Expr, health: Expr) -> Sighting:
        last, dt, vehicle = self._layout.unpack(memory), self._dt, self._model.vehicle
        acceleration = (rate - last.rate) / dt
        expected = last._replace(
            attitude=_ahead(last.attitude, last.rate, acceleration, dt),
            planned=_ahead(last.planned, last.planned_rate, 0, dt),
        )
        speed = ca.sqrt(ca.fmax(ca.sumsqr(rate), ca.sumsqr(last.rate)))
        aside = self._model.targets.distance(target, expected.attitude)
        torques = allocate(vehicle, vehicle.inertia @ vehicle.across @ acceleration, health)
        sudden = ca.norm_inf(torques / vehicle.actuators.max_torque) > 1
        jumped = ca.logic_or(aside > _LEAST_JUMP + speed * dt / 2, sudden)
        given = expected._replace(
            attitude=target, rate=rate, moved=ca.logic_or(last.moved, speed > 0)
        )
        return Sighting(given, expected, (1 - jumped) * acceleration, jumped)

    def aimed(self, seen: Sighting, new: Expr, restarted: Expr) -> tuple[Aim, Expr]:
        """The aim, and the next memory. A `new` target is remembered only once it has `restarted`."""
        given, acceleration = seen.given, (1 - new) * seen.acceleration
        moves = ca.norm_1(given.rate) > 0
        attitude, rate = given.attitude, given.rate + self._lead * acceleration
        if self._lead:
            attitude = ca.if_else(
                moves, _ahead(attitude, given.rate, acceleration, self._lead), attitude
            )
        moved = ca.if_else(restarted, moves, given.moved)
        track = Track(
            attitude,
            rate,
            ca.if_else(ca.logic_or(restarted, 1 - moved), attitude, given.planned),
            ca.if_else(restarted, rate if self._meets else 0, given.planned_rate),
            moved,
        )
        kept = ca.vertcat(*track._replace(attitude=given.attitude, rate=given.rate))
        waiting = new * (1 - restarted)
        return Aim(track, acceleration), ca.if_else(waiting, ca.vertcat(*seen.expected), kept)

    def attitude(self, row: ReferenceRow, track: Track) -> Expr:
        """The present row's attitude, as it is flown."""
        aside = rotations.relative(row.state[ATTITUDE], track.planned)
        target = self._model.targets.nearest(track.planned, track.attitude)
        flown = ca.if_else(row.moving, rotations.product(target, aside), target)
        return ca.if_else(track.moved, flown, row.state[ATTITUDE])

    def followed(
        self,
        rows: ReferenceRow,
        aim: Aim,
        state: Expr,
        health: Expr,
        stride: Callable[[Expr], Expr] | None,
    ) -> ReferenceRow:
        """The rows, one a column, as they are flown. Those for a still attitude are unchanged.

        `stride` gives the samples between the columns, from the health, unless that is one.
        """
        size, count = rows.state.shape
        before = ca.vertcat(rows.state, rows.command)
        given = [rows.moving, ca.vertcat(*aim.track, aim.acceleration), state, health]
        update = self._update(before, given, count, stride)
        if self._model.vehicle.boresight is not None:
            after = update(before, *given)
        elif isinstance(aim.acceleration, ca.MX):
            after = unless(1 - aim.track.moved, update, before, given)
        else:
            after = ca.if_else(aim.track.moved, update(before, *given), before)
        return rows._replace(state=after[:size, :], command=after[size:, :])

    def _update(
        self, before: Expr, given: list[Expr], count: int, stride: Callable[[Expr], Expr] | None
    ) -> ca.Function:
        rows, moving, aim, state, health = arguments = [
            ca.MX.sym("given", *each.shape) for each in [before, *given]
        ]
        sharing = scalar(self._sharing, health)
        step = self._dt * scalar(stride, health) if stride else ca.MX(self._dt)
        per_column = [state, rows, moving, moving, step, aim, health]
        symbols = [ca.SX.sym("given", each.size1()) for each in per_column]
        symbols.append(ca.SX.sym("sharing", *sharing.shape))
        column = ca.Function("follow", symbols, self._column(*symbols), {"cse": True})
        times = step * ca.DM(np.arange(count)).T
        _, after = column.mapaccum(count)(state, rows, moving, times, step, aim, health, sharing)
        return ca.Function("followed", arguments, [after])

    def _sharing(self, health: Expr) -> Expr:
        """`allocate` as a matrix."""
        return ca.hcat([allocate(self._model.vehicle, ca.DM(each), health) for each in np.eye(3)])

    def _column(
        self,
        before: Expr,
        row: Expr,
        moving: Expr,
        time: Expr,
        dt: Expr,
        aim: Expr,
        health: Expr,
        sharing: Expr,
    ) -> list[Expr]:
        """From the state that the last column leads to: the next such state, and this column."""
        model, size = self._model, len(self._model.states)
        packed_track, acceleration = split(aim, [self._layout.size, 3])
        vehicle, track = model.vehicle, self._layout.unpack(packed_track)
        planned, command = row[:size], row[size:]
        target = _ahead(track.attitude, track.rate, acceleration, time)
        rate, orbit = track.rate + time * acceleration, vehicle.orbit_rate
        expected = _ahead(track.planned, track.planned_rate, 0, time)
        if vehicle.boresight is not None:
            # The target's own roll is not followed. Some guidance laws merely echo the body's.
            rolled, about = model.targets.nearest(expected, target), np.eye(3) - vehicle.across
            turn = rotations.matrix(rotations.relative(rolled, target)).T
            spin, target = about @ (moving * track.planned_rate - rate), rolled
            acceleration = turn @ (vehicle.across @ acceleration - ca.cross(spin, rate))
            rate = turn @ (rate + spin)

        # A row of the plan keeps its place relative to the target, and gains what that has gained.
        aside = rotations.relative(planned[ATTITUDE], expected)
        goal = ca.if_else(track.moved, target, planned[ATTITUDE])
        goal = rotations.aligned(model.targets.nearest(before, goal), before[ATTITUDE])
        attitude = ca.if_else(moving, rotations.product(target, aside), goal)
        to_body = rotations.matrix(rotations.relative(attitude, target)).T
        gained = to_body @ (rate - moving * track.planned_rate)
        relative = moving * model.relative_rate(planned) + gained

        # At rest the total momentum is the vehicle's own. What the wheels cannot take, rolls it.
        wheels = ca.if_else(moving, planned, before)[RATE.stop :, 0]
        state = ca.vertcat(attitude, relative + frame_rate(attitude, orbit), wheels)
        total = rotations.matrix(rotations.relative(before[ATTITUDE], attitude)) @ model.momentum(
            before
        )
        excess = ca.if_else(moving, -vehicle.inertia @ gained, total - model.momentum(state))
        taken = health * (sharing @ excess)
        roll = (1 - moving) * self._rolling(excess - vehicle.actuators.axes @ taken)
        state += ca.vertcat(np.zeros(4), roll, taken[: model.wheel_count, 0])
        relative += roll

        wanted = to_body @ acceleration - ca.cross(relative - to_body @ rate, gained)
        wanted -= ca.cross(ca.if_else(moving, gained, relative), frame_rate(attitude, orbit))
        middle = ca.vertcat(
            _ahead(attitude, relative, 0, dt / 2),
            state[RATE] + wanted * dt / 2,
            state[RATE.stop :, 0],
        )
        drift = model.derivative(ca.if_else(moving, state, middle), 0)[RATE]
        torque = vehicle.inertia @ (wanted - drift + moving * model.derivative(planned, 0)[RATE])
        if model.wheel_count:  # by the middle of the sample, the wheels have changed too
            torque -= (1 - moving) * ca.cross(state[RATE], torque) * dt / 2
        command = moving * command + sharing @ torque
        derivative = model.derivative(state, health * command)
        after = ca.vertcat(
            _ahead(attitude, relative, derivative[RATE], dt),
            (state + dt * derivative)[RATE.start :],
        )
        return [after, ca.vertcat(state, command)]

    def _rolling(self, momentum: Expr) -> Expr:
        """The part of this momentum's rate that is about the boresight."""
        vehicle = self._model.vehicle
        return (
            ca.sparsify(ca.DM((np.eye(3) - vehicle.across) @ np.linalg.inv(vehicle.inertia)))
            @ momentum
        )


def _ahead(attitude: Expr, rate: Expr, acceleration: Expr, time: Expr) -> Expr:
    return rotations.product(attitude, rotations.turned(time * (rate + time / 2 * acceleration)))
