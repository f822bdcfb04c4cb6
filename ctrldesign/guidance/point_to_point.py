"""The planner for any plant whose state is a plain vector: its fastest move to rest."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import orth

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.evidence import Check, Evidence
from ctrldesign.guidance.plan import Plan, Situation
from ctrldesign.guidance.planner import PerformanceBound, Planner, commanded, with_margin
from ctrldesign.guidance.sampling import on_samples, require_few_samples
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.minimum_time import Solver, Trajectory, Transfer
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.synthesis.controllability import crossing_time, response, state_scale

MOST_STATES = 20
_STARTS = 6
_ROUNDED = 1e-4  # a target typed to a few digits is this near a state of rest
_TOLERANCE = 1e-4  # of the distance that the inputs can cover


class PointToPoint:
    def __init__(self, plant: Plant, situation: Situation) -> None:
        self.plant, self.situation = plant, situation
        self.goal, self.holding = map(flat, plant.resting_at(ca.DM(situation.target)))

    def arrived(self) -> bool:
        return np.allclose(self.situation.state, self.goal, rtol=1e-9, atol=1e-12)

    @cached_property
    def optimum(self) -> Trajectory:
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
        return (self.holding + self.plant.input_scale * health * inputs) * (health > 0)

    @cached_property
    def transfer(self) -> Transfer:
        plant, goal, health = self.plant, self.goal, self.situation.health
        span, scale = self._span, self._scale
        fastest = float(abs(np.linalg.eigvals(plant.jacobians()[0])).max())
        steps = int(np.clip(math.ceil(fastest * span / 200), 2, 16))
        strength = plant.input_scale * np.where(health > 0, health, 1.0)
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


class PointToPointPlanner(Planner):
    def check(self) -> None:
        if not np.isfinite(self.plant.input_limits).all():
            raise SpecError("without limits on every input there is no minimum time. Add them.")
        if len(self.plant.states) > MOST_STATES:
            raise SpecError(f"a plan takes at most {MOST_STATES} states. Reduce the plant.")
        for key in ("robust", "max_torque"):
            if getattr(self.settings, key):
                raise SpecError("only a spacecraft's plan has this. Remove it.", key)

    def bound(self, situation: Situation, timed: bool) -> PerformanceBound:
        """Only a solution shows the target to be reachable. Without one, nothing is claimed."""
        if not timed:
            return PerformanceBound()
        move = PointToPoint(self.plant, situation)
        plant, target = move.plant, move.situation.target
        apart = float(plant.error(ca.DM(move.goal), ca.DM(target)))
        if apart > _ROUNDED * abs(target).max():
            return PerformanceBound(
                reason=f"The target is no state of rest. The nearest found is {apart:.4g} away."
            )
        if not np.isfinite(plant.input_limits).all() or len(plant.states) > MOST_STATES:
            return PerformanceBound()
        try:
            return PerformanceBound(True, 0.0, 0.0 if move.arrived() else move.optimum.duration)
        except DesignError as error:
            return PerformanceBound(reason=f"No minimum time is known: {error}")

    def plan(self, situation: Situation, sample_time: float) -> Plan:
        move = PointToPoint(self.plant, situation)
        if move.arrived():
            return Plan.hold(move.plant, move.situation)
        plant, fastest = move.plant, move.optimum
        motion, share = with_margin(fastest, Solver(move.transfer), self.settings.torque_share)
        checks = [Check("At full input", fastest.duration, plant.time_unit)]
        transfer = move.sampled(sample_time).within(share, 1.0)
        require_few_samples(motion.duration, sample_time)
        try:
            states, commands = on_samples(
                plant, move.situation.state, transfer, motion, sample_time
            )
            miss = float(plant.distance(ca.DM(states[-1]), ca.DM(move.goal)))
            checks.append(
                Check("Open-loop miss", miss, "", miss < 0.01 * np.ptp(states, axis=0).max())
            )
        except DesignError:
            # No long plan of an unstable plant can be flown open loop. Feedback keeps it on the path.
            times = np.arange(math.ceil(motion.duration / sample_time) + 1) * sample_time
            motion = motion.on(times)
            states, commands = move.decoded(motion.states), transfer.to_plant(motion.inputs)
        checks.insert(0, Check("Plan", len(commands) * sample_time, plant.time_unit))
        corridor = float(np.ptp(move.plant.errors(states, move.situation.target))) / 2
        return Plan(
            np.vstack([states[:-1], move.goal]),
            np.vstack([commanded(commands, move.situation.health), move.holding]),
            corridor,
            corridor,
            evidence=Evidence(checks=checks),
        )
