"""The coordinates in which a solver changes a state. Fewer make every sweep cheaper."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.symbolic.layout import split


class Coordinates:
    """By default, the state itself. `size` counts the coordinates, and `entries` the state's."""

    def __init__(self, size: int, entries: int | None = None) -> None:
        self.size = size
        self.entries = size if entries is None else entries

    def moved(self, state: Expr, change: Expr) -> Expr:
        return state + change

    def between(self, state: Expr, reference: Expr) -> Expr:
        """The inverse of `moved`, to second order."""
        return state - reference

    def interpolated(self, start: Expr, end: Expr, share: Expr) -> Expr:
        return start + share * (end - start)

    def invariant(self, state: Expr) -> Expr:
        """What no input can change, and what therefore needs no coordinates."""
        return ca.SX(0, 1)

    def completed(self, state: Expr, invariant: Expr) -> Expr:
        """The state, with what has no coordinates taken from the invariant."""
        return state

    def stepped(self, step: Callable[[Expr], Expr], state: Expr, invariant: Expr) -> Expr:
        """`step(state)`, in a form whose Jacobians in these coordinates are whole."""
        return step(state)

    def jacobian(self, value: Expr, state: ca.SX) -> Expr:
        """Of an expression in a symbolic state, in these coordinates."""
        change = ca.SX.sym("change", self.size)
        entering = ca.substitute(ca.jacobian(self.moved(state, change), change), change, 0)
        if entering.sparsity().is_diag():
            return ca.jacobian(value, state)
        return ca.sparsify(ca.jtimes(ca.SX(value), state, entering))

    def value_and_jacobian(
        self, function: Callable[[Expr], Expr], state: Expr
    ) -> tuple[Expr, Expr]:
        """A function's value at a state, and its Jacobian in these coordinates."""
        point = ca.SX.sym("state", state.size1())
        value = function(point)
        both = ca.substitute([value, self.jacobian(value, point)], [point], [state])
        return both[0], both[1]


class Extended(Coordinates):
    """Those of a state that is followed by `count` plain numbers."""

    def __init__(self, leading: Coordinates, count: int) -> None:
        super().__init__(leading.size + count, leading.entries + count)
        self._leading, self._count = leading, count

    def moved(self, state: Expr, change: Expr) -> Expr:
        own, plain = self._parts(state)
        own_change, plain_change = split(change, [self._leading.size, self._count])
        return ca.vertcat(self._leading.moved(own, own_change), plain + plain_change)

    def between(self, state: Expr, reference: Expr) -> Expr:
        (own, plain), (own_reference, plain_reference) = self._parts(state), self._parts(reference)
        return ca.vertcat(self._leading.between(own, own_reference), plain - plain_reference)

    def interpolated(self, start: Expr, end: Expr, share: Expr) -> Expr:
        (own_start, plain_start), (own_end, plain_end) = self._parts(start), self._parts(end)
        return ca.vertcat(
            self._leading.interpolated(own_start, own_end, share),
            super().interpolated(plain_start, plain_end, share),
        )

    def _parts(self, state: Expr) -> list[Expr]:
        return split(state, [self._leading.entries, self._count])
