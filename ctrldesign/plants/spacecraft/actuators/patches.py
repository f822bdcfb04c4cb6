"""Piezoelectric patches. Their settings are part of their appendage's, since they also stiffen it."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.evidence import Channel
from ctrldesign.plants.spacecraft.part import Effect, Hub, Named, Part, Signal
from ctrldesign.plants.spacecraft.vehicle import Vehicle


class Patches(Part):
    """With the matrix P, voltages v give the modal forces P' v, and the currents are P n'."""

    order = 20
    planned_on_board = True

    def __init__(self, settings: None, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        structure = vehicle.modes.structure
        labels = structure.patch_forces.labels
        most = np.array([patch.max_voltage for patch in structure.patches])
        self.inputs = [Signal.within(most, "patch_voltage", "V", labels)]
        self.measurements = [Channel("patch_current", "A", labels)]

    @classmethod
    def is_fitted(cls, settings: None, vehicle: Vehicle) -> bool:
        return bool(vehicle.modes.structure.patches)

    def parameters(self, vehicle: Vehicle) -> Named:
        return {"forces": vehicle.modes.patch_forces}

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        return Effect(modal_force=own["forces"].T @ own["patch_voltage"])

    def measure(self, state: Named) -> Expr:
        return self.vehicle.modes.patch_forces @ state["mode_rate"]
