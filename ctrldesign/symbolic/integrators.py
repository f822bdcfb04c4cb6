"""Fixed-step integrators of order four as CasADi expressions, and the exact step of a linear model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from ctrldesign.arrays import Array, Expr
from ctrldesign.symbolic.matrix_exponential import doubled, expm, phi_functions


def runge_kutta(
    derivative: Callable[[Expr], Expr], state: Expr, span: Expr, steps: int = 1
) -> Expr:
    """The state after `span`, by the classical method."""
    h = span / steps
    for _ in range(steps):
        k1 = derivative(state)
        k2 = derivative(state + h / 2 * k1)
        k3 = derivative(state + h / 2 * k2)
        k4 = derivative(state + h * k3)
        state = state + h / 6 * (k1 + k4 + 2 * (k2 + k3))
    return state


class ExponentialWeights(NamedTuple):
    """The matrices of `exponential_step`, for the linear part L and the step h."""

    linear: Array
    half: Array  # h phi1(h L / 2) / 2
    first: Array  # this and the next two are h phi_k(h L)
    second: Array
    third: Array


def exponential_weights(linear: Array, step: float) -> ExponentialWeights:
    balanced, (scale, _) = matrix_balance(linear, permute=False, separate=True)
    halved = phi_functions(step / 2 * balanced)
    _, *whole = doubled(halved)
    parts = [halved.first / 2, *whole]
    return ExponentialWeights(linear, *(step * scale[:, None] * part / scale for part in parts))


def exponential_step(
    derivative: Callable[[float, Expr], Expr], state: Expr, weights: Sequence[Expr]
) -> Expr:
    """One step of Cox and Matthews' ETDRK4, which is exact for x' = L x + constant.

    Stiff modes in L therefore set no limit on the step, and with L = 0 this is the classical
    method. `derivative` takes the fraction of the step that has passed, and the state.
    """
    linear, half, phi1, phi2, phi3 = weights
    first = derivative(0.0, state)

    def remainder(fraction: float, change: Expr) -> Expr:
        return derivative(fraction, state + change) - first - linear @ change

    to_middle = half @ first
    a = remainder(0.5, to_middle)
    b = remainder(0.5, to_middle + half @ a)
    c = remainder(1.0, phi1 @ first + 2 * (half @ b))
    return state + phi1 @ first + phi2 @ (2 * (a + b) - c) + 4 * (phi3 @ (c - a - b))


def zero_order_hold(a: Array, b: Array, sample_time: float) -> tuple[Array, Array]:
    """The exact discrete (A, B) for an input that is held over each sample."""
    n, m = b.shape
    whole = expm(sample_time * np.block([[a, b], [np.zeros((m, n + m))]]))
    return whole[:n, :n], whole[:n, n:]


def decay_as_quadratic(ratio: float) -> np.polynomial.Legendre:
    """The quadratic nearest exp(-ratio s) for s from 0 to 1, which has the same first moments.

    A method of order four integrates it exactly, however fast the decay.
    """
    nodes, weights = np.polynomial.legendre.leggauss(40)
    reach = min(1.0, 40 / ratio)
    s = (nodes + 1) / 2 * reach
    basis = np.polynomial.legendre.legvander(2 * s - 1, 2)
    moments = weights * reach / 2 * np.exp(-ratio * s) @ basis
    return np.polynomial.Legendre(moments * [1, 3, 5], domain=[0, 1])


def pulse_as_quadratic(on: Expr, s: float) -> Expr:
    """The same for a pulse of height 1 from 0 to `on`, as that quadratic's value at s."""
    first, second = 2 * s - 1, 6 * s**2 - 6 * s + 1  # Legendre's polynomials
    return on * (1 + (on - 1) * (3 * first + 5 * second * (2 * on - 1)))
