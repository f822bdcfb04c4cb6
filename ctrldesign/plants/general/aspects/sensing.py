"""White noise on the outputs, or the spread of an estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.aspects.sensing import Sensing

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


class GeneralSensing(Sensing):
    _plant: GeneralPlant

    @property
    def output_noise(self) -> Array:
        noise = self._plant.settings.noise
        return np.array(
            [noise.get(name, 0.0) for name in self._plant.output_names] if noise else []
        )

    def state_noise(self, sample_time: float) -> Array | None:
        if self._plant.estimate_spread is not None:
            return self._plant.estimate_spread if self._plant.settings.noise else None
        noise = self._plant.settings.noise
        return np.array([noise.get(name, 0.0) for name in self._plant.states]) if noise else None
