"""Small dense linear algebra on symbols, without pivoting, so that it becomes plain C."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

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


def factorised(matrix: Expr) -> Expr:
    """U' D U of a symmetric positive definite SX matrix: inv(D) on the diagonal, and U above it."""
    diagonal, upper, _ = ca.ldl(ca.densify(matrix), False)
    return ca.triu(upper) + ca.diag(1 / diagonal)


def convexified(matrix: Expr, scale: np.ndarray) -> Expr:
    """A symmetric SX matrix, with what it takes on the diagonal to make it positive semidefinite.

    It is Gill and Murray's modified Cholesky factorisation, in variables of this `scale`. It adds
    nothing to a matrix that is semidefinite already.
    """
    used = sorted(set(matrix.sparsity().row()))
    if not used:
        return matrix
    sizes, added = scale[used], ca.SX(*matrix.shape)
    left = ca.densify(matrix[used, used]) * np.outer(sizes, sizes)
    largest = ca.fmax(ca.mmax(ca.fabs(left)), 1e-150)
    for index, size in zip(used, sizes, strict=True):
        column = left[1:, 0]
        pivot = ca.fmax(left[0, 0], ca.mmax(ca.vertcat(column**2 / largest, 1e-14 * largest)))
        added[index, index] = (pivot - left[0, 0]) / size**2
        left = symmetric(left[1:, 1:] - column @ column.T / pivot) if column.numel() else left
    return matrix + added


def substituted(factor: Expr, right: Expr, backwards: bool = False) -> Expr:
    """inv(U') right, or inv(U) right if `backwards`, for what `factorised` gave."""
    rows, size = ca.vertsplit(right), factor.size1()
    for i in range(size)[:: -1 if backwards else 1]:
        for j in range(i) if backwards else range(i + 1, size):
            rows[j] = rows[j] - factor[min(i, j), max(i, j)] * rows[i]
    return ca.vertcat(*rows)


def symmetric(matrix: Expr) -> Expr:
    """The upper triangle mirrored: exactly symmetric, and the lower half is never computed."""
    return ca.triu2symm(ca.triu(matrix))


def clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    return ca.fmin(ca.fmax(value, lower), upper)


def doubled(a: Expr, gramian: Expr, cost: Expr, solve: Callable[..., Expr]) -> tuple[Expr, ...]:
    """(A, G, P) of a discrete LQ problem over twice as many samples, on symbols or numbers.

    With W = inv(I + G P): A <- A W A, G <- G + A W G A', P <- P + A' P W A. One sample has
    G = B inv(R) B' and P = Q. If (A, B) is stabilisable, P tends to the Riccati solution.
    """
    shifted = np.eye(a.shape[0]) + gramian @ cost
    weighted = solve(shifted, a)
    return a @ weighted, gramian + a @ solve(shifted, gramian) @ a.T, cost + a.T @ cost @ weighted


def riccati_doubling(size: int, doublings: int) -> ca.Function:
    """[A, G, Q] -> the cost-to-go over 2^doublings samples, and its last relative change."""
    packed = ca.SX.sym("packed", size, 3 * size)
    a, gramian, cost = ca.horzsplit(packed, size)
    a, gramian, cost = doubled(a, symmetric(gramian), symmetric(cost), ca.solve)
    twice = ca.horzcat(a, symmetric(gramian), symmetric(cost))
    double = ca.Function("double_horizon", [packed], [twice], {"cse": True})
    start = ca.MX.sym("packed", size, 3 * size)
    before = double.fold(doublings - 1)(start)
    cost, previous = double(before)[:, 2 * size :], before[:, 2 * size :]
    change = ca.norm_fro(cost - previous) / (ca.norm_fro(cost) + 1e-300)
    return ca.Function("riccati_doubling", [start], [cost, change])


def riccati_step(
    a: Expr, b: Expr, q: Expr, r: Expr, after: Expr, solve: Callable[..., Expr] = np.linalg.solve
) -> tuple[Expr, Expr]:
    """One sample back in time: the cost-to-go, and the gain K of u = -K x. On symbols or numbers."""
    gain = solve(r + b.T @ after @ b, b.T @ after @ a)
    closed = a - b @ gain
    return q + gain.T @ r @ gain + closed.T @ after @ closed, gain


def jacobi_sweep(matrix: Expr, vectors: Expr) -> tuple[Expr, Expr]:
    """Three rotations towards the diagonal form of a symmetric 3 x 3 matrix, and its eigenvectors."""
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        apart, coupling = (matrix[j, j] - matrix[i, i]) / 2, matrix[i, j]
        length = ca.fabs(apart) + ca.sqrt(apart**2 + coupling**2) + 1e-150
        tangent = (1 - 2 * (apart < 0)) * coupling / length
        turn = ca.SX.eye(3)
        turn[i, i] = turn[j, j] = 1 / ca.sqrt(1 + tangent**2)
        turn[i, j], turn[j, i] = tangent * turn[i, i], -tangent * turn[i, i]
        matrix, vectors = symmetric(turn.T @ matrix @ turn), vectors @ turn
    return matrix, vectors


def least_squares(columns: Expr, wanted: Expr) -> Expr:
    """The smallest x that brings `columns @ x` nearest `wanted`, whatever the rank. SX only."""
    gram = columns @ columns.T
    damped = gram + (1e-7 * ca.trace(gram) + 1e-30) * ca.DM.eye(gram.size1())
    first = solve_definite(damped, wanted)
    # A second pass takes out the bias that the damping leaves.
    return columns.T @ (first + solve_definite(damped, wanted - gram @ first))


def subexpressions(matrix: ca.SX) -> Iterator[ca.SX]:
    """Each scalar that the matrix is built from, once, and after those that it is built from."""
    seen, waiting = set[int](), list(matrix.nonzeros())
    while waiting:
        parts = [waiting[-1].dep(i) for i in range(waiting[-1].n_dep())]
        if new := [each for each in parts if each.element_hash() not in seen]:
            waiting += new
        elif (node := waiting.pop()).element_hash() not in seen:
            seen.add(node.element_hash())
            yield node
