"""The matrix exponential, also of a chain of nearly equal lags."""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ctrldesign.arrays import Array


def expm(matrix: Array) -> Array:
    """On a triangular matrix, SciPy 1.17's dense routine divides by the gaps along the diagonal.

    A gap of one rounding error leaves no digit right. Its slower sparse routine uses a series there.
    """
    is_triangular = 0 in scipy.linalg.bandwidth(matrix)
    has_gaps = np.diff(np.diag(matrix)).any()
    if is_triangular and has_gaps and np.isfinite(matrix).all():
        return np.asarray(scipy.sparse.linalg.expm(matrix))
    return scipy.linalg.expm(matrix)  # noqa: TID251
