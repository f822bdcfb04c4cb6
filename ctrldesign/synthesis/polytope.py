"""One state feedback for a polytope of plants, by linear matrix inequalities.

The inequalities are those of Chilali and Gahinet (1996), in X and Y = -K X.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh, solve_continuous_are

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.synthesis.realisation import square_root, state_scales

Vertex = tuple[Array, Array, Array]  # A, B and E of x' = A x + B u + E w
_STRICT = 1e-6  # the inequalities' slack, where X is about the identity
_ITERATIONS = 200
_NO_GAIN = (
    "no one gain is certain to hold the poles of all these plants in the region. "
    "Narrow the range of plants, or widen the region."
)


@dataclass(frozen=True)
class Region:
    """Poles with at least this decay rate and damping ratio, and at most this size."""

    decay: float = 0.0
    damping: float = 0.0
    radius: float = math.inf

    def inequalities(self, ax: Any, x: Any, block: Callable[..., Any]) -> list[Any]:
        """Matrices that are all negative if the poles of A are inside, given A X and X > 0."""
        both, skew = ax + ax.T, ax - ax.T
        found = [both + 2 * self.decay * x] if self.decay else []
        if self.damping:
            sine, cosine = math.sqrt(1 - self.damping**2), self.damping
            found.append(block([[sine * both, cosine * skew], [-cosine * skew, sine * both]]))
        if self.radius < math.inf:
            found.append(block([[-x, ax / self.radius], [ax.T / self.radius, -x]]))
        return found


@dataclass(frozen=True)
class RobustGain:
    """With u = -`gain` x, every plant between the vertices has a norm of at most `gamma`."""

    gain: Array
    gamma: float
    lyapunov: Array  # X: x' inv(X) x falls along every motion of every such plant


def robust_gain(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region, tolerance: float
) -> RobustGain:
    """A gain whose bound from w to z = C x + D u is within `tolerance` of the least.

    At the least bound the gain is all but infinite, so the tolerance is spent on a low LQ cost.
    """
    lift, inputs, rate = _scales(vertices, c, d, region)
    down, root = np.linalg.inv(lift), math.sqrt(rate)
    scaled = [(down @ a @ lift / rate, down @ b @ inputs / root, down @ e) for a, b, e in vertices]
    size = max(np.linalg.norm(e, 2) for *_, e in scaled) or 1.0
    # The solver's region is a little tighter, so that its rounding cannot fail the recheck.
    tighter = Region(
        1.001 * region.decay / rate, region.damping**0.999, region.radius / rate / 1.001
    )
    x, y = _solved(
        [(a, b, e / size) for a, b, e in scaled], c @ lift / root, d @ inputs, tighter, tolerance
    )
    gain, lyapunov = -root * inputs @ y @ np.linalg.solve(x, down), lift @ x @ lift.T
    gamma = certified_bound(vertices, c, d, region, gain, lyapunov)
    if gamma == math.inf:
        raise DesignError(_NO_GAIN)
    return RobustGain(gain, gamma, lyapunov)


def certified_bound(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region, gain: Array, lyapunov: Array
) -> float:
    """The bound that this X proves, by eigenvalues alone: infinity if any inequality fails."""
    try:
        lift = np.linalg.cholesky(lyapunov)
    except np.linalg.LinAlgError:
        return math.inf
    output, bound = (c - d @ gain) @ lift, 0.0
    for a, b, e in vertices:
        closed, pushed = (np.linalg.solve(lift, each) for each in ((a - b @ gain) @ lift, e))
        lost = closed + closed.T + output.T @ output
        negative = [lost, *region.inequalities(closed, np.eye(len(a)), np.block)]
        if max(np.linalg.eigvalsh(each)[-1] for each in negative) >= 0:
            return math.inf
        bound = max(bound, eigh(pushed @ pushed.T, -lost, eigvals_only=True)[-1])
    return math.sqrt(bound)


def _scales(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region
) -> tuple[Array, Array, float]:
    """States, inputs and a rate in which the mean plant's LQ solution is the identity."""
    inputs = np.linalg.inv(np.linalg.cholesky(d.T @ d)).T
    a, b = (np.mean([vertex[i] for vertex in vertices], axis=0) for i in (0, 1))
    units = state_scales(a, b @ inputs, c)
    a, b, c = a * units / units[:, None], b @ inputs / units[:, None], c * units
    try:
        cost = solve_continuous_are(a + region.decay * np.eye(len(a)), b, c.T @ c, np.eye(len(b.T)))
    except (np.linalg.LinAlgError, ValueError):
        raise DesignError(
            "a mode that no input reaches, or that no weight sees, decays too slowly. "
            "Lower decay_rate, weight every position, or add an actuator."
        ) from None
    sizes = abs(np.linalg.eigvals(a - b @ b.T @ cost))
    lift = units[:, None] * np.linalg.inv(square_root(cost, 1e-12)).T
    return lift, inputs, math.sqrt(sizes.min() * sizes.max())


def _solved(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region, tolerance: float
) -> tuple[Array, Array]:
    import cvxpy as cp

    n, m = vertices[0][1].shape
    x, squared, inverse = (cp.Variable((n, n), symmetric=True) for _ in range(3))
    y, level, identity = cp.Variable((m, n)), cp.Variable(nonneg=True), np.eye(n)  # 1 / gamma^2
    # One bound on the square of the output serves all vertices, and keeps their matrices small.
    output = np.linalg.qr(np.hstack([c, d]), mode="r") @ cp.vstack([x, y])
    rules = [
        x >> _STRICT * identity,
        cp.bmat([[squared, output.T], [output, np.eye(output.shape[0])]]) >> 0,
        level <= 1e6,
    ]
    for a, b, e in vertices:
        ax = a @ x + b @ y
        rules.append(ax + ax.T + squared + level * (e @ e.T) << -_STRICT * identity)
        rules += [each << 0 for each in region.inequalities(ax, x, cp.bmat)]

    def solve(objective: Any, more: list[Any]) -> None:
        problem = cp.Problem(objective, rules + more)
        try:
            with warnings.catch_warnings(action="ignore"):  # an inaccurate result is rechecked
                problem.solve(solver=cp.CLARABEL, max_iter=_ITERATIONS)
        except cp.SolverError:
            raise DesignError(_NO_GAIN) from None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise DesignError(_NO_GAIN)

    solve(cp.Maximize(level), [])
    allowed = level >= level.value / (1 + tolerance) ** 2
    solve(
        cp.Minimize(cp.trace(inverse)),
        [allowed, cp.bmat([[inverse, identity], [identity, x]]) >> 0],
    )
    return x.value, y.value
