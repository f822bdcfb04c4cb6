"""The vehicle's own magnetic moment."""

from __future__ import annotations

from typing import Annotated

import casadi as ca
import numpy as np

from ctrldesign.evidence import Evidence
from ctrldesign.plants.spacecraft.part import Effect, Hub, InTheEnvironment, Named
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec.quantities import Numbers, Unit


class ResidualDipole(InTheEnvironment):
    """The vehicle's own dipole m, in body axes. It gives the torque m x B, and no controller is told."""

    key = "residual_dipole"
    settings_type = Annotated[Numbers, Unit("A m^2", shape=(3,))]
    source = "residual dipole"

    def parameters(self, vehicle: Vehicle) -> Named:
        return {"dipole": np.array(self.settings)}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        return Effect(outside_torque=ca.cross(own["dipole"], hub.in_body(hub.surroundings.field)))

    def describe(self) -> Evidence:
        dipole = ", ".join(f"{each:.4g}" for each in self.settings)
        return Evidence(
            [f"Its residual dipole is [{dipole}] A m², and no controller is told of it."]
        )
