"""The vehicle as the planner believes it to be, and what it is asked."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.guidance.on_board.numbers import FLEXIBLE_SUBSTEPS, Numbers, Shape
from ctrldesign.plants.attitude import INERTIA_ENTRIES
from ctrldesign.plants.spacecraft.coordinates import AttitudeCoordinates, Conservation
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, frame_rate
from ctrldesign.plants.stepper import Stepper
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.algebra import solve_definite, symmetric
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.program.builder import Program, Variable

_RIGID_SUBSTEPS = 4


class Request(NamedTuple):
    """The host fills it in. The first five are the control step's `situation`."""

    state: Variable
    health: Variable
    inertia_change: Variable
    target: Variable
    target_rate: Variable
    elapsed: Variable  # samples since the rows last began
    optional: Variable  # 1 if the present plan still serves


class Vehicle:
    """An input is a command as a share of the plan's torque limit."""

    def __init__(
        self, program: Program, shape: Shape, numbers: Numbers, like: SpacecraftPlant
    ) -> None:
        self.shape, self.numbers, self.rigid_size = shape, numbers, RATE.stop + shape.wheels
        whole, m = self.rigid_size + 2 * shape.modes, shape.actuators
        self.request = Request(*map(program.variable, (whole, m, 6, 4, 3, 1, 1)))
        self.inertia = program.variable(symmetric(ca.SX.sym("inertia", 3, 3)))
        self.accelerations = program.variable(ca.SX.sym("at_full_input", 3, m))
        self._rigid = like.model
        self.flying, self.command = program.variable(whole), program.variable(m)
        with program.procedure("fly_a_sample") as self.fly_a_sample:
            self._fly(program, like)

    def learn(self) -> None:
        """Takes the inertia as estimated, unless that is no inertia at all."""
        nominal, change = ca.reshape(self.numbers.inertia.value, 3, 3), ca.SX(3, 3)
        for i, j, share in zip(
            *INERTIA_ENTRIES, ca.vertsplit(self.request.inertia_change.value), strict=True
        ):
            change[i, j] = change[j, i] = share * ca.sqrt(nominal[i, i] * nominal[j, j])
        learned = nominal + change
        sound = (learned[0, 0] > 0) * (ca.det(learned[:2, :2]) > 0) * (ca.det(learned) > 0)
        self.inertia.value = inertia = ca.if_else(sound, learned, nominal)
        self.accelerations.value = solve_definite(inertia, self.axes @ ca.diag(self.torques))

    @property
    def axes(self) -> Expr:
        return ca.reshape(self.numbers.axes.value, 3, -1)

    @property
    def torques(self) -> Expr:
        """What each actuator gives at full input."""
        return self.numbers.max_torque.value * self.request.health.value

    @property
    def orbit_rate(self) -> Expr:
        return self.numbers.orbit_rate.value if self.shape.in_orbit else 0

    @property
    def target_moves(self) -> Expr:
        return ca.norm_1(self.request.target_rate.value) > 0

    def across(self, turn: Expr) -> Expr:
        """Less the roll about the boresight, if there is one."""
        boresight = self.numbers.boresight.value
        return turn - boresight @ (boresight.T @ turn) if self.shape.boresight else turn

    def rate_from(self, state: Expr, target: Expr) -> Expr:
        """The body's rate less that of the target, which is at this attitude."""
        turn = rotations.relative(state[ATTITUDE], target)
        followed = self.across(self.request.target_rate.value)
        return self.relative_rate(state) - rotations.matrix(turn).T @ followed

    def target_after(self, attitude: Expr, time: Expr) -> Expr:
        return rotations.product(attitude, rotations.turned(time * self.request.target_rate.value))

    @property
    def coordinates(self) -> AttitudeCoordinates:
        shape, conservation = self.shape, None
        if shape.wheels and not shape.in_orbit:
            conservation = Conservation(self.momentum, ca.reshape(self.numbers.spread.value, -1, 3))
        kept = shape.momentum_limited or shape.momentum_weighted
        return AttitudeCoordinates(shape.wheels, conservation, kept)

    def momentum(self, state: Expr) -> Expr:
        return self._rigid.momentum(state, self._parameters())

    def relative_rate(self, state: Expr) -> Expr:
        return state[RATE] - frame_rate(state[ATTITUDE], self.orbit_rate)

    def resting(self, attitude: Expr, wheels: Expr) -> Expr:
        return ca.vertcat(attitude, frame_rate(attitude, self.orbit_rate), wheels)

    def step(self, state: Expr, inputs: Expr, span: Expr) -> Expr:
        """Of the rigid vehicle."""
        torques, parameters = self.torques * inputs, self._parameters()
        return runge_kutta(
            lambda x: self._rigid.dynamics(0, x, torques, 0, parameters), state, span
        )

    def gyroscopic_acceleration(self, state: Expr) -> Expr:
        """Of the rigid vehicle's rate, with no input."""
        none = ca.SX.zeros(self.shape.actuators)
        return self._rigid.dynamics(0, state[: self.rigid_size], none, 0, self._parameters())[RATE]

    def mean(self, whole: Expr) -> Expr:
        """The state of the rigid vehicle that has the same momentum and mean attitude."""
        if not self.shape.modes:
            return whole
        rocking = ca.reshape(self.numbers.rocking.value, 3, -1)
        shift = ca.vec(rocking @ ca.reshape(whole[self.rigid_size :], -1, 2))
        change = ca.vertcat(shift, ca.SX(self.coordinates.size - 6, 1))
        return self.coordinates.moved(whole[: self.rigid_size], change)

    def _parameters(self) -> Expr:
        like = self._rigid.vehicle
        actuators = replace(like.actuators, axes=self.axes)
        believed = replace(
            like, inertia=self.inertia.value, actuators=actuators, orbit_rate=self.orbit_rate
        )
        return self._rigid.parameters_of(believed)

    def _fly(self, program: Program, like: SpacecraftPlant) -> None:
        """The whole plant's state `flying`, a sample later under the input `command`."""
        numbers, flexible = self.numbers, bool(self.shape.modes)
        with program.loop(FLEXIBLE_SUBSTEPS if flexible else _RIGID_SUBSTEPS):
            state, inputs = self.flying.value, self.command.value
            if flexible:  # the step's length is all in its weights
                held = ca.vertcat(self.torques * inputs, np.zeros(self.shape.patches))
                step, clocked = Stepper(like, 1.0, 1).step.expand(), ca.vertcat(0, state)
                after = step(clocked, held, numbers.parameters.value, numbers.weights.value)[1:]
            else:
                after = self.step(state, inputs, numbers.sample_time.value / _RIGID_SUBSTEPS)
            self.flying.value = after
