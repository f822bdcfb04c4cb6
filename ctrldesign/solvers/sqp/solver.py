"""The iteration: linearise, solve one quadratic programme, and take its step or a part of it."""

from __future__ import annotations

import casadi as ca

from ctrldesign.solvers.sqp import starts
from ctrldesign.solvers.sqp.iterate import Iterate
from ctrldesign.solvers.sqp.line_search import LineSearch
from ctrldesign.solvers.sqp.problem import CONVERGED, Problem, Search, Strategy
from ctrldesign.solvers.sqp.subproblem import Subproblem
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Program, Table

# Levenberg and Marquardt's, in units of `Scales.cost`.
_LEAST_DAMPING = 1e-9
_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e3
_NEAR_ENOUGH = 0.02  # a step in the inputs, as a share of their scale
_FIRST_NUDGE = 0.01
_STANDING_NUDGE = 1e-9  # it grows only at a saddle, such as rest beside the target


class Sqp:
    """Set the `options`, and call `solve`. `inputs[0]` is the answer.

    It starts `afresh` from the problem's guess, or else from the solution in the tables of `kept`,
    which it may first `shift` by a sample. It takes `most` full steps, which is the real-time
    iteration. If it is to be `careful`, it takes up to so many with a line search, and stops once
    they are small or, if it is to be `thorough`, once they have converged.
    """

    def __init__(self, program: Program, problem: Problem, strategy: Strategy) -> None:
        self._program, self._strategy = program, strategy
        self._iterate = iterate = Iterate(program, problem)
        self.start, self.states, self.inputs = iterate.start, iterate.states, iterate.inputs
        self.most, self.careful, self.thorough = (program.variable() for _ in range(3))
        self.afresh, self.shift = program.variable(), program.variable()
        self.failed, self.steps, self._damping = (program.variable() for _ in range(3))
        self._searches = strategy.search is not Search.NONE
        self._subproblem = subproblem = Subproblem(iterate, strategy.search)
        self.violating = subproblem.violating
        self._duals = [subproblem.costates, subproblem.qp.multipliers] if iterate.exact else []
        self.kept: list[Table] = [self.states, self.inputs, *self._duals, self._damping]
        retries = strategy.retries and iterate.row_count and not iterate.quadratic
        with program.procedure("sqp") as self.solve:
            self._begin()
            with program.loop(2 if retries else 1) as again:
                self._take_steps()
                if retries:
                    program.leave_if(ca.logic_or(again.value, ca.logic_not(self.violating.value)))
                    starts.from_the_limits(iterate, subproblem.infeasible, self._duals)
                    self._damping.value = _LEAST_DAMPING

    def _begin(self) -> None:
        program, iterate = self._program, self._iterate
        self.steps.value = self.failed.value = 0
        iterate.first.value = self.start.value
        with program.when(self.afresh.value):
            self._damping.value = _LEAST_DAMPING
            starts.guess(iterate, self._duals)
        with program.when(self.shift.value):
            starts.shift(iterate, self._duals)
        if not self._searches:
            return
        with program.when(self.careful.value):
            iterate.first.value = self.start.value
            with program.when(self.afresh.value):
                starts.nudge(iterate, 0 if iterate.quadratic else _FIRST_NUDGE)
            with program.when(self.shift.value):
                if self._strategy.search is Search.SIMULATED:
                    starts.nudge(iterate, _STANDING_NUDGE)
                starts.extend(iterate)

    def _take_steps(self) -> None:
        program, subproblem = self._program, self._subproblem
        self.violating.value = 0
        with program.loop(self._strategy.iterations, self.most):
            subproblem.set_up()
            if not self._searches:
                program.call(subproblem.qp.solve)
                self._full_step()
                return
            sums = subproblem.cost_size.value + subproblem.infeasible.value
            self.failed.value = ca.logic_not(all_finite(sums))
            program.leave_if(self.failed.value)
            subproblem.make_convex(self._damping)
            program.call(subproblem.qp.solve)
            with program.when(ca.logic_not(self.careful.value)):
                self._full_step()
            with program.when(self.careful.value):
                self._searched_step()

    def _full_step(self) -> None:
        iterate, qp = self._iterate, self._subproblem.qp
        self.failed.value = ca.logic_not(qp.solved.value)
        self.violating.value, iterate.first.value = 0, self.start.value
        self.steps.value += 1
        with iterate.each() as k:
            limits = iterate.problem.describe(iterate.node).input_limits
            self.states[k] = iterate.problem.coordinates.moved(self.states[k], qp.states[k])
            self.inputs[k] = clip(self.inputs[k] + qp.inputs[k], *limits)
            self._subproblem.note_violation(k)

    def _searched_step(self) -> None:
        """It leaves the loop once there is no more to gain."""
        program, subproblem, solved = self._program, self._subproblem, self._subproblem.qp.solved
        line = LineSearch(self._iterate, subproblem, self._strategy.search)
        subproblem.appraise(self.thorough)
        line.search()
        self.failed.value = ca.logic_not(ca.logic_and(solved.value, line.length.value > 0))
        program.leave_if(line.length.value == 0)
        line.take()
        self.steps.value += 1
        length, damping = line.length.value, self._damping.value
        raised = clip(damping / length, _FIRST_DAMPING / length, _MOST_DAMPING)
        lowered = ca.fmax(damping / ca.if_else(length == 1, 10, 1), _LEAST_DAMPING)
        self._damping.value = ca.if_else(length < 0.5, raised, lowered)
        enough = ca.if_else(self.thorough.value, CONVERGED, _NEAR_ENOUGH)
        size = ca.fmax(subproblem.size.value * (1 + damping), ca.sqrt(line.infeasible.value))
        small = ca.logic_and(length == 1, size < enough)
        program.leave_if(1 if self._iterate.quadratic else ca.logic_and(small, solved.value))
