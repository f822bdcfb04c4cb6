"""A `linear` or `equations` plant's move to rest, as a minimum-time transfer."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import orth

from ctrldesign.arrays import flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.transfer import Motion, Solver, Transfer
from ctrldesign.plants.vector_plant import VectorPlant
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.synthesis.reach import crossing_time, input_scale, response

MOST_STATES = 20
_STARTS = 6
_TOLERANCE = 1e-4  # of the distance that the inputs can cover


class PointToPoint:
    def __init__(self, plant: VectorPlant, situation: Situation) -> None:
        self.plant, self.situation = plant, situation
        self.goal, self.holding = map(flat, plant.resting_at(ca.DM(situation.target)))

    def arrived(self) -> bool:
        return np.allclose(self.situation.state, self.goal, rtol=1e-9, atol=1e-12)

    @cached_property
    def optimum(self) -> Motion:
        lower, upper = self.plant.input_limits
        if not ((lower < self.holding) & (self.holding < upper)).all():
            raise DesignError("holding the target takes all of an input, or more. Widen its limit.")
        found = self.solver.search(_STARTS)
        if not found:
            raise DesignError(
                "no input within the limits was found that brings the plant to rest at the target. "
                "It may start beyond a state limit, or too far out for an unstable plant. The search "
                "also fails on a very stiff plant, and on a formula that is not smooth on the way."
            )
        if (left := abs(found[0].states[-1]) > 10 * _TOLERANCE).any():
            names = ", ".join(
                name for name, out in zip(self.plant.states, left, strict=True) if out
            )
            raise DesignError(
                f"no input can steer {names} to the target: the plant is not controllable."
            )
        return found[0]

    @cached_property
    def solver(self) -> Solver:
        plant, goal, health = self.plant, self.goal, self.situation.health
        span = crossing_time(plant, self.situation.state - goal, 1e-6, 1e6)
        reach = response(plant, span)[1]
        moved = np.linalg.norm(reach, axis=1)
        scale = np.maximum(moved, abs(self.situation.state - goal))
        scale = np.where(scale > 0, scale, 1.0)
        strength = input_scale(plant) * np.where(health > 0, health, 1.0)
        z, v, time = ca.SX.sym("z", len(goal)), ca.SX.sym("v", len(strength)), ca.SX.sym("span")
        command = (self.holding + strength * v) * (health > 0)
        after = runge_kutta(lambda z: plant.slope(goal + scale * z, command) / scale, z, time, 2)
        steered = orth(reach / scale[:, None], 1e-9).T  # what no input moves cannot be asked for
        start = (self.situation.state - goal) / scale
        if not plant.linear_enough and abs(start - steered.T @ steered @ start).max() > _TOLERANCE:
            steered = np.eye(
                len(goal)
            )  # a nonlinear plant may get there all the same, as a car parks
        lower, upper = (
            (limit * np.where(health > 0, health, 1.0) - self.holding) / strength
            for limit in plant.input_limits
        )
        least, most = ((limit - goal) / scale for limit in plant.state_limits)
        transfer = Transfer(
            step=ca.Function("step", [z, v, time], [after]),
            miss=ca.Function("miss", [z], [steered @ z]),
            tolerance=np.full(len(steered), _TOLERANCE),
            start=start,
            input_limits=(lower, upper),
            state_limits=(np.minimum(least, start), np.maximum(most, start)),
            time_scale=span,
            fastest_rate=float(abs(np.linalg.eigvals(plant.jacobians()[0])).max()),
            encode=lambda state: (state - goal) / scale,
            to_plant=lambda inputs: (self.holding + strength * inputs) * (health > 0),
        )
        return Solver(transfer)
