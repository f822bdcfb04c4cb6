"""A plant's move to its target, as a minimum-time transfer in given scales."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import orth

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.guidance.plan import Situation
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.transfer import Transfer
from ctrldesign.symbolic.integrators import runge_kutta
from ctrldesign.symbolic.sparsity import dependences
from ctrldesign.synthesis.controllability import reach_within

TOLERANCE = 1e-4  # of each state's scale


class Move:
    """`span` is about how long it takes, and `scale` how far each state goes."""

    def __init__(self, plant: Plant, situation: Situation, span: float, scale: Array) -> None:
        self.plant, self.situation, self.span = plant, situation, span
        self.goal, self.holding = map(flat, plant.resting_at(ca.DM(situation.target)))
        self.scale = np.where(scale > 0, scale, 1.0)
        # Orthonormal rows on the transfer's states, or the states themselves where those will do.
        rows = plant.targets.must_arrive() * self.scale
        single = (np.count_nonzero(rows, axis=1) == 1).all()
        self.ending = np.sign(abs(rows)) if single else orth(rows.T).T

    def decoded(self, states: Array) -> Array:
        """The plant's states from the transfer's."""
        return self.goal + self.scale * states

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
        plant, goal, health, scale = self.plant, self.goal, self.situation.health, self.scale
        own = np.arange(len(goal)) < len(goal) - plant.stepping.held_inputs
        fastest = float(abs(np.linalg.eigvals(plant.jacobians()[0][own][:, own])).max())
        steps = int(np.clip(math.ceil(fastest * self.span / 200), 2, 16))
        strength = plant.input_scale * np.where(health > 0, health, 1.0)
        z, v, time = ca.SX.sym("z", len(goal)), ca.SX.sym("v", len(strength)), ca.SX.sym("span")
        command = self._command(v)
        after = runge_kutta(
            lambda z: 1.0 * own * plant.derivative(goal + scale * z, command) / scale,
            z,
            time,
            steps,
        )
        # What no input moves cannot be asked for.
        steered = (
            orth(self.ending @ (reach_within(plant, self.span) / scale[:, None]), 1e-9).T
            @ self.ending
        )
        start = (self.situation.state - goal) / scale
        if not plant.stepping.linear_enough and len(steered) < len(self.ending):
            on_states, on_inputs = (dependences(plant.dynamics, index) for index in (1, 2))
            still = ~np.hstack([on_states, on_inputs]).any(axis=1)
            unsteered = self.ending.T @ self.ending @ start - steered.T @ steered @ start
            if abs(unsteered).max() > TOLERANCE or self._is_nonholonomic(steered):
                steered = self.ending[~self.ending[:, still].any(axis=1)]  # as a car parks
        lower, upper = (
            (limit * np.where(health > 0, health, 1.0) - self.holding) / strength
            for limit in plant.input_limits
        )
        least, most = ((limit - goal) / scale for limit in plant.state_limits)
        return Transfer(
            step=ca.Function("step", [z, v, time], [after]),
            miss=ca.Function("miss", [z], [steered @ z]),
            tolerance=np.full(len(steered), TOLERANCE),
            start=start,
            input_limits=(lower, upper),
            state_limits=(least, most),
            time_scale=self.span,
            fastest_rate=fastest,
            encode=lambda state: (state - goal) / scale,
            to_plant=self._command,
        )

    def _is_nonholonomic(self, steered: Array) -> bool:
        """Whether what the linearisation cannot steer moves all the same, away from rest."""
        derivatives = (
            derivatives_within(self.plant, self.goal, self.scale)
            / self.scale
            @ self.ending.T
            @ self.ending
        )
        return bool(
            abs(derivatives - derivatives @ steered.T @ steered).max()
            > 1e-6 * abs(derivatives).max()
        )


def derivatives_within(plant: Plant, centre: Array, scale: Array) -> Array:
    """The state's derivative at seeded points within the limits, and `scale` of `centre`."""
    random, count = np.random.default_rng(0), 200
    states = np.clip(
        centre + scale * random.uniform(-1, 1, (count, len(centre))), *plant.state_limits
    )
    commands = np.where(random.random((count, len(plant.inputs))) < 0.5, *plant.input_limits)
    return np.nan_to_num(plant.derivative(states.T, commands.T).full().T, posinf=0, neginf=0)
