"""Sampled linear models, and their linear-quadratic control."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import expm

from ctrldesign.arrays import Array
from ctrldesign.symbolic.algebra import doubled


def zero_order_hold(a: Array, b: Array, sample_time: float) -> tuple[Array, Array]:
    """The exact discrete (A, B) for an input that is held over each sample."""
    n, m = b.shape
    whole = expm(sample_time * np.block([[a, b], [np.zeros((m, n + m))]]))
    return whole[:n, :n], whole[:n, n:]


def riccati_step(a: Array, b: Array, q: Array, r: Array, after: Array) -> tuple[Array, Array]:
    """One sample back in time: the cost-to-go, and the gain K of u = -K x."""
    gain = np.linalg.solve(r + b.T @ after @ b, b.T @ after @ a)
    closed = a - b @ gain
    return q + gain.T @ r @ gain + closed.T @ after @ closed, gain


def cost_to_go(a: Array, b: Array, q: Array, r: Array, samples: float) -> Array:
    """The LQ cost-to-go over at least `samples`. It exists even if (A, B) is not stabilisable."""
    gramian = b @ np.linalg.solve(r, b.T)
    for _ in range(doublings_for(samples)):
        a, gramian, q = doubled(a, gramian, q, np.linalg.solve)
    return (q + q.T) / 2


def doublings_for(samples: float) -> int:
    return max(2, math.ceil(math.log2(samples)))


def kalman_gain(a: Array, c: Array, process: Array, noise: Array) -> Array:
    """The steady gain L of x = predicted + L (y - C predicted). Unseen modes do not upset it."""
    growth = np.log(max(abs(np.linalg.eigvals(a)).max(), 1.001))
    spread = cost_to_go(a.T, c.T, process, noise, min(4096, 100 / growth))
    return np.linalg.solve(c @ spread @ c.T + noise, c @ spread).T
