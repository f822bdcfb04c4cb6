"""The rate gyro."""

from __future__ import annotations

import math
from typing import Annotated, Any

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.evidence import Channel
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.spacecraft.part import Named, Sensor
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings

_HOUR = 3600.0


class Gyro(Settings):
    """Each axis reads the rate, plus a wandering bias, plus white noise."""

    noise: Annotated[float, Unit("rad/s^0.5", least=0)] = 0.0
    """The angle random walk, as in "0.01 deg/√h" or "0.002 deg/s/√Hz"."""
    bias_drift: Annotated[float, Unit("rad/s^1.5", least=0)] = 0.0
    """The rate random walk, as in "0.1 deg/h^1.5"."""
    initial_bias: Annotated[float, Unit("rad/s", least=0)] = 0.0
    """The standard deviation of the bias at the start, as in "1 deg/h"."""


class RateSensor(Sensor):
    key = "gyro"
    order = 1
    measurements = (Channel("rate", "rad/s", "xyz"),)

    @classmethod
    def is_fitted(cls, settings: Gyro | None, vehicle: Vehicle) -> bool:
        return True

    def measure(self, state: Named) -> Expr:
        return state["rate"]

    def errors(self, sample_time: float) -> SensorErrors:
        if (gyro := self.settings) is None:
            return super().errors(sample_time)

        def read(bias: Expr, rate: Expr, noise: Expr) -> tuple[Expr, Expr]:
            white, drift = ca.vertsplit(noise, 3)
            reading = rate + bias + gyro.noise / sample_time**0.5 * white
            return bias + gyro.bias_drift * sample_time**0.5 * drift, reading

        return SensorErrors(3, read, noise_size=6, start=lambda draw: gyro.initial_bias * draw(3))

    def figures(self) -> dict[str, Any]:
        gyro = self.settings
        return {
            "Gyro's angle random walk, deg/√h": math.degrees(gyro.noise) * _HOUR**0.5,
            "Gyro's rate random walk, deg/h/√h": math.degrees(gyro.bias_drift) * _HOUR**1.5,
            "Gyro's first bias, deg/h": math.degrees(gyro.initial_bias) * _HOUR,
        }
