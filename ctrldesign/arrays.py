"""Names for the kinds of value that cross function boundaries."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Indices: TypeAlias = NDArray[np.int_]
Matrix: TypeAlias = NDArray[Any]  # real or complex, as it comes
Expr: TypeAlias = Any  # a CasADi SX, MX or DM, or anything that CasADi turns into one
Designed: TypeAlias = Mapping[str, Array]  # the numbers that a design saves with its controller


def flat(value: Any) -> Array:
    """A CasADi result, or a list, as a one-dimensional array in column order."""
    return np.array(value, dtype=float).ravel(order="F")
