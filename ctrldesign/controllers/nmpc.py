"""Nonlinear model predictive control by the real-time iteration."""

from __future__ import annotations

from typing import Annotated, Literal

import casadi as ca
import numpy as np
from pydantic import Field

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.controllers.law import Design, Designed, Law, Method, Reference, Sample, Step
from ctrldesign.controllers.staged_qp import Stage, StagedQp
from ctrldesign.controllers.tracking import Tracker
from ctrldesign.controllers.weights import Weights, quadratic_cost
from ctrldesign.evidence import Evidence
from ctrldesign.guidance.minimum_time import MinimumTime
from ctrldesign.guidance.plan import Plan
from ctrldesign.guidance.registry import AnyGuidance
from ctrldesign.plants.plant import Plant
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count
from ctrldesign.symbolic.algebra import clip, riccati_doubling
from ctrldesign.symbolic.loops import scalar, unless
from ctrldesign.synthesis.discrete import doublings_for


class Nmpc(Method):
    """Each sample: one Gauss-Newton step on the nonlinear model, with every limit at every node."""

    method: Literal["nmpc"] = "nmpc"
    guidance: AnyGuidance = MinimumTime()
    """By default it tracks a minimum-time plan. With "none" it regulates straight to the target."""
    horizon: Annotated[Count, Field(le=limits.HORIZON)] | None = None
    """How many samples it looks ahead: 25 along a plan, and up to 60 without one."""
    weights: Weights | None = None
    """The stage cost. By default, scaled from the plant."""
    terminal_cost: Literal["riccati", "stage"] | None = None
    """The last node bears the LQ cost-to-go, or the stage cost. The default is "stage" where
    `weights` are given with no guidance, so that the cost is just the one that was typed."""

    def design(self, plant: Plant) -> Design:
        cost = quadratic_cost(plant, self, self.weights)
        natural = np.clip(4 / cost.numbers["bandwidth"] / self.sample_time, 25, 60)
        horizon = self.horizon or (25 if self.guidance.plans else int(natural))
        note = (
            f"One Gauss-Newton iteration a sample, over {horizon} samples of the nonlinear model, "
            f"with the {'LQ cost-to-go' if self._riccati else 'stage cost'} on the last node."
        )
        return Design(
            {**cost.numbers, "horizon": np.array(horizon)}, Evidence([note]) + cost.evidence
        )

    @property
    def _riccati(self) -> bool:
        typed = self.weights is not None and not self.guidance.plans
        return self.terminal_cost == "riccati" if self.terminal_cost else not typed

    def law(self, plant: Plant, numbers: Designed) -> Law:
        horizon = int(np.clip(numbers["horizon"], 1, limits.HORIZON))
        tracker = Tracker(plant, self.sample_time, numbers)
        return _Iteration(tracker, horizon, self.guidance.plans, self._riccati).law()


class _Iteration:
    """Multiple shooting. The memory is the last solution, shifted by a sample."""

    def __init__(self, tracker: Tracker, horizon: int, guided: bool, riccati: bool) -> None:
        self._tracker, self._horizon, self._guided, self._riccati = (
            tracker,
            horizon,
            guided,
            riccati,
        )
        self._model = model = tracker.model
        self._n, self._m, size = len(model.states), len(model.inputs), len(model.deviations)
        self._limited = np.flatnonzero(np.isfinite(model.state_limits).any(axis=0)).tolist()
        self._triangle = ca.Sparsity.upper(size)
        self._sizes = [
            self._n * (horizon + 1),
            self._m * horizon,
            self._m,
            self._triangle.nnz() * (riccati and not guided),
        ]
        self._linearise, like = self._linearised_stage()
        self._qp = StagedQp(like, tracker.input_weights, self._limited, self._scale(), horizon)

    def law(self) -> Law:
        scheduled = self._guided and self._riccati
        return Law(
            self._step,
            np.zeros(sum(self._sizes)),
            self._horizon,
            settling_time=self._tracker.settling_time,
            schedule=self._costs_to_go if scheduled else None,
            schedule_size=self._triangle.nnz() * scheduled,
            static=True,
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
        if self._guided:  # the plan knows what this model leaves out, such as the modes
            gap += following_ref - tracker.predict(x_ref, u_ref, health)
        error = model.difference(following, following_ref)
        slope = ca.jacobian(error, following)
        weighted = slope.T @ ca.sparsify(ca.diag(tracker.state_weights))
        stage = Stage(
            ca.jacobian(predicted, x),
            ca.jacobian(predicted, u),
            gap,
            weighted @ slope,
            weighted @ error,
            tracker.input_weights * (u - u_ref - bias),
        )
        bounded = ca.vertcat(u, following[self._limited, 0])
        lower, upper = (
            np.append(model.input_limits[side], model.state_limits[side][self._limited]) - bounded
            for side in range(2)
        )
        arguments = [x, following, u, x_ref, following_ref, u_ref, bias, health]
        function = ca.Function(
            "linearise", arguments, [stage.packed(), lower, upper], {"cse": True}
        )
        return function.map(self._horizon), stage

    def _step(self, memory: Expr, now: Sample) -> Step:
        reference, horizon = now.reference, self._horizon
        states, inputs, bias, cost = ca.vertsplit(memory, np.cumsum([0, *self._sizes]).tolist())
        states, inputs = ca.reshape(states, self._n, -1), ca.reshape(inputs, self._m, -1)
        present = [reference.states[:, 0], reference.commands[:, 0], reference.moving[0]]
        state, bias = scalar(
            self._prepared,
            now.state,
            states[:, 0],
            bias,
            now.health,
            now.last_command,
            now.restarted,
            *present,
        )
        fresh = reference.states if self._guided else ca.repmat(state, 1, horizon + 1)
        states = ca.if_else(now.restarted, fresh, states)
        inputs = ca.if_else(now.restarted, reference.commands[:, :-1], inputs)
        if self._riccati and not self._guided:
            cost = unless(
                1 - now.restarted, self._cost_at_target(), cost, [*present[:2], now.health]
            )
        ending = reference.schedule[:, -1] if self._guided else cost
        (final,) = scalar(self._final_cost, states[:, -1], reference.states[:, -1], ending)
        stages, lower, upper = self._linearise(
            *(states[:, :-1], states[:, 1:], inputs),
            *(reference.states[:, :-1], reference.states[:, 1:], reference.commands[:, :-1]),
            *(bias, now.health),
        )
        to_inputs, to_states, solved, violating = self._qp.solve(
            stages, state - states[:, 0], final, lower, upper
        )
        limits = (ca.repmat(ca.DM(limit), 1, horizon) for limit in self._model.input_limits)
        inputs, states = clip(inputs + to_inputs, *limits), states[:, 1:] + to_states
        memory = ca.veccat(states, states[:, -1], inputs[:, 1:], inputs[:, -1], bias, cost)
        return Step(inputs[:, 0], memory, failed=1 - solved, violating=violating)

    def _prepared(
        self,
        state: Expr,
        expected: Expr,
        bias: Expr,
        health: Expr,
        sent: Expr,
        restarted: Expr,
        *row: Expr,
    ) -> list[Expr]:
        """The state to start from, on the same side as the guess, and the integral action."""
        now = Sample(
            None, state, None, health, sent, restarted, Reference(row[0], row[1], row[2], None)
        )
        if self._guided:
            return [self._tracker.state_to_track(now), self._tracker.next_bias(bias, now)]
        near = ca.if_else(restarted, now.reference.states, expected)
        return [self._model.aligned(state, near), 0 * bias]

    def _final_cost(self, state: Expr, reference: Expr, triangle: Expr) -> list[Expr]:
        """What the last node bears beyond its stage cost."""
        if not self._riccati:
            return [StagedQp.final_cost(ca.SX(self._n, self._n), ca.SX(self._n, 1))]
        beyond = ca.triu2symm(ca.SX(self._triangle, triangle)) - np.diag(
            self._tracker.state_weights
        )
        # The cost-to-go has cross terms, which depend on the quaternion's sign.
        error = self._model.difference(state, self._model.aligned(reference, state))
        slope = ca.jacobian(error, state)
        return [StagedQp.final_cost(slope.T @ beyond @ slope, slope.T @ beyond @ error)]

    def _cost_at_target(self) -> ca.Function:
        tracker = self._tracker

        def lq_problem(state: Expr, command: Expr, health: Expr) -> list[Expr]:
            a, b = tracker.linearised(state, command, state, health)
            gramian = b @ np.diag(1 / tracker.input_weights) @ b.T
            return [ca.horzcat(a, gramian, np.diag(tracker.state_weights))]

        sizes = [self._triangle.nnz(), self._n, self._m, self._m]
        old, *point = (ca.MX.sym("point", size) for size in sizes)
        doublings = doublings_for(tracker.settling_time / tracker.sample_time)
        cost, _ = riccati_doubling(self._triangle.size1(), doublings)(*scalar(lq_problem, *point))
        return ca.Function(
            "cost_at_target", [old, *point], [ca.vec(cost.nz[self._triangle.find()])]
        )
