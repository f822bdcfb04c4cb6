"""The sliding surface on which the motion minimises a quadratic cost."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance, solve_continuous_are

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError

_ROUNDING = 1e-12


def sliding_surface(A: ArrayLike, B: ArrayLike, Q: ArrayLike) -> Array:
    """The S for which the motion of x' = A x + B u on S x = 0 minimises the integral of x' Q x.

    S has one row for each input, and S B = I. If the inputs are not independent, S B is a
    projection. Q is symmetric, and positive in every direction that the inputs drive.

    >>> sliding_surface([[0, 1], [0, 0]], [[0], [1]], [[4, 0], [0, 1]]).round(9)
    array([[2., 1.]])
    """
    a, b, q = _checked(A, B, Q)
    units = _natural_units(a, q)
    a, b, q = a * units / units[:, None], b / units[:, None], q * np.outer(units, units)
    free, driven = _regular_form(b)
    q12, q22 = free.T @ q @ driven, driven.T @ q @ driven
    if np.linalg.eigvalsh(q22)[0] <= _ROUNDING * np.linalg.norm(q, 2):
        raise SpecError(
            "a direction that the inputs drive has no weight, so the best motion would be "
            "infinitely fast. Weight the states that the inputs act on, such as the rates.",
            "Q",
        )
    a12, cross = free.T @ a @ driven, np.linalg.solve(q22, q12.T)
    gain = cross + _regulator(
        free.T @ a @ free - a12 @ cross, a12, free.T @ q @ free - q12 @ cross, q22
    )
    surface = driven.T + gain @ free.T
    return np.linalg.pinv(surface @ b, rcond=0) @ surface / units


def _regular_form(b: Array) -> tuple[Array, Array]:
    """Orthonormal bases of z1, on which the inputs do not act, and of z2, on which they do."""
    lengths = np.linalg.norm(b, axis=0)
    basis, sizes, _ = np.linalg.svd(b / np.where(lengths > 0, lengths, 1))
    rank = int((sizes > _ROUNDING * sizes[0]).sum())
    return basis[:, rank:], basis[:, :rank]


def _natural_units(a: Array, q: Array) -> Array:
    """A size for each state, so that the tests of rank do not depend on the user's units."""
    weights = np.diag(q)
    if (weights > 0).all():
        return weights**-0.5
    return matrix_balance(a, permute=False, separate=True)[1][0]


def _regulator(a: Array, b: Array, q: Array, r: Array) -> Array:
    """inv(R) B' P, with P the stabilising solution of P A + A' P - P B inv(R) B' P + Q = 0."""
    if not len(a):
        return b.T
    try:
        gain = np.linalg.solve(r, b.T @ solve_continuous_are(a, b, (q + q.T) / 2, (r + r.T) / 2))
        if np.linalg.eigvals(a - b @ gain).real.max() < -_ROUNDING * np.linalg.norm(a - b @ gain):
            return gain
    except (np.linalg.LinAlgError, ValueError):
        pass
    for pole in np.linalg.eigvals(a):
        sizes = np.linalg.svd(np.hstack([a - pole * np.eye(len(a)), b]), compute_uv=False)
        if pole.real >= -1e-8 * sizes[0] and sizes[-1] <= 1e-8 * sizes[0]:
            raise DesignError(
                f"no input reaches the mode at {pole + 0:.4g}, and it does not decay by itself. "
                "Add an actuator, or remove the mode."
            )
    raise DesignError(
        "Q does not see a motion that neither grows nor decays, so no surface is best. "
        "Weight every position."
    )


def _checked(A: ArrayLike, B: ArrayLike, Q: ArrayLike) -> tuple[Array, Array, Array]:
    a, b, q = (_matrix(each, name) for each, name in zip((A, B, Q), "ABQ", strict=True))
    n = len(a)
    b = b.T if b.shape == (1, n) and np.ndim(B) == 1 else b
    for name, matrix, shape in [("A", a, (n, n)), ("B", b, (n, b.shape[1])), ("Q", q, (n, n))]:
        if matrix.shape != shape:
            raise SpecError(f"expected the shape {shape} for {n} states, not {matrix.shape}.", name)
    if not b.any():
        raise SpecError("every entry is zero, so no input acts. Check the matrix.", "B")
    size = 1e-9 * abs(q).max()
    if abs(q - q.T).max() > size or np.linalg.eigvalsh(q)[0] < -size:
        raise SpecError("a weight must be symmetric, with no negative eigenvalue.", "Q")
    return a, b, q


def _matrix(value: ArrayLike, name: str) -> Array:
    try:
        matrix = np.atleast_2d(np.asarray(value).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise SpecError("expected a matrix of finite real numbers.", name)
    return matrix
