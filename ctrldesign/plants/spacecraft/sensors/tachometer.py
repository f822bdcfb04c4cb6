"""The wheels' tachometers."""

from __future__ import annotations

from typing import Annotated, Any

from ctrldesign.arrays import Expr
from ctrldesign.evidence import Channel
from ctrldesign.plants.aspects.sensing import SensorErrors
from ctrldesign.plants.spacecraft.part import Named, Sensor, numbered
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings


class Tachometer(Settings):
    """It reads each wheel's momentum."""

    noise: Annotated[float, Unit("N m s", least=0)] = 0.0
    """The standard deviation: the speed's, times the rotor's inertia."""


class WheelSensor(Sensor):
    key = "tachometer"
    order = 2

    def __init__(self, settings: Tachometer | None, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        self._count = len(vehicle.actuators.max_momentum)
        self.measurements = [Channel("wheel_momentum", "N m s", numbered(self._count))]

    @classmethod
    def is_fitted(cls, settings: Tachometer | None, vehicle: Vehicle) -> bool:
        return bool(vehicle.actuators.max_momentum.size)

    def measure(self, state: Named) -> Expr:
        return state["wheel_momentum"]

    def errors(self, sample_time: float) -> SensorErrors:
        if (tachometer := self.settings) is None:
            return super().errors(sample_time)

        def read(memory: Expr, momenta: Expr, noise: Expr) -> tuple[Expr, Expr]:
            return memory, momenta + tachometer.noise * noise

        return SensorErrors(self._count, read, noise_size=self._count)

    def figures(self) -> dict[str, Any]:
        return {"Tachometers' noise, N m s": self.settings.noise}
