"""Keep-out and keep-in cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.aspects.limits import Limits
from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftLimits(Limits):
    _plant: SpacecraftPlant

    @property
    def cones(self) -> Sequence[Edge]:
        return self._plant.vehicle.cones

    def cone_slack(self, state: Expr) -> Expr:
        return ca.vertcat(ca.SX(0, 1), *(each.slack(state[ATTITUDE]) for each in self.cones))
