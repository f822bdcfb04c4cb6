"""Dead times and rate limits, by the names of the inputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.aspects.actuation import Actuation

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


class GeneralActuation(Actuation):
    _plant: GeneralPlant

    @property
    def rate_limits(self) -> tuple[Array, Array] | None:
        if not (given := self._plant.settings.rate_limits):
            return None
        lower, upper = np.array(
            [given.get(name, (-np.inf, np.inf)) for name in self._plant.inputs]
        ).T
        return lower, upper

    @property
    def dead_times(self) -> Array:
        return np.array(
            [(self._plant.settings.delays or {}).get(name, 0.0) for name in self._plant.inputs]
        )

    @property
    def initial_input(self) -> Array:
        given = self._plant.settings.initial_input or {}
        return np.clip(
            [given.get(name, 0.0) for name in self._plant.inputs], *self._plant.input_limits
        )
