"""Craig-Bampton matrices, reduced to what a rigid hub feels through the interface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh

from ctrldesign.arrays import Array, Indices
from ctrldesign.errors import SpecError
from ctrldesign.structures.modal_model import ModalModel, rigid_motion

_ROUNDING = 1e-5  # of single precision, or of a text file's digits, summed over a row
_GROUNDING = 1e-3  # of the first mode's stiffness: a rigid motion may meet this much
_SINGLE = 1e-7  # of the last mode's stiffness: rounding may leave this much in place of a zero
_MOST_GROUNDING = 1e-2  # of the first mode's stiffness, however stiff the last is
_SLENDER = 1e-2  # of all three moments of inertia, whose rounding the least of them carries
_DOUBLE = 1e-9  # of the largest entry among the modal rows
_MASSLESS = 1e-13  # of the first mode's 1 / frequency^2


@dataclass(frozen=True)
class Interface:
    """Which rows are the interface's, and their displacements in the six rigid motions.

    The rotations in `motion` are about the origin. `centre` is a point amid the interface.
    """

    rows: list[int]
    motion: Array
    centre: Array

    @classmethod
    def of_points(cls, points: Array) -> Interface:
        """Six rows for each point, in the model's own axes, before the modal rows."""
        motion = np.vstack([rigid_motion(point) for point in points])
        return cls(list(range(len(motion))), motion, points.mean(axis=0))


def fixed_interface_modes(mass: Array, stiffness: Array, interface: Interface) -> ModalModel:
    """With R the interface's rigid motion: M_rigid = R' M_bb R, and L = Phi' M_qb R.

    Phi solves K_qq Phi = M_qq Phi w^2, so the modal rows need be neither diagonal nor normalised.
    """
    m, k = (mass + mass.T) / 2, (stiffness + stiffness.T) / 2
    b = np.array(interface.rows)
    if len(b) > len(m):
        raise SpecError(
            f"the interface has {len(b)} freedoms, and the matrices only {len(m)} rows. "
            "List only the interface grids."
        )
    # Nastran leaves a null row for each scalar point that it had no mode for.
    q = np.setdiff1d(np.flatnonzero(m.any(axis=1) | k.any(axis=1)), b)
    if not q.size:
        raise SpecError(
            "every row belongs to the interface, so there is no mode. List only the interface "
            "grids, and reduce the model with fixed-interface modes."
        )
    # About the interface, since a distant origin would drown the checks in large moments.
    r = interface.motion @ rigid_motion(-interface.centre)
    frequencies, shapes = _modes(m[np.ix_(q, q)], k[np.ix_(q, q)])
    m_bb, k_bb = m[np.ix_(b, b)], k[np.ix_(b, b)]
    model = ModalModel(r.T @ m_bb @ r, frequencies, shapes.T @ m[np.ix_(q, b)] @ r)
    inertia = abs(np.diag(model.rigid_mass))
    # A block that should be zero holds only rounding, and so is judged against the whole model:
    # its mass or inertia, as each row's unit asks, times a squared frequency.
    sizes = inertia + np.repeat([0, _SLENDER * inertia[3:].sum()], 3)
    first, last = frequencies[[0, -1]] ** 2
    negligible = np.clip(_SINGLE * last, _GROUNDING * first, _MOST_GROUNDING * first)
    masses = _entry_masses(m, b, r, sizes)
    _require_symmetric(mass, "mass", _ROUNDING * masses, q)
    _require_symmetric(stiffness, "stiffness", negligible * masses, q)
    inertia[3:] += _ROUNDING * inertia[3:].sum()
    dragged = shapes.T @ k[np.ix_(q, b)] @ r / frequencies[:, None] ** 2
    if ((dragged**2).sum(axis=0) > _ROUNDING * inertia).any():
        raise SpecError(
            "the stiffness joins the interface to the other rows, which in Craig-Bampton form it "
            "does not. List every interface grid, in the order of the matrices' rows."
        )
    allowed = _ROUNDING * np.diag(abs(r.T) @ abs(k_bb) @ abs(r))
    if (abs(np.diag(r.T @ k_bb @ r)) > allowed + negligible * sizes).any():
        raise SpecError(
            "a rigid motion of the interface strains the model. Check the grids' positions, "
            "coordinate systems and order, and that the model is not held or sprung elsewhere."
        )
    model.require_physical()
    return model.placed(interface.centre)


def _entry_masses(m: Array, b: Indices, r: Array, sizes: Array) -> Array:
    """The mass or inertia that suits each entry's unit. `sizes` are those of the rigid motions."""
    is_translation = r[:, :3].any(axis=1)
    rows = abs(np.diag(m))
    rows[b] = np.where(is_translation, r[:, :3] ** 2 @ sizes[:3], r[:, 3:] ** 2 @ sizes[3:])
    return np.sqrt(np.outer(rows, rows))


def _require_symmetric(matrix: Array, kind: str, floor: Array, q: Indices) -> None:
    """`floor` is the rounding that a zero may hold. The modal rows `q` are held more tightly."""
    sizes, modal = np.sqrt(abs(np.diag(matrix))), np.ix_(q, q)
    floor[modal] = 0 if _is_a_triangle(matrix[modal]) else _DOUBLE * abs(matrix[modal]).max()
    excess = abs(matrix - matrix.T) - _ROUNDING * np.outer(sizes, sizes) - floor
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    if excess[row, column] > 0:
        remedy = "Check how it was made."
        if _is_a_triangle(matrix):
            remedy = "Save the whole of it, not a triangle."
        raise SpecError(
            f"the {kind} matrix is not symmetric: row {row + 1}, column {column + 1} holds "
            f"{matrix[row, column]:.7g}, and its mirror image {matrix[column, row]:.7g}. {remedy}"
        )


def _is_a_triangle(matrix: Array) -> bool:
    return not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())


def _modes(m: Array, k: Array) -> tuple[Array, Array]:
    """Rising frequencies, and mass-normalised shapes in columns. Rows without mass give none."""
    try:
        inverse, shapes = eigh(m, k)
    except LinAlgError:
        raise SpecError(
            "with its interface fixed, the model still moves freely or is unstable. Check that "
            "the modes are fixed-interface modes, and that every interface grid is listed."
        ) from None
    if inverse[-1] <= 0 or inverse[0] < -_ROUNDING * inverse[-1]:
        raise SpecError("a mode's mass is not positive. Check that this is the mass matrix.")
    kept = np.flatnonzero(inverse > _MASSLESS * inverse[-1])[::-1]
    frequencies, shapes = inverse[kept] ** -0.5, shapes[:, kept]
    signs = np.sign(shapes[abs(shapes).argmax(axis=0), range(len(kept))])  # as in the file
    return frequencies, shapes * frequencies * signs
