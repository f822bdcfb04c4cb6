"""Structural reachability: what can act on what, by the pattern of a Jacobian alone."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray


def dependences(function: ca.Function, argument: int) -> NDArray[np.bool_]:
    """Entry (i, j) says whether entry i of the first output depends on entry j of the argument."""
    return ca.DM(function.sparsity_jac(argument, 0), 1).full() > 0


def downstream(links: NDArray[np.bool_], marked: Any) -> NDArray[np.bool_]:
    """The marked entries, and all that they act on. `links[i, j]` says whether j acts on i."""
    reached = latest = np.asarray(marked, dtype=bool)
    while latest.any():
        latest = links[:, latest].any(axis=1) & ~reached
        reached = reached | latest
    return reached


def upstream(links: NDArray[np.bool_], marked: Any) -> NDArray[np.bool_]:
    """The marked entries, and all that act on them."""
    return downstream(links.T, marked)


def in_the_path(a: NDArray[Any], b: NDArray[Any], c: NDArray[Any]) -> NDArray[np.bool_]:
    """The states of a linear system that some input reaches, and that reach some output."""
    links = a != 0
    return downstream(links, b.any(axis=1)) & upstream(links, c.any(axis=0))
