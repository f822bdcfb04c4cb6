"""The detector of a controller that was saved without hypotheses.

An alarm makes the strength and the bias uncertain together, so it can take one for the other.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.estimation.wheel_faults import wheel_filter
from ctrldesign.estimation.wheel_faults.wheel_filter import BIAS_WANDER, ESTIMATE, Sample
from ctrldesign.symbolic.layout import Layout

_JUMP = (0.0, 1.0, 0.06)  # in the momentum, the strength and the bias


class Memory(NamedTuple):
    estimate: Expr
    innovations: Expr  # their fading sum, in standard deviations
    health: Expr  # this and the next are what the controller acts on
    offset: Expr


MEMORY = Layout(Memory(ESTIMATE.size, 1, 1, 1))
HEALTHY = Memory(np.hstack(wheel_filter.HEALTHY), innovations=0, health=1, offset=0)


def started(last: Memory, now: Sample) -> Memory:
    estimate = wheel_filter.started(ESTIMATE.unpack(last.estimate), now)
    return last._replace(estimate=ca.vertcat(*estimate))


def updated(last: Memory, now: Sample) -> Memory:
    before = ESTIMATE.unpack(last.estimate)
    _, innovation = wheel_filter.updated(before, now, last.health, BIAS_WANDER)
    innovations, alarm = wheel_filter.watched(last.innovations, innovation)
    before = wheel_filter.reopened(before, [ca.if_else(alarm, each, 0) for each in _JUMP])
    estimate, _ = wheel_filter.updated(before, now, last.health, BIAS_WANDER)
    health = wheel_filter.health_to_act_on(last.health, estimate)
    return Memory(
        ca.vertcat(*estimate),
        innovations,
        health=ca.if_else(last.health > 0, health, 0),
        offset=wheel_filter.offset_to_act_on(last.offset, estimate),
    )
