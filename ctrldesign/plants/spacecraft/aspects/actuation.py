"""What the steering actuators give, and their faults."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.aspects.actuation import Actuation
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.plants.spacecraft.allocation import can_point, lacks_an_axis
from ctrldesign.plants.spacecraft.scales import two_axis_slew_time
from ctrldesign.symbolic.algebra import clip

if TYPE_CHECKING:
    from ctrldesign.plants.spacecraft.plant import SpacecraftPlant

_SAMPLES_AN_ORBIT = 40  # the fewest: over each, the simulation takes the surroundings as a parabola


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
    def has_outside_actuators(self) -> bool:
        return self._plant.thrusts.stop > self._plant.dipoles.start

    @property
    def pulsed(self) -> list[int]:
        return list(range(len(self._plant.inputs)))[self._plant.thrusts]

    def outside_torque(self, command: Expr, measurement: Expr) -> Expr:
        """What the rods and the thrusters give in the mean, in the measured field."""
        plant, vehicle, torque = self._plant, self._plant.vehicle, 0
        if vehicle.rods:
            torque += (
                vehicle.rods.torques(measurement[plant.magnetic_field]) @ command[plant.dipoles]
            )
        if vehicle.thrusters:
            torque += vehicle.thrusters.torques @ command[plant.thrusts]
        return torque

    def check_sample_time(self, sample_time: float) -> None:
        thrusters, period = self._plant.vehicle.thrusters, self._plant.environment.period
        if thrusters and (longest := thrusters.min_on_time.max()) > sample_time * (1 + 1e-9):
            raise SpecError(
                f"thruster {thrusters.min_on_time.argmax() + 1} fires for at least {longest:g} s, which "
                f"is longer than the sample. Give at least {longest:g} s, or lower its min_on_time.",
                "sample_time",
            )
        if period and self._plant.environment.size and sample_time > period / _SAMPLES_AN_ORBIT:
            raise SpecError(
                "the field and the Sun turn too far within such a sample. Give at most "
                f"{period // _SAMPLES_AN_ORBIT:g} s.",
                "sample_time",
            )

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
        plant = self._plant
        limited = clip(command, *plant._assembly.input_limits(state, sample_time))
        if self.pulsed and (thrusters := plant.vehicle.thrusters):
            limited[plant.thrusts] = thrusters.firing(limited[plant.thrusts], sample_time)
        return limited

    def faulted(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        model = self._plant._assembly.steering.faults.get(fault.kind, super().faulted)
        return model(condition, fault, sample_time)

    def _through_mechanism(
        self, drive: Expr, withheld: Expr, state: Expr, condition: Condition, sample_time: float
    ) -> tuple[Expr, Expr]:
        assembly = self._plant._assembly
        named = assembly.states.named(state)
        return assembly.steering.delivered(drive, withheld, named, condition, sample_time)
