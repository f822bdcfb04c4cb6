"""Offset-free control: what a steady load does to a filter's innovation, and the input that answers it.

The innovation y - C predicted does not depend on the commands. So feeding it back through a lag
adds that lag's pole to the loop, and moves no other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ctrldesign.arrays import Array
from ctrldesign.synthesis.discrete import regulator
from ctrldesign.synthesis.hidden_modes import hidden_integrators
from ctrldesign.synthesis.linearised import Linearised
from ctrldesign.synthesis.realisation import System


class SteadyState(NamedTuple):
    """The best rest under a load, as matrices on the steady innovation that the load causes."""

    estimation_error: Array  # the state less the filter's estimate
    state: Array
    output: Array
    input: Array


def steady_state(
    sampled: Linearised, correction: Array, tracked: Array, sizes: Array, noise: Array
) -> SteadyState:
    """The rest with the least error in `tracked` @ x, and of those the one with the least input.

    `correction` is the filter's gain. `sizes` and `noise` are the scales of the inputs and outputs.
    """
    a, b, e, c = sampled
    kept, b = np.eye(len(a)) - correction @ c, b * sizes
    for loads in (b, np.hstack([b, e * np.linalg.norm(b) / (np.linalg.norm(e) or 1.0)])):
        missed = _at_rest(a @ kept, loads)
        seen = c @ missed / noise[:, None]
        if np.linalg.matrix_rank(seen, rtol=1e-8) == len(c):
            break
    error = kept @ missed @ np.linalg.pinv(seen, rtol=1e-8) / noise

    # Any stabilising gain serves to list the states of rest, also where the plant integrates.
    reach = np.linalg.norm(tracked @ np.linalg.solve(2 * np.eye(len(a)) - a, b), axis=1)
    scaled = tracked / np.where(reach > 0, reach, 1.0)[:, None]
    gain = regulator(a, b, _softly(a, b, scaled), np.eye(len(sizes)))
    gain = gain if np.isfinite(gain).all() else 0 * b.T
    # A load on an integrator that no input reaches leaves no rest, so no input can answer it.
    hidden, pushed = hidden_integrators(a - np.eye(len(a)), b), a @ correction
    pushed -= hidden.T @ hidden @ pushed
    by_input, by_load = np.hsplit(_at_rest(a - b @ gain, np.hstack([b, pushed])), [len(sizes)])
    left = tracked @ (by_load + correction + error)
    extra = -np.linalg.pinv(tracked @ by_input, rtol=1e-8) @ left
    spare = null_space(tracked @ by_input, 1e-8)
    needed = extra - gain @ (by_input @ extra + by_load)
    extra -= spare @ np.linalg.pinv(spare - gain @ by_input @ spare, rtol=1e-8) @ needed
    predicted = by_input @ extra + by_load
    return SteadyState(
        error,
        predicted + correction + error,
        c @ predicted + np.eye(len(c)),
        sizes[:, None] * (extra - gain @ predicted),
    )


def _softly(a: Array, b: Array, scaled: Array) -> Array:
    """A weight that is small beside a deadbeat law's, so that the Riccati equation is well posed."""
    reach = np.linalg.norm(scaled @ np.linalg.solve(1.01 * np.eye(len(a)) - a, b))
    return scaled.T @ scaled / (reach**2 or 1.0)


def _at_rest(a: Array, b: Array) -> Array:
    """inv(I - A) B. A hidden integrator is given a slight leak, which nothing sees."""
    leak = 1e-9 if abs(np.linalg.eigvals(a) - 1).min() < 1e-9 else 0.0
    return np.linalg.solve((1 + leak) * np.eye(len(a)) - a, b)


def steady_gain(controller: System) -> Array:
    a, b, c, d = controller
    return d + c @ _at_rest(a, b) if len(a) else d
