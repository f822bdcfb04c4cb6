"""What the sensors of a spacecraft read."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import under
from ctrldesign.plants.aspects.sensing import Sensing, SensorErrors
from ctrldesign.plants.attitude import ROUNDING
from ctrldesign.plants.conditions import Initial
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.loops import all_finite

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftSensing(Sensing):
    _plant: SpacecraftPlant

    @property
    def is_instrumented(self) -> bool:
        return self._plant.settings.sensors is not None

    @property
    def unmeasured_modes(self) -> int:
        return len(self._plant.vehicle.modes)

    @property
    def state_is_measured(self) -> bool:
        return len(self._plant.states) == len(self._plant.model.states)

    def errors(self, sample_time: float) -> list[SensorErrors]:
        parts = self._plant._assembly.parts
        return [part.errors(sample_time) for part in parts if part.measurements]

    def check_sample_time(self, sample_time: float) -> None:
        if sensors := self._plant.settings.sensors:
            sensors.delay_samples(sample_time)
            sensors.gyro.check_sample_time(sample_time)

    def delay_samples(self, sample_time: float) -> int:
        sensors = self._plant.settings.sensors
        return sensors.delay_samples(sample_time) if sensors else 0

    def period_samples(self, sample_time: float) -> int:
        sensors = self._plant.settings.sensors
        return sensors.tracker_samples(sample_time) if sensors else 1

    def state_noise(self, sample_time: float) -> Array | None:
        if not self.is_instrumented:
            return None
        noise, spread = self._plant.vehicle.noise, np.zeros(len(self._plant.states))
        spread[RATE] = noise.angle_random_walk / math.sqrt(sample_time)
        spread[self._plant.wheels] = noise.wheel_momentum
        return spread

    def initial_estimate(self, initial: Initial) -> Array | None:
        with under("estimate"):
            return None if initial.estimate is None else self._plant.posed(initial.estimate)

    def measurement_per_output(self) -> Array:
        """A small angle is twice its part of the quaternion, whose scalar part stays."""
        others = np.eye(len(self._plant.outputs) - 3)
        return block_diag(np.eye(4, 3) / 2, others)

    def cleaned(self, measurement: Expr) -> tuple[Expr, Expr]:
        attitude = measurement[ATTITUDE]
        is_unit = ca.fabs(ca.norm_2(attitude) - 1) <= ROUNDING
        usable = ca.logic_and(all_finite(measurement), is_unit)
        return ca.vertcat(rotations.canonical(attitude), measurement[ATTITUDE.stop :]), usable

    def linear_output(self, state: Expr) -> Expr:
        return ca.vertcat(2 * state[rotations.VECTOR], self._plant.measure(state)[ATTITUDE.stop :])
