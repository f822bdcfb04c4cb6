"""The output-feedback inequalities of Scherer, Gahinet and Chilali, and the controller they give.

    [R I]        [A R + B2 C^ + (.)'   E]        [S A + B^ C2 + (.)'   F]
    [I S] > 0,   [E'                   G] < 0,   [F'                   G] < 0

The controller's A^ is eliminated, and `_borders` gives E, F and G.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.realisation import System

_SOLVER = {
    "max_iter": 60,
    "tol_gap_rel": 1e-5,
    "tol_gap_abs": 1e-7,
    "accept_unknown": True,
    "max_threads": 1,
}


class Point(NamedTuple):
    """gamma, R, S, B^, C^ and D^, as numbers or as cvxpy expressions."""

    gamma: Any
    r: Any
    s: Any
    b: Any
    c: Any
    d: Any

    def transformed(self, projection: Array, lift: Array) -> Point:
        r, s = projection @ self.r @ projection.T, lift.T @ self.s @ lift
        return self._replace(r=r, s=s, b=lift.T @ self.b, c=self.c @ projection.T)


def solved(plant: Generalised, near: Point | None, gamma: float | None = None) -> Point | None:
    """The point of least gamma or, given a gamma, one well inside. None if the solver finds none.

    `near` is an earlier point, which only scales the problem.
    """
    import cvxpy as cp

    n, (measurements, controls) = len(plant.a), plant.d22.shape
    v = Point(
        cp.Variable() if gamma is None else cp.Constant(gamma),
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, n), symmetric=True),
        cp.Variable((n, measurements)),
        cp.Variable((controls, n)),
        cp.Variable((controls, measurements)),
    )
    if near:
        v = _around(near, v)
    slacks = _slacks(plant, v, cp.bmat)
    if near:
        # The solver cannot scale within a cone, where slow and fast modes lie many decades apart.
        sizes = [np.sqrt(np.abs(np.diag(slack))) for slack in _slacks(plant, near, np.block)]
        slacks = [slack / np.outer(size, size) for slack, size in zip(slacks, sizes, strict=True)]
    constraints = [slack >> 0 for slack in slacks]
    problem = cp.Problem(cp.Minimize(v.gamma if gamma is None else 0), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # its loop is checked
        try:
            problem.solve(cp.CLARABEL, **_SOLVER)
        except cp.SolverError:
            return None
    if problem.status not in cp.settings.SOLUTION_PRESENT or not v.gamma.value > 0:
        return None
    return Point(*(np.array(part.value) for part in v))


def _around(near: Point, step: Point) -> Point:
    """The unknowns as a relative step from `near`, whose gains follow R and S.

    Beside a near-integrator S is huge and B^ must cancel it to many digits. This does it exactly.
    """
    rows, columns = np.diag(np.sqrt(np.diag(near.r))), np.diag(np.sqrt(np.diag(near.s)))
    r, s = near.r + rows @ step.r @ rows, near.s + columns @ step.s @ columns
    b = s @ np.linalg.solve(near.s, near.b) + columns @ step.b
    c = np.linalg.solve(near.r, near.c.T).T @ r + step.c @ rows
    return Point(step.gamma, r, s, b, c, near.d + step.d)


def _slacks(p: Generalised, v: Point, stack: Any) -> list[Any]:
    """The three matrices that must be positive definite."""
    first, second, corner = _borders(p, v, stack)
    eye = np.eye(len(p.a))
    return [stack([[v.r, eye], [eye, v.s]])] + [
        -stack([[half + half.T, border], [border.T, corner]])
        for half, border in ((p.a @ v.r + p.b2 @ v.c, first), (v.s @ p.a + v.b @ p.c2, second))
    ]


def controller_at(plant: Generalised, point: Point) -> System:
    """The controller that a point inside the inequalities stands for."""
    p, v = plant, point
    first, second, corner = _borders(plant, point, np.block)
    closed = p.a + p.b2 @ v.d @ p.c2
    b, c = v.b - v.s @ p.b2 @ v.d, v.c - v.d @ p.c2 @ v.r
    a = second @ np.linalg.solve(corner, first.T) - closed.T
    a -= b @ p.c2 @ v.r + v.s @ p.b2 @ c + v.s @ closed @ v.r
    # I - S R is factored as S (inv(S) - R), so that the controller's state estimates the plant's.
    inverse = np.linalg.inv(v.s)
    return System(a, b, c, v.d).transformed(inverse, np.linalg.inv(inverse - v.r))


def _borders(p: Generalised, v: Point, stack: Any) -> tuple[Any, Any, Any]:
    through = p.d11 + p.d12 @ v.d @ p.d21
    outputs, inputs = p.d11.shape
    return (
        stack([[p.b1 + p.b2 @ v.d @ p.d21, (p.c1 @ v.r + p.d12 @ v.c).T]]),
        stack([[v.s @ p.b1 + v.b @ p.d21, (p.c1 + p.d12 @ v.d @ p.c2).T]]),
        stack([[-v.gamma * np.eye(inputs), through.T], [through, -v.gamma * np.eye(outputs)]]),
    )
