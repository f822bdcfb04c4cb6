"""What `nmpc` minimises: weights, formulas, or both."""

from __future__ import annotations

import copy
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Designed, Expr
from ctrldesign.errors import SpecError, under
from ctrldesign.methods.base.weights import Weights, as_matrix, as_typed
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.costs import Cost
from ctrldesign.spec import formulas
from ctrldesign.symbolic.layout import split

TARGET = "target_"  # with a tracked name after it, a formula reads the target


class Aim(NamedTuple):
    """What a cost knows beside the state and the input."""

    state: Expr
    command: Expr
    target: Expr
    parameters: Expr


def typed_weights(plant: Plant, given: Weights) -> dict[str, Array]:
    """With no defaults."""
    return {
        "state_weights": as_typed(given.state, plant.states),
        "input_weights": as_typed(given.input, plant.inputs),
        "change_weights": np.diag(as_typed(given.input_change, plant.inputs)).copy(),
        "final_weights": as_typed(given.final, plant.states),
    }


def with_every_weight(model: Plant, numbers: Designed) -> Designed:
    """A tracking cost is saved as no more than its two diagonals."""
    state = model.targets.without_free_turn(as_matrix(numbers["state_weights"]))
    absent = {"change_weights": np.zeros(len(model.inputs)), "final_weights": state}
    whole = {"state_weights": state, "input_weights": as_matrix(numbers["input_weights"])}
    return absent | dict(numbers) | whole


class Objective:
    def __init__(
        self, plant: Plant, cost: str | None, final_cost: str | None, numbers: Designed
    ) -> None:
        self._plant, self._texts = plant, {"cost": cost, "final_cost": final_cost}
        self._state, self._input, self.change, self._final = (
            ca.sparsify(ca.DM(as_matrix(numbers[f"{key}_weights"])))
            for key in ("state", "input", "change", "final")
        )

    @property
    def weights(self) -> Array:
        """Those that are not zero, of each matrix in turn."""
        return np.concatenate([each.nonzeros() for each in self._matrices])

    def with_weights(self, weights: Expr) -> Objective:
        """With symbols in their place. CasADi would simplify a weight of 1 or 2 into other code."""
        objective, sizes = copy.copy(self), [each.nnz() for each in self._matrices]
        objective._state, objective._input, objective.change, objective._final = (
            ca.SX(matrix.sparsity(), own)
            for matrix, own in zip(self._matrices, split(weights, sizes), strict=True)
        )
        return objective

    @property
    def _matrices(self) -> list[Expr]:
        return [self._state, self._input, self.change, self._final]

    @property
    def weighs_momentum(self) -> bool:
        wheels = self._plant.actuation.wheel_count
        return bool(wheels and self._state[-wheels:, :].nnz())

    def stage(self, state: Expr, command: Expr, last: Expr, aim: Aim, grown: Expr = 1) -> Cost:
        """The state's weights are times `grown`."""
        return (
            _weighted(self._plant.difference(state, aim.state), self._state)
            .scaled(grown)
            .plus(_weighted(command - aim.command, self._input))
            .plus(_weighted(command - last, self.change))
            .plus(self._typed("cost", state, command, aim))
        )

    def final(self, state: Expr, aim: Aim, grown: Expr = 1) -> Cost:
        command = ca.SX.sym("u", len(self._plant.inputs))
        typed = self._typed("final_cost", state, command, aim)
        if ca.depends_on(typed.value, command):
            raise SpecError("the last node has no input. Use only the states here.", "final_cost")
        error = self._plant.difference(state, aim.state)
        return _weighted(error, self._final).scaled(grown).plus(typed)

    def _typed(self, key: str, state: Expr, command: Expr, aim: Aim) -> Cost:
        if (text := self._texts[key]) is None:
            return Cost.of(0)
        targets = {
            TARGET + name: aim.target[i] for i, name in enumerate(self._plant.targets.tracked)
        }
        named = as_general(self._plant).named(state, command, aim.parameters)
        with under(key):
            return Cost.of(formulas.parse(text, targets | named))

    def functions(self, needs_reference: bool) -> tuple[ca.Function, ca.Function]:
        """The stage's and the last node's cost, of (x, u, last u, target, parameters)."""
        plant = self._plant
        names = [
            plant.states,
            plant.inputs,
            plant.inputs,
            plant.targets.tracked,
            plant.parameters.tolist(),
        ]
        x, u, last, target, p = given = [ca.SX.sym("given", len(each)) for each in names]
        state, command = plant.resting_at(target) if needs_reference else (0, 0)
        aim = Aim(state, command, target, p)
        costs = [self.stage(x, u, last, aim), self.final(x, aim)]
        stage, final = (ca.Function("cost", given, [ca.densify(each.value)]) for each in costs)
        return stage, final


def _weighted(error: Expr, weights: Expr) -> Cost:
    used = sorted(set(weights.sparsity().get_col()))
    return Cost(error[used, 0], weights[used, used])
