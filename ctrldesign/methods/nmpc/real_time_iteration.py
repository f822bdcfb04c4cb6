"""The law of `nmpc`: linearise about the last solution, solve one QP, and shift."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.guidance.plan import Plan
from ctrldesign.methods.base.law import Law, LawInput, LawOutput, Reference
from ctrldesign.methods.base.tracking import Tracker
from ctrldesign.solvers.staged_qp import Stage, StagedQp
from ctrldesign.symbolic.algebra import clip, riccati_doubling
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.loops import repeated, scalar, unless
from ctrldesign.synthesis.discrete import doublings_for


class WarmStart(NamedTuple):
    """The law's memory. The states and inputs are the last solution, shifted by a sample."""

    states: Expr
    inputs: Expr
    bias: Expr
    previous_state: Expr
    cost_to_go: Expr


class _Iterate(NamedTuple):
    failed: Expr
    violating: Expr
    states: Expr
    inputs: Expr


class _Problem(NamedTuple):
    """What stays the same through one sample's iterations."""

    state: Expr
    bias: Expr
    health: Expr
    reference_states: Expr
    reference_commands: Expr
    cost_to_go: Expr


class RealTimeIteration:
    """Multiple shooting."""

    def __init__(
        self,
        tracker: Tracker,
        horizon: int,
        guided: bool,
        riccati: bool,
        iterations: int,
        back_off: Array | float,
    ) -> None:
        self._tracker, self._horizon, self._guided, self._riccati = (
            tracker,
            horizon,
            guided,
            riccati,
        )
        self._iterations, self._back_off = iterations, back_off
        self._model = model = tracker.model
        self._n, self._m, size = len(model.states), len(model.inputs), len(model.deviations)
        self._limited = np.flatnonzero(np.isfinite(model.state_limits).any(axis=0)).tolist()
        self._triangle = ca.Sparsity.upper(size)
        states, inputs = self._n * (horizon + 1), self._m * horizon
        cost = self._triangle.nnz() * (riccati and not guided)
        self.memory = Layout(WarmStart(states, inputs, self._m, self._n, cost))
        self._iterate = Layout(_Iterate(1, 1, states, inputs))
        self._linearise, like = self._linearised_stage()
        self._qp = StagedQp(like, tracker.input_weights, self._limited, self._scale(), horizon)

    def law(self) -> Law:
        scheduled = self._guided and self._riccati
        return Law(
            self._step,
            np.zeros(self.memory.size),
            self._horizon,
            settling_time=self._tracker.settling_time,
            schedule=self._costs_to_go if scheduled else None,
            schedule_size=self._triangle.nnz() * scheduled,
            passive=[
                self.memory.places.states,
                self.memory.places.inputs,
                self.memory.places.cost_to_go,
            ],
            regulates_momentum=self._tracker.regulates_momentum,
            symbol=ca.MX,
        )

    def _costs_to_go(self, plan: Plan, health: Array) -> Array:
        lower = np.tril_indices(self._triangle.size1())  # by symmetry, CasADi's upper triangle
        return np.array([cost[lower] for cost, _ in self._tracker.along(plan, health)])[::-1]

    def _scale(self) -> Array:
        """Each input's half range, then how far the inputs move each limited state in a few samples."""
        model, (lower, upper) = self._model, self._model.input_limits
        inputs = np.where(np.isfinite(upper - lower), (upper - lower) / 2, 0.0)
        inputs = np.where(inputs > 0, inputs, 1 / np.sqrt(self._tracker.input_weights))
        moved = np.zeros(self._n)
        for nudge in 1e-6 * np.diag(inputs):
            both = [model.rest_state, model.rest_state]
            for _ in range(3):
                commands = [model.rest_input + nudge, model.rest_input]
                both = [
                    flat(self._tracker.predict(x, u, 1))
                    for x, u in zip(both, commands, strict=True)
                ]
            moved += abs(both[0] - both[1]) * 1e6
        bounds = np.abs(model.state_limits)
        smallest = 1e-3 * np.where(np.isfinite(bounds), bounds, 0).max(axis=0) + 1e-12
        return np.append(inputs, np.maximum(moved, smallest)[self._limited])

    def _linearised_stage(self) -> tuple[ca.Function, Stage]:
        model, tracker = self._model, self._tracker
        x, following, x_ref, following_ref = (ca.SX.sym("x", self._n) for _ in range(4))
        u, u_ref, bias, health = (ca.SX.sym("u", self._m) for _ in range(4))
        predicted = tracker.predict(x, u - bias, health)
        gap = predicted - following
        # A plan knows what this model leaves out, such as the modes. In orbit, a reference at
        # rest stands for a wheels' momentum that goes on turning.
        if self._guided or (tracker.holds and not tracker.regulates_momentum):
            gap += following_ref - tracker.predict(x_ref, u_ref, health)
        error = model.difference(following, following_ref)
        slope = ca.jacobian(error, following)
        weighted = slope.T @ ca.sparsify(ca.DM(tracker.state_weights))
        stage = Stage(
            ca.jacobian(predicted, x),
            ca.jacobian(predicted, u),
            gap,
            weighted @ slope,
            weighted @ error,
            tracker.input_weights * (u - u_ref - bias),
        )
        bounded = ca.vertcat(u, following[self._limited, 0])
        tight = model.state_limits[0] + self._back_off, model.state_limits[1] - self._back_off
        lower, upper = (
            np.append(model.input_limits[side], tight[side][self._limited]) - bounded
            for side in range(2)
        )
        arguments = [x, following, u, x_ref, following_ref, u_ref, bias, health]
        function = ca.Function(
            "linearise", arguments, [stage.packed(), lower, upper], {"cse": True}
        )
        return function.map(self._horizon), stage

    def _step(self, memory: Expr, now: LawInput) -> LawOutput:
        reference, last, n, m = now.reference, self.memory.unpack(memory), self._n, self._m
        present = Reference(*(each[:, 0] for each in reference))
        state, bias = scalar(self._prepared, now._replace(reference=present), last)
        fresh = reference.states if self._guided else ca.repmat(state, 1, self._horizon + 1)
        guess = ca.veccat(fresh, reference.commands[:, :-1])
        guess = ca.if_else(now.restarted, guess, ca.vertcat(last.states, last.inputs))
        cost = last.cost_to_go
        if self._riccati and not self._guided:
            at_target = [present.states, present.commands, now.health]
            cost = unless(1 - now.restarted, self._cost_at_target(), cost, at_target)
        ending = reference.schedule[:, -1] if self._guided else cost
        problem = _Problem(state, bias, now.health, reference.states, reference.commands, ending)
        carried = ca.vertcat(0, 0, guess)
        before, *symbols = (ca.MX.sym("argument", *each.shape) for each in [carried, *problem])
        after = self._improved(self._iterate.unpack(before), _Problem(*symbols))
        improve = ca.Function("gauss_newton", [before, *symbols], [ca.veccat(*after)])
        found = self._iterate.unpack(repeated(improve, self._iterations)(carried, *problem))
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

    def _improved(self, guess: _Iterate, problem: _Problem) -> _Iterate:
        """One Gauss-Newton step."""
        states, inputs = (
            ca.reshape(guess.states, self._n, -1),
            ca.reshape(guess.inputs, self._m, -1),
        )
        path = problem.reference_states
        (final,) = scalar(self._final_cost, states[:, -1], path[:, -1], problem.cost_to_go)
        stages, lower, upper = self._linearise(
            states[:, :-1],
            states[:, 1:],
            inputs,
            path[:, :-1],
            path[:, 1:],
            problem.reference_commands[:, :-1],
            problem.bias,
            problem.health,
        )
        to_inputs, to_states, solved, violating = self._qp.solve(
            stages,
            problem.state - states[:, 0],
            final,
            lower,
            upper,
            (np.zeros(self._n) + self._back_off)[self._limited],
        )
        limits = (ca.repmat(ca.DM(limit), 1, self._horizon) for limit in self._model.input_limits)
        states = ca.horzcat(problem.state, states[:, 1:] + to_states)
        return _Iterate(1 - solved, violating, states, clip(inputs + to_inputs, *limits))

    def _prepared(self, now: LawInput, last: WarmStart) -> tuple[Expr, Expr]:
        """The state to start from, on the same side as the guess, and the input's bias."""
        tracker, bias = self._tracker, last.bias
        if self._guided:
            return tracker.state_to_track(now), tracker.next_bias(bias, now)
        if tracker.is_told_the_load:
            bias = now.load
        elif not self._model.error_is_a_turn:
            bias = tracker.observed_bias(bias, last.previous_state, now)
        near = ca.if_else(now.restarted, now.reference.states, last.states[: self._n])
        return self._model.aligned(now.state, near), bias

    def _final_cost(self, state: Expr, reference: Expr, triangle: Expr) -> list[Expr]:
        """What the last node bears beyond its stage cost."""
        if not self._riccati:
            return [StagedQp.final_cost(ca.SX(self._n, self._n), ca.SX(self._n, 1))]
        beyond = ca.triu2symm(ca.SX(self._triangle, triangle)) - self._tracker.state_weights
        # The cost-to-go has cross terms, which depend on the quaternion's sign.
        error = self._model.difference(state, self._model.aligned(reference, state))
        slope = ca.jacobian(error, state)
        return [StagedQp.final_cost(slope.T @ beyond @ slope, slope.T @ beyond @ error)]

    def _cost_at_target(self) -> ca.Function:
        tracker = self._tracker

        def lq_problem(state: Expr, command: Expr, health: Expr) -> list[Expr]:
            a, b = tracker.linearised(state, command, state, health)
            gramian = b @ np.diag(1 / tracker.input_weights) @ b.T
            return [ca.horzcat(a, gramian, tracker.state_weights)]

        sizes = [self._triangle.nnz(), self._n, self._m, self._m]
        old, *point = (ca.MX.sym("point", size) for size in sizes)
        doublings = doublings_for(tracker.riccati_samples)
        cost, _ = riccati_doubling(self._triangle.size1(), doublings)(*scalar(lq_problem, *point))
        return ca.Function(
            "cost_at_target", [old, *point], [ca.vec(cost.nz[self._triangle.find()])]
        )
