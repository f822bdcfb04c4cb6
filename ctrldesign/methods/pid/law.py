"""One sample of a PID: effort = F (kp e + ki integral(e) + kd e'), with e the target less the measurement."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.methods.base.compensator import Compensator, Sensed, stepped
from ctrldesign.methods.pid.filters import Section
from ctrldesign.methods.pid.gains import Gains
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import Layout
from ctrldesign.synthesis.realisation import System, constant_gain, in_series, side_by_side

_CUT = 1e-6  # of an input's scale: a smaller change in a command is the allocation's rounding
_ANTI_WINDUP = AddedStage(
    "anti-windup",
    "While a limit cuts the command, each integrator that would ask for still more is held. "
    "Within the limits this does nothing.",
    "anti_windup = false",
)


class _Memory(NamedTuple):
    integral: Expr  # of ki e, in the effort's unit
    filters: Expr
    started: Expr
    asked: Expr  # this and the next two are those of the last sample
    error: Expr
    target: Expr


def pid(
    plant: Plant, gains: Gains, sample_time: float, anti_windup: bool, follows_plans: bool
) -> Compensator:
    effort, count = plant.effort, len(gains.kp)
    filters = side_by_side([_in_series(own, sample_time) for own in gains.filters])
    differenced = 0 if effort.angle_count else count
    layout = Layout(
        _Memory(count, len(filters.a), 1, plant.actuator_count, differenced, differenced)
    )
    limited = np.isfinite(plant.input_limits).any()
    clamps = anti_windup and limited and gains.ki.any()

    def rate_error(last: _Memory, sensed: Sensed) -> Expr:
        """As measured, or else the backward difference. A step in the target gives it no kick."""
        if not differenced:
            return sensed.errors[count:]
        jump = sensed.target - last.target
        if follows_plans:
            jump = ca.if_else(sensed.now.restarted, jump, 0)
        return ca.if_else(last.started, sensed.errors - last.error - jump, 0) / sample_time

    def clamped(increment: Expr, last: _Memory, sensed: Sensed) -> Expr:
        cut = last.asked - sensed.now.last_command[: plant.actuator_count]
        is_cut = ca.fabs(cut) > _CUT * plant.input_scale[: plant.actuator_count]
        missing = effort.delivered(ca.if_else(is_cut, cut, 0), sensed.now.health)
        missing += sensed.now.unmet
        winds_up = ca.logic_and(last.started, increment * missing > 0)
        return ca.if_else(winds_up, 0, increment)

    def step(memory: Expr, sensed: Sensed) -> tuple[Expr, Expr]:
        last, error = layout.unpack(memory), sensed.errors[:count]
        increment = sample_time * gains.ki * error
        if clamps:
            increment = clamped(increment, last, sensed)
        integral = last.integral + increment / 2  # the trapezoidal rule
        unfiltered = gains.kp * error + integral + gains.kd * rate_error(last, sensed)
        filtered, filter_state = stepped(filters, last.filters, unfiltered)
        asked = sensed.planned + effort.shared(filtered, sensed.now.health)
        kept = _Memory(
            last.integral + increment,
            filter_state,
            1,
            asked,
            error[:differenced, 0],
            sensed.target[:differenced, 0],
        )
        return filtered, ca.vertcat(*kept)

    return Compensator(step, layout.size, [_ANTI_WINDUP] if clamps else [])


def _in_series(sections: Sequence[Section], sample_time: float) -> System:
    sampled = (each.sampled(sample_time) for each in sections)
    return reduce(in_series, sampled, constant_gain(np.eye(1)))
