"""What the linear methods share in flight: errors in, effort out, and no wind-up between."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.methods.base.law import GYROSCOPIC_CANCELLING, Law, LawInput, LawOutput
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import TURN
from ctrldesign.symbolic.layout import Layout
from ctrldesign.synthesis.realisation import System

BRAKING_CURVE = AddedStage(
    "braking curve",
    "Far from the target, the law sees a shortened error, so that it closes no faster than the "
    "actuators can brake from. Near the target this does nothing.",
)
INTEGRAL_ACTION = AddedStage(
    "integral action",
    "The steady load is estimated and cancelled, so that it leaves no error. A controller has this "
    "if it is given integral_time, and lqr also if it is given no weights.",
)


@dataclass(frozen=True)
class Errors:
    """One sample as a linear law sees it: everything is relative to the reference."""

    output: Expr
    shift: Expr  # what a new reference has added to the state's error; all of it at the start
    sent: Expr  # the effort that the last sample really gave
    started: Expr  # 0 at the first sample
    excess: Callable[[Expr, float], Expr] | None  # see `Effort.excess`


@dataclass(frozen=True)
class Feedback:
    """`step` maps (memory, errors) to a LawOutput whose command is an effort. Memory starts at zero."""

    step: Callable[[Expr, Errors], LawOutput]
    memory_size: int
    channels: Sequence[Channel] = ()
    remarks: Callable[[Array, Array], list[str]] | None = None
    adds: Sequence[AddedStage] = ()


def braking_curve(plant: Plant) -> list[AddedStage]:
    """What a Feedback adds by using `Errors.excess`."""
    return [BRAKING_CURVE] if plant.effort.excess(ca.DM.ones(plant.actuator_count)) else []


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
    """The controller, followed by the drifting bias of `linear_law`."""
    if not share:
        return controller
    a, b, c, d = controller
    identity = np.eye(len(d))
    top = np.hstack([a, np.zeros((len(a), len(d)))])
    a = np.vstack([top, np.hstack([share * c, identity])])
    return System(a, np.vstack([b, share * d]), np.hstack([c, identity]), d)


class _Memory(NamedTuple):
    started: Expr
    reference: Expr  # this and the next two are those of the last sample
    angles: Expr
    feedforward: Expr
    bias: Expr
    feedback: Expr


def linear_law(plant: Plant, feedback: Feedback, share: float, controller: System | None) -> Law:
    """Tracks the reference.

    Each sample a bias moves by `share` towards the effort that was sent. That is the integral
    action of a controller that was saved without a disturbance observer.
    """
    effort, efforts = plant.effort, len(plant.effort.labels)
    layout = Layout(
        _Memory(
            1, len(plant.model.states), effort.angle_count, efforts, efforts, feedback.memory_size
        )
    )

    def step(memory: Expr, now: LawInput) -> LawOutput:
        last, reference = layout.unpack(memory), now.reference.states[:, 0]
        started = last.started
        before = ca.if_else(started, last.reference, effort.first_state(now.state, now.measurement))
        error = effort.error(now.state, reference)
        shift = ca.if_else(started, now.restarted, 1) * (error - effort.error(now.state, before))
        if effort.angle_count:  # past half a turn, the short way round is the other way
            jump = error[TURN] - last.angles
            shift[TURN] = ca.if_else(ca.norm_2(jump) > np.pi, jump, shift[TURN])
        sent = started * (
            effort.delivered(now.last_command, now.health) - last.feedforward - last.bias
        )
        bias = last.bias + share * sent
        output = effort.output(now.state, now.measurement, reference)
        answer = feedback.step(
            last.feedback, Errors(output, shift, sent, started, effort.excess(now.health))
        )
        cancelling = effort.cancelling(now.state) - effort.cancelling(reference)
        planned = now.reference.commands[: plant.actuator_count, 0]
        asked = answer.command + bias + cancelling
        feedforward = effort.delivered(planned, now.health) + cancelling
        kept = _Memory(
            1, reference, error[: effort.angle_count, 0], feedforward, bias, answer.memory
        )
        return replace(answer, command=planned, effort=asked, memory=ca.vertcat(*kept))

    adds = [*feedback.adds, INTEGRAL_ACTION] if share else list(feedback.adds)
    if not ca.SX(effort.cancelling(ca.SX.sym("state", len(plant.model.states)))).is_zero():
        adds.append(GYROSCOPIC_CANCELLING)
    return Law(
        step,
        np.zeros(layout.size),
        channels=feedback.channels,
        remarks=feedback.remarks,
        realisation=None if controller is None else effort.realisation(controller),
        adds=adds,
    )
