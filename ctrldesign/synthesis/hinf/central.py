"""The central H-infinity controller of Glover and Doyle, for any D11.

The formulas are those of Zhou, Doyle and Glover, Robust and Optimal Control, section 17.1.
SLICOT's SB10FD has them too, but refuses sound plants with a near-integrator weight.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgebal

from ctrldesign.arrays import Array
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.realisation import System


def central_controller(plant: Generalised) -> System:
    """The controller for a norm below 1, of a regular plant with D22 = 0.

    If there is none, this raises LinAlgError or returns one whose loop fails: the caller's check of
    the loop is a surer test than those of definiteness.
    """
    u, y = _normalising(plant.d12), _normalising(plant.d21.T).T
    p = replace(plant, b2=plant.b2 @ u, d12=plant.d12 @ u, c2=y @ plant.c2, d21=y @ plant.d21)
    x, f1, f2 = _full_information(p)
    covariance, l1, l2 = (part.T for part in _full_information(p.dual))
    beyond_u, beyond_y = _complement(p.d12), _complement(p.d21.T)
    fixed = beyond_u.T @ p.d11 @ beyond_y
    through = np.linalg.solve(np.eye(len(fixed)) - fixed @ fixed.T, beyond_u.T @ p.d11)
    d = -p.d12.T @ (p.d11 + p.d11 @ beyond_y @ fixed.T @ through) @ p.d21.T
    seen = p.c2 + p.d21 @ f1
    b = np.linalg.solve(np.eye(len(x)) - covariance @ x, (p.b2 + l1 @ p.d12) @ d - l2)
    return System(p.a + p.b1 @ f1 + p.b2 @ f2 - b @ seen, b @ y, u @ (f2 - d @ seen), u @ d @ y)


def _full_information(p: Generalised) -> tuple[Array, Array, Array]:
    """X, the worst disturbance w = F1 x and the best control u = F2 x, where D12' D12 = I."""
    # u first cancels all of z that it reaches. What is left is then exactly zero where it should be.
    left = _complement(p.d12).T
    c, d = left @ p.c1, left @ p.d11
    a, b = p.a - p.b2 @ p.d12.T @ p.c1, p.b1 - p.b2 @ p.d12.T @ p.d11
    inverse_root = np.linalg.inv(np.linalg.cholesky(np.eye(d.shape[1]) - d.T @ d))
    b, cross = b @ inverse_root.T, inverse_root @ d.T @ c
    x = _stabilising(a + b @ cross, b @ b.T - p.b2 @ p.b2.T, c.T @ c + cross.T @ cross)
    f1 = inverse_root.T @ (b.T @ x + cross)
    return x, f1, -p.b2.T @ x - p.d12.T @ (p.c1 + p.d11 @ f1)


def _stabilising(a: Array, g: Array, q: Array) -> Array:
    """X with A'X + XA + XGX + Q = 0 and A + GX stable, from the Hamiltonian's stable subspace."""
    n = len(a)
    hamiltonian = np.block([[a, g], [-q, -a.T]])
    balanced, _, _, scales, _ = dgebal(hamiltonian, scale=1, permute=0)
    _, vectors, stable = schur(balanced, sort="lhp")
    if stable != n:
        raise np.linalg.LinAlgError("The Hamiltonian has eigenvalues on the imaginary axis.")
    x = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T) * scales[n:] / scales[:n, None]
    return (x + x.T) / 2


def _normalising(matrix: Array) -> Array:
    """T such that `matrix @ T` has orthonormal columns."""
    _, values, turn = np.linalg.svd(matrix, full_matrices=False)
    return turn.T / values


def _complement(matrix: Array) -> Array:
    """Orthonormal columns that are orthogonal to those of `matrix`."""
    return np.linalg.svd(matrix)[0][:, matrix.shape[1] :]
