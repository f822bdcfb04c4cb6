"""Keep-out and keep-in cones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment import surroundings
from ctrldesign.plants.aspects.limits import Limits
from ctrldesign.plants.spacecraft.cones import Edge, clearances
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftLimits(Limits):
    _plant: SpacecraftPlant

    @property
    def cones(self) -> Sequence[Edge]:
        return self._plant.vehicle.cones

    def cone_slack(self, state: Expr, sun: Expr | None = None) -> Expr:
        return ca.vertcat(ca.SX(0, 1), *(each.slack(state[ATTITUDE], sun) for each in self.cones))

    def clearances(self, attitudes: Array, times: Array | None) -> Array:
        """A row for each attitude at its time. Without times, that of a cone round the Sun is NaN."""
        ephemeris, sun = self._plant.vehicle.ephemeris, np.full(3, np.nan)
        if ephemeris and self.sun_cones and times is not None:
            sun = surroundings.LAYOUT.columns(surroundings.at(ephemeris, times)).sun
        return clearances(self.cones, attitudes, sun)
