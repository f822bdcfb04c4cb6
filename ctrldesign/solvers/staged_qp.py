"""The quadratic programme of one step of NMPC, of an estimator, or of the on-board planner.

Every iteration is one Riccati sweep, so the work grows linearly with the horizon. A few passes of
an active set, started from the limits that the guess is on, settle the usual case. Otherwise
Mehrotra's predictor-corrector takes over. A limit on a state is a stiff spring, so there is an
answer even where it cannot be held.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.solvers.riccati_sweep import RiccatiSweep, Stage
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.program.builder import Program, Table, Variable

_ON_LIMIT = 2e-3
_WITHIN = 1e-7  # a limit that is passed by less is kept
_ROUNDING = 1e-13  # of the duality gap, relative to its largest term
_RISEN = 300
_PRESSED = 1e-4  # of `first_gap`: the multiplier, over the slack, of a limit that counts as active
_FIRST_SLACK = 0.3  # the interior-point method starts so far inside
_TO_BOUNDARY = 0.999  # the share of the way to the boundary that a step may go
_FEASIBLE = 1e-5  # the infeasibility that a solution may keep
_HARDER = 1e-6  # an input's limit gives way by this share of what a state's does


class Accuracy(NamedTuple):
    """In the cost's own units."""

    first_gap: Expr  # the mean of slack times multiplier at which the interior-point method starts
    last_gap: Expr
    stiffness: Expr  # of a limit on a state


class StagedQp(RiccatiSweep):
    """Set the stages, `start`, `final_hessian`, `final_gradient` and `accuracy`, and call `solve`.

    If it is `damped`, also set `damping[k]`, a further curvature on each row. A solve then leaves
    each row's multiplier in `multipliers[k]`, but for an input only its sign.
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
        damped: bool = False,
    ) -> None:
        super().__init__(program, name, like, scale, horizon, count)
        rows, self._damped = self._rows, damped
        self.accuracy, self.solved = program.variable(3), program.variable()
        self.damping, self.multipliers = (program.table(horizon, rows * damped) for _ in range(2))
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

    def linearised_rows(self, k: Variable) -> Expr:
        """The solution's value of each limited row of this stage."""
        stage = self.stage(k)
        return self._limited(stage, self.state_before(k), self.inputs[k], self.states[k])

    def state_before(self, k: Variable) -> Expr:
        before = ca.if_else(k.value > 0, self.states[k + (-1)], self.start.value)
        return self._handed_on(self.stage(k), before)

    def test_convexity(self, convex: Variable) -> None:
        """Whether the problem has a least value without its limits."""
        self._begin_sweep()
        convex.value = 1
        self._row_gradient.value, self._pinned.value, self._pinned_at.value = 0, 0, 0
        with self._each(backwards=True) as k:
            self._curvature.value, self._k.value = self.damping[k], k.value
            self._program.call(self._backward)
            convex.value = ca.logic_all(ca.diag(self._factor[k]) > 0)
            self._program.leave_if(1 - convex.value)

    def _with_damping(self, k: Variable, curvature: Expr) -> Expr:
        return curvature + self.damping[k] if self._damped else curvature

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
                self._curvature.value = self._with_damping(k, ca.vertcat(np.zeros(m), spring))
                self._row_gradient.value = ca.vertcat(np.zeros(m), -spring * at[m:, 0])
                self._pinned.value, self._pinned_at.value, self._k.value = held[:m], at[:m], k.value
                program.call(self._backward)
            with self._each() as k:
                self._k.value = k.value
                program.call(self._forward)
                # A held row that presses on its limit ends just beyond it, and so stays held.
                before = sides[k]
                opposite = ca.vertcat(before[rows:], before[:rows])
                excess = self._constraints(k, self._bounded.value)
                beyond = excess > _WITHIN * (1 - before)
                if self._damped:
                    stiffness = Accuracy(*ca.vertsplit(self.accuracy.value)).stiffness
                    pressed = before * ca.if_else(
                        np.tile(np.arange(rows) < m, 2) * 1.0, 1, stiffness * excess
                    )
                    self.multipliers[k] = pressed[:rows] - pressed[rows:]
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
            slack[k] = first_slack = (
                ca.fmax(-self._constraints(k, ca.DM.zeros(rows)), 0) + _FIRST_SLACK
            )
            dual[k] = (
                ca.if_else(again.value, accuracy().stiffness, accuracy().first_gap) / first_slack
            )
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
                self._curvature.value = self._with_damping(k, folded(weight[k], 1))
                self._row_gradient.value = folded(pull, -1)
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
                square.value, self._gradient.value, self._shared_gradient.value = gap_next, 0, 0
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
        if self._damped:
            with self._each() as k:
                s, y = slack[k] + step.value * to_slack[k], dual[k] + step.value * to_dual[k]
                pressed = folded(ca.if_else(y > s * accuracy().first_gap * _PRESSED, y, 0), -1)
                self.multipliers[k] = ca.vertcat(ca.sign(pressed[:m]), pressed[m:, 0])
