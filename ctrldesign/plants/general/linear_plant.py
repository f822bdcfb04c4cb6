"""A linear plant in flight: its exact samples, and its states of rest."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import casadi as ca
import numpy as np
from scipy.linalg import matrix_balance, null_space, pinv

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.symbolic.integrators import exponential_weights

_AT_ONCE = 40  # times the sampling rate: a lag this fast leaves nothing after one sample


class LinearPlant(GeneralPlant):
    stiff = True
    least_substeps = 1  # a step is exact

    def __init__(
        self,
        settings: GeneralSettings,
        names: Mapping[str, list[str]],
        dynamics: ca.Function,
        matrices: ca.Function,
        sampling: tuple[float, bool],
    ) -> None:
        """`sampling` holds `period` and `by_differences`."""
        self.output_names, self._matrices = names["outputs"], matrices
        self.period, self.by_differences = sampling
        self.held_inputs = dynamics.size1_in(1) - len(names["states"])
        held = [f"{name}_held" for name in names["inputs"][: self.held_inputs]]
        self._output_matrix = ca.sparsify(matrices(1)[3])  # no parameter stands in it
        super().__init__(settings, dynamics, names["states"] + held, names["inputs"])
        if self.held_inputs:
            self.parameters = np.append(self.parameters, 1.0)
            fastest = abs(np.linalg.eigvals(self.matrices()[0][: -len(held), : -len(held)])).max()
            self.parameters[-1] = 1 / self.period if self.by_differences else fastest or 1.0

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        plant = copy.copy(super().as_flown(sample_time))
        if self.held_inputs and not self.by_differences:
            plant.parameters = np.append(self.parameters[:-1], _AT_ONCE / sample_time)
        if numbers is not None:  # a controller saved without a map was verified with this one
            plant._rest_map = numbers.get("rest_map", self._nearest_rest(self.tracked, False))
        return plant

    def designed_numbers(self) -> Designed:
        return {"rest_map": self._rest_map}

    def matrices(self) -> list[Array]:
        """A, B, E and C."""
        return [each.full() for each in self._matrices(self.parameters)]

    def jacobians_at(self, state: Array, command: Array) -> Matrices:
        a, b, e, c = self.matrices()
        return a, b, e, c if self._estimate_spread is None else np.eye(len(a))

    def jacobians(self) -> Matrices:
        return self.jacobians_at(np.zeros(0), np.zeros(0))

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        return self._output_matrix @ state

    def state_from(self, measurement: Expr) -> Expr:
        return ca.sparsify(ca.DM(np.linalg.pinv(self._output_matrix.full()))) @ measurement

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        a = self.matrices()[0]
        if self.by_differences:
            integral = self.discretised(a, np.eye(len(a)), sample_time)[1]
        else:
            integral = exponential_weights(a, sample_time)[2]
        return state + ca.sparsify(ca.DM(integral)) @ self.slope(state, command)

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        point = ca.DM(self._rest_map) @ target
        return point[: len(self.states)], point[len(self.states) :]

    def resting_near(self, measurement: Expr) -> Expr:
        if not self.settings.tracked:
            return self.resting_at(measurement)[0]
        return ca.DM(self._nearest_rest(self.measurements)[: len(self.states)]) @ measurement

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        point = np.zeros(len(self.states) + len(self.inputs))
        if any(held.values()):
            point = self._nearest_rest(list(held)) @ list(held.values())
        return point[: len(self.states)], point[len(self.states) :]

    @cached_property
    def _rest_map(self) -> Array:
        return self._nearest_rest(self.tracked)

    def _rows(self, names: Sequence[str]) -> Array:
        return self.signals(names, ca.DM.eye(len(self.states))).full()

    def _nearest_rest(self, names: Sequence[str], least_input: bool = True) -> Array:
        """The map from wanted values of the named signals to the nearest equilibrium (x, u).

        Where several fit, the one with the least input is the same in any state coordinates.
        """
        readings, n = self._rows(names), len(self.states)
        at_rest = self._equilibria
        left, sizes, right = np.linalg.svd(readings @ at_rest[:n])
        # A reading that no equilibrium moves, such as a rate, must not be chased with rounding.
        rank = int((sizes > 1e-11 * np.linalg.norm(readings) * np.linalg.norm(at_rest)).sum())
        found = at_rest @ right[:rank].T @ (left[:, :rank] / sizes[:rank]).T
        if not least_input or rank == len(right):
            return found
        spare = np.linalg.qr(at_rest @ right[rank:].T)[0]
        width = np.diff(self.input_limits, axis=0).T
        weight = 1 / np.where(np.isfinite(width), width / 2, 1.0)
        easing = pinv(weight * spare[n:], atol=1e-10 * weight.min(), rtol=1e-10)
        return found - spare @ easing @ (weight * found[n:])

    def must_arrive(self) -> Array:
        if self.settings.tracked and not self.held_inputs:
            return super().must_arrive()
        n, (_, scale, free) = len(self.states), self._balanced
        loose = np.hstack([scale[:n, None] * free, np.eye(n)[:, n - self.held_inputs :]])
        return null_space(loose.T).T if free.size else np.eye(n - self.held_inputs, n)

    @cached_property
    def _equilibria(self) -> Array:
        """A basis of the (x, u) at which nothing moves but the integrators that no target sees."""
        slopes, scale, free = self._balanced
        if free.size:
            pinned = np.linalg.norm(slopes) * free.T @ np.eye(*slopes.shape)
            slopes = np.vstack([null_space(free.T).T @ slopes, pinned])
        return scale[:, None] * null_space(slopes)

    @cached_property
    def _balanced(self) -> tuple[Array, Array, Array]:
        """[A B] in units that even it out, those units, and a basis of those integrators."""
        a, b, _, _ = self.matrices()
        n, square = len(a), np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]])
        balanced, (scale, _) = matrix_balance(square, permute=False, separate=True)
        seen = self._rows(self.tracked) * scale[:n]
        seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-300)
        a, free = balanced[:n, :n] / (np.linalg.norm(balanced[:n, :n]) or 1.0), np.zeros((n, 0))
        while (
            more := null_space(np.vstack([a - free @ free.T @ a, seen]), 1e-13)
        ).size > free.size:
            free = more
        return balanced[:n], scale, free
