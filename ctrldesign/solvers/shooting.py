"""Minimum time by single shooting, with bounded work, as a part of a program.

    minimise  T / T0 + penalty (|miss|^2 + |excess over the limits along the path|^2) / 2

The unknowns are each interval's inputs and, if `free_time`, its length. An iteration solves the
staged QP of the linearised problem with a damping term, and then flies the step under the QP's own
feedback. That corrects the step to second order, so that a long one still arrives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.solvers.knots import Knots
from ctrldesign.solvers.riccati_sweep import Stage
from ctrldesign.solvers.staged_qp import Accuracy, StagedQp
from ctrldesign.symbolic.algebra import clip, symmetric
from ctrldesign.symbolic.program.builder import Program, Variable

_MOST_SUBSTEPS = 24  # of the integrator, in an interval
_QP_ITERATIONS = 20
_HALVINGS = 3  # of a step that does not improve
_STRETCH = 0.4  # the most by which an interval's length changes in a step
_SHORTEST = 0.01  # an interval's length, as a share of the mean
_LONGEST = 2.5
_DAMPING = (1e-3, 1e4)  # its range
_STIFFER = 4  # its factor on the intervals' lengths
_FIRST_GAP = 0.1


class Path(NamedTuple):
    """Limits at one node: lower <= value <= upper, scaled so that 1 is a large change."""

    value: Expr
    lower: Expr
    upper: Expr


class Node(NamedTuple):
    """A knot's state, between its neighbours' and the spans that lead to them."""

    before: Expr
    span_before: Expr
    state: Expr
    span_after: Expr  # 0 at the last
    after: Expr


class Model(Protocol):
    """Its methods build SX expressions, and may read the program's variables."""

    states: int
    inputs: int

    def start(self) -> Expr: ...

    def step(self, state: Expr, inputs: Expr, span: Expr, near: Expr | None = None) -> Expr:
        """`near` is given for Jacobians that are taken at that state."""

    def miss(self, state: Expr) -> Expr: ...

    def path(self, node: Node) -> Path:
        """It may look half a span to either side."""

    def path_jacobian(self, node: Node) -> Expr:
        """Of its value in the node's state, in the solver's coordinates."""

    def between(self, state: Expr, reference: Expr) -> Expr:
        """In the solver's coordinates."""

    def value_and_jacobian(
        self, function: Callable[[Expr], Expr], state: Expr
    ) -> tuple[Expr, Expr]:
        """A function's value, and its Jacobian in those coordinates."""


class Settings(NamedTuple):
    share: Variable  # the inputs lie within this
    duration: Variable  # T0 is the present duration, and no less than this
    amplitude: Variable  # of a typical input
    longest_step: Variable  # of the integration
    free_time: Variable
    penalty: Variable
    damping: Variable  # which the iterations adapt
    last_gap: Variable  # of the QP


class Flown:
    """A motion, with its states and how well it does."""

    def __init__(self, program: Program, model: Model, most: int) -> None:
        self.knots = Knots(program, most, model.inputs)
        self.states = program.table(most + 1, model.states)
        self.miss = program.variable(model.miss(ca.SX.sym("x", model.states)).size1())
        self.duration, self.squares, self.excess = (program.variable() for _ in range(3))

    def node_after(self, k: Variable) -> Node:
        states, spans, last = self.states, self.knots.spans, k.value + 1 == self.knots.count.value
        onward = ca.if_else(last, 0, spans[k + 1]), ca.if_else(last, states[k + 1], states[k + 2])
        return Node(states[k], spans[k], states[k + 1], *onward)


class Shooting:
    """Set `motion.knots`, `offset` and the settings, call `begin`, and then `improve` over and over."""

    def __init__(
        self, program: Program, name: str, model: Model, settings: Settings, most: int
    ) -> None:
        self._program, self._model, self.settings = program, model, settings
        self.motion, self._trial = Flown(program, model, most), Flown(program, model, most)
        self.offset = program.variable(self.motion.miss.size)  # is added to the miss
        self.state, self.inputs = program.variable(model.states), program.variable(model.inputs)
        self.span, self.improved = program.variable(), program.variable()
        self._length, self._substeps, self.fraction = (program.variable() for _ in range(3))
        with program.procedure(f"{name}_linearise") as self.linearise:
            self._linearise()
        like = self._stage(program.variable())
        scale, count = np.ones(model.inputs + 1), self.motion.knots.count
        self._qp = StagedQp(
            program, f"{name}_qp", like, scale, most, count, passes=0, iterations=_QP_ITERATIONS
        )
        with program.procedure(f"{name}_try") as self._try:
            self._fly()
        with program.procedure(f"{name}_accept") as self._accept:
            self._keep_trial()
        with program.procedure(f"{name}_begin") as self.begin:
            self.fraction.value = 0
            program.call(self._try)
            program.call(self._accept)
        with program.procedure(f"{name}_improve") as self.improve:
            self._set_up()
            program.call(self._qp.solve)
            self._search_along_the_step()

    def _divide(self, span: Expr) -> None:
        substeps = clip(ca.ceil(span / self.settings.longest_step.value), 1, _MOST_SUBSTEPS)
        self._substeps.value, self._length.value = substeps, span / substeps

    def _linearised(self) -> tuple[Expr, Expr, Expr]:
        """Of one step: the state after it, A, and B with a last column for the length's logarithm."""
        model, state, length = self._model, self.state.value, self._length.value
        end = ca.SX.sym("end", model.states)
        after = model.step(state, self.inputs.value, length, state)
        moved, a = model.value_and_jacobian(
            lambda x: model.between(model.step(x, self.inputs.value, length, state), end), state
        )
        forward = {"allow_reverse": False}  # which shares the most with A
        b = ca.jacobian(moved, ca.vertcat(self.inputs.value, length), forward)
        a, b = ca.substitute([a, ca.horzcat(b[:, :-1], length * b[:, -1])], [end], [after])
        return after, a, b

    def _linearise(self) -> None:
        """From `state`, `inputs` and `span` to `a` and `b`."""
        program, (_, a, b) = self._program, self._linearised()
        self.a, self.b = (
            program.variable(a @ a + a - ca.SX.eye(a.size1())),
            program.variable(a @ b + b),
        )
        self.a.value, self.b.value = ca.SX.eye(a.size1()), 0
        self._divide(self.span.value)
        with program.loop(_MOST_SUBSTEPS, self._substeps):
            self.state.value, a, b = self._linearised()
            self.a.value, self.b.value = a @ self.a.value, a @ self.b.value + b

    def _stage(self, k: Variable) -> Stage:
        model, settings, knots = self._model, self.settings, self.motion.knots
        duration = self.motion.duration.value
        span, inputs, free = knots.spans[k], knots.inputs[k], settings.free_time.value
        node = self.motion.node_after(k)
        path, limited = model.path(node), model.path_jacobian(node)
        weight, relative = span / self._reference(), span * knots.count.value / duration
        damping = ca.vertcat(ca.repmat(settings.amplitude.value**-2, model.inputs), _STIFFER)
        shorter, longer = (
            ca.if_else(allowed, _STRETCH, _STRETCH / 100)
            for allowed in (relative > _SHORTEST, relative < _LONGEST)
        )
        b, n, share = self.b.value, self.b.value.size1(), settings.share.value
        return Stage(
            a=self.a.value,
            b=ca.horzcat(b[:, :-1], free * b[:, -1]),
            gap=ca.SX(n, 1),
            state_hessian=ca.SX(n, n),
            state_gradient=ca.SX(n, 1),
            input_hessian=settings.damping.value * weight * damping,
            input_gradient=ca.vertcat(ca.SX(model.inputs, 1), free * weight),
            limited=limited,
            lower=ca.vertcat(-share - inputs, -shorter, path.lower - path.value),
            upper=ca.vertcat(share - inputs, longer, path.upper - path.value),
        )

    @property
    def stage_operations(self) -> int:
        return self._qp.stage_operations

    def _reference(self) -> Expr:
        return ca.fmax(self.motion.duration.value, self.settings.duration.value)

    def time_to_arrive(self) -> Expr:
        """How long the motion would take with no miss, to first order."""
        price = self.settings.penalty.value * self.motion.squares.value
        return self.motion.duration.value + price * self._reference()

    def _set_up(self) -> None:
        program, qp, knots = self._program, self._qp, self.motion.knots
        with knots.each() as k:
            self.state.value, self.inputs.value = self.motion.states[k], knots.inputs[k]
            self.span.value = knots.spans[k]
            program.call(self.linearise)
            qp.set_stage(k, self._stage(k))
            program.pause()
        _, jacobian = self._model.value_and_jacobian(
            self._model.miss, self.motion.states[knots.count]
        )
        penalty, miss = self.settings.penalty.value, self.motion.miss.value
        qp.final_hessian.value = penalty * symmetric(jacobian.T @ jacobian)
        qp.final_gradient.value, qp.start.value = penalty * (jacobian.T @ miss), 0
        first_gap = (_FIRST_GAP + penalty * self.motion.squares.value) / knots.count.value
        qp.accuracy.value = ca.vertcat(*Accuracy(first_gap, self.settings.last_gap.value, penalty))

    def _fly(self) -> None:
        """The trial: this fraction of the QP's step, under its feedback."""
        program, model, qp, trial = self._program, self._model, self._qp, self._trial
        knots, expected = self.motion.knots, program.variable(qp.start.size)
        trial.knots.count.value = knots.count.value
        trial.states[0] = self.state.value = model.start()
        trial.duration.value = trial.squares.value = trial.excess.value = expected.value = 0
        with knots.each() as k:
            fraction, share = self.fraction.value, self.settings.share.value
            aside = model.between(self.state.value, self.motion.states[k]) - expected.value
            change = ca.if_else(fraction, fraction * qp.inputs[k] + qp.gains[k] @ aside, 0)
            expected.value = fraction * qp.states[k]
            stretch = self.settings.free_time.value * clip(
                change[-1], -1.5 * _STRETCH, 1.5 * _STRETCH
            )
            trial.knots.inputs[k] = clip(knots.inputs[k] + change[:-1], -share, share)
            trial.knots.spans[k] = span = knots.spans[k] * (1 + stretch)
            trial.duration.value += span
            self._divide(span)
            with program.loop(_MOST_SUBSTEPS, self._substeps):
                self.state.value = model.step(
                    self.state.value, trial.knots.inputs[k], self._length.value
                )
            trial.states[k + 1] = self.state.value
        with knots.each() as k:
            value, lower, upper = model.path(trial.node_after(k))
            excess = ca.vertcat(ca.fmax(ca.fmax(value - upper, lower - value), 0), 0)
            trial.squares.value += ca.sumsqr(excess)
            trial.excess.value = ca.fmax(trial.excess.value, ca.mmax(excess))
        trial.miss.value = model.miss(self.state.value) + self.offset.value
        trial.squares.value += ca.sumsqr(trial.miss.value)
        program.pause()

    def _keep_trial(self) -> None:
        motion, trial = self.motion, self._trial
        for name in ("duration", "squares", "excess", "miss"):
            getattr(motion, name).value = getattr(trial, name).value
        motion.states[0] = trial.states[0]
        with motion.knots.each() as k:
            motion.states[k + 1] = trial.states[k + 1]
        motion.knots.copy(trial.knots)

    def _search_along_the_step(self) -> None:
        """`improved` is by how much the merit fell."""
        program, motion, trial, settings = self._program, self.motion, self._trial, self.settings
        self.fraction.value = 1
        with program.loop(_HALVINGS):
            program.call(self._try)
            sooner = (
                settings.free_time.value
                * (motion.duration.value - trial.duration.value)
                / self._reference()
            )
            nearer = settings.penalty.value * (motion.squares.value - trial.squares.value) / 2
            self.improved.value = ca.fmax(sooner + nearer, 0)
            program.leave_if(self.improved.value)
            self.fraction.value /= 2
        factor = ca.if_else(self.fraction.value == 1, 0.5, 0.75 / self.fraction.value)
        settings.damping.value = clip(factor * settings.damping.value, *_DAMPING)
        with program.when(self.improved.value):
            program.call(self._accept)
