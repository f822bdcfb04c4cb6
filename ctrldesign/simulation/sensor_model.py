"""What the sensors read of the true state."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import split


class SensorModel:
    """Its memory is the gyro's bias, the held attitude and its age, and the readings in transit."""

    def __init__(self, plant: Plant, sample_time: float) -> None:
        self._plant, self._sensors, self._dt = plant, plant.sensors, sample_time
        self._late = self._sensors.delay_samples(sample_time) if self._sensors else 0
        self._sizes = [3, 4, 1, self._late * len(plant.measurements)] if self._sensors else []
        self.memory_size = sum(self._sizes)
        self.noise_size = 9 + plant.wheel_count if self._sensors else len(plant.output_noise)

    def initial_memory(self, state: Array, draw: Callable[[int], Array]) -> Array:
        """`draw` gives so many random numbers, as `read` takes them."""
        if self._sensors is None:
            return np.zeros(0)
        bias = self._sensors.gyro.initial_bias * draw(3)
        memory = np.concatenate([bias, state[:4], [np.inf], np.zeros(self._sizes[-1])])
        for _ in range(self._late):  # before the run, the sensors read the state that it starts in
            memory = flat(
                self.read(ca.DM(memory), ca.DM(state), ca.DM(draw(self.noise_size)), None)[0]
            )
        return memory

    def read(self, memory: Expr, state: Expr, noise: Expr, parameters: Expr) -> tuple[Expr, Expr]:
        """The next memory and the measurement. `noise` is standard normal."""
        truth, sensors, wheels = (
            self._plant.reading(state, parameters),
            self._sensors,
            self._plant.wheel_count,
        )
        if sensors is None:
            return memory, truth + self._plant.output_noise * noise if self.noise_size else truth
        bias, held, age, in_transit = split(memory, self._sizes)
        of_tracker, of_gyro, of_bias, of_wheels = split(noise, [3, 3, 3, wheels])
        due = age + 1 >= sensors.tracker_samples(self._dt)
        error = rotations.from_rotation_vector(of_tracker * sensors.star_tracker.noises)
        held = ca.if_else(due, rotations.product(truth[:4], error), held)
        rate = truth[4:7] + bias + sensors.gyro.noise / self._dt**0.5 * of_gyro
        momenta = truth[7 : 7 + wheels, 0] + sensors.tachometer.noise * of_wheels
        queue = ca.vertcat(in_transit, held, rate, momenta, truth[7 + wheels :, 0])
        measurement, in_transit = split(queue, [truth.size1(), self._sizes[-1]])
        bias = bias + sensors.gyro.bias_drift * self._dt**0.5 * of_bias
        return ca.vertcat(bias, held, ca.if_else(due, 0, age + 1), in_transit), measurement
