"""Thrusters that are either on or off."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Channel, Evidence, Table
from ctrldesign.plants.spacecraft.cones import Direction, unit
from ctrldesign.plants.spacecraft.outside_actuators import ThrusterSet
from ctrldesign.plants.spacecraft.part import Effect, Hub, Named, Part, Signal, numbered
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Instant, Numbers, Unit
from ctrldesign.spec.settings import Settings


class Thruster(Settings):
    """Its command is the share of the sample that it fires for, from the sample's start."""

    position: Annotated[Numbers, Unit("m", shape=(3,))]
    """From the centre of mass."""
    direction: Direction
    """Of the force, opposite to the exhaust."""
    force: Annotated[float, Unit("N", above=0)]
    """While it fires."""
    min_on_time: Instant = 0.0
    """Its shortest pulse. Asked for less, it does not fire."""

    @model_validator(mode="after")
    def _turns_the_vehicle(self) -> Self:
        if np.linalg.norm(self.torque) <= 1e-9 * self.force * np.linalg.norm(self.position):
            raise SpecError(
                "its force passes through the centre of mass, and gives no torque. Check it and "
                "position, or leave this thruster out.",
                "direction",
            )
        return self

    @property
    def torque(self) -> Array:
        return self.force * np.cross(self.position, unit(self.direction))


def as_a_set(thrusters: Sequence[Thruster]) -> ThrusterSet:
    return ThrusterSet(
        np.array([each.torque for each in thrusters]).T,
        np.array([each.force for each in thrusters]),
        np.array([each.min_on_time for each in thrusters]),
    )


class Thrusters(Part):
    """Each gives the torque r x F while it fires. The orbit does not change."""

    key = "thrusters"
    order = 40
    source = "thrusters"
    in_design_model = False
    planned_on_board = True

    def __init__(self, settings: list[Thruster], vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        self._set = as_a_set(settings)
        self.inputs = [Signal(Channel("thruster", "", numbered(len(settings))), 0.0, 1.0)]

    @classmethod
    def is_fitted(cls, settings: list[Thruster] | None, vehicle: Vehicle) -> bool:
        return bool(settings)

    def parameters(self, vehicle: Vehicle) -> Named:
        return {"torques": self._set.torques}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        return Effect(outside_torque=own["torques"] @ own["thruster"])

    def describe(self) -> Evidence:
        header = ["Thruster", "Force, N", "Torque x, N m", "y", "z", "Least on-time, s"]
        rows = [
            [str(number), each.force, *each.torque, each.min_on_time]
            for number, each in enumerate(self.settings, start=1)
        ]
        caption = "Each pulse begins with its sample. It changes neither the orbit nor the mass."
        return Evidence(tables=[Table("Thrusters", header, rows, caption)])
