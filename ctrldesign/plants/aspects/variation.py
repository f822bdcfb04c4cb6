"""How the true plant may differ: within the stated uncertainty, and in a campaign."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import under
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.draws import Draws
from ctrldesign.plants.uncertainty import Uncertain

if TYPE_CHECKING:
    from ctrldesign.plants.plant import Plant


class Variation(Aspect):
    @property
    def uncertain(self) -> list[Uncertain]:
        """What the spec's `uncertainty` lets vary."""
        with under("uncertainty"):
            stated = self._plant.settings.uncertainty
            return stated.quantities(self.can_vary()) if stated else []

    @property
    def own_deviations(self) -> Array:
        """Those at which `perturbed` changes nothing. A parameter need not lie in its range's middle."""
        named = self._plant.named_parameters
        return np.array(
            [
                (named.get(each.name, each.middle) - each.middle) / each.reach
                for each in self.uncertain
            ]
        )

    def can_vary(self) -> dict[str, Sequence[str]]:
        """For each key of `uncertainty` that applies, the names of its quantities."""
        return {"gain": [f"gain of {name}" for name in self._plant.inputs]}

    def uncertain_values(self, deviations: Expr) -> dict[str, Expr]:
        """A column for each kind, given a deviation for each of `uncertain`."""
        found: dict[str, list[Expr]] = {}
        for index, each in enumerate(self.uncertain):
            found.setdefault(each.kind, []).append(each.value(deviations[index]))
        joined = ca.DM if isinstance(deviations, np.ndarray) else ca.vcat
        return {kind: joined(values) for kind, values in found.items()}

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        """`parameters`, with these `uncertain_values`. The gains are no part of them."""
        return self._plant.parameters

    def perturbed(self, deviations: Array) -> Plant:
        """The true plant with these deviations, one for each of `uncertain`."""
        values = self.uncertain_values(np.asarray(deviations, dtype=float))
        plant = self._with_values(values)
        plant.gains = flat(values.get("gain", 1.0))
        return plant

    def _with_values(self, values: Mapping[str, Expr]) -> Plant:
        return copy.copy(self._plant)

    def implicit(
        self, state: Expr, command: Expr, parameters: Expr, disturbance: Expr = 0
    ) -> tuple[Expr, Expr, Expr]:
        """`dynamics` before its mass matrix is inverted: new symbols, x', and what must vanish."""
        return (
            ca.SX(0, 1),
            self._plant.dynamics(0, state, command, disturbance, parameters),
            ca.SX(0, 1),
        )

    @property
    def dispersible(self) -> set[str]:
        """The keys of a campaign's `dispersion` that apply."""
        return {"parameters", "state"}

    def dispersed(
        self, spreads: Mapping[str, Any], start: Array, draws: Draws
    ) -> tuple[Plant, Array]:
        """A run's true plant and its start. `spreads` has a value for each key of `dispersible`."""
        plant, values = self._plant, self._plant.named_parameters
        for name, spread in spreads["parameters"].items():
            values[name] *= 1 + draws.roll(name, spread)[0]
        nudges = [
            draws.roll(f"initial_{name}", spreads["state"].get(name, 0))[0] for name in plant.states
        ]
        return plant.varied(TruePlant(parameters=values)), start + nudges
