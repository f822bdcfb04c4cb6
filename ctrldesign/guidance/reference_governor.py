"""What keeps a linear law within the state limits when it has no plan to follow.

The law regulates to a state of rest that moves towards the target only as fast as its predicted
response allows: a scalar reference governor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.evidence import AddedStage
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import RATE_ERROR, TURN
from ctrldesign.symbolic.layout import with_leading

_INSTANTS = 80
_SHARE = 0.98  # of the slack to each limit
_ADDED = AddedStage(
    "reference governor",
    "The plant has state limits. While no plan runs, the law's reference moves towards the target "
    "only as fast as those allow.",
)


class Aim(NamedTuple):
    state: Expr
    command: Expr
    moving: Expr
    restarted: Expr
    health: Expr


@dataclass(frozen=True)
class Governor:
    """`step` maps (memory, state, error, aim) to (memory, the error and the command to act on)."""

    step: Callable[[Expr, Expr, Expr, Aim], tuple[Expr, Expr, Expr]]
    memory_size: int = 0
    adds: Sequence[AddedStage] = ()


def design(plant: Plant, closed: Array, gain: Array) -> Designed:
    """From the loop x+ = `closed` x under u = -`gain` x."""
    if plant.effort.excess(ca.DM.ones(plant.actuator_count)):  # a braking curve keeps its limits
        ratio = np.linalg.lstsq(gain[:, RATE_ERROR], gain[:, TURN])[0]
        return {"governor_approach": np.array(abs(np.linalg.eigvals(ratio)).max())}
    decays = 1 - abs(np.linalg.eigvals(closed))
    samples = np.geomspace(1, 1 + 6 / decays[decays > 1e-6].min(initial=1.0), _INSTANTS)
    signals = np.vstack([np.eye(len(closed)), -gain])[_limited(plant)]
    powers = [np.linalg.matrix_power(closed, k - 1) for k in np.unique(samples.astype(int))]
    return {"governor_response": np.vstack([signals @ each for each in powers])}


def build(plant: Plant, numbers: Designed) -> Governor:
    if "governor_response" in numbers:
        return _between_rests(plant, numbers["governor_response"])

    def step(memory: Expr, state: Expr, error: Expr, aim: Aim) -> tuple[Expr, Expr, Expr]:
        """A turn is shortened to what the rate and momentum limits allow."""
        if "governor_approach" in numbers and (excess := plant.effort.excess(aim.health)):
            beyond = excess(error[TURN], float(numbers["governor_approach"]))
            error = with_leading(error, error[TURN] - ca.if_else(aim.moving, 0, beyond))
        return memory, error, aim.command

    return Governor(step, adds=[_ADDED] if "governor_approach" in numbers else [])


def _limited(plant: Plant) -> list[int]:
    ends = np.hstack([plant.state_limits, plant.input_limits])
    return np.flatnonzero(np.isfinite(ends).any(axis=0)).tolist()


def _between_rests(plant: Plant, response: Array) -> Governor:
    """The memory is a flag, and the governed rest's state and input less the target's."""
    n, limited = len(plant.states), _limited(plant)
    rows = limited * (len(response) // len(limited))
    lower, upper = np.clip(np.hstack([plant.state_limits, plant.input_limits]), -1e30, 1e30)[
        :, rows
    ]

    def step(memory: Expr, state: Expr, error: Expr, aim: Aim) -> tuple[Expr, Expr, Expr]:
        target, nearest = (
            ca.vertcat(*plant.resting_at(plant.target_of(x))) for x in (aim.state, state)
        )
        going_on = memory[0] * (1 - aim.restarted)
        offset = ca.if_else(going_on, memory[1:], nearest - target)
        at_target = ca.vertcat(aim.state, aim.command)[rows]
        held = response @ (error - offset[:n]) + offset[rows]
        change = response @ offset[:n] - offset[rows]  # if the whole offset were given up
        slack = (
            _SHARE * ca.if_else(change > 0, upper - at_target, at_target - lower)
            - ca.sign(change) * held
        )
        share = ca.mmin(
            ca.if_else(ca.fabs(change) > ca.fmax(slack, 0), ca.fmax(slack, 0) / ca.fabs(change), 1)
        )
        offset *= (1 - share) * (1 - aim.moving)
        return ca.vertcat(1 - aim.moving, offset), error - offset[:n], aim.command + offset[n:]

    return Governor(step, 1 + n + len(plant.inputs), [_ADDED])
