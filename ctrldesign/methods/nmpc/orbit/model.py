"""The optimal control problem along the orbit: the vehicle in the field ahead, its cost and its limits."""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Designed, Expr
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.estimation.orbit_torque import OutsideTorque
from ctrldesign.methods.nmpc import cone_limits
from ctrldesign.methods.nmpc.orbit.tuning import Errors, Tuning
from ctrldesign.plants.spacecraft.allocation import missing_torques
from ctrldesign.plants.spacecraft.coordinates import AttitudeCoordinates
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.shooting import Path
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.layout import Layout, split, with_leading
from ctrldesign.symbolic.program.builder import Program, Variable

FIELD_DEGREE = 8  # at 400 km it leaves out about 0.2 % of the field

_LENGTHENING = 1.3  # of the first intervals, from each to the next
_LAST_NODE = 3.0  # times its weight, for what lies beyond
_CORRECTION_LASTS = 0.05  # of an orbit: the time in which the magnetometer's correction halves
_ACCELERATION_LASTS = 40.0  # s, as in a pass over a ground site
_FREE_ROLL = 0.1  # of the rate about a boresight, which must stay bounded all the same
_USABLE = 0.97  # of a wheel's capacity and of `max_rate`
_GROWTH = 0.05  # of a wheel's capacity: beyond this gain, its cost rises with the fourth power
_CONE_UNIT = 0.01  # rad
_COSTLY = 10.0  # times the cost of a full input


class Given(NamedTuple):
    """What one sample tells the problem."""

    clock: Expr
    target: Expr
    target_rate: Expr
    target_acceleration: Expr
    health: Expr
    uses_rods: Expr
    field: Expr  # as measured, in the reference frame
    outside_torque: Expr
    stored: Expr  # how far each wheel now is from its set point
    tuning: Expr


class _Node(NamedTuple):
    span: Expr  # of the interval that ends in it
    weight: Expr  # a factor on the state's weights
    target: Expr
    target_rate: Expr
    field: Expr  # in the middle of the interval
    sun: Expr


class OrbitModel:
    """The inputs are shares of `limits`: the wheels' torques, and then the rods' dipoles.

    Without rods, they end with the torques that thrusters give about axes which have no wheel.
    """

    def __init__(
        self, program: Program, plant: SpacecraftPlant, numbers: Designed, horizon: int
    ) -> None:
        self._program, self._horizon, self._numbers = program, horizon, numbers
        self._model, self._vehicle = plant.model, plant.vehicle
        self.rods = plant.vehicle.rods if "commands_rods" in numbers else None
        missing = missing_torques(plant.vehicle)
        self.missing_axes = missing / np.linalg.norm(missing, axis=0)
        self.limits = numbers["orbit_input_limits"]
        self.inputs, wheels = len(self.limits), plant.wheel_count
        self.coordinates: Coordinates = AttitudeCoordinates(wheels, None, keep_wheels=True)

        self._tunings = Layout(Tuning(1, 1, 1, 1, 1, wheels, self.inputs))
        clock, field = plant.environment.clock_size, 3 if self.rods else 0
        sizes = Given(clock, 4, 3, 3, plant.actuator_count, 1, field, 6, wheels, self._tunings.size)
        self.given = Given(*map(program.variable, sizes))
        self._node = Layout(_Node(1, 1, 4, 3, field, 3 if plant.limits.sun_cones else 0))
        self._nodes = program.table(horizon, self._node.size)

    @property
    def _tuning(self) -> Tuning:
        return self._tunings.unpack(self.given.tuning.value)

    def look_ahead(self) -> None:
        """Writes the code that fills the nodes."""
        program = self._program
        start, span, weight = (program.variable() for _ in range(3))
        correction = program.variable(self._node.sizes.field)
        start.value, span.value, weight.value = 0, self._tuning.first_span, 1
        with program.loop(self._horizon) as k:
            tuning, end = self._tuning, start.value + span.value
            target, target_rate = self._target(end)
            node = _Node(
                span=span.value,
                weight=weight.value * ca.if_else(k.value == self._horizon - 1, _LAST_NODE, 1),
                target=target,
                target_rate=target_rate,
                field=self._field(k, start.value, span.value, correction),
                sun=self._sun(end),
            )
            self._nodes[k] = ca.vertcat(*node)
            start.value, weight.value = end, weight.value * tuning.growth
            span.value = ca.fmin(_LENGTHENING * span.value, tuning.longest_span)

    def _target(self, time: Expr) -> tuple[Expr, Expr]:
        """Its attitude and its rate so much later, with an acceleration that fades."""
        given, lasts = self.given, _ACCELERATION_LASTS
        rate, acceleration = given.target_rate.value, given.target_acceleration.value
        fading = ca.hypot(time, lasts)
        turn = time * rate + lasts * (fading - lasts) * acceleration
        attitude = rotations.product(given.target.value, rotations.from_rotation_vector(turn))
        return attitude, rate + lasts * time / fading * acceleration

    def _later(self, time: Expr) -> Clock:
        now = Clock(*ca.vertsplit(self.given.clock.value))
        return now._replace(time=now.time + time)

    def _field(self, k: Variable, start: Expr, span: Expr, correction: Variable) -> Expr:
        """The first interval shows how far the model is from the magnetometer."""
        if not (self.rods and (ephemeris := self._vehicle.ephemeris)):
            return ca.SX(0, 1)
        field = ephemeris.field(self._later(start + span / 2), FIELD_DEGREE)
        correction.value = ca.if_else(
            k.value == 0, self.given.field.value - field, correction.value
        )
        return field + correction.value / (
            1 + (start / (_CORRECTION_LASTS * ephemeris.period)) ** 2
        )

    def _sun(self, time: Expr) -> Expr:
        if not (self._node.sizes.sun and (ephemeris := self._vehicle.ephemeris)):
            return ca.SX(0, 1)
        return ephemeris.approximate_sun(self._later(time))

    def _at(self, k: Variable) -> _Node:
        return self._node.unpack(self._nodes[k])

    def span(self, k: Variable) -> Expr:
        return self._at(k).span

    def substeps(self, k: Variable, state: Expr) -> Expr:
        """One for each radian of the body's own turn, and of its nutation on the stored momentum."""
        least, middle, _ = np.linalg.eigvalsh(self._vehicle.inertia)
        stored = self._model.momentum(state) - self._vehicle.inertia @ state[RATE]
        fastest = ca.norm_2(state[RATE]) + ca.norm_2(stored) / math.sqrt(least * middle)
        return fastest * self.span(k)

    def step(self, k: Variable, state: Expr, inputs: Expr, length: Expr) -> Expr:
        model, field, count = self._model, self._at(k).field, self._model.actuator_count
        torques, others = split(self.limits * inputs, [count, self.inputs - count])
        estimate = OutsideTorque(*ca.vertsplit(self.given.outside_torque.value, 3))
        delivered = self.given.health.value * torques

        def outside(x: Expr) -> Expr:
            if not self.rods:
                return estimate.steady + ca.sparsify(ca.DM(self.missing_axes)) @ others
            dipoles = ca.if_else(self.given.uses_rods.value, others, 0)
            moment = ca.sparsify(ca.DM(self.rods.axes)) @ dipoles + estimate.dipole
            return estimate.steady + ca.cross(moment, rotations.matrix(x[ATTITUDE]).T @ field)

        after = runge_kutta(
            lambda x: model.dynamics(0, x, delivered, outside(x), model.parameters), state, length
        )
        return with_leading(after, after[ATTITUDE] / ca.norm_2(after[ATTITUDE]))

    def input_weights(self, k: Variable) -> Expr:
        return self.span(k) * self._tuning.inputs

    def cost(self, k: Variable, end: Expr) -> Cost:
        """On one wheel, holding the attitude can make its momentum grow exponentially.

        That is cheap to stop early, so a gain of momentum costs more than what is stored already.
        """
        node, tuning, numbers = self._at(k), self._tuning, self._numbers
        turn, rate = errors(self._model, end, node.target, node.target_rate)
        momenta = end[self._model.wheels, 0] - numbers["momentum_set_point"]
        gained = ca.fmax(ca.fabs(momenta) - self.given.stored.value, 0)
        residuals = ca.vertcat(
            turn, rate, momenta, gained**2 / (_GROWTH * numbers["wheel_capacity"])
        )
        weights = ca.vertcat(
            ca.repmat(tuning.attitude, 3),
            ca.repmat(tuning.rate, 3),
            ca.repmat(tuning.wheel_momentum, 2),
        )
        return Cost(residuals, node.span * node.weight * ca.diag(weights))

    def path(self, k: Variable, end: Expr) -> Path:
        model, limits = self._model, self._model.state_limits[1]
        limited = np.flatnonzero(np.isfinite(limits)).tolist()
        counted = ca.SX(end)
        works = self.given.health.value[: model.wheel_count, 0] > 0
        counted[model.wheels, 0] = ca.if_else(works, end[model.wheels, 0], 0)
        usable = np.full(len(limited), _USABLE)
        of_states = Path(counted[limited, 0] / limits[limited], -usable, usable)
        if not model.limits.cones:
            return of_states
        return Path(*map(ca.vertcat, of_states, self._of_cones(self._at(k), end)))

    def _of_cones(self, node: _Node, end: Expr) -> Path:
        """A target that is outside the cone, however near, can be reached."""
        limits, sun = self._model.limits, node.sun if node.sun.numel() else None
        spare = float(self._numbers["cone_back_off"]) + cone_limits.cut(self._model, end, node.span)
        target = self._model.targets.nearest(end, node.target)
        least = ca.fmin(spare, ca.fabs(limits.cone_slack(target, sun)))
        return Path(
            limits.cone_slack(end, sun) / _CONE_UNIT, least / _CONE_UNIT, ca.DM.inf(least.size1())
        )

    def scale(self) -> Expr:
        return _COSTLY * self._tuning.longest_span


def horizon_length(nodes: int, first: float, longest: float) -> float:
    spans = first * _LENGTHENING ** np.arange(nodes, dtype=float)
    return float(np.minimum(spans, max(longest, first)).sum())


def errors(model: SpacecraftPlant, state: Expr, target: Expr, target_rate: Expr) -> Errors:
    """That of the attitude is four times the modified Rodrigues parameters, the short way round.

    Unlike the quaternion's vector part they have a slope at half a turn, so that is no saddle.
    """
    nearest = model.targets.nearest(state, target)
    turn = rotations.short_way(rotations.relative(state[ATTITUDE], nearest))
    to_body = rotations.matrix(rotations.relative(state[ATTITUDE], target)).T
    rate = model.relative_rate(state) - to_body @ target_rate
    across = model.vehicle.across
    counted = ca.sparsify(ca.DM(across + _FREE_ROLL * (np.eye(3) - across)))
    return Errors(4 * turn[rotations.VECTOR] / (1 + turn[3]), counted @ rate)
