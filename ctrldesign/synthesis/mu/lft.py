"""A matrix of formulas in some deviations, as a linear fractional transformation (LFT).

F(delta) = D + C Delta inv(I - A Delta) B, where Delta is diagonal and repeats each deviation. That is a
System whose integrators are the deviations, so sums, products and inverses are those of systems.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ctrldesign.arrays import Array, flat
from ctrldesign.symbolic.algebra import subexpressions
from ctrldesign.synthesis.mu.structure import closed, shifted
from ctrldesign.synthesis.realisation import System, in_series, inverse

_RANK = 1e-11
_MOST_REPEATS = 120  # in one formula: a longer one is taken as not rational


class Lft(NamedTuple):
    system: System
    owners: NDArray[np.int_]  # the deviation on each channel

    def at(self, deviations: Array) -> Array:
        a, b, c, d = self.system
        return closed(System(d, c, b, a), deviations[self.owners])

    def about(self, centre: Array, radius: Array) -> Lft:
        """In deviations that run from -1 to 1 across this box."""
        a, b, c, d = self.system
        d, c, b, a = shifted(System(d, c, b, a), centre[self.owners], radius[self.owners])
        return self._replace(system=System(a, b, c, d))

    def widened(self, columns: int) -> Lft:
        """With columns of zeros, up to so many."""
        a, b, c, d = self.system
        padding = np.eye(len(d.T), columns)
        return self._replace(system=System(a, b @ padding, c, d @ padding))

    def peaks(self, count: int) -> list[Array]:
        """Deviations, one at a time, next to a complex pole. Only there can it change abruptly."""
        found = []
        for owner in np.unique(self.owners):
            own = self.system.a[np.ix_(self.owners == owner, self.owners == owner)]
            values = np.linalg.eigvals(own).astype(complex)
            poles = 1 / values[values.imag > 1e-12 * abs(values)]
            places = poles.real[:, None] + np.outer(poles.imag, [-1, 0, 1])
            found += [each * np.eye(count)[owner] for each in places.ravel()]
        return found

    def minimal(self) -> Lft:
        """Without the channels that no input reaches, or that reach no output."""
        return _transposed(_reached(_transposed(_reached(self))))

    def solved(self, count: int) -> Lft:
        """With the last `count` inputs at the values that make the last `count` outputs vanish."""
        (a, b, c, d), n = self.system, len(self.owners)
        whole = np.block([[a, b], [c, d]])
        rows, columns = np.subtract(whole.shape, count)
        whole = whole[:rows, :columns] - whole[:rows, columns:] @ np.linalg.solve(
            whole[rows:, columns:], whole[rows:, :columns]
        )
        return self._replace(
            system=System(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
        )


def from_formulas(matrix: ca.SX, deviations: ca.SX) -> tuple[Lft, bool]:
    """The LFT, and whether it is exact. A term that is not rational is replaced by its secant."""
    found = {
        each.element_hash(): _affine(0.0, np.eye(deviations.numel())[index])
        for index, each in enumerate(deviations.nonzeros())
    }
    exact = True
    for node in subexpressions(matrix):
        if node.element_hash() not in found:
            own = _rational(node, [found[node.dep(i).element_hash()] for i in range(node.n_dep())])
            own = own.minimal() if own and len(own.owners) > 2 else own
            if own is None or len(own.owners) > _MOST_REPEATS:
                own, exact = _secant(node, deviations), False
            found[node.element_hash()] = own
    rows, columns = matrix.sparsity().get_triplet()
    entries = [found[each.element_hash()] for each in matrix.nonzeros()]
    d = np.zeros(matrix.shape)
    d[rows, columns] = [each.system.d.item() for each in entries]
    varying = [index for index, each in enumerate(entries) if len(each.owners)]
    a, b, c, _ = (
        block_diag(np.zeros((0, 0)), *(entries[i].system[part] for i in varying))
        for part in range(4)
    )
    into = np.eye(len(d.T))[np.array(columns, dtype=int)[varying]]
    out = np.eye(len(d))[:, np.array(rows, dtype=int)[varying]]
    owners = np.concatenate([np.zeros(0, int), *(entries[i].owners for i in varying)])
    return Lft(System(a, b @ into, out @ c, d), owners).minimal(), exact


def _affine(middle: float, gradient: Array) -> Lft:
    owners = np.flatnonzero(gradient)
    size = len(owners)
    return Lft(
        System(
            np.zeros((size, size)), np.ones((size, 1)), gradient[None, owners], np.array([[middle]])
        ),
        owners,
    )


def _secant(node: ca.SX, deviations: ca.SX) -> Lft:
    value, ends = ca.Function("term", [deviations], [node]), np.eye(deviations.numel())
    return _affine(float(value(0)), np.nan_to_num(flat(value(ends) - value(-ends)) / 2))


def _rational(node: ca.SX, parts: list[Lft]) -> Lft | None:
    if node.is_constant():
        return _affine(float(node), np.zeros(0))
    operation, first, last = node.op(), parts[0], parts[-1]
    if operation in (ca.OP_NEG, ca.OP_TWICE):
        return _product(_affine(-1 if operation == ca.OP_NEG else 2, np.zeros(0)), first)
    if operation in (ca.OP_ADD, ca.OP_SUB):
        a, b, c, d = map(block_diag, first.system, last.system)
        signs = np.array([[1, 1 if operation == ca.OP_ADD else -1]])
        both = np.ones((2, 1))
        return Lft(
            System(a, b @ both, signs @ c, signs @ d @ both), np.append(first.owners, last.owners)
        )
    if operation in (ca.OP_MUL, ca.OP_SQ):
        return _product(first, last)
    if operation in (ca.OP_DIV, ca.OP_INV) and last.system.d.item():
        inverted = last._replace(system=inverse(last.system))
        return _product(inverted, first) if operation == ca.OP_DIV else inverted
    return None


def _product(outer: Lft, inner: Lft) -> Lft:
    return Lft(in_series(inner.system, outer.system), np.append(inner.owners, outer.owners))


def _transposed(lft: Lft) -> Lft:
    a, b, c, d = lft.system
    return lft._replace(system=System(a.T, c.T, b.T, d.T))


def _reached(lft: Lft) -> Lft:
    """Kalman's reduction, by changes of basis that keep each deviation's channels among themselves."""
    a, b = lft.system[:2]
    fed = [lft.owners[:, None] == each for each in np.unique(lft.owners)]
    basis, owners = np.zeros((len(a), 0)), list[int]()
    new, sizes = b, abs(b)
    while new.size:
        known = len(owners)
        for own in fed:
            # Against the size of the terms that were summed, what cancels is seen to be rounding.
            columns = own * new / (np.linalg.norm(own * sizes, axis=0) + 1e-300)
            for _ in range(2):
                columns = columns - basis @ (basis.T @ columns)
            left, values, _ = np.linalg.svd(columns, full_matrices=False)
            basis = np.hstack([basis, own * left[:, values > _RANK]])
            owners += [int(lft.owners[own.argmax()])] * (len(basis.T) - len(owners))
        new, sizes = a @ basis[:, known:], abs(a) @ abs(basis[:, known:])
    order = np.argsort(owners, kind="stable")
    return Lft(
        lft.system.transformed(basis[:, order].T, basis[:, order]),
        np.array(owners, dtype=int)[order],
    )
