"""The coordinates in which a solver changes a plant's state. Fewer make every sweep cheaper."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from ctrldesign.arrays import Expr


class Coordinates:
    """By default, the state itself."""

    def __init__(self, size: int) -> None:
        self.size = size

    def moved(self, state: Expr, change: Expr) -> Expr:
        return state + change

    def between(self, state: Expr, reference: Expr) -> Expr:
        """The inverse of `moved`, to second order."""
        return state - reference

    def invariant(self, state: Expr) -> Expr:
        """What no input can change, and what therefore needs no coordinates."""
        return ca.SX(0, 1)

    def completed(self, state: Expr, invariant: Expr) -> Expr:
        """The state, with what has no coordinates taken from the invariant."""
        return state

    def stepped(self, step: Callable[[Expr], Expr], state: Expr, invariant: Expr) -> Expr:
        """`step(state)`, in a form whose Jacobians in these coordinates are whole."""
        return step(state)

    def value_and_jacobian(
        self, function: Callable[[Expr], Expr], state: Expr
    ) -> tuple[Expr, Expr]:
        """A function's value at a state, and its Jacobian in these coordinates."""
        point, change = ca.SX.sym("state", state.size1()), ca.SX.sym("change", self.size)
        value = function(point)
        entering = ca.substitute(ca.jacobian(self.moved(point, change), change), change, 0)
        columns = ca.jtimes(value, point, entering)
        both = ca.substitute([value, ca.sparsify(columns)], [point], [state])
        return both[0], both[1]
