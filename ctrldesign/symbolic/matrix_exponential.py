"""The matrix exponential, also of a chain of nearly equal lags, and its integrals."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ctrldesign.arrays import Array

_TERMS = 16  # of the series for a matrix of norm 1: the next is below 1e-17


class Phi(NamedTuple):
    """Of a matrix A: exp(A) - I, and phi_k(A), the sum of A^j / (j + k)! over j."""

    change: Array
    first: Array
    second: Array
    third: Array


def expm(matrix: Array) -> Array:
    """On a triangular matrix, SciPy 1.17's dense routine divides by the gaps along the diagonal.

    A gap of one rounding error leaves no digit right. Its slower sparse routine uses a series there.
    """
    is_triangular = 0 in scipy.linalg.bandwidth(matrix)
    has_gaps = np.diff(np.diag(matrix)).any()
    if is_triangular and has_gaps and np.isfinite(matrix).all():
        return np.asarray(scipy.sparse.linalg.expm(matrix))
    return scipy.linalg.expm(matrix)  # noqa: TID251


def phi_functions(matrix: Array) -> Phi:
    """By scaling and squaring (Skaflestad and Wright, 2009).

    Reading them off the exponential of a block matrix, of four times the size, costs ten times more.
    """
    identity, size = np.eye(len(matrix)), np.linalg.norm(matrix, 1)
    halvings = math.ceil(math.log2(size)) if 1 < size < math.inf else 0
    scaled, third = matrix / 2.0**halvings, identity / math.factorial(_TERMS + 3)
    for power in reversed(range(_TERMS)):
        third = scaled @ third + identity / math.factorial(power + 3)
    second = scaled @ third + identity / 2
    first = scaled @ second + identity
    found = Phi(scaled @ first, first, second, third)
    for _ in range(halvings):
        found = doubled(found)
    return found


def doubled(phi: Phi) -> Phi:
    """Those of 2 A. Carrying exp(A) - I, and not exp(A), keeps the digits of the slow modes."""
    change, first, second, third = phi
    return Phi(
        change @ change + 2 * change,
        (change @ first + 2 * first) / 2,
        (change @ second + first + 2 * second) / 4,
        (change @ third + first / 2 + second + 2 * third) / 8,
    )
