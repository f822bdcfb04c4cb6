"""Jacobians as NumPy arrays, also of equations in which a few unknowns are solved for."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.symbolic.calls import BoundFunction


class Jacobians:
    """Of `value` in each of `variables`, where the `unknowns` z make the `residual` R vanish.

    That is F_x - F_z inv(R_z) R_x. With many modes F_x is sparse and the rest has rank three, where
    the sum would be a dense expression. The unknowns must enter with coefficients free of x.
    """

    def __init__(
        self,
        arguments: Sequence[Expr],
        value: Expr,
        variables: Sequence[Expr],
        unknowns: Expr = None,
        residual: Expr = None,
    ) -> None:
        self._is_implicit = unknowns is not None and unknowns.numel() > 0
        expressions = [value]
        if self._is_implicit:
            expressions, variables = [value, residual], [*variables, unknowns]
        matrices = [ca.jacobian(each, of) for each in expressions for of in variables]
        self._function = ca.Function("jacobians", list(arguments), matrices)
        self._places = [tuple(np.array(each.sparsity().get_triplet(), int)) for each in matrices]
        self._shapes = [each.shape for each in matrices]

    def __call__(self, *arguments: Array | float) -> list[Array]:
        call = BoundFunction(self._function)
        for slot, argument in zip(call.inputs.values(), arguments, strict=True):
            slot[:] = np.ravel(argument)
        call.evaluate()
        matrices = [np.zeros(shape) for shape in self._shapes]
        for matrix, place, entries in zip(
            matrices, self._places, call.outputs.values(), strict=True
        ):
            matrix[place] = entries
        if not self._is_implicit:
            return matrices
        half = len(matrices) // 2
        (*direct, through), (*driving, balance) = matrices[:half], matrices[half:]
        coupling = through @ np.linalg.inv(balance)
        return [own - coupling @ each for own, each in zip(direct, driving, strict=True)]


def column_by_column(value: ca.MX, of: ca.MX, arguments: list[ca.MX], directions: ca.DM) -> ca.MX:
    """The Jacobian times `directions`. All at once, the graph would grow with the cube of the order."""
    direction = ca.MX.sym("direction", of.numel())
    column = ca.densify(ca.jtimes(value, of, direction))
    along = ca.Function("along", [*arguments, direction], [column])
    shared = [True] * len(arguments) + [False]
    return along.map(directions.size2(), shared, [False])(*arguments, directions)
