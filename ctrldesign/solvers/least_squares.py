"""Linear least squares within bounds, with further limits that give way if they must."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np
from scipy.linalg import qr, solve_triangular

from ctrldesign.arrays import Array

_SLACK = 1e-4  # a limit broken by this much costs as much as a residual of 1


def bounded_step(
    jacobian: Array,
    residual: Array,
    bounds: tuple[Array, Array],
    slack_jacobian: Array,
    slack: Array,
) -> Array | None:
    """The d within `bounds` that minimises |residual + jacobian d|, with slack + slack_jacobian d >= 0.

    The Jacobian must have full column rank. None if the solver does not converge. The solver finds
    the shortest z = R d + Q' residual, since the normal equations would square the condition number.
    """
    if not all(
        np.isfinite(each).all() for each in (jacobian, residual, *bounds, slack_jacobian, slack)
    ):
        return None
    count = jacobian.shape[1]
    triangle = qr(np.column_stack([jacobian, residual]), mode="r", check_finite=False)[0][:count]
    inverse = solve_triangular(triangle[:, :count], np.eye(count))
    free = -inverse @ triangle[:, count]
    rows = np.block(
        [
            [inverse, np.zeros((count, 1))],
            [slack_jacobian @ inverse, np.full((len(slack), 1), _SLACK)],
        ]
    )
    lower = np.r_[bounds[0] - free, -slack - slack_jacobian @ free]
    upper = np.r_[bounds[1] - free, np.full(len(slack), np.inf)]
    sizes, solver = np.linalg.norm(rows, axis=1), _solver(*rows.shape)
    found = solver(
        h=np.eye(count + 1), a=rows / sizes[:, None], lba=lower / sizes, uba=upper / sizes
    )
    step = free + inverse @ found["x"].full()[:count, 0]
    return np.clip(step, *bounds) if solver.stats()["success"] else None


@lru_cache(maxsize=4)
def _solver(limits: int, variables: int) -> ca.Function:
    shapes = {
        "h": ca.Sparsity.dense(variables, variables),
        "a": ca.Sparsity.dense(limits, variables),
    }
    options = {"error_on_fail": False, "daqp": {"iter_limit": 20 * variables}}
    return ca.conic("least_squares", "daqp", shapes, options)
