"""The quadratic programme of one NMPC iteration, in CasADi so that it also becomes plain C.

    minimise    sum_k  u_k' R u_k / 2 + r_k' u_k + x_k+1' Q_k x_k+1 / 2 + q_k' x_k+1  +  final cost
    subject to  x_k+1 = A_k x_k + B_k u_k + c_k,   lower_k <= (u_k, limited states of x_k+1) <= upper_k

Every iteration is one Riccati sweep, so the work grows linearly with the horizon. A few passes of
an active set settle the usual case, in which only inputs meet their limits. If they cycle, or a
state limit binds, an interior-point method takes over. It holds state limits by an exact penalty,
so it has an answer even where they cannot be held.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.symbolic.algebra import solve_definite, symmetric
from ctrldesign.symbolic.loops import unless, until_done

_PASS_DOUBLINGS, _INTERIOR_DOUBLINGS = 3, 6  # at most 1 + 8 passes, then 64 iterations
_PIN = 1e10  # an input is held at its limit by this many times its own curvature
_ON_LIMIT = 1e-7
_VIOLATED = 1e-5
_FAR = 1e6  # stands in for a missing limit, in units of the variable's scale
_PENALTY = (1e11, 1e7)  # on inputs and on states, in units of the cost of a full input


@dataclass(frozen=True)
class Stage:
    """One stage's data, as SX. Only the structural non-zeros are stored."""

    a: Expr
    b: Expr
    gap: Expr
    state_hessian: Expr
    state_gradient: Expr
    input_gradient: Expr

    def packed(self) -> Expr:
        return ca.vcat([ca.vcat(getattr(self, each.name).nonzeros()) for each in fields(self)])

    def symbolic(self) -> Stage:
        return Stage(*(ca.SX.sym(f.name, getattr(self, f.name).sparsity()) for f in fields(self)))


class StagedQp:
    """`limited` lists the states that have limits. `scale` sizes the inputs, then those states."""

    def __init__(
        self, like: Stage, input_weights: Array, limited: list[int], scale: Array, horizon: int
    ) -> None:
        self._n, self._m = like.b.shape
        self._limited, self._horizon = limited, horizon
        self._scale = ca.repmat(ca.DM(scale), 1, horizon)
        stage = like.symbolic()
        self._backward = self._backward_stage(stage, input_weights).mapaccum(horizon)
        self._forward = self._forward_stage(stage).mapaccum(horizon)
        self._data = [
            ca.MX.sym("stages", stage.packed().size1(), horizon),
            ca.MX.sym("reversed", stage.packed().size1(), horizon),
            ca.MX.sym("start", self._n),
            ca.MX.sym("final", self._n * (self._n + 3) // 2),
            ca.MX.sym("lower", len(scale), horizon),
            ca.MX.sym("upper", len(scale), horizon),
        ]
        self._sweep = self._build_sweep()

    @staticmethod
    def final_cost(hessian: Expr, gradient: Expr) -> Expr:
        """A quadratic's upper triangle and gradient as one SX column."""
        return ca.vertcat(*ca.triu(ca.densify(hessian)).nonzeros(), gradient)

    def solve(
        self, stages: Expr, start: Expr, final: Expr, lower: Expr, upper: Expr, tolerated: Array
    ) -> tuple[Expr, Expr, Expr, Expr]:
        """The inputs, the states after each, whether it converged, and whether limits are violated.

        The variables are changes from a guess, so a limit of zero is one that the guess is on.
        A limited state may pass its limit by `tolerated` before that counts as a violation.
        """
        m, scale = self._m, self._scale
        lower, upper = ca.fmax(lower, -_FAR * scale), ca.fmin(upper, _FAR * scale)
        data = [stages, stages[:, ::-1], start, final, lower, upper]
        near = _ON_LIMIT * scale[:m, :]
        sides = (upper[:m, :] < near) - (lower[:m, :] > -near)
        one_pass = self._active_set_pass()
        rest = ca.MX.zeros(one_pass.size1_in(0) - 2 - sides.numel())
        carried = one_pass(ca.vertcat(0, 0, ca.vec(sides), rest), *data)
        carried = unless(carried[0], until_done(one_pass, _PASS_DOUBLINGS), carried, data)
        found = ca.vertcat(carried[0] == 1, carried[1], carried[2 + sides.numel() :])
        found = unless(found[0], self._interior_point(), found, data)
        solution = ca.reshape(found[2:], -1, self._horizon)
        beyond = ca.fmax(self._bounded(solution) - upper, lower - self._bounded(solution)) / scale
        spare = ca.repmat(ca.DM(tolerated), 1, self._horizon) / scale[m:, :] if self._limited else 0
        violated = ca.mmax(beyond[m:, :] - spare) > _VIOLATED if self._limited else ca.MX(0)
        return solution[:m, :], solution[m:, :], found[0], violated

    def _bounded(self, solution: Expr) -> Expr:
        return solution[[*range(self._m), *(self._m + i for i in self._limited)], :]

    def _excess(self, bounded: Expr, lower: Expr, upper: Expr) -> Expr:
        return ca.mmax(ca.fmax(bounded - upper, lower - bounded) / self._scale)

    def _backward_stage(self, stage: Stage, input_weights: Array) -> ca.Function:
        n, m, size = self._n, self._m, self._scale.size1()
        triangle, p = ca.SX.sym("P", ca.Sparsity.upper(n)), ca.SX.sym("p", n)
        diagonal, gradient = ca.SX.sym("diagonal", size), ca.SX.sym("gradient", size)
        pinned, at = ca.SX.sym("pinned", m), ca.SX.sym("at", m)
        pick = ca.sparsify(ca.DM(np.eye(n)[:, self._limited]))
        A, B = stage.a, stage.b
        P = ca.triu2symm(triangle) + stage.state_hessian + ca.diag(pick @ diagonal[m:, 0])
        P = symmetric(P)
        slope = p + stage.state_gradient + pick @ gradient[m:, 0] + P @ stage.gap
        BP = B.T @ P
        curvature = symmetric(ca.diag(input_weights) + BP @ B)
        pin = _PIN * pinned * ca.diag(curvature)
        coupling = ca.horzcat(BP @ A, stage.input_gradient + gradient[:m] - pin * at + B.T @ slope)
        gains = -solve_definite(curvature + ca.diag(diagonal[:m] + pin), coupling)
        cost = A.T @ (P @ A) + coupling[:, :n].T @ gains[:, :n]
        cost = self.final_cost(cost, A.T @ slope + coupling[:, :n].T @ gains[:, n])
        size_of_cost = ca.dot(ca.diag(curvature), self._scale[:m, 0] ** 2) / m
        return ca.Function(
            "riccati_backward",
            [
                self.final_cost(triangle, p),
                stage.packed(),
                ca.vertcat(diagonal, gradient, pinned, at),
            ],
            [cost, ca.densify(ca.vec(gains)), size_of_cost],
        )

    def _forward_stage(self, stage: Stage) -> ca.Function:
        x, gains = ca.SX.sym("x", self._n), ca.SX.sym("gains", self._m, self._n + 1)
        u = gains @ ca.vertcat(x, 1)
        after = ca.densify(stage.a @ x + stage.b @ u + stage.gap)
        return ca.Function("riccati_forward", [x, stage.packed(), ca.vec(gains)], [after, u])

    def _build_sweep(self) -> ca.Function:
        """The minimum with the limits replaced by added curvature, slope and pins."""
        stages, backwards, start, final = self._data[:4]
        terms = ca.MX.sym("terms", 2 * (self._scale.size1() + self._m), self._horizon)
        _, gains, sizes = self._backward(final, backwards, terms[:, ::-1])
        states, inputs = self._forward(start, stages, gains[:, ::-1])
        results = [ca.vertcat(inputs, states), ca.sum2(sizes) / self._horizon]
        return ca.Function("riccati_sweep", [*self._data[:4], terms], results)

    def _active_set_pass(self) -> ca.Function:
        """Carries (outcome, size of the cost, sides, solution). Outcome 1 is solved, 2 given up."""
        m, count = self._m, self._m * self._horizon
        lower, upper = self._data[4:]
        carried = ca.MX.sym("carried", 2 + count + (m + self._n) * self._horizon)
        sides = ca.reshape(carried[2 : 2 + count], m, -1)
        at = (sides > 0) * upper[:m, :] + (sides < 0) * lower[:m, :]
        terms = ca.vertcat(ca.MX.zeros(2 * lower.size1(), self._horizon), ca.fabs(sides), at)
        solution, size = self._sweep(*self._data[:4], terms)
        # A pinned input that presses on its limit ends just beyond it, and so stays pinned.
        inputs = solution[:m, :]
        beyond = (inputs > upper[:m, :]) - (inputs < lower[:m, :])
        next_sides = beyond * (beyond * sides >= 0)
        settled = ca.mmax(ca.fabs(next_sides - sides)) == 0
        outcome = settled * (1 + (self._excess(self._bounded(solution), lower, upper) > _ON_LIMIT))
        result = ca.vertcat(outcome, size, ca.vec(next_sides), ca.vec(solution))
        return ca.Function("active_set_pass", [carried, *self._data], [result])

    def _interior_point(self) -> ca.Function:
        """Maps (converged, size of the cost, solution) to the same, by primal-dual path following.

        Each limit c(z) <= 0 becomes c + slack - excess = 0, with a price on the excess.
        """
        m, rows, scale = self._m, self._scale.size1(), self._scale
        lower, upper = self._data[4:]
        shape, count = (2 * rows, self._horizon), 2 * rows * self._horizon
        price = np.tile(np.repeat(_PENALTY, [m, rows - m]), (self._horizon, 2)).T
        found = ca.MX.sym("found", 2 + (m + self._n) * self._horizon)

        def constraints(bounded: Expr) -> Expr:
            return ca.vertcat((bounded - upper) / scale, (lower - bounded) / scale)

        carried = ca.MX.sym("carried", 4 + 3 * count + found.size1() - 2)
        _, unit, infeasible, last_step = ca.vertsplit(carried[:4])
        slack, excess, dual = (
            ca.reshape(carried[4 + i * count :][:count], shape) for i in range(3)
        )
        spare = price - dual
        gap = (ca.dot(slack, dual) + ca.dot(excess, spare)) / (2 * count)
        aim = gap * ca.fmax(0.03, (1 - last_step) ** 2 / 2)
        weight = 1 / (slack / dual + excess / spare + 1e-11)
        offset = aim / dual - aim / spare
        pull = dual + weight * (constraints(ca.MX.zeros(lower.shape)) + offset)
        terms = ca.vertcat(
            unit * (weight[:rows, :] + weight[rows:, :]) / scale**2,
            unit * (pull[:rows, :] - pull[rows:, :]) / scale,
            ca.MX.zeros(2 * m, self._horizon),
        )
        solution, _ = self._sweep(*self._data[:4], terms)
        to_dual = weight * (constraints(self._bounded(solution)) + offset)
        to_slack = (aim - slack * to_dual) / dual - slack
        to_excess = (aim + excess * to_dual) / spare - excess
        shrinking = [-to_slack / slack, -to_excess / excess, -to_dual / dual, to_dual / spare]
        step = 0.995 / ca.fmax(0.995, ca.mmax(ca.vcat(shrinking)))
        infeasible *= 1 - step
        moved = [slack + step * to_slack, excess + step * to_excess, dual + step * to_dual]
        accuracy = 1e-12 * (1 + ca.mmax(dual))
        done = (infeasible < 1e-9) * (gap < accuracy * ca.if_else(step > 0.9, 1, 1e-2))
        result = ca.vertcat(done, unit, infeasible, step, ca.veccat(*moved, solution))
        iterate = ca.Function("interior_point_step", [carried, *self._data], [result])

        at_zero = constraints(ca.MX.zeros(lower.shape))
        slack = ca.fmax(-at_zero, 0) + 1
        barrier = _PENALTY[1] / 2  # multipliers fall quickly and rise slowly, so they start high
        dual = barrier / slack
        first = ca.veccat(0, found[1], 1, 0.5, slack, barrier / (price - dual), dual, found[2:])
        last = until_done(iterate, _INTERIOR_DOUBLINGS)(first, *self._data)
        result = ca.vertcat(last[0], found[1], last[4 + 3 * count :])
        return ca.Function("interior_point", [found, *self._data], [result])
