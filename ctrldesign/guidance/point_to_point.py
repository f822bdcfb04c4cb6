"""A `linear` or `equations` plant's move to rest, as a minimum-time transfer."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import orth

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import DesignError
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.transfer import Motion, Solver, Transfer
from ctrldesign.plants.vector_plant import VectorPlant
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.synthesis.reach import crossing_time, input_scale, response, state_scale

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
        found = Solver(self.transfer).search(_STARTS)
        if not found:
            raise DesignError(
                "no input within the limits was found that brings the plant to rest at the target. "
                "It may start beyond a state limit, or too far out for an unstable plant. The search "
                "also fails on a very stiff plant, on a move of many periods, "
                "and on a formula that is not smooth on the way."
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
    def _span(self) -> float:
        return crossing_time(self.plant, self.situation.state - self.goal, 1e-6, 1e6)

    @cached_property
    def _scale(self) -> Array:
        sizes = np.maximum(
            state_scale(self.plant, self._span), abs(self.situation.state - self.goal)
        )
        return np.where(sizes > 0, sizes, 1.0)

    def decoded(self, states: Array) -> Array:
        """The plant's states from the transfer's."""
        return self.goal + self._scale * states

    def sampled(self, sample_time: float) -> Transfer:
        """The transfer with the laws' own step, which holds for fast poles over a whole sample."""
        transfer = self.transfer
        z, v, span = transfer.step.sx_in()
        after = self.plant.sampled(self.decoded(z), self._command(v), sample_time)
        return replace(transfer, step=ca.Function("step", [z, v, span], [transfer.encode(after)]))

    def _command(self, inputs: Expr) -> Expr:
        health = self.situation.health
        return (self.holding + input_scale(self.plant) * health * inputs) * (health > 0)

    @cached_property
    def transfer(self) -> Transfer:
        plant, goal, health = self.plant, self.goal, self.situation.health
        span, scale = self._span, self._scale
        fastest = float(abs(np.linalg.eigvals(plant.jacobians()[0])).max())
        steps = int(np.clip(math.ceil(fastest * span / 200), 2, 16))
        strength = input_scale(plant) * np.where(health > 0, health, 1.0)
        z, v, time = ca.SX.sym("z", len(goal)), ca.SX.sym("v", len(strength)), ca.SX.sym("span")
        command = self._command(v)
        after = runge_kutta(
            lambda z: plant.slope(goal + scale * z, command) / scale, z, time, steps
        )
        steered = orth(
            response(plant, span)[1] / scale[:, None], 1e-9
        ).T  # what no input moves cannot be asked for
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
        return Transfer(
            step=ca.Function("step", [z, v, time], [after]),
            miss=ca.Function("miss", [z], [steered @ z]),
            tolerance=np.full(len(steered), _TOLERANCE),
            start=start,
            input_limits=(lower, upper),
            state_limits=(np.minimum(least, start), np.maximum(most, start)),
            time_scale=span,
            fastest_rate=fastest,
            encode=lambda state: (state - goal) / scale,
            to_plant=self._command,
        )
