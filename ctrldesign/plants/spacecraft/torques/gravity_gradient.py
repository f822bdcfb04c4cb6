"""The gravity gradient of a circular orbit."""

from __future__ import annotations

import casadi as ca

from ctrldesign.plants.spacecraft.part import Effect, Hub, Named, Part
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.symbolic import rotations


class GravityGradient(Part):
    """3 n^2 z x J z, where n is the orbit's rate and z the nadir in body axes."""

    planned_on_board = True
    source = "gravity gradient"

    @classmethod
    def is_fitted(cls, settings: None, vehicle: Vehicle) -> bool:
        return bool(vehicle.orbit_rate)

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        nadir = rotations.matrix(hub.attitude)[2, :].T
        return Effect(outside_torque=3 * hub.orbit_rate**2 * ca.cross(nadir, hub.inertia @ nadir))
