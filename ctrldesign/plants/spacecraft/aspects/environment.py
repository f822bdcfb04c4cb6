"""The field, the Sun and the air along a spacecraft's orbit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.environment import surroundings
from ctrldesign.environment.ephemeris import Clock
from ctrldesign.plants.aspects.environment import Environment
from ctrldesign.plants.plant import Plant

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftEnvironment(Environment):
    _plant: SpacecraftPlant

    @property
    def size(self) -> int:
        return surroundings.LAYOUT.size if self._plant._assembly.is_surrounded else 0

    @property
    def period(self) -> float | None:
        ephemeris = self._plant.vehicle.ephemeris
        return ephemeris.period if ephemeris else None

    @property
    def clock_size(self) -> int:
        return len(Clock._fields) if self._plant.vehicle.ephemeris else 0

    def orbit_phase(self, design_model: Plant) -> Array:
        own, designed = self._plant.vehicle.ephemeris, design_model.vehicle.ephemeris  # type: ignore[attr-defined]
        if own is None:
            return super().orbit_phase(design_model)
        argument = own.argument_of_latitude - designed.argument_of_latitude
        return np.array([own.node - designed.node, argument])

    def at(self, times: Array) -> Array:
        ephemeris = self._plant.vehicle.ephemeris
        return surroundings.at(ephemeris, times) if ephemeris and self.size else super().at(times)

    def frozen_at(self, time: float) -> SpacecraftPlant:
        if not self.size:
            return self._plant
        return self._plant.with_numbers(replace(self._plant.vehicle, instant=time))
