"""Ideal torques on the body."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.spacecraft.actuator_set import Actuators
from ctrldesign.plants.spacecraft.part import Effect, Hub, Named, Signal, SteeringActuators
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import ONE_OR_LIST, Instant, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings


class Torquers(Settings):
    """Ideal torques about the body's x, y and z."""

    max_torque: Annotated[Numbers, Unit("N m", ONE_OR_LIST, above=0)]
    """The limit about each axis."""
    lag: Instant = 0.0
    """The torque's time constant."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.build()
        return self

    def build(self) -> Actuators:
        most = one_each(self.max_torque, 3, "axes", "max_torque")
        return Actuators(np.eye(3), most, np.zeros(0), lag=self.lag)


class BodyTorquers(SteeringActuators):
    """With axes D, they give the outside torque D u, and store nothing."""

    key = "torquers"

    def __init__(self, settings: Torquers, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        most = vehicle.actuators.max_torque
        self.inputs = [Signal.within(most, "torque", "N m", "xyz"[: len(most)])]

    @classmethod
    def is_fitted(cls, settings: Torquers | None, vehicle: Vehicle) -> bool:
        """A vehicle that has only rods or thrusters has a set of none."""
        return not vehicle.actuators.max_momentum.size

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        return Effect(outside_torque=own["axes"] @ own["torque"])

    def describe(self) -> Evidence:
        if self.settings is None:
            return Evidence()
        rows = [list(self.vehicle.actuators.max_torque)]
        caption = "Each holds in both directions."
        return Evidence(tables=[Table("Torque limits, N m", ["x", "y", "z"], rows, caption)])
