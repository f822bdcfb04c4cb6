"""The upper bound of Fan, Tits and Doyle on a matrix, by the method of centres.

mu(M)^2 is at most any level with  M* D M + j (G M - M* G) < level D,  where D > 0 commutes with the
structure and G is Hermitian on its real blocks. Newton's method on the barriers does not mind how
ill conditioned light damping makes D and G.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis.mu.structure import Structure

_LEVELS = 80  # of the method of centres
_NEWTON_STEPS = 12  # at each level
_HALVINGS = 30  # of a Newton step
_KEPT = 0.4  # of the distance from the last level to the centre's own
_WEIGHT = 4  # on the main barrier, which makes the levels fall faster
_SHORT = 1.15  # a step ahead ends short of the edge by this factor
_LARGEST_G = 1e6  # times the balanced matrix's norm


class Scalings(NamedTuple):
    """With N = T M inv(T), the largest eigenvalue of N* N + j (G N - N* G) is `level`."""

    t: Matrix
    g: Matrix
    level: float

    def tested(self, matrices: Matrix) -> Matrix:
        scaled = self.t @ matrices @ np.linalg.inv(self.t)
        turned = 1j * self.g @ scaled
        return _adjoint(scaled) @ scaled + turned + _adjoint(turned)


def _adjoint(matrices: Matrix) -> Matrix:
    return matrices.conj().swapaxes(-1, -2)


class ScalingSearch:
    def __init__(self, structure: Structure) -> None:
        self._structure, n, self.steps = structure, structure.size, 0
        of_d, of_g = list[Matrix](), list[Matrix]()
        for block, place in zip(structure.blocks, structure.places, strict=True):
            basis = [np.eye(block.size)] if block.kind == "full" else _hermitian_basis(block.size)
            padded = [np.pad(each, (place.start, n - place.stop)) for each in basis]
            of_d = of_d + padded
            if block.kind == "real":
                of_g = of_g + padded
        both = np.array(of_d + of_g, dtype=complex)
        self._a, self._b = np.nonzero(both.any(axis=0))
        is_d = np.arange(len(both)) < len(of_d)
        self._d, self._g = (both[:, self._a, self._b] * each[:, None] for each in (is_d, ~is_d))
        self._trace = self._d[:, self._a == self._b].sum(axis=1).real

    def lowest(
        self, matrix: Matrix, enough: float, useless: float = np.inf, within: float = 1e-3
    ) -> Scalings:
        """It stops below the level `enough`, or once it cannot get below `useless`."""
        units = self._balanced(matrix)
        scaled = matrix * units[:, None] / units
        size = float(np.linalg.norm(scaled, 2)) or 1.0
        scaled, x = scaled / size, (self._trace > 0) * 1.0
        best = self._scalings(scaled, x)
        level, before = 1.1 * best.level, None
        for _ in range(_LEVELS):
            for _ in range(_NEWTON_STEPS):
                if (
                    best.level * size**2 < enough
                    or (step := self._newton(scaled, level, x)) is None
                ):
                    break
                (x, centred), self.steps = step, self.steps + 1
                found = self._scalings(scaled, x)
                best = min(best, found, key=lambda each: each.level)
                if centred:
                    break
            own = self._scalings(scaled, x).level
            gap = (level - own) * len(matrix)
            if (
                best.level * size**2 < enough
                or gap < within * own
                or (own - gap) * size**2 > useless
            ):
                break
            level, centre = own + _KEPT * (level - own), x
            if before is not None:
                x, level = self._ahead(scaled, x, x - before, level, level - own)
            before = centre
        return Scalings(best.t * units, best.g * size, best.level * size**2)

    def _ahead(
        self, matrix: Matrix, x: Array, change: Array, level: float, slack: float
    ) -> tuple[Array, float]:
        """Further along the path of the centres, while that lowers the level."""
        found = x, level
        for length in (0.5, 1, 2, 4, 8):
            if self._roots(matrix, found[1], x + _SHORT * length * change) is None:
                break
            ahead = x + length * change
            found = ahead, min(found[1], self._scalings(matrix, ahead).level + slack)
        return found

    def _balanced(self, matrix: Matrix) -> Array:
        """Osborne's iteration, with one factor for all the channels of a full block."""
        structure = self._structure
        full = np.array([each.kind == "full" for each in structure.blocks])[structure.owner]
        groups = np.where(full, structure.size + structure.owner, np.arange(structure.size))
        member = 1.0 * (groups[:, None] == np.unique(groups))
        sizes = member.T @ abs(matrix) ** 2 @ member
        np.fill_diagonal(sizes, 0)
        sizes, squares = sizes + 1e-24 * sizes.max() + 1e-300, np.ones(len(sizes))
        for _ in range(30):
            squares = np.sqrt(squares * np.sqrt((squares @ sizes) / (sizes @ (1 / squares))))
        return member @ np.sqrt(squares)

    def _matrix(self, entries: Matrix) -> Matrix:
        found = np.zeros((self._structure.size,) * 2, dtype=complex)
        found[self._a, self._b] = entries
        return found

    def _scalings(self, matrix: Matrix, x: Array) -> Scalings:
        t = _adjoint(np.linalg.cholesky(self._matrix(x @ self._d)))
        inverse = solve_triangular(t, np.eye(len(t)), check_finite=False)
        found = Scalings(t, _adjoint(inverse) @ self._matrix(x @ self._g) @ inverse, 0.0)
        return found._replace(level=float(np.linalg.eigvalsh(found.tested(matrix))[-1]))

    def _roots(self, matrix: Matrix, level: float, x: Array) -> Matrix | None:
        """The Cholesky factors of what must be positive, if all are."""
        d, g = self._matrix(x @ self._d), self._matrix(x @ self._g)
        turned = 1j * g @ matrix
        main = level * d - _adjoint(matrix) @ d @ matrix - turned - _adjoint(turned)
        try:
            return np.linalg.cholesky(np.array([main, d + g / _LARGEST_G, d - g / _LARGEST_G]))
        except np.linalg.LinAlgError:
            return None

    def _newton(self, matrix: Matrix, level: float, x: Array) -> tuple[Array, bool] | None:
        """One step towards the analytic centre, at a fixed trace of D, and whether it is there."""
        if (roots := self._roots(matrix, level, x)) is None:
            return None
        n, a, b, d, g = len(matrix), self._a, self._b, self._d, self._g
        halves = _adjoint(np.linalg.inv(roots))
        # The main matrix is N* P N, with N = [M; I] and P = [-D, j G; -j G, level D].
        terms = [
            (
                _WEIGHT,
                np.vstack([matrix @ halves[0], halves[0]]),
                np.concatenate([a, a, a + n, a + n]),
                np.concatenate([b, b + n, b, b + n]),
                np.hstack([-d, 1j * g, -1j * g, level * d]),
            ),
            (1, halves[1], a, b, d + g / _LARGEST_G),
            (1, halves[2], a, b, d - g / _LARGEST_G),
        ]
        gradient, hessian = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for weight, half, rows, columns, shares in terms:
            picked = (half @ _adjoint(half))[np.ix_(columns, rows)]
            gradient -= weight * (shares @ np.diag(picked)).real
            hessian += weight * (shares @ (picked * picked.T) @ shares.T).real
        units = 1 / np.sqrt(abs(np.diag(hessian)) + 1e-300)
        scaled = hessian * np.outer(units, units) + 1e-13 * np.eye(len(x))
        free, along = (
            units[:, None]
            * np.linalg.solve(scaled, units[:, None] * np.column_stack([gradient, self._trace]))
        ).T
        step = along * (self._trace @ free) / (self._trace @ along) - free
        decrement, weights = -gradient @ step, np.array([_WEIGHT, 1, 1])

        def barrier(factors: Matrix) -> float:
            return float(-weights @ np.log(np.diagonal(factors, 0, 1, 2).real).sum(axis=1))

        for length in 0.5 ** np.arange(_HALVINGS if decrement > 0 else 0):
            trial = self._roots(matrix, level, x + length * step)
            if trial is not None and barrier(trial) < barrier(roots):
                return x + length * step, bool(decrement < 0.5)
        return None


def _hermitian_basis(size: int) -> list[Matrix]:
    units, basis = np.eye(size), []
    for i in range(size):
        basis.append(np.outer(units[i], units[i]))
        for entry in (np.outer(units[i], units[j]) for j in range(i)):
            basis += [entry + entry.T, 1j * (entry - entry.T)]
    return basis
