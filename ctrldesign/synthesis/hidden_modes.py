"""Modes that no input reaches. By duality, also those that no output shows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, matrix_balance, null_space, orth, schur
from scipy.sparse.csgraph import connected_components

from ctrldesign.arrays import Array

_HIDDEN = 1e-8  # a coupling below this share of the largest counts as none
_STILL = 1e-7  # a slower pole, as a share of the matrix's size, is an integrator's
_TOGETHER = 1e-6  # rounding splits a double pole by less than this share of the matrix's size
_LARGE = 50  # states


class HiddenMode(NamedTuple):
    pole: complex
    rows: Array  # orthonormal, and complex: the mixtures of the states that move by themselves


def unreachable_modes(a: Array, b: Array, wanted: Callable[[complex], bool]) -> list[HiddenMode]:
    """Those whose pole is `wanted`, in coordinates that are well scaled.

    Each cluster of poles is tested alone. A staircase on the whole matrix would lose slow modes
    beside fast ones.
    """
    poles, left = eig(a, left=True, right=False)
    size, strength = np.linalg.norm(a, 2) or 1.0, np.linalg.norm(b, 2) if b.size else 0.0
    _, labels = connected_components(abs(poles - poles[:, None]) < _TOGETHER * size)
    is_alone = np.bincount(labels)[labels] == 1
    is_reached = is_alone & (np.linalg.norm(left.conj().T @ b, axis=1) > _HIDDEN * strength)
    found = []
    for members in (labels == label for label in np.unique(labels[~is_reached])):
        pole = complex(poles[members].mean())
        if not wanted(pole):
            continue
        rows = left[:, members].conj().T
        if members.sum() > 1:
            near = partial(_is_among, poles, members)
            is_real = abs(poles[members].imag).max() < _TOGETHER * size / 2
            if is_real and len(a) > _LARGE:  # then the real form serves, at a third of the cost
                _, turn, inside = schur(a.T, sort=lambda x, y, near=near: near(complex(x, y)))
            else:
                _, turn, inside = schur(a.T, output="complex", sort=near)
            rows = turn[:, :inside].T
        block = rows @ a @ rows.conj().T
        reached = _beyond(np.zeros((len(rows), 0)), rows @ b, _HIDDEN * strength)
        for _ in rows:
            more = (block - pole * np.eye(len(rows))) @ reached
            reached = _beyond(reached, more, 1e-3 * _HIDDEN * size)
        if reached.shape[1] < len(rows):
            hidden = null_space(reached.conj().T).conj().T if reached.size else np.eye(len(rows))
            found.append(
                HiddenMode(np.trace(hidden @ block @ hidden.conj().T) / len(hidden), hidden @ rows)
            )
    return found


def hidden_integrators(a: Array, b: Array) -> Array:
    """Real orthonormal rows for the modes at zero that no input reaches."""
    least = _STILL * (np.linalg.norm(a, 2) or 1.0)
    modes = unreachable_modes(a, b, lambda pole: abs(pole) < least)
    rows = np.vstack([np.zeros((0, len(a))), *(each.rows for each in modes)])
    return np.transpose(orth(np.vstack([rows.real, rows.imag]).T, _TOGETHER)) if modes else rows


def _is_among(poles: Array, members: Array, pole: complex) -> bool:
    return bool(members[abs(poles - pole).argmin()])


def _beyond(basis: Array, columns: Array, least: float) -> Array:
    """An orthonormal basis, with the directions that `columns` add to it."""
    left, sizes, _ = np.linalg.svd(
        columns - basis @ (basis.conj().T @ columns), full_matrices=False
    )
    return np.hstack([basis, left[:, sizes > least]])


def without_integrators(a: Array) -> Array:
    """A smaller matrix with all the poles but those at zero, which rounding would scatter widely."""
    a = matrix_balance(a, permute=False)[0]
    size = np.linalg.norm(a)
    while len(a):
        _, values, right = np.linalg.svd(a)
        moving = right[values > 1e-12 * size]
        if len(moving) == len(a):
            break
        a = moving @ a @ moving.T
    return a
