"""The star tracker."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.evidence import Channel
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.spacecraft.part import Named, Sensor
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Duration, Numbers, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic import rotations
from ctrldesign.symbolic.layout import Layout
from ctrldesign.symbolic.sampling import whole_samples


class StarTracker(Settings):
    """It reads the attitude, and holds it until the next reading."""

    noise: Annotated[Numbers, Unit("rad", [(), (3,)], least=0)] = 0.0
    """The standard deviation about each body axis."""
    period: Duration | None = None
    """Between readings, rounded up to whole samples. By default, one."""

    @property
    def noises(self) -> Array:
        """About x, y and z."""
        return np.full(3, self.noise)

    def period_samples(self, sample_time: float) -> int:
        return max(1, whole_samples(self.period or 0.0, sample_time))


class _Memory(NamedTuple):
    reading: Expr
    age: Expr  # in samples


class AttitudeSensor(Sensor):
    key = "star_tracker"
    order = 0
    measurements = (Channel("q", "", "xyzw"),)

    @classmethod
    def is_fitted(cls, settings: StarTracker | None, vehicle: Vehicle) -> bool:
        return True

    def measure(self, state: Named) -> Expr:
        return state["q"]

    def errors(self, sample_time: float) -> SensorErrors:
        if (tracker := self.settings) is None:
            return super().errors(sample_time)
        first = _Memory(reading=np.array(rotations.IDENTITY), age=np.array([np.inf]))

        def read(memory: Expr, attitude: Expr, noise: Expr) -> tuple[Expr, Expr]:
            last = Layout.of(first).unpack(memory)
            due = last.age + 1 >= tracker.period_samples(sample_time)
            error = rotations.from_rotation_vector(noise * tracker.noises)
            reading = ca.if_else(due, rotations.product(attitude, error), last.reading)
            return ca.vertcat(*_Memory(reading, ca.if_else(due, 0, last.age + 1))), reading

        return SensorErrors(4, read, noise_size=3, start=lambda _: np.concatenate(first))

    def figures(self) -> dict[str, Any]:
        arcsec = np.degrees(self.settings.noises) * 3600
        return {
            "Star tracker's noise, arcsec": arcsec if np.ptp(arcsec) else arcsec[0],
            "Star tracker's period, s": self.settings.period,
        }
