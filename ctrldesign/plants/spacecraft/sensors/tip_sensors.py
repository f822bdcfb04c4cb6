"""Exact readings of the appendages' tips, which an appendage's `tip_sensor` asks for."""

from __future__ import annotations

from ctrldesign.arrays import Expr
from ctrldesign.evidence import Channel
from ctrldesign.plants.spacecraft.part import Named, Sensor
from ctrldesign.plants.spacecraft.vehicle import Vehicle


class TipSensors(Sensor):
    order = 30

    def __init__(self, settings: None, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        self._gauges = vehicle.modes.structure.tip_sensors
        self.measurements = [Channel("tip_deflection", "m", self._gauges.labels)]

    @classmethod
    def is_fitted(cls, settings: None, vehicle: Vehicle) -> bool:
        return bool(vehicle.modes.structure.tip_sensors.labels)

    def measure(self, state: Named) -> Expr:
        return self.vehicle.modes.read(self._gauges) @ state["mode"]
