"""The typed constraints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ctrldesign.arrays import Expr
from ctrldesign.plants.aspects.limits import Limits

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


class GeneralLimits(Limits):
    _plant: GeneralPlant

    @property
    def constraints(self) -> Sequence[str]:
        return self._plant.typed_constraints.texts

    def margins(self, state: Expr, command: Expr, parameters: Expr) -> Expr:
        return self._plant.typed_constraints.margins(state, command, parameters)
