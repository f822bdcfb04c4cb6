"""A transfer as a nonlinear programme on a mesh, by multiple shooting, with its solvers.

The duration is a state, so that every derivative is in blocks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.interrupts import uninterrupted
from ctrldesign.solvers.path_limits import PathLimits
from ctrldesign.solvers.transfer import Family
from ctrldesign.symbolic.native import compiled

IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-7, "acceptable_iter": 0}
IPOPT |= {"option_file_name": ""}  # or it would read ipopt.opt from the working folder
_SOLVES_BEFORE_COMPILING = 60
_HUGE = 1e20
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}


class Attempt(NamedTuple):
    intervals: int
    near: bool  # whether the guess is near an optimum
    most_iterations: int
    by_stages: bool  # fatrop: IPOPT's method, with a Riccati recursion for its linear algebra


class Solution(NamedTuple):
    nodes: Array
    multipliers: Array  # of the gaps, and then of the end condition
    failure: str


class _Blocks(NamedTuple):
    value: ca.Function
    jacobian: ca.Function
    hessian: ca.Function  # and the gradient, which comes with it for nothing


class _Programme(NamedTuple):
    x: Expr
    p: Expr
    cost: Expr
    constraints: Expr
    jacobian: Expr
    multipliers: Expr
    hessian: Expr  # its upper triangle
    gradient: Expr  # of the constraints, weighted by the multipliers


class Transcription:
    """It serves every transfer of the family that has these path limits."""

    def __init__(self, family: Family, path: PathLimits) -> None:
        self._path, self._solves = path, 0
        self._solvers: dict[Attempt, ca.Function] = {}
        size, numbers = path.size, ca.SX.sym("numbers", family.miss.size1_in(1))
        node = ca.SX.sym("node", size + 1 + path.width)
        end, fraction, time_scale = node[: size + 1], ca.SX.sym("fraction"), ca.SX.sym("scale")
        stepped = path.step(
            lambda *given: family.step(*given, numbers),
            node[:size],
            node[size + 1 :],
            fraction * node[size] * time_scale,
        )
        after = ca.vertcat(stepped, node[size])
        self._interval = _derivatives(after, node, fraction, time_scale, numbers)
        self._end = _derivatives(family.miss(end[: family.miss.size1_in(0)], numbers), end, numbers)

    def solve(
        self, attempt: Attempt, first: Array, bounds: tuple[Array, Array], parameters: Array
    ) -> Solution:
        """`parameters` holds each interval's share of the time, the time scale and the numbers."""
        self._solves += 1
        if self._solves == _SOLVES_BEFORE_COMPILING:
            self._interval, self._solvers = _Blocks(*map(compiled, self._interval)), {}
        if attempt not in self._solvers:
            build = self._fatrop if attempt.by_stages else self._ipopt
            self._solvers[attempt] = build(attempt, self._programme(attempt.intervals))
        solver, (lower, upper) = self._solvers[attempt], bounds
        with uninterrupted():  # CasADi would hand an interrupt back as a failed solve
            result = solver(x0=first, lbx=lower, ubx=upper, lbg=0, ubg=0, p=parameters)
        stats, nodes, multipliers = solver.stats(), flat(result["x"]), flat(result["lam_g"])
        is_solved = stats["success"] and np.isfinite(nodes).all()
        failure = "" if is_solved else str(stats["return_status"])
        return Solution(nodes, -multipliers if attempt.by_stages else multipliers, failure)

    def _programme(self, count: int) -> _Programme:
        interval, ending = self._interval, self._end
        width, size = interval.value.size1_in(0), interval.value.size1_out(0)
        x = ca.MX.sym("x", count * width + size)
        p = ca.MX.sym("p", count + 1 + ending.value.size1_in(1))
        fractions, time_scale, numbers = p[:count].T, p[count], p[count + 1 :, 0]
        nodes, end = ca.reshape(x[:-size], width, count), x[-size:]
        given = nodes, fractions, time_scale, numbers
        following = [(k + 1) * width + i for k in range(count) for i in range(size)]
        gaps = ca.vec(interval.value.map(count)(*given)) - x[following]
        g = ca.vertcat(gaps, ending.value(end, numbers))

        def diagonal(blocks: ca.MX, last: ca.MX) -> ca.MX:
            return ca.diagcat(*ca.horzsplit(blocks, width), last)

        ones = ca.DM.ones(len(following))
        shift = ca.DM.triplet(range(len(following)), following, ones, g.size1(), x.size1())
        slopes = diagonal(interval.jacobian.map(count)(*given), ending.jacobian(end, numbers))
        multipliers = ca.MX.sym("multipliers", g.size1())
        of_gaps = ca.reshape(multipliers[: size * count], size, count)
        hessians, gradients = interval.hessian.map(count)(*given, of_gaps)
        last_hessian, last_gradient = ending.hessian(end, numbers, multipliers[size * count :])
        curvature = diagonal(hessians, last_hessian)
        gradient = ca.vertcat(ca.vec(gradients), last_gradient) - shift.T @ multipliers
        cost = end[-1] + self._path.price(end[:-1])
        return _Programme(x, p, cost, g, slopes - shift, multipliers, curvature, gradient)

    def _ipopt(self, attempt: Attempt, programme: _Programme) -> ca.Function:
        x, p, cost, g, jacobian, multipliers, hessian, _ = programme
        options = {
            "ipopt": IPOPT | _iteration_options(attempt),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, ca.MX.sym("f"), multipliers], [hessian]),
            "no_nlp_grad": True,
        }
        return ca.nlpsol("transfer", "ipopt", {"x": x, "p": p, "f": cost, "g": g}, options | _QUIET)

    def _fatrop(self, attempt: Attempt, programme: _Programme) -> ca.Function:
        """It wants each gap with the other sign. It never ends on a derivative that is not finite."""
        x, p, cost, g, jacobian, multipliers, hessian, gradient = programme
        g, jacobian, weight = -g, -_finite(jacobian), ca.MX.sym("weight")
        hessian = -ca.triu2symm(_finite(hessian))
        gradient = ca.densify(weight * ca.gradient(cost, x) - _finite(gradient))
        at, given = {"x": x, "p": p}, {"lam_f": weight, "lam_g": multipliers}
        of_both = {"grad_gamma_x": gradient, "grad_gamma_p": ca.MX.zeros(p.shape)}
        functions = {
            "nlp_jac_g": (at, {"g": g, "jac_g_x": jacobian}),
            "nlp_hess_l": (at | given, {"grad_gamma_x": gradient, "hess_gamma_x_x": hessian}),
            "nlp_grad": (at | given, {"f": cost, "g": g} | of_both),
        }
        count, size = attempt.intervals, self._path.size + 1
        options = {
            "fatrop": {"print_level": 0, "tol": IPOPT["tol"]} | _iteration_options(attempt),
            "structure_detection": "manual",
            "N": count,
            "nx": [size] * (count + 1),
            "nu": [self._path.width] * count + [0],
            "ng": [0] * count + [g.numel() - count * size],
            "equality": [True] * g.numel(),
            "cache": {
                name: ca.Function(name, inputs | outputs, list(inputs), list(outputs))
                for name, (inputs, outputs) in functions.items()
            },
        }
        return ca.nlpsol("transfer", "fatrop", at | {"f": cost, "g": g}, options | _QUIET)


def _iteration_options(attempt: Attempt) -> dict[str, Any]:
    """From a good guess the barrier starts low, so that the solver stays in the guess's basin."""
    start = {"mu_init": 1e-4 / attempt.intervals, "bound_push": 1e-3, "bound_frac": 1e-3}
    return {"max_iter": attempt.most_iterations} | (start if attempt.near else {"tol": 1e-5})


def _derivatives(value: ca.SX, of: ca.SX, *given: ca.SX) -> _Blocks:
    multiplier = ca.SX.sym("multiplier", value.size1())
    hessian, gradient = ca.hessian(ca.dot(multiplier, value), of)
    second = [ca.triu(hessian), ca.densify(gradient)]
    return _Blocks(
        ca.Function("value", [of, *given], [value]),
        ca.Function("jacobian", [of, *given], [ca.jacobian(value, of)], {"cse": True}),
        ca.Function("hessian", [of, *given, multiplier], second, {"cse": True}),
    )


def _finite(matrix: ca.MX) -> ca.MX:
    entries = matrix.nz[:]
    return ca.sparsity_cast(ca.if_else(ca.fabs(entries) < _HUGE, entries, 0), matrix.sparsity())
