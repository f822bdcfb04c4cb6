"""Sampled linear models, and their linear-quadratic control."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.symbolic.algebra import riccati_step

FOR_EVER = 2**26  # samples, for any mode that an input moves at a useful rate
_LONGEST = 2**46  # samples: over more, rounding would pass for control
_CONVERGED = 8  # time constants of the slowest pole
_NEGLIGIBLE = 1e-8  # of a factor, whose square is then lost in rounding
_DECAYED = 1e-6  # of the transition, so that no mode is left to grow later
_SAME_GAIN = 1e-4  # as a share of its norm


def cost_to_go(a: Array, b: Array, q: Array, r: Array, samples: float) -> Array:
    """The LQ cost-to-go over at least `samples`. It exists even if (A, B) is not stabilisable.

    This is `algebra.doubled` on the factors of G = g g' and P = p p'. On G and P themselves, a high
    gain behind many lags loses every digit in dense coordinates.
    """
    g, p = np.linalg.solve(np.linalg.cholesky(r), b.T).T, _factor(q)
    for _ in range(doublings_for(samples)):
        if not np.isfinite(product := p.T @ g).all():
            return np.full(a.shape, np.nan)
        left, values, right = np.linalg.svd(product)
        p, g, count = p @ left, g @ right.T, len(values)
        shrunk_g, shrunk_p = g.copy(), p.copy()
        shrunk_g[:, :count] /= np.hypot(1, values)
        shrunk_p[:, :count] /= np.hypot(1, values)
        pushed, felt = a @ shrunk_g, a.T @ shrunk_p
        a = a @ a - pushed[:, :count] * values @ felt[:, :count].T
        g, p = (
            np.transpose(np.linalg.qr(np.hstack(each).T, "r")) for each in ([g, pushed], [p, felt])
        )
        if not abs(a).max() > 1e-150 or (abs(a).max() < _DECAYED and _adds_nothing(a.T @ p, p)):
            break
    return p @ p.T


def _adds_nothing(further: Array, factor: Array) -> bool:
    sizes = np.linalg.norm(factor, axis=1)
    return bool((np.linalg.norm(further, axis=1) <= _NEGLIGIBLE * sizes).all())


def cost_of_an_input(a: Array, b: Array, q: Array, r: Array, samples: float, full: Array) -> float:
    """What a `full` input for one sample adds to the least cost: the mean of (B' P B + R)_ii u_i^2."""
    with np.errstate(all="ignore"):
        curvature = np.diag(b.T @ cost_to_go(a, b, q, r, samples) @ b)
    return float(np.mean((np.nan_to_num(curvature, posinf=0) + np.diag(r)) * full**2))


def _factor(weight: Array) -> Array:
    """F with F F' = `weight`, without the directions that only rounding gives it."""
    scale = np.sqrt(np.maximum(np.diag(weight), 1e-300))
    values, vectors = np.linalg.eigh(weight / np.outer(scale, scale))
    kept = values > 1e-14
    kept[-1] = True  # a column of zeros, if there is no other
    return scale[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0))


def doublings_for(samples: float) -> int:
    return max(2, math.ceil(math.log2(samples)))


def regulator(a: Array, b: Array, q: Array, r: Array) -> Array:
    """K of u = -K x for the cost summed for ever. It is not finite if a growing mode is hidden.

    A mode that the inputs hardly move needs a longer horizon. If the gain does not converge even
    then, it is that of FOR_EVER samples, and `riccati_error` shows it.
    """
    gain = _gain_over(a, b, q, r, FOR_EVER)
    if not np.isfinite(gain).all() or _settles(a - b @ gain, FOR_EVER):
        return gain
    longer, longest = (_gain_over(a, b, q, r, samples) for samples in (_LONGEST / 16, _LONGEST))
    return longest if _apart(longer, longest) < _SAME_GAIN < _apart(gain, longest) else gain


def riccati_error(a: Array, b: Array, q: Array, r: Array, gain: Array) -> float | None:
    """How far `gain` is from the Riccati equation's, as a share, by one step of Newton's method.

    It is None if the loop has a pole that does not decay, so that no stabilising solution is near.
    """
    closed = a - b @ gain
    if not _settles(closed, _LONGEST):
        return None
    cost = cost_to_go(closed, 0 * b, q + gain.T @ r @ gain, r, _LONGEST)
    return _apart(gain, riccati_step(a, b, q, r, cost)[1])


def _gain_over(a: Array, b: Array, q: Array, r: Array, samples: float) -> Array:
    with np.errstate(all="ignore"):
        try:
            return riccati_step(a, b, q, r, cost_to_go(a, b, q, r, samples))[1]
        except np.linalg.LinAlgError:
            return np.full(b.T.shape, np.nan)


def _settles(closed: Array, samples: float) -> bool:
    return bool(1 - abs(np.linalg.eigvals(closed)).max(initial=0) > _CONVERGED / samples)


def _apart(gain: Array, reference: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(gain - reference) / (np.linalg.norm(reference) + 1e-300))


def samples_to_converge(a: Array, b: Array, q: Array, r: Array) -> float:
    """The horizon at which the cost-to-go is the Riccati solution, to about seven digits."""
    gain = regulator(a, b, q, r)
    if not np.isfinite(gain).all():
        return 1.0
    decays = 1 - abs(np.linalg.eigvals(a - b @ gain))
    return float(_CONVERGED / decays[decays > _CONVERGED / FOR_EVER].min(initial=1.0))


def kalman_gain(a: Array, c: Array, process: Array, noise: Array, converged: bool = False) -> Array:
    """The steady gain L of x = predicted + L (y - C predicted). Unseen modes do not upset it.

    Unless it must be `converged`, the filter's memory is at most 4096 samples.
    """
    growth = np.log(max(abs(np.linalg.eigvals(a)).max(), 1.001))
    samples = min(4096, 100 / growth)
    if converged:
        samples = max(samples, samples_to_converge(a.T, c.T, process, noise))
    spread = cost_to_go(a.T, c.T, process, noise, samples)
    return np.linalg.solve(c @ spread @ c.T + noise, c @ spread).T
