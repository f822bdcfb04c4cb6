"""The stages of a quadratic programme, and its solution by one Riccati sweep once no limit is left.

    minimise    sum_k  u_k' R_k u_k / 2 + r_k' u_k + x_k+1' Q_k x_k+1 / 2 + q_k' x_k+1  +  final cost
    subject to  x_k+1 = A_k x_k + B_k u_k + c_k,   lower_k <= (u_k / scale, C_k x_k+1) <= upper_k

A stage may also have a cost, and further limited rows, on z = (x_k, u_k). The stages may be the
branches of a tree, one after another. Each then starts from x = 0, and all share their first input.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.symbolic.algebra import factorised, substituted, symmetric
from ctrldesign.symbolic.program.builder import Program, Variable
from ctrldesign.symbolic.program.statements import most_operations

_PIN = 1e10  # an input is held at its limit by this many times its own curvature
_FAR = 1e6  # stands in for a missing limit


class Stage(NamedTuple):
    """The variables are changes from a guess, so a limit of zero is one that the guess is on."""

    a: Expr
    b: Expr
    gap: Expr
    state_hessian: Expr
    state_gradient: Expr
    input_hessian: Expr  # its diagonal
    input_gradient: Expr
    limited: Expr  # C, scaled so that 1 is a large change
    lower: Expr
    upper: Expr
    joint_hessian: Expr = None  # this and the next two are on z
    joint_gradient: Expr = None
    joint_limited: Expr = None
    forks: Expr = None  # 1 at the first stage of each branch of a tree


def _completed(stage: Stage) -> Stage:
    size = sum(stage.b.shape)
    absent = [ca.SX(size, size), ca.SX(size, 1), ca.SX(0, size), ca.SX(1, 1)]
    given = stage[-len(absent) :]
    return Stage(
        *stage._replace(lower=ca.fmax(stage.lower, -_FAR), upper=ca.fmin(stage.upper, _FAR))[
            : -len(absent)
        ],
        *(none if each is None else each for none, each in zip(absent, given, strict=True)),
    )


class RiccatiSweep:
    """A sweep leaves u_k in `inputs[k]`, x_k+1 in `states[k]`, and u_k's Jacobian in x_k in `gains[k]`.

    Only what varies in `like` is stored. With `count`, that many of the stages are used.
    """

    def __init__(
        self,
        program: Program,
        name: str,
        like: Stage,
        scale: Array,
        horizon: int,
        count: Variable | None,
    ) -> None:
        self._program, self._scale = program, ca.DM(scale)
        self._horizon, self._count, self._branched = horizon, count, like.forks is not None
        (n, m), rows = like.b.shape, like.lower.size1()
        self._n, self._m, self._rows = n, m, rows
        self._joint = m + like.limited.size1()  # where the rows on z begin
        square, small = (symmetric(ca.SX.sym("like", size, size)) for size in (n, m))
        self._stages = [program.table(horizon, each) for each in _completed(like)]
        self.start, self.final_gradient = program.variable(n), program.variable(n)
        self.final_hessian, self.sweeps = program.variable(square), program.variable()
        self.inputs, self.states = program.table(horizon, m), program.table(horizon, n)
        self.gains = program.table(horizon, ca.SX.sym("like", m, n))
        self._factor, self._offset = (
            program.table(horizon, ca.triu(small)),
            program.table(horizon, m),
        )
        self._hessian, self._gradient = program.variable(square), program.variable(n)
        self._state = program.variable(n)
        # Of the shared input, summed over the branches that the sweep has passed.
        self._shared_hessian = program.variable(small if self._branched else 0)
        self._shared_gradient = program.variable(m * self._branched)
        # A sweep replaces the limits by this curvature and gradient on each row, and by pins on inputs.
        self._curvature, self._row_gradient = program.variable(rows), program.variable(rows)
        self._pinned, self._pinned_at = program.variable(m), program.variable(m)
        self._bounded = program.variable(rows)
        with program.procedure(f"{name}_backward") as self._backward:
            self._k = program.variable()
            self._factorise(self._k)
        with program.procedure(f"{name}_forward") as self._forward:
            self._advance(self._k)

    @property
    def stage_operations(self) -> int:
        """Of one stage of a Riccati sweep, which is most of the work."""
        return most_operations(self._backward)

    def set_stage(self, k: Variable, stage: Stage) -> None:
        for table, value in zip(self._stages, _completed(stage), strict=True):
            table[k] = value

    def set_hessians(self, k: Variable, of_state: Expr, joint: Expr) -> None:
        tables = Stage(*self._stages)
        tables.state_hessian[k], tables.joint_hessian[k] = of_state, joint

    def stage(self, k: Variable) -> Stage:
        return Stage(*(table[k] for table in self._stages))

    def _each(self, backwards: bool = False) -> AbstractContextManager[Variable]:
        return self._program.loop(self._horizon, self._count, backwards)

    def _begin_sweep(self) -> None:
        self._hessian.value = self.final_hessian.value
        self._gradient.value = self.final_gradient.value
        self._state.value = self.start.value
        self._shared_hessian.value = self._shared_gradient.value = 0
        self.sweeps.value += 1

    def _summed(self, stage: Stage, own: Expr, shared: Variable) -> Expr:
        if not self._branched:
            return own
        total = own + stage.forks * shared.value
        shared.value = ca.if_else(stage.forks, total, shared.value)
        return total

    def _handed_on(self, stage: Stage, value: Expr) -> Expr:
        """Nothing passes between one branch's start and another's end."""
        return ca.if_else(stage.forks, 0, value) if self._branched else value

    def _factorise(self, k: Variable) -> None:
        stage, n, m, joint, scale = self.stage(k), self._n, self._m, self._joint, self._scale
        A, B, C, D = stage.a, stage.b, stage.limited, stage.joint_limited
        added, pull = self._curvature.value, self._row_gradient.value
        H = stage.joint_hessian + D.T @ ca.diag(added[joint:, 0]) @ D
        h = stage.joint_gradient + D.T @ pull[joint:, 0]
        P = symmetric(
            self._hessian.value + stage.state_hessian + C.T @ ca.diag(added[m:joint, 0]) @ C
        )
        costate = (
            self._gradient.value + stage.state_gradient + C.T @ pull[m:joint, 0] + P @ stage.gap
        )
        BP = B.T @ P
        curvature = symmetric(ca.diag(stage.input_hessian) + BP @ B + H[n:, n:])
        pin = _PIN * self._pinned.value * (ca.fabs(ca.diag(curvature)) + added[:m] / scale**2)
        curvature += ca.diag(added[:m] / scale**2 + pin)
        # An explicit inverse would lose the digits that a stiff limit leaves.
        factor = factorised(self._summed(stage, curvature, self._shared_hessian))
        gradient = stage.input_gradient + pull[:m] / scale + B.T @ costate + h[n:]
        gradient -= pin * scale * self._pinned_at.value
        gradient = self._summed(stage, gradient, self._shared_gradient)
        half = substituted(factor, ca.horzcat(BP @ A + H[n:, :n], gradient))
        scaled = -ca.diag(ca.diag(factor)) @ half
        hessian = symmetric(A.T @ (P @ A) + half[:, :-1].T @ scaled[:, :-1] + H[:n, :n])
        self._hessian.value = self._handed_on(stage, hessian)
        self._gradient.value = self._handed_on(
            stage, A.T @ costate + half[:, :-1].T @ scaled[:, -1] + h[:n]
        )
        law = substituted(factor, scaled, backwards=True)
        self.gains[k], self._offset[k], self._factor[k] = law[:, :-1], law[:, -1], factor

    def _correct(self, k: Variable, pull: Expr) -> None:
        """Adds the effect of a further gradient on the rows, with the factors at hand."""
        stage, n, m, joint = self.stage(k), self._n, self._m, self._joint
        costate = self._gradient.value + stage.limited.T @ pull[m:joint, 0]
        h = stage.joint_limited.T @ pull[joint:, 0]
        gradient = pull[:m] / self._scale + stage.b.T @ costate + h[n:]
        gradient, factor = self._summed(stage, gradient, self._shared_gradient), self._factor[k]
        self._offset[k] -= substituted(
            factor, ca.diag(factor) * substituted(factor, gradient), True
        )
        self._gradient.value = self._handed_on(
            stage, stage.a.T @ costate + self.gains[k].T @ gradient + h[:n]
        )

    def _advance(self, k: Variable) -> None:
        stage = self.stage(k)
        x = self._handed_on(stage, self._state.value)
        u = self.gains[k] @ x + self._offset[k]
        if self._branched:  # the backward sweep ends on the first branch, with the whole sum
            u = ca.if_else(stage.forks, self._offset[0], u)
        after = stage.a @ x + stage.b @ u + stage.gap
        self.inputs[k], self.states[k], self._state.value = u, after, after
        self._bounded.value = self._limited(stage, x, u, after)

    def _limited(self, stage: Stage, x: Expr, u: Expr, after: Expr) -> Expr:
        return ca.vertcat(
            u / self._scale, stage.limited @ after, stage.joint_limited @ ca.vertcat(x, u)
        )
