"""Aerodynamic drag on flat plates."""

from __future__ import annotations

import casadi as ca

from ctrldesign.plants.spacecraft.part import Effect, Hub, InTheEnvironment, Named
from ctrldesign.plants.spacecraft.surfaces import Faces, Surface
from ctrldesign.plants.spacecraft.vehicle import Vehicle


class Drag(InTheEnvironment):
    """F = -rho Cd A (n . v) v / 2 on each face that meets the flow."""

    key = "surfaces"
    shares_key = True
    source = "drag"

    @classmethod
    def is_fitted(cls, settings: list[Surface] | None, vehicle: Vehicle) -> bool:
        return any(each.drag_coefficient for each in settings or [])

    def parameters(self, vehicle: Vehicle) -> Named:
        faces = Faces.of(self.settings)
        drag_area = faces.drag_coefficient * faces.area
        return {"normal": faces.normal, "moment": faces.centre * drag_area}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        velocity = hub.in_body(hub.surroundings.air_velocity)
        onto = ca.fmax(own["normal"].T @ velocity, 0)
        torque = -hub.surroundings.density / 2 * ca.cross(own["moment"] @ onto, velocity)
        return Effect(outside_torque=torque)
