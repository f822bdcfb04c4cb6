"""Parameters that change with time alone, such as the magnetic field along an orbit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.plants.aspects.aspect import Aspect

if TYPE_CHECKING:
    from ctrldesign.plants.plant import Plant


class Environment(Aspect):
    """They are the last `size` of the plant's `parameters`, which hold them at one instant."""

    @property
    def size(self) -> int:
        return 0

    @property
    def period(self) -> float | None:
        """The time after which they about repeat, if the plant has an epoch."""
        return None

    @property
    def clock_size(self) -> int:
        """The length of the Clock that a controller is given: zero without an epoch."""
        return 0

    def orbit_phase(self, design_model: Plant) -> Array:
        """The Clock's entries after the time, for a controller that was designed on that model."""
        return np.zeros(0)

    def at(self, times: Array) -> Array:
        """Their values, with a row for each time."""
        return np.zeros((len(times), 0))

    def frozen_at(self, time: float) -> Plant:
        """The plant whose `parameters` hold those of this instant."""
        return self._plant

    def parameters_at(self, times: Array) -> Array:
        """All the plant's `parameters`, with a row for each time."""
        steady = self._plant.parameters[: len(self._plant.parameters) - self.size]
        return np.hstack([np.tile(steady, (len(times), 1)), self.at(times)])

    def expansions(self, times: Array, span: float) -> Array:
        """For the span after each time, the parabola through their values at its ends and middle.

        A row holds their change from the plant's own at that time, its rate and its acceleration.
        """
        if not self.size:
            return np.zeros((len(times), 0))
        start, middle, end = (self.at(times + share * span) for share in (0, 0.5, 1))
        rate = (4 * middle - 3 * start - end) / span
        acceleration = 4 * (start - 2 * middle + end) / span**2
        return np.hstack([start - self._plant.parameters[-self.size :], rate, acceleration])
