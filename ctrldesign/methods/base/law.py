"""A control law: what it knows at one sample, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.evidence import AddedStage, Channel
from ctrldesign.guidance.on_board.numbers import Feedback
from ctrldesign.guidance.plan import Plan, Tracking
from ctrldesign.methods.base.python_law import PythonLaw
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import with_leading

GYROSCOPIC_CANCELLING = AddedStage(
    "gyroscopic cancelling",
    "The torque w x H of the measured rate and momenta is cancelled, since it couples the axes.",
)


class Reference(NamedTuple):
    """One column for this sample, and one for each node that follows, up to `Law.horizon`."""

    states: Expr  # of `plant.model`
    commands: Expr
    moving: Expr  # 1 while a plan runs, 0 from the sample after it has arrived
    schedule: Expr  # from `Law.schedule`


class LawInput(NamedTuple):
    """What a law knows at one sample, as symbols. None of it is the true state."""

    measurement: Expr
    state: Expr  # of `plant.model`, measured or estimated
    target: Expr
    health: Expr  # the share of its command that each actuator delivers
    last_command: Expr  # as sent, after the limits
    restarted: Expr  # 1 at the first sample, and when the plan, target or health is new
    reference: Reference
    load: Expr = 0  # the command that holds the target against the steady load, as estimated
    dropped: Expr = 0  # 1 if a plan is asked for, so that the answer will not be used
    last_planned: Expr = 0  # the reference's command at the last sample
    parameters: Expr = None  # the plant's, as estimated; empty if none is
    target_rate: Expr = 0  # as the caller gives it
    wheel_health: Expr = 1  # `health`, with 0 where rods or thrusters stand in for a wheel
    unmet: Expr = (
        0  # of the last effort, about axes that have no wheel to show it in `last_command`
    )
    outside_torque: Any = ()  # an OutsideTorque, for a law that looks ahead along the orbit
    clock: Clock = Clock(0.0)  # if the orbit has an epoch


@dataclass(frozen=True)
class LawOutput:
    """A law's answer. The allocation shares `effort`, such as a body torque, among the actuators
    and adds it to `command`. The limits, and a fallback for what is not finite, come after that."""

    command: Expr
    memory: Expr = field(default_factory=lambda: ca.DM(0, 1))
    signals: Expr = field(default_factory=lambda: ca.DM(0, 1))  # as `Law.channels` names them
    failed: Expr = 0  # 1 if a solver did not converge
    violating: Expr = 0  # 1 if a state limit cannot be held
    effort: Expr = field(default_factory=lambda: ca.DM(0, 1))
    dipoles: Expr = field(default_factory=lambda: ca.DM(0, 1))
    commands_all: Expr = 0  # 1 if it has seen to the rods, the thrusters and the wheels' momentum


@dataclass(frozen=True)
class Law:
    """`step` maps (memory, sample) to a LawOutput, on symbols, so that it also becomes C."""

    step: Callable[[Expr, LawInput], LawOutput]
    memory: Array = field(default_factory=lambda: np.zeros(0))  # its value after a reset
    horizon: int = 0
    channels: Sequence[Channel] = ()
    plan_stride: int = 1  # of the plan's rows over the `horizon`, it reads every so many
    stride: Callable[[Expr], Expr] | None = None  # health -> samples between the columns it reads
    settling_time: float = 0.0  # how long after a plan's end its arrival may be judged
    schedule: Callable[[Plan, Array], Array] | None = None  # (plan, health) -> a row for each row
    schedule_size: int = 0
    feedback: Feedback | None = None  # the same schedule, for a planner on board to work out
    tracking: Tracking | None = None  # its feedback about a plan, for one that is shaped round it
    remarks: Callable[[Array, Array], list[str]] | None = None  # on a run's (times, signals)
    not_smooth: str = ""  # why it has no linearisation at rest, if it has none
    passive: Sequence[slice] = ()  # entries of the memory that have no first-order effect at rest
    regulates_momentum: bool = False  # whether it steers the wheels' momenta to the reference's
    realisation: Sequence[Array] | None = None  # a linear law's sampled A, B, C, D: outputs to u
    memory_for: Callable[[Array], Array] | None = None  # the memory that believes a plant state
    memory_holding: Callable[[Array], Array] | None = None  # the one that gives a command at rest
    python: PythonLaw | None = None  # the user's own function, if `step` calls one
    needs_reference: bool = True  # if not, it gets none, and a fallback holds the last command
    stage_cost: ca.Function | None = None  # (x, u, last u, target, parameters) -> a typed cost
    converging: int | None = None  # a flag in the memory: solve the last sample further
    symbol: Any = ca.SX  # MX for a law with loops or branches
    has_derivatives: bool = False  # whether a law on MX symbols is plain arithmetic all the same
    allocates: bool = False  # whether it commands each actuator itself, and gives no `effort`
    needs_no_plan: Callable[[Expr], Expr] | None = None  # health -> 1 where it looks ahead itself
    adds: Sequence[AddedStage] = ()  # what it does beside the feedback that its method describes


def allocated(plant: Plant, command: Expr, effort: Expr, health: Expr) -> Expr:
    """The command with the effort's share added for each working actuator."""
    planned = command[: plant.actuator_count]
    return with_leading(command, plant.effort.command(planned, effort, health))
