"""Uncertain parameters, by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import casadi as ca

from ctrldesign.arrays import Expr, flat
from ctrldesign.plants.aspects.variation import Variation

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


class GeneralVariation(Variation):
    _plant: GeneralPlant

    def can_vary(self) -> dict[str, Sequence[str]]:
        return super().can_vary() | {"parameters": list(self._plant.settings.parameters)}

    def parameters_with(self, values: Mapping[str, Expr]) -> Expr:
        found, known = list(self._plant.parameters), list(self._plant.settings.parameters)
        for index, each in enumerate(self.uncertain):  # the parameters come first
            if each.kind == "parameters":
                found[known.index(each.name)] = values["parameters"][index]
        return ca.vertcat(ca.DM(0, 1), *found)

    def _with_values(self, values: Mapping[str, Expr]) -> GeneralPlant:
        return self._plant.with_parameters(flat(self.parameters_with(values)))
