"""What the steering actuators give, and their faults."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.aspects.actuation import Actuation
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.plants.spacecraft.allocation import can_point, lacks_an_axis
from ctrldesign.plants.spacecraft.scales import two_axis_slew_time
from ctrldesign.symbolic.algebra import clip

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant


class SpacecraftActuation(Actuation):
    _plant: SpacecraftPlant

    @property
    def lag(self) -> float:
        return self._plant.vehicle.actuators.lag

    @property
    def wheel_count(self) -> int:
        return self._plant.wheel_count

    @property
    def commanded(self) -> NDArray[np.bool_]:
        commanded = np.arange(len(self._plant.inputs)) < self._plant.actuator_count
        commanded[self._plant.voltages] = True
        return commanded

    @property
    def torque_axes(self) -> Array:
        plant = self._plant
        return plant.vehicle.actuators.axes @ np.eye(plant.actuator_count, len(plant.inputs))

    @property
    def initial_input(self) -> Array:
        return self._plant.rest_input

    def underactuated(self, health: Expr) -> Expr:
        if self._plant.vehicle.boresight is None:
            return lacks_an_axis(self._plant.vehicle, health)
        return ca.logic_not(can_point(self._plant.vehicle, health))

    def detour_time(self, health: Expr) -> Expr:
        time = two_axis_slew_time(self._plant.vehicle, health)
        return ca.if_else(self.underactuated(health), time, 0)

    def admissible(self, command: Expr, state: Expr, sample_time: float) -> Expr:
        return clip(command, *self._plant._assembly.input_limits(state, sample_time))

    def faulted(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        model = self._plant._assembly.steering.faults.get(fault.kind, super().faulted)
        return model(condition, fault, sample_time)

    def _through_mechanism(
        self, drive: Expr, withheld: Expr, state: Expr, condition: Condition, sample_time: float
    ) -> tuple[Expr, Expr]:
        assembly = self._plant._assembly
        named = assembly.states.named(state)
        return assembly.steering.delivered(drive, withheld, named, condition, sample_time)
