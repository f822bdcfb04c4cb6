"""The actuators' faults in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctrldesign.arrays import Array
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.sampling import whole_samples


class FaultSchedule:
    """The actuators' condition at each sample."""

    def __init__(
        self, plant: Plant, health: Array, faults: Sequence[Fault], sample_time: float
    ) -> None:
        ordered = sorted(faults, key=lambda fault: fault.at)
        self.starts = np.array(
            [whole_samples(fault.at, sample_time) for fault in ordered], dtype=int
        )
        none = np.zeros(len(health))
        conditions = [np.vstack(Condition(health, none, none, plant.gains + none))]
        for fault in ordered:
            conditions.append(conditions[-1].copy())
            own = conditions[-1][:, fault.wheel - 1]
            own[:] = plant.actuation.faulted(Condition(*own), fault, sample_time)
        self._conditions = np.array(conditions)

    def packed(self, samples: ArrayLike) -> Array:
        """For each sample, a row for each field of Condition and a column for each actuator."""
        return self._conditions[np.searchsorted(self.starts, samples, side="right")]

    def at(self, samples: ArrayLike) -> Condition:
        """Each field has a row for each sample, and a column for each actuator."""
        return Condition(*np.moveaxis(self.packed(samples), -2, 0))
