"""What the sensors read, how late and how wrongly, and what that tells of the state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.plants.conditions import Initial
from ctrldesign.symbolic.loops import all_finite


@dataclass(frozen=True)
class SensorErrors:
    """How `size` entries of the measurement are read. By default, exactly.

    `read` maps (memory, truth, standard normal noise) to (memory, reading). `start` gives the first
    memory, from a function that draws so many random numbers.
    """

    size: int
    read: Callable[[Expr, Expr, Expr], tuple[Expr, Expr]] = lambda memory, truth, _: (memory, truth)
    noise_size: int = 0
    start: Callable[[Callable[[int], Array]], Array] = lambda _: np.zeros(0)


class Sensing(Aspect):
    @property
    def is_instrumented(self) -> bool:
        """Whether the spec describes real attitude sensors, which need a navigation filter."""
        return False

    @property
    def is_noisy(self) -> bool:
        return self.is_instrumented or bool(self.output_noise.size)

    @property
    def unmeasured_modes(self) -> int:
        """How many flexible modes the state has beyond that of the plant's `model`."""
        return 0

    def errors(self, sample_time: float) -> list[SensorErrors]:
        """For the simulation, in the order of the measurement."""
        size, spread = len(self._plant.measurements), self.output_noise
        if not spread.size:
            return [SensorErrors(size)]

        def read(memory: Expr, truth: Expr, noise: Expr) -> tuple[Expr, Expr]:
            return memory, truth + spread * noise

        return [SensorErrors(size, read, noise_size=size)]

    def check_sample_time(self, sample_time: float) -> None:
        """Raises SpecError if the sensors cannot be modelled at this sample time."""

    def delay_samples(self, sample_time: float) -> int:
        """The age of every measurement."""
        return 0

    def period_samples(self, sample_time: float) -> int:
        """The samples from one reading of the slowest sensor to the next."""
        return 1

    def latency(self, sample_time: float) -> float:
        """The sensors' delay, in whole samples, plus the actuators' lag."""
        return self.delay_samples(sample_time) * sample_time + self._plant.actuation.lag

    @property
    def output_noise(self) -> Array:
        """Each measurement's standard deviation, or nothing if none has white noise of its own."""
        return np.zeros(0)

    def state_noise(self, sample_time: float) -> Array | None:
        """The standard deviation of each state's reading, if the sensors are noisy."""
        return None

    @property
    def state_is_measured(self) -> bool:
        """Whether one measurement gives the whole state."""
        if self._plant.measurements == self._plant.states:
            return True
        return int(np.linalg.matrix_rank(self._plant.jacobians()[3])) == len(self._plant.states)

    def state_from(self, measurement: Expr) -> Expr:
        """The state as far as one measurement tells it, and at rest otherwise."""
        known = len(self._plant.model.states)
        return ca.vertcat(measurement[:known], self._plant.rest_state[known:])

    def cleaned(self, measurement: Expr) -> tuple[Expr, Expr]:
        """The measurement in one standard form, and whether it is usable."""
        return measurement, all_finite(measurement)

    def initial_estimate(self, initial: Initial) -> Array | None:
        """The state that an observer believes at the start, if the scenario gives one."""
        return None

    def linear_output(self, state: Expr) -> Expr:
        """The measurement in coordinates that have no constraint among them."""
        return self._plant.measure(state)

    def measurement_per_output(self) -> Array:
        """The Jacobian of the measurement in `linear_output`, at the plant's rest."""
        return np.eye(len(self._plant.measurements))
