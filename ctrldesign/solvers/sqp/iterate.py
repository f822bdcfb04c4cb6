"""The solver's iterate: a state and an input for each node, and the problem's terms at them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.solvers.sqp.problem import Interval, Node, Problem, Rows
from ctrldesign.symbolic.algebra import clip
from ctrldesign.symbolic.program.builder import Program, Variable


class Point(NamedTuple):
    """Values for the symbols of a Node."""

    state: Expr
    input: Expr
    end: Expr


class Terms(NamedTuple):
    """Of one node, in its symbols."""

    interval: Interval
    cost: Expr
    gap: Expr
    rows: Rows


class Iterate:
    """`states[k]` is the end of interval k. The first interval is linearised about `first`."""

    def __init__(self, program: Program, problem: Problem) -> None:
        self.program, self.problem = program, problem
        n, m = problem.coordinates.entries, len(problem.scales.input)
        self.count = problem.branches * problem.horizon
        self.start, self.first = program.variable(n), program.variable(n)
        self.states, self.inputs = program.table(self.count, n), program.table(self.count, m)
        self.branch, self.place = program.variable(), program.variable()
        self._symbols = Point(*(ca.SX.sym("node", size) for size in (n, m, n)))
        self.node = Node(*self._symbols, self.branch, self.place)
        interval, variables = problem.describe(self.node), ca.vertcat(*self._symbols)
        rows = ca.vertcat(interval.on_end.values, interval.on_start.values)
        cost = interval.cost.plus(interval.final)
        self.row_count = rows.size1()
        self.exact = bool(ca.depends_on(ca.SX(cost.other), variables))
        linear = ca.is_linear(ca.vertcat(interval.after, rows), variables)
        self.quadratic = bool(linear and not self.exact and ca.is_linear(cost.residuals, variables))
        # The final cost is cheaper apart, but a tree has several, and an exact Hessian must be
        # made convex stage by stage.
        self.final_in_stage = self.exact or problem.branches > 1

    @contextmanager
    def each(self, backwards: bool = False) -> Iterator[Variable]:
        horizon = self.problem.horizon
        with self.program.loop(self.count, backwards=backwards) as k:
            branch = ca.floor((k.value + 0.5) / horizon) if self.problem.branches > 1 else 0
            self.branch.value, self.place.value = branch, k.value - horizon * branch
            self.program.flush()
            yield k

    @property
    def is_last(self) -> Expr:
        return self.place.value == self.problem.horizon - 1

    def point(self, k: Variable) -> Point:
        before = ca.if_else(self.place.value, self.states[k + (-1)], self.first.value)
        return Point(before, self.inputs[k], self.states[k])

    def at(self, point: Point, values: list[Expr]) -> list[Expr]:
        """These expressions in a node's symbols, at a point."""
        given = [ca.densify(ca.SX(each)) for each in point]
        return ca.substitute([ca.SX(each) for each in values], list(self._symbols), given)

    def terms(self) -> Terms:
        interval = self.problem.describe(self.node)
        cost = interval.cost.value
        if self.final_in_stage:
            cost += self.if_last(interval.final.value)
        gap = self.problem.coordinates.between(interval.after, self.node.end)
        rows = Rows(*map(ca.vertcat, interval.on_end, interval.on_start))
        return Terms(interval, cost / self.problem.branches, gap, rows)

    def final_cost(self, end: Expr) -> Expr:
        """What the last node adds to the cost of the `terms`. Read it just after a loop over them."""
        if self.final_in_stage:
            return 0
        final = self.problem.describe(self.node).final
        return ca.substitute(ca.SX(final.value), self.node.end, end)

    def if_last(self, value: Expr) -> Expr:
        return ca.if_else(self.is_last, value, ca.SX(*ca.SX(value).shape))

    def infeasibility(self, gap: Expr, rows: Rows) -> Expr:
        beyond = rows.values - clip(rows.values, rows.lower, rows.upper)
        return ca.sumsqr(gap / self.problem.scales.state) + ca.sumsqr(beyond)
