"""One state feedback for a polytope of plants, by linear matrix inequalities.

The inequalities are those of Chilali and Gahinet (1996), in X and Y = -K X.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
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
_SOFTENINGS = 30
_RESCALINGS = 8
_CLEARLY = 1e-6
_UNDECIDED = (
    "the solver failed numerically, also after rescaling. It neither found a gain nor showed that "
    "there is none. Widen the region, or weight every state."
)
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
    is_least: bool = True  # false if only the region could be solved for, so that gamma may be high


def robust_gain(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region, tolerance: float
) -> RobustGain:
    """A gain whose bound from w to z = C x + D u is within `tolerance` of the least.

    At the least bound the gain is all but infinite, so the tolerance is spent on a low LQ cost.
    """
    lift, inputs, rate = _scales(vertices, c, d, region)
    # The solver's region is a little tighter, so that its rounding cannot fail the recheck.
    tighter = Region(
        1.001 * region.decay / rate, region.damping**0.999, region.radius / rate / 1.001
    )
    root, best = math.sqrt(rate), None
    for _ in range(_RESCALINGS):
        down = np.linalg.inv(lift)
        scaled = [
            (down @ a @ lift / rate, down @ b @ inputs / root, down @ e) for a, b, e in vertices
        ]
        size = max(np.linalg.norm(e, 2) for *_, e in scaled) or 1.0
        scaled = [(a, b, e / size) for a, b, e in scaled]
        for x, y in _solutions(scaled, c @ lift / root, d @ inputs, tighter, tolerance):
            gain, lyapunov = -root * inputs @ y @ np.linalg.solve(x, down), lift @ x @ lift.T
            if (gamma := certified_bound(vertices, c, d, region, gain, lyapunov)) < math.inf:
                return RobustGain(gain, gamma, lyapunov)
        # The region alone is a far easier problem, and its X gives better coordinates.
        depth, x, y = _deepest(scaled, tighter)
        if depth < -_CLEARLY:
            raise DesignError(_NO_GAIN)
        if not np.isfinite(depth):
            break
        if depth > 0:
            x, y = _within_the_bound(scaled, c @ lift / root, d @ inputs, x, y)
            gain, lyapunov = -root * inputs @ y @ np.linalg.solve(x, down), lift @ x @ lift.T
            gamma = certified_bound(vertices, c, d, region, gain, lyapunov)
            if gamma < (best.gamma if best else math.inf):
                best = RobustGain(gain, gamma, lyapunov, is_least=False)
        lift = lift @ square_root(x, 1e-8)
    if best is None:
        raise DesignError(_UNDECIDED)
    return best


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
    for _ in range(_SOFTENINGS):  # a loop far faster than the region allows gives poor coordinates
        try:
            shifted = a + region.decay * np.eye(len(a))
            cost = solve_continuous_are(shifted, b, c.T @ c, np.eye(len(b.T)))
        except (np.linalg.LinAlgError, ValueError):
            raise DesignError(
                "a mode that no input reaches, or that no weight sees, decays too slowly. "
                "Lower decay_rate, weight every position, or add an actuator."
            ) from None
        sizes = abs(np.linalg.eigvals(a - b @ b.T @ cost))
        if sizes.max() <= 2 * max(region.radius, abs(np.linalg.eigvals(shifted)).max()):
            break
        c = c / 10
    lift = units[:, None] * np.linalg.inv(square_root(cost, 1e-12)).T
    return lift, inputs, math.sqrt(sizes.min() * sizes.max())


def _solutions(
    vertices: Sequence[Vertex], c: Array, d: Array, region: Region, tolerance: float
) -> Iterator[tuple[Array, Array]]:
    """X and Y, if the solver finds them."""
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

    if _is_solved(cp.Problem(cp.Maximize(level), rules)) and level.value > 0:
        rules += [
            level >= level.value / (1 + tolerance) ** 2,
            cp.bmat([[inverse, identity], [identity, x]]) >> 0,
        ]
        if (
            _is_solved(cp.Problem(cp.Minimize(cp.trace(inverse)), rules))
            and np.linalg.eigvalsh(x.value)[0] > 0
        ):
            yield x.value, y.value


def _deepest(vertices: Sequence[Vertex], region: Region) -> tuple[float, Array, Array]:
    """The most slack that the region's inequalities can have, and its X and Y.

    This problem always has a solution, so a negative slack proves that no gain exists.
    """
    import cvxpy as cp

    n, m = vertices[0][1].shape
    x, y, depth = cp.Variable((n, n), symmetric=True), cp.Variable((m, n)), cp.Variable()
    rules = [x >> depth * np.eye(n), cp.trace(x) == n]
    for a, b, _ in vertices:
        ax = a @ x + b @ y
        rules += [
            each << -depth * np.eye(each.shape[0])
            for each in [ax + ax.T, *region.inequalities(ax, x, cp.bmat)]
        ]
    problem = cp.Problem(cp.Maximize(depth), rules)
    if not _is_solved(problem):
        return math.nan, np.eye(n), np.zeros((m, n))
    sure = problem.status == cp.OPTIMAL or depth.value > 0
    return float(depth.value) * sure, x.value, y.value


def _within_the_bound(
    vertices: Sequence[Vertex], c: Array, d: Array, x: Array, y: Array
) -> tuple[Array, Array]:
    """The region's inequalities hold for any multiple of X and Y. This one also bounds the norm."""
    output = c @ x + d @ y
    losses = [-(a @ x + b @ y) - (a @ x + b @ y).T for a, b, _ in vertices]
    with suppress(np.linalg.LinAlgError):
        factor = 0.5 / max(eigh(output.T @ output, each, eigvals_only=True)[-1] for each in losses)
        return factor * x, factor * y
    return x, y


def _is_solved(problem: Any) -> bool:
    import cvxpy as cp

    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate result is rechecked
            problem.solve(solver=cp.CLARABEL, max_iter=_ITERATIONS)
    except (cp.SolverError, ArithmeticError):
        return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
