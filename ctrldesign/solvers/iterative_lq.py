"""Optimal control over nodes of unequal length, by Gauss-Newton steps with bounded work.

An iteration linearises the last trajectory and solves its staged QP. It then flies the step on the
model, under the QP's own feedback, and halves it until the cost falls. Each interval is integrated
in as many steps as its motion needs, which is a loop and takes no more code.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.solvers.costs import Cost
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.shooting import Path
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.coordinates import Coordinates
from ctrldesign.symbolic.program.builder import Program, Variable

_MOST_SUBSTEPS = 16
_PASSES = 4  # of the active set
_QP_ITERATIONS = 25
_HALVINGS = 4
_CONVERGED = 1e-3  # the share of the cost that a further step is not worth
_FIRST_GAP = 0.1  # this and the next two are in the cost's `scale`
_LAST_GAP = 1e-7
_STIFFNESS = 1e4


class Model(Protocol):
    """Its methods build SX expressions for interval k, and may read the program's variables.

    The inputs lie within plus or minus 1.
    """

    coordinates: Coordinates
    inputs: int

    def span(self, k: Variable) -> Expr: ...

    def substeps(self, k: Variable, state: Expr) -> Expr: ...

    def step(self, k: Variable, state: Expr, inputs: Expr, length: Expr) -> Expr: ...

    def input_weights(self, k: Variable) -> Expr: ...

    def cost(self, k: Variable, end: Expr) -> Cost: ...

    def path(self, k: Variable, end: Expr) -> Path: ...

    def scale(self) -> Expr:
        """About what a node costs when much is amiss."""


class Trajectory(NamedTuple):
    states: Expr  # at each node, the first included
    inputs: Expr


class IterativeLq:
    """Set `start`, `elapsed`, `afresh` and `most`, and call `solve`. It improves `trajectory`."""

    def __init__(
        self, program: Program, name: str, model: Model, horizon: int, iterations: int
    ) -> None:
        self._program, self._model, self._horizon = program, model, horizon
        entries = model.coordinates.entries
        self.trajectory, self._trial, self._best = (
            Trajectory(program.table(horizon + 1, entries), program.table(horizon, model.inputs))
            for _ in range(3)
        )
        self.start, self._state = program.variable(entries), program.variable(entries)
        self.elapsed, self.afresh, self.most = (program.variable() for _ in range(3))
        self.failed, self.excess, self.cost = (program.variable() for _ in range(3))
        self._fraction, self._trial_cost, self._trial_excess = (
            program.variable() for _ in range(3)
        )
        self._k, self._count, self._length = (program.variable() for _ in range(3))
        self._inputs = program.variable(model.inputs)

        _, a, b = self._linearised()
        self._a = program.variable(a @ a + a - ca.SX.eye(a.size1()))
        self._b = program.variable(a @ b + b)
        like = self._stage(self._k)
        self._qp = StagedQp(
            program,
            f"{name}_qp",
            like,
            np.ones(model.inputs),
            horizon,
            passes=_PASSES,
            iterations=_QP_ITERATIONS,
        )
        with program.procedure(f"{name}_fly") as self._fly:
            self._fly_the_step()
        with program.procedure(f"{name}_solve") as self.solve:
            self._warm_start()
            with program.loop(iterations, self.most):
                self._set_up()
                program.call(self._qp.solve)
                self._search()

    def _warm_start(self) -> None:
        """Each node moves on by the time that has passed, towards the next."""
        states, inputs = self.trajectory
        with self._program.loop(self._horizon) as k:
            share = ca.fmin(self.elapsed.value / self._model.span(k), 1)
            moved = self._model.coordinates.interpolated(states[k], states[k + 1], share)
            states[k] = ca.if_else(self.afresh.value, self.start.value, moved)
            following = ca.if_else(k.value + 1 < self._horizon, inputs[k + 1], inputs[k])
            inputs[k] = ca.if_else(
                self.afresh.value, 0, (1 - share) * inputs[k] + share * following
            )
        states[self._horizon] = ca.if_else(
            self.afresh.value, self.start.value, states[self._horizon]
        )
        states[0] = self.start.value

    def _divide(self, k: Variable) -> None:
        """By the state of the trajectory, so that every trial of a step takes the same."""
        needed = self._model.substeps(k, self.trajectory.states[k])
        self._count.value = count = clip(ca.ceil(needed), 1, _MOST_SUBSTEPS)
        self._length.value, self._k.value = self._model.span(k) / count, k.value

    def _linearised(self) -> tuple[Expr, Expr, Expr]:
        """Of one substep: the state after it, A and B."""
        model, coordinates = self._model, self._model.coordinates
        state, inputs = self._state.value, self._inputs.value
        end = ca.SX.sym("end", coordinates.entries)

        def stepped(start: Expr) -> Expr:
            return model.step(self._k, start, inputs, self._length.value)

        moved, a = coordinates.value_and_jacobian(
            lambda start: coordinates.between(stepped(start), end), state
        )
        b = ca.jacobian(moved, inputs, {"allow_reverse": False})  # forward, it shares most with A
        a, b = ca.substitute([a, b], [end], [stepped(state)])
        return stepped(state), a, b

    def _stage(self, k: Variable) -> Stage:
        model, coordinates = self._model, self._model.coordinates
        inputs, end = self.trajectory.inputs[k], self.trajectory.states[k + 1]
        gradient, hessian = model.cost(k, end).derivatives(
            lambda value: coordinates.jacobian(value, end)
        )
        path, weights = model.path(k, end), 2 * model.input_weights(k)
        return Stage(
            a=self._a.value,
            b=self._b.value,
            gap=coordinates.between(self._state.value, end),
            state_hessian=hessian,
            state_gradient=gradient,
            input_hessian=weights,
            input_gradient=weights * inputs,
            limited=coordinates.jacobian(path.value, end),
            lower=ca.vertcat(-1 - inputs, path.lower - path.value),
            upper=ca.vertcat(1 - inputs, path.upper - path.value),
        )

    def _set_up(self) -> None:
        program, qp = self._program, self._qp
        with program.loop(self._horizon) as k:
            self._state.value = self.trajectory.states[k]
            self._inputs.value = self.trajectory.inputs[k]
            self._a.value, self._b.value = ca.SX.eye(self._model.coordinates.size), 0
            self._divide(k)
            with program.loop(_MOST_SUBSTEPS, self._count):
                self._state.value, a, b = self._linearised()
                self._a.value, self._b.value = a @ self._a.value, a @ self._b.value + b
            qp.set_stage(k, self._stage(k))
        qp.final_hessian.value = qp.final_gradient.value = qp.start.value = 0
        accuracy = Accuracy(_FIRST_GAP, _LAST_GAP, _STIFFNESS)
        qp.accuracy.value = self._model.scale() * ca.vertcat(*accuracy)

    def _fly_the_step(self) -> None:
        """The trial: this fraction of the QP's step, under its feedback."""
        program, model, qp, trial = self._program, self._model, self._qp, self._trial
        expected = program.variable(model.coordinates.size)
        trial.states[0] = self._state.value = self.start.value
        expected.value = self._trial_cost.value = self._trial_excess.value = 0
        with program.loop(self._horizon) as k:
            fraction = self._fraction.value
            aside = model.coordinates.between(self._state.value, self.trajectory.states[k])
            change = fraction * qp.inputs[k] + qp.gains[k] @ (aside - expected.value)
            trial.inputs[k] = self._inputs.value = clip(self.trajectory.inputs[k] + change, -1, 1)
            expected.value = fraction * qp.states[k]
            self._divide(k)
            with program.loop(_MOST_SUBSTEPS, self._count):
                self._state.value = model.step(
                    self._k, self._state.value, self._inputs.value, self._length.value
                )
            trial.states[k + 1] = end = self._state.value
            value, lower, upper = model.path(k, end)
            excess = ca.vertcat(ca.fmax(ca.fmax(value - upper, lower - value), 0), 0)
            self._trial_cost.value += (
                model.cost(k, end).value
                + ca.dot(model.input_weights(k), self._inputs.value**2)
                + _STIFFNESS * model.scale() * ca.sumsqr(excess) / 2
            )
            first = ca.if_else(k.value == 0, ca.mmax(excess), 0)
            self._trial_excess.value += first

    def _search(self) -> None:
        """No step at all is the first trial: the last trajectory, with its gaps closed by feedback."""
        program, before = self._program, self._program.variable()
        self.cost.value = before.value = ca.inf
        with program.loop(1 + _HALVINGS) as trial:
            self._fraction.value = ca.if_else(trial.value == 0, 0, 2 * 0.5**trial.value)
            program.call(self._fly)
            with program.when(self._trial_cost.value < self.cost.value):
                before.value = self.cost.value
                self.cost.value, self.excess.value = (
                    self._trial_cost.value,
                    self._trial_excess.value,
                )
                self._copy(self._trial, self._best)
                program.leave_if(trial.value > 0)
        is_finite = self.cost.value < ca.inf
        self.failed.value = ca.logic_not(ca.logic_and(is_finite, self._qp.solved.value))
        program.leave_if(ca.logic_not(is_finite))
        self._copy(self._best, self.trajectory)
        program.leave_if(before.value - self.cost.value < _CONVERGED * self.cost.value)

    def _copy(self, source: Trajectory, target: Trajectory) -> None:
        with self._program.loop(self._horizon) as k:
            target.states[k + 1], target.inputs[k] = source.states[k + 1], source.inputs[k]
