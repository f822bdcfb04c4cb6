"""The LQ cost-to-go that the last node bears, as its upper triangle."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.guidance.plan import Plan
from ctrldesign.methods.base.tracking import Tracker
from ctrldesign.symbolic.algebra import riccati_doubling
from ctrldesign.symbolic.loops import scalar, unless
from ctrldesign.synthesis.discrete import doublings_for


def along_plan(tracker: Tracker, plan: Plan, health: Array) -> Array:
    """One row for each of the plan's."""
    lower = np.tril_indices(len(tracker.state_weights))  # by symmetry, CasADi's upper triangle
    return np.array([cost[lower] for cost, _ in tracker.along(plan, health)])[::-1]


def at_target(
    lq_problem: Callable[..., list[Expr]],
    given: Sequence[Expr],
    samples: float,
    last: Expr,
    anew: Expr,
) -> Expr:
    """`last`, unless it is worked out `anew`. `lq_problem` maps `given` to [A, B inv(R) B', Q]."""
    old, *point = (ca.MX.sym("point", each.size1()) for each in [last, *given])
    (problem,) = scalar(lq_problem, *point)
    cost, _ = riccati_doubling(problem.size1(), doublings_for(samples))(problem)
    triangle = ca.vec(cost.nz[ca.Sparsity.upper(problem.size1()).find()])
    return unless(1 - anew, ca.Function("cost_at_target", [old, *point], [triangle]), last, given)
