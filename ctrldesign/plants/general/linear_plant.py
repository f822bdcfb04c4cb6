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
from ctrldesign.plants.aspects.stepping import Stepping
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.general.aspects.equilibria import GeneralEquilibria
from ctrldesign.plants.general.aspects.sensing import GeneralSensing
from ctrldesign.plants.general.aspects.targets import GeneralTargets
from ctrldesign.plants.general.plant import GeneralPlant
from ctrldesign.plants.general.settings import GeneralSettings
from ctrldesign.recent import Recent
from ctrldesign.symbolic.integrators import exponential_weights

_AT_ONCE = 40  # times the sampling rate: a lag this fast leaves nothing after one sample


class LinearPlant(GeneralPlant):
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
        self._evaluated = Recent[list[Array]](2)
        held_inputs = dynamics.size1_in(1) - len(names["states"])
        self.stepping = Stepping(
            *sampling, held_inputs, least_substeps=1, stiff=True, is_linear=True
        )
        held = [f"{name}_held" for name in names["inputs"][:held_inputs]]
        self._output_matrix = ca.sparsify(matrices(1)[3])  # no parameter stands in it
        super().__init__(settings, dynamics, names["states"] + held, names["inputs"])
        if self.stepping.held_inputs:
            self.parameters = np.append(self.parameters, 1.0)
            fastest = abs(np.linalg.eigvals(self.matrices()[0][: -len(held), : -len(held)])).max()
            self.parameters[-1] = (
                1 / self.period if self.stepping.by_differences else fastest or 1.0
            )

    @property
    def sensing(self) -> GeneralSensing:
        return _LinearSensing(self)

    @property
    def equilibria(self) -> GeneralEquilibria:
        return _LinearEquilibria(self)

    @property
    def targets(self) -> GeneralTargets:
        return _LinearTargets(self)

    def as_flown(self, sample_time: float, numbers: Designed | None = None) -> Self:
        plant = copy.copy(super().as_flown(sample_time))
        if self.stepping.held_inputs and not self.stepping.by_differences:
            # The next reading shows even the command that arrives last.
            last_part = self.actuation.sampled_dead_times(sample_time).shares[-1] * sample_time
            plant.parameters = np.append(self.parameters[:-1], _AT_ONCE / last_part)
        if numbers is not None:  # a controller saved without a map was verified with this one
            plant._rest_map = numbers.get(
                "rest_map", self._nearest_rest(self.targets.tracked, False)
            )
        return plant

    def designed_numbers(self) -> Designed:
        return {"rest_map": self._rest_map}

    def matrices(self) -> list[Array]:
        """A, B, E and C."""
        found = self._evaluated.get(
            self.parameters.tobytes(),
            lambda: [each.full() for each in self._matrices(self.parameters)],
        )
        return [each.copy() for each in found]

    def jacobians_at(
        self, state: Array, command: Array, disturbance: Array | float = 0.0
    ) -> Matrices:
        a, b, e, c = self.matrices()
        return a, b, e, c if self.estimate_spread is None else np.eye(len(a))

    def state_jacobian(self) -> Array:
        return self.matrices()[0]

    def jacobians(self) -> Matrices:
        return self.jacobians_at(np.zeros(0), np.zeros(0))

    def reading(self, state: Expr, parameters: Expr) -> Expr:
        return self._output_matrix @ state

    def sampled(self, state: Expr, command: Expr, sample_time: float) -> Expr:
        a = self.matrices()[0]
        if self.stepping.by_differences:
            integral = self.stepping.discretised(a, np.eye(len(a)), sample_time)[1]
        else:
            integral = exponential_weights(a, sample_time).first
        return state + ca.sparsify(ca.DM(integral)) @ self.derivative(state, command)

    def resting_at(self, target: Expr) -> tuple[Expr, Expr]:
        point = ca.DM(self._rest_map) @ target
        return point[: len(self.states)], point[len(self.states) :]

    def trim(self, held: Mapping[str, float]) -> tuple[Array, Array]:
        point = np.zeros(len(self.states) + len(self.inputs))
        if any(held.values()):
            point = self._nearest_rest(list(held)) @ list(held.values())
        return point[: len(self.states)], point[len(self.states) :]

    @cached_property
    def _rest_map(self) -> Array:
        return self._nearest_rest(self.targets.tracked)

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

    @cached_property
    def _equilibria(self) -> Array:
        """A basis of the (x, u) at which nothing moves but the integrators that no target sees."""
        matrix, scale, free = self._balanced
        if free.size:
            pinned = np.linalg.norm(matrix) * free.T @ np.eye(*matrix.shape)
            matrix = np.vstack([null_space(free.T).T @ matrix, pinned])
        return scale[:, None] * null_space(matrix)

    @cached_property
    def _balanced(self) -> tuple[Array, Array, Array]:
        """[A B] in units that even it out, those units, and a basis of those integrators."""
        a, b, _, _ = self.matrices()
        n, square = len(a), np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]])
        balanced, (scale, _) = matrix_balance(square, permute=False, separate=True)
        seen = self._rows(self.targets.tracked) * scale[:n]
        seen /= np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-300)
        a, free = balanced[:n, :n] / (np.linalg.norm(balanced[:n, :n]) or 1.0), np.zeros((n, 0))
        while (
            more := null_space(np.vstack([a - free @ free.T @ a, seen]), 1e-13)
        ).size > free.size:
            free = more
        return balanced[:n], scale, free


class _LinearSensing(GeneralSensing):
    _plant: LinearPlant

    def state_from(self, measurement: Expr) -> Expr:
        return ca.sparsify(ca.DM(np.linalg.pinv(self._plant._output_matrix.full()))) @ measurement


class _LinearEquilibria(GeneralEquilibria):
    _plant: LinearPlant

    def resting_near(self, measurement: Expr) -> Expr:
        if not self._plant.settings.tracked:
            return self._plant.resting_at(measurement)[0]
        return (
            ca.DM(self._plant._nearest_rest(self._plant.measurements)[: len(self._plant.states)])
            @ measurement
        )


class _LinearTargets(GeneralTargets):
    _plant: LinearPlant

    def must_arrive(self) -> Array:
        plant, held = self._plant, self._plant.stepping.held_inputs
        if plant.settings.tracked and not held:
            return super().must_arrive()
        n, (_, scale, free) = len(plant.states), plant._balanced
        loose = np.hstack([scale[:n, None] * free, np.eye(n)[:, n - held :]])
        return null_space(loose.T).T if free.size else np.eye(n - held, n)
