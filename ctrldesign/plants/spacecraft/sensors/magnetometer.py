"""The magnetometer."""

from __future__ import annotations

from typing import Annotated, Any

from ctrldesign.arrays import Expr
from ctrldesign.evidence import Channel, Evidence
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.spacecraft.part import Named, Sensor
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic import rotations

_NOISIEST = 1e-4  # T: more than the Earth's field anywhere, so the unit was forgotten


class Magnetometer(Settings):
    """It reads the field in body axes. Magnetorquers always bring one."""

    noise: Annotated[float, Unit("T", least=0, most=_NOISIEST)] = 0.0
    """The standard deviation on each axis."""


class FieldSensor(Sensor):
    """The magnetometer."""

    key = "magnetometer"
    settings_type = Magnetometer
    order = 1000  # the measurement ends with it
    needs_environment = True
    in_design_model = False
    measurements = (Channel("magnetic_field", "T", "xyz"),)

    @classmethod
    def is_fitted(cls, settings: Magnetometer | None, vehicle: Vehicle) -> bool:
        return settings is not None or vehicle.rods is not None

    def measure(self, state: Named) -> Expr:
        return rotations.matrix(state["q"]).T @ state["surroundings"].field

    def errors(self, sample_time: float) -> SensorErrors:
        if (magnetometer := self.settings) is None:
            return super().errors(sample_time)

        def read(memory: Expr, field: Expr, noise: Expr) -> tuple[Expr, Expr]:
            return memory, field + magnetometer.noise * noise

        return SensorErrors(3, read, noise_size=3)

    def describe(self) -> Evidence:
        return Evidence() if self.settings else Evidence(["Its magnetometer is free of noise."])

    def figures(self) -> dict[str, Any]:
        return {"Magnetometer's noise, nT": 1e9 * self.settings.noise if self.settings else 0.0}
