"""Models of lower order, by balanced or modal truncation, with a bound on the error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, schur, solve_continuous_lyapunov
from scipy.linalg.lapack import dtrsen, dtrsyl
from scipy.sparse.csgraph import connected_components

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.synthesis.norms import hinf_norm
from ctrldesign.synthesis.realisation import System, balancing, square_root, state_scales

_MARGINAL = 1e-9  # a decay rate below this share of the fastest pole counts as none
_AT_ORIGIN = 1e-7  # rounding splits a double integrator's poles by about this share


@dataclass(frozen=True)
class Reduction:
    """The reduced (A, B, C). D is that of the full model."""

    a: Array
    b: Array
    c: Array
    projection: Array
    """The reduced state is `projection @ x`."""
    lift: Array
    """x is about `lift` times the reduced state."""
    error_bound: float | None
    """A bound on the H-infinity norm of the full model less the reduced one, if one exists."""


def reduced(
    a: Array, b: Array, c: Array, order: int, method: Literal["balanced", "modal"] = "balanced"
) -> Reduction:
    """A model of at most `order` states that keeps every unstable and marginal pole.

    "balanced" keeps the largest Hankel singular values, and its bound is twice the sum of the
    others. "modal" keeps the modes with the highest peaks, exactly, and its bound is the sum of the
    other peaks. The order comes out lower where it would split a mode, or where the states left
    have no effect.
    """
    a, b, c = (np.asarray(matrix, dtype=float) for matrix in (a, b, c))
    if method not in ("balanced", "modal"):
        raise SpecError(f'{method!r} is not known. Use "balanced" or "modal".', "method")
    if order < 1:
        raise SpecError(f"{order} states make no model. Keep one or more.", "order")
    if order >= len(a):
        return Reduction(a, b, c, np.eye(len(a)), np.eye(len(a)), 0.0)
    full = System(a, b, c, np.zeros((len(c), b.shape[1])))
    lasting, projection, lift = _lasting_first(full)
    if lasting > order:
        raise SpecError(
            f"the model has {lasting} unstable or undamped poles, and none of them can be dropped. "
            f"Keep at least {lasting} states, or give the modes some damping.",
            "order",
        )
    stable = full.transformed(projection[lasting:], lift[:, lasting:])
    truncate = _balanced if method == "balanced" else _modal
    down, up, bound = truncate(stable, order - lasting)
    projection = block_diag(np.eye(lasting), down) @ projection
    lift = lift @ block_diag(np.eye(lasting), up)
    return Reduction(*full.transformed(projection, lift)[:3], projection, lift, bound)


def _lasting_first(system: System) -> tuple[int, Array, Array]:
    """How many poles do not decay, and the projection and lift that uncouple them from the rest."""
    scales = state_scales(*system[:3])
    a = system.a * scales / scales[:, None]
    fastest = np.linalg.norm(a, 1)

    def lasts(real: float, imaginary: float) -> bool:
        return real >= -_MARGINAL * fastest or np.hypot(real, imaginary) <= _AT_ORIGIN * fastest

    form, turn, count = schur(a, sort=lasts)
    projection, lift = uncoupled(form, turn, count)
    return count, projection / scales, scales[:, None] * lift


def uncoupled(form: Array, turn: Array, count: int) -> tuple[Array, Array]:
    """Projection and lift that make a Schur form block diagonal, after its first `count` states."""
    projection, lift = turn.T.copy(), turn.copy()
    if 0 < count < len(form):
        head, tail = slice(count), slice(count, None)
        solution, scale, _ = dtrsyl(form[head, head], form[tail, tail], -form[head, tail], isgn=-1)
        coupling = solution / scale
        projection[head] -= coupling @ projection[tail]
        lift[:, tail] += lift[:, head] @ coupling
    return projection, lift


def _hankel(system: System) -> tuple[Array, Array, Array]:
    a, b, c, _ = system
    reach, sight = solve_continuous_lyapunov(a, -b @ b.T), solve_continuous_lyapunov(a.T, -c.T @ c)
    return balancing(square_root(reach), square_root(sight))


def _balanced(system: System, order: int) -> tuple[Array, Array, float]:
    projection, lift, values = _hankel(system)
    order = min(order, len(projection))
    # A cut between equal values can leave a pole on the axis.
    while order and values[order] > (1 - 1e-9) * values[order - 1]:
        order -= 1
    return projection[:order], lift[:, :order], 2 * float(values[order:].sum())


def _modal(system: System, order: int) -> tuple[Array, Array, float]:
    form, turn = schur(system.a)
    # LAPACK leaves a complex pair as the block [r p; q r], whose poles are r +- sqrt(p q).
    squares = np.abs(np.diag(form, 1) * np.diag(form, -1))
    poles = np.diag(form) + 1j * np.sqrt(np.append(squares, 0) + np.append(0, squares))
    # Repeated poles have no modes of their own, so they stay or go together.
    count, labels = connected_components(np.abs(poles - poles[:, None]) < 1e-4 * np.abs(poles))
    modes = []
    for label in range(count):
        down, up = _part(form, turn, labels == label)
        modes.append((hinf_norm(*system.transformed(down, up)), down, up))
    projection, lift, bound = np.zeros((0, len(form))), np.zeros((len(form), 0)), 0.0
    for peak, down, up in sorted(modes, key=lambda mode: -mode[0]):
        if len(projection) + len(down) <= order:
            projection, lift = np.vstack([projection, down]), np.hstack([lift, up])
        else:
            bound += peak
    return projection, lift, bound


def _part(form: Array, turn: Array, chosen: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Projection and lift of the `chosen` states of a Schur form, uncoupled from the others."""
    form, turn, *_, count, _, _, failed = dtrsen(chosen, form, turn, job="N")
    if failed:
        raise DesignError("Two modes are too close to be told apart. Use balanced reduction.")
    projection, lift = uncoupled(form, turn, count)
    return projection[:count], lift[:, :count]
