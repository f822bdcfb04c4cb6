"""How a plant moves on in time: continuously, or in the steps of its period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctrldesign.arrays import Array, Complex, Expr
from ctrldesign.symbolic.integrators import zero_order_hold


@dataclass(frozen=True)
class Stepping:
    period: float = 0.0  # of a discrete plant, which has no motion between its samples
    by_differences: bool = False  # if so, `dynamics` is the change in a period, over the period
    held_inputs: int = 0  # how many of the last states only hold the inputs, for direct feedthrough
    least_substeps: int = 4  # of a sample, in simulation: more than any law's model takes
    linear_enough: bool = True  # whether one linearisation a sample keeps up with it
    stiff: bool = False  # whether the linearisation holds fast modes that a step must not resolve
    is_linear: bool = False  # in the state and the input

    def periods_in(self, span: float) -> int:
        return max(round(span / self.period), 1)

    def discrete_step(self, state: Expr, derivative: Expr) -> Expr:
        """The state one period later, given the value of `dynamics` there."""
        return state + self.period * derivative

    def discretised(self, a: Array, b: Array, span: float) -> tuple[Array, Array]:
        """The exact (A, B) over `span` of this plant's Jacobians, for an input that is held."""
        if not self.by_differences:
            return zero_order_hold(a, b, span)
        n, m = b.shape
        step = self.discrete_step(np.eye(n + m), np.block([[a, b], [np.zeros((m, n + m))]]))
        whole = np.linalg.matrix_power(step, self.periods_in(span))
        return whole[:n, :n], whole[:n, n:]

    def poles(self, a: Array) -> Complex:
        """The poles of this plant's Jacobian A. For a discrete plant, log(z) / period."""
        return self.as_poles(np.linalg.eigvals(a).astype(complex))

    def as_poles(self, values: Complex) -> Complex:
        """The same, from that Jacobian's eigenvalues."""
        if not self.by_differences:
            return values
        multipliers = 1 + self.period * values
        off_the_cut = np.where(self.period * values.real < -0.999, 1e-12j, 0)  # of the logarithm
        return np.log(multipliers + off_the_cut) / self.period
