"""Craig-Bampton matrices, reduced to what a rigid hub feels through the interface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, eigh

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.structures.modal_model import ModalModel, rigid_motion

_ROUNDING = 1e-5  # of single precision, or of a text file's digits, summed over a row
_GROUNDING = 1e-3  # of the first mode's stiffness: a rigid motion may meet this much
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
    m, k = _symmetric(mass, "mass"), _symmetric(stiffness, "stiffness")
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
    inertia[3:] += _ROUNDING * inertia[3:].sum()
    dragged = shapes.T @ k[np.ix_(q, b)] @ r / frequencies[:, None] ** 2
    if ((dragged**2).sum(axis=0) > _ROUNDING * inertia).any():
        raise SpecError(
            "the stiffness joins the interface to the other rows, which in Craig-Bampton form it "
            "does not. List every interface grid, in the order of the matrices' rows."
        )
    allowed = _ROUNDING * np.diag(abs(r.T) @ abs(k_bb) @ abs(r))
    if (abs(np.diag(r.T @ k_bb @ r)) > allowed + _GROUNDING * frequencies[0] ** 2 * inertia).any():
        raise SpecError(
            "a rigid motion of the interface strains the model. Check the grids' positions, "
            "coordinate systems and order, and that the model is not held or sprung elsewhere."
        )
    model.require_physical()
    return model.placed(interface.centre)


def _symmetric(matrix: Array, kind: str) -> Array:
    sizes = np.sqrt(abs(np.diag(matrix)))
    slack = _ROUNDING * np.outer(sizes, sizes) + 1e-9 * abs(matrix).max()
    if (abs(matrix - matrix.T) > slack).any():
        raise SpecError(
            f"the {kind} matrix is not symmetric. Save the whole of it, not a triangle."
        )
    return (matrix + matrix.T) / 2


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
