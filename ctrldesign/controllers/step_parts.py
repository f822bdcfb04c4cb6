"""The named parts of what a controller's sample takes, remembers and answers."""

from __future__ import annotations

from enum import IntFlag
from typing import NamedTuple

from ctrldesign.arrays import Expr
from ctrldesign.guidance.plan import Situation

NEW_HEALTH = 0.05  # a smaller change in an actuator's strength is left to feedback


class Status(IntFlag):
    NEEDS_PLAN = 1
    BAD_MEASUREMENT = 2
    SOLVER_FAILED = 4
    LIMIT_VIOLATED = 8
    IMPROVABLE = 16  # with NEEDS_PLAN: the plan still serves, but more is known now
    WHEEL_FULL = 64  # a command was cut to what a wheel has room for. 32 is the C's BAD_ARGUMENT
    PLANNING = 128  # only the C sets it


class StepInputs(NamedTuple):
    memory: Expr
    y: Expr
    target: Expr
    health: Expr
    reference: Expr  # one packed ReferenceRow a column, from this sample on
    fresh: Expr  # 1 if the reference is the start of a new plan
    target_rate: Expr
    clock: Expr  # a packed Clock, if the plant has an epoch


class StepOutputs(NamedTuple):
    next_memory: Expr
    u: Expr
    status: Expr
    situation: Expr  # a packed Known
    signals: Expr


class Memory(NamedTuple):
    bookkeeping: Expr
    law: Expr
    filters: Expr


class Bookkeeping(NamedTuple):
    """What a step remembers of the one before."""

    started: Expr
    law_started: Expr
    command: Expr
    state: Expr
    target: Expr  # this and the next two are those of the last restart
    health: Expr
    inertia_change: Expr
    offset: Expr
    friction: Expr  # what friction added to the command
    reallocated: Expr  # by how much the law's own command differed, where rods or thrusters share
    unmet: Expr  # the torque that they could not give about axes with no wheel
    unloading: Expr  # the memory of that sharing
    track: Expr  # of a target that may move
    planned: Expr  # the reference's command
    earlier: Expr  # the commands before `command`, the latest first, as far back as the dead time


class Known(NamedTuple):
    """What a new plan starts from."""

    state: Expr
    health: Expr
    inertia_change: Expr
    command: Expr  # the last, if its rate is limited
    target: Expr
    target_rate: Expr

    @property
    def situation(self) -> Situation:
        return Situation(self.state, self.target, self.health, self.target_rate, self.command)
