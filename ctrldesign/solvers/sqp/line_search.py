"""A step is halved until it lowers an augmented Lagrangian, or the infeasibility."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.solvers.sqp.iterate import Iterate, Point, Terms
from ctrldesign.solvers.sqp.problem import CONVERGED, VIOLATED, Search
from ctrldesign.solvers.sqp.subproblem import Subproblem
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.loops import all_finite
from ctrldesign.symbolic.program.builder import Variable

_HALVINGS = 8
_PENALTY = 0.01  # a heavy penalty on small gaps would refuse good steps
_FAR_OFF = 10  # a gap beyond this bears a full penalty
_SLIGHT = 1e-4  # a step this small is taken, whatever its merit
_ROUNDING = 1e-11  # of the cost
_NEARER = 0.2  # of the promised fall in the infeasibility
# Of the slope's promise. On a detour a full Gauss-Newton step overshoots to nearly the same cost.
_ARMIJO = 0.25


class LineSearch:
    """`search` leaves the step's `length`, which is 0 if no trial is finite, and its infeasibility."""

    def __init__(self, iterate: Iterate, subproblem: Subproblem, kind: Search) -> None:
        program = self._program = iterate.program
        self._iterate, self._subproblem = iterate, subproblem
        self._simulated = kind is Search.SIMULATED
        self._states = program.table(iterate.count, iterate.states.size)
        self._inputs = program.table(iterate.count, iterate.inputs.size)
        self.length, self.infeasible, self._rise = (program.variable() for _ in range(3))

    def search(self) -> None:
        self.length.value = 1
        with self._program.loop(_HALVINGS) as trial:
            self._try()
            merit, length = self._merit(), self.length.value
            last = trial.value == _HALVINGS - 1
            accepted = 1 if self._iterate.quadratic else ca.logic_or(self._is_good(merit), last)
            done = ca.logic_and(all_finite(merit), accepted)
            self.length.value = ca.if_else(done, length, ca.if_else(last, 0, length / 2))
            self._program.leave_if(done)

    def take(self) -> None:
        iterate = self._iterate
        with self._program.loop(iterate.count) as k:
            iterate.states[k], iterate.inputs[k] = self._states[k], self._inputs[k]

    def _try(self) -> None:
        iterate, subproblem = self._iterate, self._subproblem
        self._rise.value = self.infeasible.value = 0
        with iterate.each() as k:
            terms, old_gap = iterate.terms(), subproblem.qp.stage(k).gap
            before = ca.if_else(iterate.place.value, self._states[k + (-1)], iterate.start.value)
            if self._simulated:
                gap = (1 - self.length.value) * old_gap
                point = self._flown(k, before, terms, gap)
            else:
                gap, point = terms.gap, self._on_the_step(k, before)
            wanted = [terms.cost, terms.rows.values, gap, iterate.infeasibility(gap, terms.rows)]
            cost, rows, gap, infeasible = iterate.at(point, wanted)
            self._states[k], self._inputs[k] = point.end, point.input
            self._rise.value += cost - subproblem.costs[k]
            self._rise.value += ca.sum1(subproblem.multipliers(k) * (rows - subproblem.rows[k]))
            self._rise.value += ca.dot(subproblem.costates[k], gap - old_gap)
            self.infeasible.value += infeasible
        final = iterate.final_cost(self._states[iterate.count - 1])
        self._rise.value += final - subproblem.final_cost.value

    def _on_the_step(self, k: Variable, before: Expr) -> Point:
        iterate, qp, length = self._iterate, self._subproblem.qp, self.length.value
        end = iterate.problem.coordinates.moved(iterate.states[k], length * qp.states[k])
        return Point(before, iterate.inputs[k] + length * qp.inputs[k], end)

    def _flown(self, k: Variable, before: Expr, terms: Terms, gap: Expr) -> Point:
        iterate, qp, length = self._iterate, self._subproblem.qp, self.length.value
        coordinates = iterate.problem.coordinates
        moved = coordinates.between(before, iterate.point(k).state)
        strayed = moved - length * qp.state_before(k)
        command = iterate.inputs[k] + length * qp.inputs[k] + qp.gains[k] @ strayed
        command = clip(command, *terms.interval.input_limits)
        (after,) = iterate.at(Point(before, command, before), [terms.interval.after])
        return Point(before, command, coordinates.moved(after, -gap))

    def _merit(self) -> Expr:
        """Its change."""
        penalty = _penalty(self.infeasible.value) - _penalty(self._subproblem.infeasible.value)
        return self._rise.value + self._iterate.problem.scales.cost() * penalty

    def _is_good(self, merit: Expr) -> Expr:
        subproblem, length = self._subproblem, self.length.value
        before, now = subproblem.infeasible.value, self.infeasible.value
        allowed = _ROUNDING * subproblem.cost_size.value
        promised = before - subproblem.foreseen.value
        nearer = ca.logic_and(promised > CONVERGED**2, before - now > _NEARER * length * promised)
        if self._simulated:  # the gaps close whatever the step, so only a limit can come nearer
            allowed -= _ARMIJO * length * subproblem.curvature.value
            nearer = ca.logic_and(nearer, subproblem.beyond.value > VIOLATED**2)
        # Where a limit cannot be held, the multipliers are huge and say little.
        credible = ca.logic_or(subproblem.foreseen.value < VIOLATED**2, now < 1.1 * before + 1e-3)
        lower = ca.logic_and(merit < allowed, credible)
        return ca.logic_or(ca.logic_or(lower, nearer), subproblem.size.value < _SLIGHT)


def _penalty(infeasible: Expr) -> Expr:
    return _PENALTY * infeasible + ca.fmax(infeasible - _FAR_OFF, 0)
