"""A cost as weighted squares and a remainder, which decides the Hessian that a solver may take."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.symbolic.algebra import symmetric

_MOST_TERMS = 5000


class Cost(NamedTuple):
    """residuals' weights residuals + other, with positive semidefinite weights."""

    residuals: Expr
    weights: Expr
    other: Expr = 0

    @classmethod
    def of(cls, expression: Expr) -> Cost:
        """Finds the squares in a sum. Any other term, and a square that is subtracted, is `other`."""
        residuals, weights, other = [ca.SX(0, 1)], [ca.SX(0, 1)], ca.SX(0)
        waiting, seen = [(1.0, ca.SX(expression))], 0
        while waiting:
            (factor, term), seen = waiting.pop(), seen + 1
            if seen < _MOST_TERMS and (parts := _linear_parts(term)):
                waiting += [(factor * share, part) for share, part in parts]
            elif factor > 0 and term.is_op(ca.OP_SQ):
                residuals.append(term.dep(0))
                weights.append(factor)
            else:
                other += factor * term
        return cls(ca.vcat(residuals), ca.diag(ca.vcat(weights)), other)

    def plus(self, other: Cost) -> Cost:
        return Cost(
            ca.vertcat(self.residuals, other.residuals),
            ca.diagcat(self.weights, other.weights),
            self.other + other.other,
        )

    @property
    def value(self) -> Expr:
        return ca.sum1(self.residuals * (self.weights @ self.residuals)) + self.other

    def scaled(self, factor: Expr) -> Cost:
        return Cost(self.residuals, factor * self.weights, factor * self.other)

    def derivatives(self, jacobian_of: Callable[[Expr], Expr]) -> tuple[Expr, Expr]:
        """The gradient, and the Gauss-Newton Hessian, which leaves out the residuals' curvature."""
        jacobian = jacobian_of(self.residuals)
        weighted = (2 * self.weights) @ jacobian
        gradient = weighted.T @ self.residuals + jacobian_of(ca.SX(self.other)).T
        return gradient, symmetric(weighted.T @ jacobian)


def _linear_parts(term: Expr) -> list[tuple[float, Expr]]:
    """The terms of which this is a sum with constant factors, if it is one."""
    given = [term.dep(i) for i in range(term.n_dep())]
    for operation, shares in [
        (ca.OP_ADD, [1, 1]),
        (ca.OP_SUB, [1, -1]),
        (ca.OP_NEG, [-1]),
        (ca.OP_TWICE, [2]),
    ]:
        if term.is_op(operation):
            return list(zip(shares, given, strict=True))
    if term.is_op(ca.OP_DIV) and given[1].is_constant() and float(given[1]):
        return [(1 / float(given[1]), given[0])]
    if term.is_op(ca.OP_MUL):
        return [(float(a), b) for a, b in (given, given[::-1]) if a.is_constant()][:1]
    return []
