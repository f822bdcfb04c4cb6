"""What the linear methods share in flight: errors in, effort out, and no wind-up between."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.controllers.allocation import allocate, delivered, least_squares, scaled_to_limits
from ctrldesign.controllers.law import Designed, Law, Sample, Step
from ctrldesign.controllers.linear_model import RIGID
from ctrldesign.controllers.step import split
from ctrldesign.evidence import Channel
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import ATTITUDE, RATE, SpacecraftPlant
from ctrldesign.symbolic import rotations
from ctrldesign.synthesis.realisation import System

_BRAKING = 0.6  # of the acceleration at hand: the rest is for the loop's lag and errors in inertia
_COASTING = 0.85  # of the wheels' capacity, and of `max_rate`


@dataclass(frozen=True)
class Errors:
    """One sample as a linear law sees it: everything is relative to the reference."""

    output: Expr
    shift: Expr  # what a new reference has added to the state's error; all of it at the start
    sent: Expr  # the effort that the last sample really gave
    started: Expr  # 0 at the first sample
    excess: Callable[[Expr, float], Expr] | None  # see `_Attitude.excess`


@dataclass(frozen=True)
class Feedback:
    """`step` maps (memory, errors) to a Step whose command is an effort. Memory starts at zero."""

    step: Callable[[Expr, Errors], Step]
    memory_size: int
    channels: Sequence[Channel] = ()
    remarks: Callable[[Array, Array], list[str]] | None = None


class Compensator(NamedTuple):
    """z+ = A z + B y + `by_effort` sent, and out = C z + D y.

    It is driven by the effort that was sent, not the one that it asked for, and A is stable: so
    it cannot wind up. A new reference adds `by_shift` shift to z.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    by_effort: Array
    by_shift: Array

    @classmethod
    def read(cls, numbers: Designed, prefix: str) -> Compensator:
        return cls(*(numbers[f"{prefix}_{name}"] for name in cls._fields))

    def numbers(self, prefix: str) -> Designed:
        return {f"{prefix}_{name}": value for name, value in self._asdict().items()}

    def step(self, memory: Expr, now: Errors) -> tuple[Expr, Expr]:
        """The output, and the next memory."""
        a, b, c, d, by_effort, by_shift = (ca.sparsify(ca.DM(each)) for each in self)
        if not len(self.a):
            return d @ now.output, memory
        state = memory + by_effort @ now.sent + by_shift @ now.shift
        return c @ state + d @ now.output, a @ state + b @ now.output

    def closed_by(self, gain: Array) -> System:
        """From y to the effort, when that is `gain` times the output, and all of it is sent."""
        c, d = gain @ self.c, gain @ self.d
        return System(self.a + self.by_effort @ c, self.b + self.by_effort @ d, c, d)


def with_integral(controller: System, share: float) -> System:
    """The controller, followed by the integral action of `linear_law`."""
    if not share:
        return controller
    a, b, c, d = controller
    identity = np.eye(len(d))
    top = np.hstack([a, np.zeros((len(a), len(d)))])
    a = np.vstack([top, np.hstack([share * c, identity])])
    return System(a, np.vstack([b, share * d]), np.hstack([c, identity]), d)


def linear_law(plant: Plant, feedback: Feedback, share: float, controller: System | None) -> Law:
    """Tracks the reference. Each sample a bias moves by `share` towards the effort that was sent."""
    kind = _Attitude(plant.model) if isinstance(plant, SpacecraftPlant) else _Vector(plant)
    efforts = kind.effort_count
    sizes = [1, len(plant.model.states), kind.angle_count, efforts, efforts, feedback.memory_size]

    def step(memory: Expr, now: Sample) -> Step:
        started, before, angles, ahead, bias, own = split(memory, sizes)
        reference = now.reference.states[:, 0]
        before = ca.if_else(started, before, kind.first_belief(now))
        error = kind.error(now.state, reference)
        shift = ca.if_else(started, now.restarted, 1) * (error - kind.error(now.state, before))
        if kind.angle_count:  # past half a turn, the short way round is the other way
            jump = error[:3] - angles
            shift[:3] = ca.if_else(ca.norm_2(jump) > np.pi, jump, shift[:3])
        sent = started * (kind.effort(now.last_command, now.health) - ahead - bias)
        bias += share * sent
        errors = Errors(kind.output(now), shift, sent, started, kind.excess(now.health))
        answer = feedback.step(own, errors)
        cancelling = kind.cancelling(now.state) - kind.cancelling(reference)
        planned = now.reference.commands[: plant.actuator_count, 0]
        command = kind.command(planned, answer.command + bias + cancelling, now.health)
        ahead = kind.effort(planned, now.health) + cancelling
        kept = ca.vertcat(1, reference, error[: kind.angle_count, 0], ahead, bias, answer.memory)
        return replace(answer, command=command, memory=kept)

    return Law(
        step,
        np.zeros(sum(sizes)),
        channels=feedback.channels,
        remarks=feedback.remarks,
        realisation=None if controller is None else kind.realisation(controller),
    )


class _Vector:
    """A plant whose inputs are the effort."""

    angle_count = 0

    def __init__(self, plant: Plant) -> None:
        self.plant, self.effort_count = plant, len(plant.inputs)

    def first_belief(self, now: Sample) -> Expr:
        seen = np.linalg.matrix_rank(self.plant.jacobians()[3]) == len(self.plant.states)
        return now.state if seen else self.plant.resting_at(now.measurement)[0]

    def error(self, state: Expr, reference: Expr) -> Expr:
        return state - reference

    def output(self, now: Sample) -> Expr:
        return now.measurement - self.plant.measure(now.reference.states[:, 0])

    def excess(self, health: Expr) -> Callable[[Expr, float], Expr] | None:
        return None

    def cancelling(self, state: Expr) -> Expr:
        return 0

    def effort(self, command: Expr, health: Expr) -> Expr:
        return health * command

    def command(self, planned: Expr, effort: Expr, health: Expr) -> Expr:
        """What a weak input fails to give is made up, as far as the working ones can."""
        effect = np.linalg.qr(self.plant.jacobians()[1], mode="r")
        missing = effect @ ((1 - health) * effort)
        return planned + effort + least_squares(effect @ ca.diag(health), missing)

    def realisation(self, controller: System) -> Sequence[Array]:
        return controller


class _Attitude:
    """A spacecraft, whose effort is the body torque."""

    angle_count = effort_count = 3

    def __init__(self, model: Plant) -> None:
        assert isinstance(model, SpacecraftPlant)
        self.model, self.actuators = model, model.vehicle.actuators

    def first_belief(self, now: Sample) -> Expr:
        return now.state

    def error(self, state: Expr, reference: Expr) -> Expr:
        turn = rotations.relative(state[ATTITUDE], reference[ATTITUDE])
        return ca.vertcat(rotations.rotation_vector(turn), state[RATE] - reference[RATE])

    def output(self, now: Sample) -> Expr:
        return self.error(now.state, now.reference.states[:, 0])

    def excess(self, health: Expr) -> Callable[[Expr, float], Expr] | None:
        """The part of an attitude error that a law must not see.

        A linear law closes at `rate` times the error. From afar that is faster than the working
        actuators can brake from, or than the wheels' capacity and `max_rate` allow.
        """
        vehicle = self.model.vehicle

        def beyond_reach(error: Expr, rate: float) -> Expr:
            angle = ca.sqrt(ca.sumsqr(error) + 1e-30)
            shares = allocate(self.model, vehicle.inertia @ error / angle, health)
            braking = _BRAKING / (ca.norm_inf(shares / self.actuators.max_torque) + 1e-30)
            knee = ca.fmin(angle, braking / rate**2)
            speed = rate * ca.sqrt(knee * (2 * angle - knee))
            load = error / angle / vehicle.max_rate
            if self.model.wheel_count:
                load = ca.vertcat(load, shares / self.actuators.max_momentum)
            speed = ca.fmin(speed, _COASTING / (ca.norm_inf(load) + 1e-30))
            return error * (1 - speed / (rate * angle))

        return beyond_reach

    def cancelling(self, state: Expr) -> Expr:
        """The gyroscopic torque, but for the part that the linear model holds."""
        relative = self.model.relative_rate(state)
        stored = self.model.momentum(state) - self.model.vehicle.inertia @ state[RATE]
        return ca.cross(state[RATE], stored) + ca.cross(
            relative, self.model.vehicle.inertia @ relative
        )

    def effort(self, command: Expr, health: Expr) -> Expr:
        return delivered(self.model, command, health)

    def command(self, planned: Expr, effort: Expr, health: Expr) -> Expr:
        return scaled_to_limits(self.model, planned + allocate(self.model, effort, health))

    def realisation(self, controller: System) -> Sequence[Array]:
        a, b, c, d = controller
        model, limits = self.model, self.actuators.max_torque
        sharing = limits[:, None] * np.linalg.pinv(self.actuators.axes * limits)
        sharing = np.eye(len(model.inputs), len(limits)) @ sharing
        gyroscopic = np.cross(model.rest_state[RATE], self.actuators.wheel_axes.T).T
        seen = np.eye(RIGID + model.wheel_count, len(model.outputs))
        return a, b @ seen[:RIGID], sharing @ c, sharing @ np.hstack([d, gyroscopic]) @ seen
