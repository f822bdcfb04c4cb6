"""Small dense linear algebra on symbols, without pivoting, so that it becomes plain C."""

import casadi as ca

from ctrldesign.arrays import Expr


def solve_definite(matrix: Expr, right: Expr) -> Expr:
    """inv(matrix) right for a symmetric positive definite SX matrix, by L D L'."""
    size = matrix.size1()
    rows = [ca.horzcat(matrix[i, :], right[i, :]) for i in range(size)]
    for i in range(size):
        rows[i] = rows[i] * (1 / rows[i][i])
        for j in range(i + 1, size):
            rows[j] = rows[j] - rows[j][i] * rows[i]
    for i in reversed(range(size)):
        for j in range(i):
            rows[j] = rows[j] - rows[j][i] * rows[i]
    return ca.vertcat(*rows)[:, size:]


def symmetric(matrix: Expr) -> Expr:
    """The upper triangle mirrored: exactly symmetric, and the lower half is never computed."""
    return ca.triu2symm(ca.triu(matrix))


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    return ca.fmin(ca.fmax(value, lower), upper)


def riccati_doubling(a: Expr, b: Expr, q: Expr, r: Expr, doublings: int) -> tuple[Expr, Expr]:
    """The discrete LQ cost-to-go over 2^doublings steps, and its last relative change.

    With G = B inv(R) B' and W = inv(I + G P), each doubling is A <- A W A, G <- G + A W G A',
    P <- P + A' P W A. If (A, B) is stabilisable P converges to the Riccati equation's solution.
    The arguments are MX.
    """
    n = a.size1()
    packed = ca.SX.sym("packed", n, 3 * n)
    A, G, P = ca.horzsplit(packed, n)
    WA, WG = ca.horzsplit(ca.solve(ca.SX.eye(n) + G @ P, ca.horzcat(A, G)), n)
    doubled = ca.horzcat(A @ WA, symmetric(G + A @ WG @ A.T), symmetric(P + A.T @ P @ WA))
    double = ca.Function("riccati_doubling", [packed], [ca.densify(doubled)])
    weight, effect = ca.SX.sym("r", r.shape), ca.SX.sym("b", b.shape)
    gramian = ca.Function("gramian", [weight, effect], [effect @ solve_definite(weight, effect.T)])
    before = double.fold(doublings - 1)(ca.densify(ca.horzcat(a, gramian(r, b), q)))
    cost, previous = double(before)[:, 2 * n :], before[:, 2 * n :]
    return cost, ca.norm_fro(cost - previous) / (ca.norm_fro(cost) + 1e-300)
