"""The quadratic programme of one step of NMPC, or of the on-board planner.

    minimise    sum_k  u_k' R_k u_k / 2 + r_k' u_k + x_k+1' Q_k x_k+1 / 2 + q_k' x_k+1  +  final cost
    subject to  x_k+1 = A_k x_k + B_k u_k + c_k,   lower_k <= (u_k / scale, C_k x_k+1) <= upper_k

Every iteration is one Riccati sweep, so the work grows linearly with the horizon. A few passes of
an active set, started from the limits that the guess is on, settle the usual case. Otherwise
Mehrotra's predictor-corrector takes over. A limit on a state is a stiff spring, so there is an
answer even where it cannot be held.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.symbolic.algebra import clip, factorised, substituted, symmetric
from ctrldesign.symbolic.program.builder import Program, Table, Variable
from ctrldesign.symbolic.program.statements import most_operations

_PIN = 1e10  # an input is held at its limit by this many times its own curvature
_FAR = 1e6  # stands in for a missing limit
_ON_LIMIT = 2e-3
_WITHIN, _ROUNDING = 1e-7, 1e-13
_RISEN = 300
_FIRST_SLACK, _TO_BOUNDARY, _FEASIBLE = 0.3, 0.999, 1e-5
_HARDER = 1e-6  # an input's limit gives way by this share of what a state's does


class Stage(NamedTuple):
    """The variables are changes from a guess, so a limit of zero is one that the guess is on."""

    a: Expr
    b: Expr
    gap: Expr
    state_hessian: Expr
    state_gradient: Expr
    input_hessian: Expr  # its diagonal
    input_gradient: Expr
    limited: Expr  # C, scaled so that 1 is a large change
    lower: Expr
    upper: Expr


def _finite(stage: Stage) -> Stage:
    return stage._replace(lower=ca.fmax(stage.lower, -_FAR), upper=ca.fmin(stage.upper, _FAR))


class Accuracy(NamedTuple):
    """In the cost's own units."""

    first_gap: Expr  # the mean of slack times multiplier at which the interior-point method starts
    last_gap: Expr
    stiffness: Expr  # of a limit on a state


class StagedQp:
    """Set `stages`, `start`, `final_hessian`, `final_gradient` and `accuracy`, and call `solve`.

    Then `inputs[k]` is u_k, `states[k]` is x_k+1, and `gains[k]` is the slope of u_k in x_k.
    Only what varies in `like` is stored. With `count`, that many of the stages are used.
    """

    def __init__(
        self,
        program: Program,
        name: str,
        like: Stage,
        scale: Array,
        horizon: int,
        count: Variable | None = None,
        *,
        passes: int,
        iterations: int,
    ) -> None:
        self._program, self._name, self._scale = program, name, ca.DM(scale)
        self._horizon, self._count = horizon, count
        (n, m), rows = like.b.shape, like.lower.size1()
        self._m, self._rows = m, rows
        square, small = (symmetric(ca.SX.sym("like", size, size)) for size in (n, m))
        self._stages = [program.table(horizon, each) for each in _finite(like)]
        self.start, self.final_gradient = program.variable(n), program.variable(n)
        self.final_hessian, self.accuracy = program.variable(square), program.variable(3)
        self.inputs, self.states = program.table(horizon, m), program.table(horizon, n)
        self.gains = program.table(horizon, ca.SX.sym("like", m, n))
        self.solved, self.sweeps = program.variable(), program.variable()
        self._factor, self._offset = (
            program.table(horizon, ca.triu(small)),
            program.table(horizon, m),
        )
        self._hessian, self._gradient = program.variable(square), program.variable(n)
        self._state = program.variable(n)
        # A sweep replaces the limits by this curvature and slope on each row, and by pins on inputs.
        self._curvature, self._slope = program.variable(rows), program.variable(rows)
        self._pinned, self._pinned_at = program.variable(m), program.variable(m)
        self._bounded = program.variable(rows)
        with program.procedure(f"{name}_backward") as self._backward:
            self._k = program.variable()
            self._factorise(self._k)
        with program.procedure(f"{name}_forward") as self._forward:
            self._advance(self._k)
        with program.procedure(name) as self.solve:
            self.solved.value = self.sweeps.value = 0
            self._slack, self._dual, self._to_slack, self._to_dual = (
                program.table(horizon, 2 * rows) for _ in range(4)
            )
            if passes:
                self._active_set(passes, self._slack)
            with program.loop(2) as attempt:
                program.leave_if(self.solved.value)
                self._interior_point(iterations, attempt)

    @property
    def stage_operations(self) -> int:
        """Of one stage of a Riccati sweep, which is most of the work."""
        return most_operations(self._backward)

    def set_stage(self, k: Variable, stage: Stage) -> None:
        for table, value in zip(self._stages, _finite(stage), strict=True):
            table[k] = value

    def stage(self, k: Variable) -> Stage:
        return Stage(*(table[k] for table in self._stages))

    def excess(self, k: Variable) -> Expr:
        """How far the solution is beyond each limit on this stage's states."""
        stage, m = self.stage(k), self._m
        limited = stage.limited @ self.states[k]
        return ca.fmax(limited - stage.upper[m:, 0], stage.lower[m:, 0] - limited)

    def _each(self, backwards: bool = False) -> AbstractContextManager[Variable]:
        return self._program.loop(self._horizon, self._count, backwards)

    def _begin_sweep(self) -> None:
        self._hessian.value = self.final_hessian.value
        self._gradient.value = self.final_gradient.value
        self._state.value = self.start.value
        self.sweeps.value += 1

    def _factorise(self, k: Variable) -> None:
        stage, m, scale = self.stage(k), self._m, self._scale
        A, B, C = stage.a, stage.b, stage.limited
        added, pull = self._curvature.value, self._slope.value
        P = symmetric(self._hessian.value + stage.state_hessian + C.T @ ca.diag(added[m:, 0]) @ C)
        slope = self._gradient.value + stage.state_gradient + C.T @ pull[m:, 0] + P @ stage.gap
        BP = B.T @ P
        curvature = symmetric(ca.diag(stage.input_hessian) + BP @ B)
        pin = _PIN * self._pinned.value * ca.diag(curvature)
        # An explicit inverse would lose the digits that a stiff limit leaves.
        factor = factorised(curvature + ca.diag(added[:m] / scale**2 + pin))
        gradient = stage.input_gradient + pull[:m] / scale + B.T @ slope
        gradient -= pin * scale * self._pinned_at.value
        half = substituted(factor, ca.horzcat(BP @ A, gradient))
        scaled = -ca.diag(ca.diag(factor)) @ half
        self._hessian.value = symmetric(A.T @ (P @ A) + half[:, :-1].T @ scaled[:, :-1])
        self._gradient.value = A.T @ slope + half[:, :-1].T @ scaled[:, -1]
        law = substituted(factor, scaled, backwards=True)
        self.gains[k], self._offset[k], self._factor[k] = law[:, :-1], law[:, -1], factor

    def _correct(self, k: Variable, pull: Expr) -> None:
        """Adds the effect of a further slope on the rows, with the factors at hand."""
        stage, m = self.stage(k), self._m
        slope = self._gradient.value + stage.limited.T @ pull[m:, 0]
        gradient = pull[:m] / self._scale + stage.b.T @ slope
        factor = self._factor[k]
        self._offset[k] -= substituted(
            factor, ca.diag(factor) * substituted(factor, gradient), True
        )
        self._gradient.value = stage.a.T @ slope + self.gains[k].T @ gradient

    def _advance(self, k: Variable) -> None:
        stage, x = self.stage(k), self._state.value
        u = self.gains[k] @ x + self._offset[k]
        after = stage.a @ x + stage.b @ u + stage.gap
        self.inputs[k], self.states[k], self._state.value = u, after, after
        self._bounded.value = ca.vertcat(u / self._scale, stage.limited @ after)

    def _active_set(self, passes: int, sides: Table) -> None:
        """`sides` marks the upper limits that hold, and then the lower ones."""
        program, m, rows = self._program, self._m, self._rows
        changed = program.variable()
        with self._each() as k:
            stage = self.stage(k)
            upper = stage.upper < _ON_LIMIT
            sides[k] = ca.vertcat(upper, (stage.lower > -_ON_LIMIT) * (1 - upper))
        with program.loop(passes):
            self._begin_sweep()
            changed.value = 0
            with self._each(backwards=True) as k:
                stage, (upper, lower) = self.stage(k), ca.vertsplit(sides[k], rows)
                held, at = upper + lower, upper * stage.upper + lower * stage.lower
                spring = Accuracy(*ca.vertsplit(self.accuracy.value)).stiffness * held[m:, 0]
                self._curvature.value = ca.vertcat(np.zeros(m), spring)
                self._slope.value = ca.vertcat(np.zeros(m), -spring * at[m:, 0])
                self._pinned.value, self._pinned_at.value, self._k.value = held[:m], at[:m], k.value
                program.call(self._backward)
            with self._each() as k:
                self._k.value = k.value
                program.call(self._forward)
                # A held row that presses on its limit ends just beyond it, and so stays held.
                before = sides[k]
                opposite = ca.vertcat(before[rows:], before[:rows])
                beyond = self._constraints(k, self._bounded.value) > _WITHIN * (1 - before)
                sides[k] = after = beyond * (1 - opposite)
                changed.value += ca.sum1(ca.fabs(after - before))
            self.solved.value = changed.value == 0
            program.pause()
            program.leave_if(self.solved.value)

    def _constraints(self, k: Variable, bounded: Expr) -> Expr:
        stage = self.stage(k)
        return ca.vertcat(bounded - stage.upper, stage.lower - bounded)

    def _interior_point(self, iterations: int, again: Variable) -> None:
        """Each limit c(z) <= 0 becomes c + slack = multiplier / stiffness.

        Multipliers fall quickly and rise slowly. So if they must rise far, as where a limit cannot
        be held, it starts again from above.
        """
        program, m, rows = self._program, self._m, self._rows
        slack, dual, to_slack, to_dual = self._slack, self._dual, self._to_slack, self._to_dual
        weight, aim = (program.table(self._horizon, 2 * rows) for _ in range(2))
        step, infeasible, gap, largest = (program.variable() for _ in range(4))
        shrinking, linear, square = (program.variable() for _ in range(3))

        def accuracy() -> Accuracy:
            return Accuracy(*ca.vertsplit(self.accuracy.value))

        def folded(both: Expr, sign: int) -> Expr:
            return both[:rows] + sign * both[rows:]

        with self._each() as k:
            slack[k] = room = ca.fmax(-self._constraints(k, ca.DM.zeros(rows)), 0) + _FIRST_SLACK
            dual[k] = ca.if_else(again.value, accuracy().stiffness, accuracy().first_gap) / room
            to_slack[k] = to_dual[k] = 0
        step.value, infeasible.value, self._pinned.value, self._pinned_at.value = 0, 1, 0, 0
        with program.loop(iterations):
            self._begin_sweep()
            gap.value = largest.value = 0
            with self._each(backwards=True) as k:
                slack[k] = s = slack[k] + step.value * to_slack[k]
                dual[k] = y = dual[k] + step.value * to_dual[k]
                give = np.tile(np.repeat([_HARDER, 1], [m, rows - m]), 2) / accuracy().stiffness
                weight[k], aim[k] = y / (s + give * y), 0
                pull = weight[k] * (self._constraints(k, ca.DM.zeros(rows)) + s)
                self._curvature.value, self._slope.value = folded(weight[k], 1), folded(pull, -1)
                gap.value, self._k.value = gap.value + ca.dot(s, y), k.value
                largest.value = ca.fmax(largest.value, ca.mmax(y))
                program.call(self._backward)
            with program.loop(2) as corrector:
                self._state.value, shrinking.value = self.start.value, 0
                linear.value = square.value = 0
                with self._each() as k:
                    self._k.value = k.value
                    program.call(self._forward)
                    s, y = slack[k], dual[k]
                    new = weight[k] * (self._constraints(k, self._bounded.value) + s + aim[k])
                    share = new / y
                    to_dual[k], to_slack[k] = new - y, aim[k] - s * share
                    shares = ca.fmin(share - 1, to_slack[k] / s)
                    shrinking.value = ca.fmax(shrinking.value, -ca.mmin(shares))
                    linear.value += ca.dot(s, to_dual[k]) + ca.dot(y, to_slack[k])
                    square.value += ca.dot(to_slack[k], to_dual[k])
                step.value = length = _TO_BOUNDARY / ca.fmax(_TO_BOUNDARY, shrinking.value)
                linear.value = gap.value + length * (linear.value + length * square.value)
                program.leave_if(corrector.value)
                terms = 2 * rows * (self._count.value if self._count else self._horizon)
                centred = clip(linear.value / gap.value, 0, 1) ** 3 * gap.value / terms
                gap_next = ca.fmax(centred, accuracy().last_gap / 10)
                square.value, self._gradient.value = gap_next, 0
                with self._each(backwards=True) as k:
                    # After a short predictor, its second-order term says little.
                    second_order = ca.fmin(1, 2 * step.value) * to_slack[k] * to_dual[k]
                    aim[k] = (square.value - second_order) / dual[k]
                    self._correct(k, folded(weight[k] * aim[k], -1))
            terms = 2 * rows * (self._count.value if self._count else self._horizon)
            infeasible.value *= 1 - step.value
            closed = linear.value < terms * (accuracy().last_gap + _ROUNDING * largest.value)
            self.solved.value = closed * (infeasible.value < _FEASIBLE) * (step.value > 0.5)
            program.pause()
            risen = (
                (1 - again.value)
                * (largest.value > _RISEN * accuracy().first_gap)
                * (infeasible.value > 0.01)
            )
            program.leave_if(self.solved.value + risen + (1 - (linear.value < ca.inf)))
