"""What the sensors read of the true state."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.layout import split


class SensorModel:
    """Its memory is each sensor's own, and then the readings in transit, the oldest first."""

    def __init__(self, plant: Plant, sample_time: float) -> None:
        self._plant, self._sensors = plant, plant.sensing.errors(sample_time)
        self._late = plant.sensing.delay_samples(sample_time)
        self._in_transit = self._late * len(plant.measurements)
        self._sizes = [*(len(each.start(np.zeros)) for each in self._sensors), self._in_transit]
        self.memory_size = sum(self._sizes)
        self.noise_size = sum(each.noise_size for each in self._sensors)

    def initial_memory(
        self, state: Array, draw: Callable[[int], Array], parameters: Array
    ) -> Array:
        """`draw` gives so many random numbers, as `read` takes them."""
        own = [each.start(draw) for each in self._sensors]
        memory = np.concatenate([*own, np.zeros(self._in_transit)])
        for _ in range(self._late):  # before the run, the sensors read the state that it starts in
            noise = ca.DM(draw(self.noise_size))
            memory = flat(self.read(ca.DM(memory), ca.DM(state), noise, parameters)[0])
        return memory

    def read(self, memory: Expr, state: Expr, noise: Expr, parameters: Expr) -> tuple[Expr, Expr]:
        """The next memory and the measurement. `noise` is standard normal."""
        return self.sensed(memory, self._plant.reading(state, parameters), noise)

    def sensed(self, memory: Expr, truth: Expr, noise: Expr) -> tuple[Expr, Expr]:
        """The same, from what perfect sensors would read."""
        sensors = self._sensors
        *memories, in_transit = split(memory, self._sizes)
        truths = split(truth, [each.size for each in sensors])
        noises = split(noise, [each.noise_size for each in sensors])
        given = zip(sensors, memories, truths, noises, strict=True)
        kept, readings = zip(*(sensor.read(*own) for sensor, *own in given), strict=True)
        queue = ca.vertcat(in_transit, *readings)
        measurement, in_transit = split(queue, [truth.size1(), self._in_transit])
        return ca.vertcat(*kept, in_transit), measurement
