"""The Gauss-Newton steps of one sample of `nmpc`, by multiple shooting."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.methods.base.tracking import Tracker
from ctrldesign.methods.nmpc.cone_limits import ConeLimits
from ctrldesign.plants.coordinates import Coordinates
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip, symmetric
from ctrldesign.symbolic.program.builder import Program, Variable
from ctrldesign.symbolic.program.embedded import Embedded
from ctrldesign.synthesis.discrete import cost_of_an_input

_PASSES = 3  # of the QP's active-set method
_ITERATIONS = 30  # of the interior-point method that follows if those fail
# In units of the cost of a full input. Multipliers fall quickly and rise slowly, so they start high.
_ACCURACY = Accuracy(first_gap=1e3, last_gap=1e-7, stiffness=1e9)
_VIOLATED = 1e-4  # of what the inputs can change in a few samples


class Settings(NamedTuple):
    horizon: int
    guided: bool
    riccati: bool  # whether the last node bears the cost-to-go
    iterations: int
    back_off: Array  # from each state's limits
    reduced: bool  # whether it solves in the plant's fewest coordinates
    cone_back_off: float = 0.0


class Problem(NamedTuple):
    """What stays the same through one sample's iterations."""

    state: Expr
    bias: Expr
    health: Expr
    reference_states: Expr
    reference_commands: Expr
    cost_to_go: Expr  # its upper triangle
    dropped: Expr  # if so, there is nothing to solve


class Iterate(NamedTuple):
    states: Expr
    inputs: Expr
    failed: Expr
    violating: Expr


class GaussNewton:
    def __init__(self, tracker: Tracker, settings: Settings) -> None:
        self._tracker, self._settings = tracker, settings
        self._model = model = tracker.model
        n, m, horizon = len(model.states), len(model.inputs), settings.horizon
        self._limited = np.flatnonzero(np.isfinite(model.state_limits).any(axis=0)).tolist()
        self._coordinates = Coordinates(n)
        if settings.reduced:
            wheels = tracker.regulates_momentum or any(
                i >= n - model.actuation.wheel_count for i in self._limited
            )
            self._coordinates = model.geometry.coordinates(wheels)
        self._input_scale, self._state_scale = self._scales()
        self._cones = ConeLimits(model, tracker.sample_time, settings.cone_back_off)
        self._triangle = ca.Sparsity.upper(len(model.deviations))
        self._program = program = Program()
        self._iterate = Iterate(
            program.table(horizon + 1, n), program.table(horizon, m), *map(program.variable, (1, 1))
        )
        self._problem = Problem(
            program.variable(n),
            program.variable(m),
            program.variable(m),
            program.table(horizon + 1, n),
            program.table(horizon + 1, m),
            program.variable(self._triangle.nnz() * settings.riccati),
            program.variable(),
        )
        self._excess = program.variable(self._coordinates.invariant(ca.SX.sym("x", n)).size1())
        like = self._stage(program.variable())
        program.flush()
        self._qp = StagedQp(
            program, "qp", like, self._input_scale, horizon, passes=_PASSES, iterations=_ITERATIONS
        )
        with program.procedure("gauss_newton"):
            self._iterate.failed.value = self._iterate.violating.value = 0
            with program.when(1 - self._problem.dropped.value), program.loop(settings.iterations):
                self._set_up()
                program.call(self._qp.solve)
                self._take_step()
        self._node = Embedded(program, "gauss_newton", [*self._iterate[:2], *self._problem])

    def __call__(self, states: Expr, inputs: Expr, problem: Problem) -> Iterate:
        return Iterate(*self._node.results([states, inputs, *problem], self._iterate))

    def _set_up(self) -> None:
        qp, problem, states = self._qp, self._problem, self._iterate.states
        coordinates, horizon = self._coordinates, self._settings.horizon
        self._excess.value = coordinates.invariant(problem.state.value) - self._planned_invariant(0)
        qp.start.value = coordinates.between(problem.state.value, states[0])
        qp.accuracy.value = self._cost_of_an_input() * np.array(_ACCURACY)
        qp.final_hessian.value, qp.final_gradient.value = self._final_cost(horizon)
        with self._program.loop(horizon) as k:
            qp.set_stage(k, self._stage(k))

    def _take_step(self) -> None:
        qp, (states, inputs, failed, violating) = self._qp, self._iterate
        states[0], failed.value, violating.value = self._problem.state.value, 1 - qp.solved.value, 0
        spare = self._settings.back_off[self._limited] / self._state_scale
        spare = np.append(spare, self._cones.spare) + _VIOLATED
        with self._program.loop(self._settings.horizon) as k:
            states[k + 1] = self._coordinates.moved(states[k + 1], qp.states[k])
            inputs[k] = clip(inputs[k] + qp.inputs[k], *self._model.input_limits)
            if spare.size:
                violating.value = ca.fmax(violating.value, ca.mmax(qp.excess(k) > spare))

    def _planned_invariant(self, k: int | Variable) -> Expr:
        """A plan for another inertia than the model's seems to change the total momentum."""
        planned = self._coordinates.invariant(self._problem.reference_states[k])
        return planned if self._settings.guided else 0

    def _stage(self, k: Variable) -> Stage:
        model, tracker, coordinates = self._model, self._tracker, self._coordinates
        problem, (states, inputs, _, _) = self._problem, self._iterate
        u, following, u_ref = inputs[k], states[k + 1], problem.reference_commands[k]
        bias = problem.bias.value
        health = problem.health.value
        following_ref = problem.reference_states[k + 1]
        invariant, unmodelled = self._excess.value + self._planned_invariant(k), 0
        # A plan knows what this model leaves out, such as the modes. In orbit, a reference at
        # rest stands for a wheels' momentum that goes on turning.
        if self._settings.guided or (tracker.holds and not tracker.regulates_momentum):
            unmodelled = following_ref - coordinates.stepped(
                lambda x: tracker.predict(x, u_ref, health),
                problem.reference_states[k],
                coordinates.invariant(problem.reference_states[k]),
            )

        def gap_from(x: Expr) -> Expr:
            after = coordinates.stepped(
                lambda x: tracker.predict(x, u - bias, health), x, invariant
            )
            return coordinates.between(after + unmodelled, following)

        gap, a = coordinates.value_and_jacobian(gap_from, states[k])
        error, jacobian = coordinates.value_and_jacobian(
            lambda x: model.difference(x, following_ref), following
        )
        weighted = jacobian.T @ ca.sparsify(ca.DM(tracker.state_weights))
        _, limited = coordinates.value_and_jacobian(
            lambda x: x[self._limited, 0] / self._state_scale, following
        )
        back_off, (least, most) = self._settings.back_off, model.state_limits
        bounded = ca.vertcat(u, following[self._limited, 0])
        scale = np.append(self._input_scale, self._state_scale)
        lower, upper = (
            (np.append(of_inputs, of_states[self._limited]) - bounded) / scale
            for of_inputs, of_states in zip(
                model.input_limits, [least + back_off, most - back_off], strict=True
            )
        )
        slack, slack_jacobian = coordinates.value_and_jacobian(self._cones.slack, following)
        least_slack = self._cones.least(following, following_ref) - slack
        return Stage(
            a,
            ca.jacobian(gap, u),
            gap,
            symmetric(weighted @ jacobian),
            weighted @ error,
            ca.SX(tracker.input_weights),
            tracker.input_weights * (u - u_ref - bias),
            ca.vertcat(limited, slack_jacobian),
            ca.vertcat(lower, least_slack),
            ca.vertcat(upper, ca.DM.inf(slack.size1())),
        )

    def _final_cost(self, last: int) -> tuple[Expr, Expr]:
        """The Hessian and the gradient of what the last node bears beyond its stage cost."""
        if not self._settings.riccati:
            return 0, 0
        model, problem, state = self._model, self._problem, self._iterate.states[last]
        cost = ca.triu2symm(ca.SX(self._triangle, problem.cost_to_go.value))
        beyond, completed = cost - self._tracker.state_weights, self._coordinates.completed
        # The cost-to-go has cross terms, which depend on the quaternion's sign.
        reference = model.geometry.aligned(problem.reference_states[last], state)
        reference = completed(reference, self._coordinates.invariant(reference))
        invariant = self._excess.value + self._planned_invariant(last)
        error, jacobian = self._coordinates.value_and_jacobian(
            lambda x: model.difference(completed(x, invariant), reference), state
        )
        return symmetric(jacobian.T @ (beyond @ jacobian)), jacobian.T @ (beyond @ error)

    def _cost_of_an_input(self) -> float:
        """What one full input adds to the least cost, at rest."""
        tracker, model = self._tracker, self._model
        a, b = (
            each.full()
            for each in tracker.linearised(model.rest_state, model.rest_input, model.rest_state, 1)
        )
        q, r = tracker.state_weights, np.diag(tracker.input_weights)
        samples = min(self._settings.horizon, tracker.riccati_samples)
        return cost_of_an_input(a, b, q, r, samples, self._input_scale)

    def _scales(self) -> tuple[Array, Array]:
        """Each input's half range, and how far the inputs move each limited state in a few samples."""
        model, (lower, upper) = self._model, self._model.input_limits
        inputs = np.where(np.isfinite(upper - lower), (upper - lower) / 2, 0.0)
        inputs = np.where(inputs > 0, inputs, 1 / np.sqrt(self._tracker.input_weights))
        moved = np.zeros(len(model.states))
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
        return inputs, np.maximum(moved, smallest)[self._limited]
