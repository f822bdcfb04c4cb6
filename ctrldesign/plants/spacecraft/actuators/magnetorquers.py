"""Magnetorquers."""

from __future__ import annotations

from typing import Annotated, Self

import casadi as ca
import numpy as np
from pydantic import model_validator

from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.spacecraft.actuator_set import unit_axes
from ctrldesign.plants.spacecraft.outside_actuators import Rods
from ctrldesign.plants.spacecraft.part import Effect, Hub, InTheEnvironment, Named, Signal, numbered
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import ONE_OR_LIST, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings


class Magnetorquers(Settings):
    """With torque rods, the measurement ends with the field in body axes."""

    max_dipole: Annotated[Numbers, Unit("A m^2", ONE_OR_LIST, above=0)]
    """Each rod's limit, of either sign."""
    axes: Annotated[Numbers, Unit(shape=(None, 3))] | None = None
    """Each rod's direction. By default, x, y and z."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.build()
        return self

    def build(self) -> Rods:
        axes = np.eye(3) if self.axes is None else np.array(self.axes)
        if len(axes) > limits.RODS:
            cause = f"a vehicle has at most {limits.RODS} rods. Join those that are parallel."
            raise SpecError(cause, "axes")
        return Rods(
            unit_axes(axes, "rod").T, one_each(self.max_dipole, len(axes), "rods", "max_dipole")
        )


class TorqueRods(InTheEnvironment):
    """With axes M and dipoles m, they give the torque (M m) x B."""

    key = "magnetorquers"
    order = 30
    source = "magnetorquers"

    def __init__(self, settings: Magnetorquers, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        self._rods = rods = settings.build()
        labels = "xyz" if settings.axes is None else numbered(len(rods.max_dipole))
        self.inputs = [Signal.within(rods.max_dipole, "dipole", "A m^2", labels)]

    def parameters(self, vehicle: Vehicle) -> Named:
        return {"axes": self._rods.axes}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        field = hub.in_body(hub.surroundings.field)
        return Effect(outside_torque=ca.cross(own["axes"] @ own["dipole"], field))

    def describe(self) -> Evidence:
        header, rods = ["Rod", "Axis x", "Axis y", "Axis z", "Dipole, A m²"], self._rods
        listed = zip(self.inputs[0].channel.labels, rods.axes.T, rods.max_dipole, strict=True)
        rows = [[label, *axis, most] for label, axis, most in listed]
        caption = "They give no torque about the field, and do not disturb the magnetometer."
        return Evidence(tables=[Table("Magnetorquers and their limits", header, rows, caption)])
