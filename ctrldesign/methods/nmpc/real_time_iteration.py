"""The law of `nmpc`: linearise about the last solution, solve one QP, and shift."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.methods.base.law import Law, LawInput, LawOutput, Reference
from ctrldesign.methods.base.tracking import LOAD_CANCELLING, Tracker
from ctrldesign.methods.nmpc import cost_to_go
from ctrldesign.methods.nmpc.gauss_newton import GaussNewton, Problem, Settings
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import scalar


class WarmStart(NamedTuple):
    """The law's memory. The states and inputs are the last solution, shifted by a sample."""

    states: Expr
    inputs: Expr
    bias: Expr
    previous_state: Expr
    cost_to_go: Expr


class RealTimeIteration:
    """Multiple shooting."""

    def __init__(self, tracker: Tracker, settings: Settings) -> None:
        self._tracker, self._horizon, self._guided = tracker, settings.horizon, settings.guided
        self._model = model = tracker.model
        self._n, self._m, self._riccati = len(model.states), len(model.inputs), settings.riccati
        self._triangle = ca.Sparsity.upper(len(model.deviations))
        states, inputs = self._n * (self._horizon + 1), self._m * self._horizon
        cost = self._triangle.nnz() * (self._riccati and not self._guided)
        self.memory = Layout(WarmStart(states, inputs, self._m, self._n, cost))
        self._improve = GaussNewton(tracker, settings)

    def law(self) -> Law:
        scheduled = self._guided and self._riccati
        return Law(
            self._step,
            np.zeros(self.memory.size),
            self._horizon,
            settling_time=self._tracker.settling_time,
            schedule=partial(cost_to_go.along_plan, self._tracker) if scheduled else None,
            schedule_size=self._triangle.nnz() * scheduled,
            feedback=self._tracker.feedback("cost") if scheduled else None,
            passive=[
                self.memory.places.states,
                self.memory.places.inputs,
                self.memory.places.cost_to_go,
            ],
            regulates_momentum=self._tracker.regulates_momentum,
            symbol=ca.MX,
            allocates=True,
            adds=self._tracker.adds if self._guided else [LOAD_CANCELLING],
        )

    def _step(self, memory: Expr, now: LawInput) -> LawOutput:
        reference, last, n, m = now.reference, self.memory.unpack(memory), self._n, self._m
        present = Reference(*(each[:, 0] for each in reference))
        state, bias, afresh = scalar(self._prepared, now._replace(reference=present), last)
        fresh = reference.states if self._guided else ca.repmat(state, 1, self._horizon + 1)
        guess = ca.veccat(fresh, reference.commands[:, :-1])
        guess = ca.if_else(afresh, guess, ca.vertcat(last.states, last.inputs))
        cost = last.cost_to_go
        if self._riccati and not self._guided:
            at_target = [present.states, present.commands, now.health]
            cost = cost_to_go.at_target(
                self._lq_problem, at_target, self._tracker.riccati_samples, cost, now.restarted
            )
        ending = reference.schedule[:, -1] if self._guided else cost
        problem = Problem(
            state, bias, now.health, reference.states, reference.commands, ending, now.dropped
        )
        found = self._improve(
            guess[: n * (self._horizon + 1)], guess[-m * self._horizon :], problem
        )
        kept = WarmStart(
            states=ca.vertcat(found.states[n:], found.states[-n:]),
            inputs=ca.vertcat(found.inputs[m:, 0], found.inputs[-m:]),
            bias=bias,
            previous_state=state,
            cost_to_go=cost,
        )
        return LawOutput(
            found.inputs[:m], ca.vertcat(*kept), failed=found.failed, violating=found.violating
        )

    def _prepared(self, now: LawInput, last: WarmStart) -> tuple[Expr, Expr, Expr]:
        """The state to start from, on the guess's side, the input's bias, and whether to guess afresh."""
        tracker, bias, guessed = self._tracker, last.bias, last.states[: self._n]
        if self._guided:
            # A moving target's quaternion may change its sign.
            flipped = (
                ca.norm_1(self._model.geometry.aligned(guessed, now.reference.states) - guessed) > 0
            )
            return (
                tracker.state_to_track(now),
                tracker.next_bias(bias, now),
                ca.logic_or(now.restarted, flipped),
            )
        if tracker.is_told_the_load:
            bias = now.load
        elif self._model.geometry.is_flat:
            bias = tracker.observed_bias(bias, last.previous_state, now)
        near = ca.if_else(now.restarted, now.reference.states, guessed)
        return self._model.geometry.aligned(now.state, near), bias, now.restarted

    def _lq_problem(self, state: Expr, command: Expr, health: Expr) -> list[Expr]:
        tracker = self._tracker
        a, b = tracker.linearised(state, command, state, health)
        return [ca.horzcat(a, b @ np.diag(1 / tracker.input_weights) @ b.T, tracker.state_weights)]
