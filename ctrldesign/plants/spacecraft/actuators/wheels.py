"""Reaction wheels."""

from __future__ import annotations

import math
from typing import Annotated, Literal, Self

import casadi as ca
import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.evidence import Evidence, Table
from ctrldesign.plants.aspects.actuation import REFUSED
from ctrldesign.plants.faults import Condition, Fault
from ctrldesign.plants.spacecraft.actuator_set import Actuators, unit_axes
from ctrldesign.plants.spacecraft.part import (
    Effect,
    Hub,
    Named,
    Signal,
    SteeringActuators,
    numbered,
)
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import ONE_OR_LIST, Instant, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.algebra import clip

_DEFAULT_STRENGTH = 0.5  # of a weakened wheel
_DEFAULT_SEIZING_TIME = 5.0  # s


class Wheels(Settings):
    """Wheels are numbered from 1. A list gives each its own value."""

    layout: Literal["pyramid", "orthogonal"] | None = None
    """Four wheels leaning towards +x, +y, -x and -y, or three along x, y and z."""
    elevation: Annotated[float, Unit("rad", above=0, below=np.pi / 2)] | None = None
    """The angle of a pyramid's axes above the x-y plane."""
    axes: Annotated[Numbers, Unit(shape=(None, 3))] | None = None
    """In place of `layout`: each wheel's direction."""
    max_torque: Annotated[Numbers, Unit("N m", ONE_OR_LIST, above=0)]
    """The torque limit."""
    max_momentum: Annotated[Numbers, Unit("N m s", ONE_OR_LIST, above=0)] | None = None
    """The capacity, unlimited without this or `max_speed`."""
    max_speed: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST, above=0)] | None = None
    """The top speed. It needs `rotor_inertia` or `max_momentum`."""
    rotor_inertia: Annotated[Numbers, Unit("kg m^2", ONE_OR_LIST, above=0)] | None = None
    """About the spin axis."""
    coulomb_friction: Annotated[Numbers, Unit("N m", ONE_OR_LIST, least=0)] = 0.0
    """Every controller cancels it by feedforward."""
    viscous_friction: Annotated[Numbers, Unit("N m s/rad", ONE_OR_LIST, least=0)] = 0.0
    """It needs `rotor_inertia`."""
    lag: Instant = 0.0
    """The torque's time constant."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.build()
        return self

    def build(self) -> Actuators:
        axes = self._axes()
        torque = one_each(self.max_torque, len(axes), "wheels", "max_torque")
        coulomb, viscous = (
            one_each(getattr(self, key), len(axes), "wheels", key)
            for key in ("coulomb_friction", "viscous_friction")
        )
        if viscous.any() and self.rotor_inertia is None:
            raise SpecError(
                "a wheel's speed follows from rotor_inertia. Add it.", "viscous_friction"
            )
        if (coulomb >= torque).any():
            raise SpecError(
                "the wheel could not overcome this. Check its unit.", "coulomb_friction"
            )
        decay = viscous / one_each(self.rotor_inertia or 1.0, len(axes), "wheels", "rotor_inertia")
        capacity, rotor = self._capacity(len(axes)), None
        if self.rotor_inertia is not None:
            rotor = np.full(len(axes), self.rotor_inertia)
        elif self.max_speed is not None:
            rotor = capacity / self.max_speed
        return Actuators(axes.T, torque, capacity, coulomb, decay, self.lag, rotor)

    def _axes(self) -> Array:
        if (self.layout is None) == (self.axes is None):
            raise SpecError('give either layout = "pyramid" or axes, one row for each wheel.')
        if (self.layout == "pyramid") != (self.elevation is not None):
            cause = 'a pyramid, and no other layout, needs an elevation such as "45 deg".'
            raise SpecError(cause, "elevation")
        if self.elevation is not None:
            c, s = np.cos(self.elevation), np.sin(self.elevation)
            return np.array([[c, 0, s], [0, c, s], [-c, 0, s], [0, -c, s]])
        axes = np.eye(3) if self.axes is None else np.array(self.axes)
        if len(axes) > limits.WHEELS:
            cause = f"a vehicle has at most {limits.WHEELS} wheels, not {len(axes)}. List fewer."
            raise SpecError(cause, "axes")
        return unit_axes(axes, "wheel")

    def _capacity(self, count: int) -> Array:
        momentum, speed, rotor = (
            None
            if getattr(self, key) is None
            else one_each(getattr(self, key), count, "wheels", key)
            for key in ("max_momentum", "max_speed", "rotor_inertia")
        )
        if speed is not None and rotor is not None:
            if momentum is not None and not np.allclose(speed * rotor, momentum, rtol=0.01, atol=0):
                raise SpecError(
                    f"max_speed times rotor_inertia is {(speed * rotor).max():.4g} N m s, which "
                    "disagrees with this. Correct one of the three, or leave one out.",
                    "max_momentum",
                )
            return speed * rotor if momentum is None else momentum
        if speed is not None and momentum is None:
            cause = "a speed alone sets no limit. Add rotor_inertia or max_momentum."
            raise SpecError(cause, "max_speed")
        return np.full(count, np.inf) if momentum is None else momentum


class ReactionWheels(SteeringActuators):
    """With axes D, momenta h and torques u on the body: h' = -u, and they store D h."""

    key = "wheels"

    def __init__(self, settings: Wheels, vehicle: Vehicle) -> None:
        super().__init__(settings, vehicle)
        self._wheels = wheels = vehicle.actuators
        labels = numbered(len(wheels.max_torque))
        self.states = [Signal.within(wheels.max_momentum, "wheel_momentum", "N m s", labels)]
        self.inputs = [Signal.within(wheels.max_torque, "torque", "N m", labels)]
        self.faults = {
            "dead": self._dead,
            "weakened": self._weakened,
            "biased": self._biased,
            "seizing": self._seizing,
        }

    @staticmethod
    def effect(hub: Hub, own: Named) -> Effect:
        return Effect(
            momentum=own["axes"] @ own["wheel_momentum"],
            derivatives={"wheel_momentum": -own["torque"]},
        )

    def input_limits(self, state: Named, sample_time: float) -> tuple[Expr, Expr]:
        least, most = self._filling_torques(state["wheel_momentum"], sample_time)
        limit = self._wheels.max_torque
        return clip(least, -limit, 0), clip(most, 0, limit)

    def delivered(
        self, drive: Expr, withheld: Expr, state: Named, condition: Condition, sample_time: float
    ) -> tuple[Expr, Expr]:
        wheels, momenta = self._wheels, state["wheel_momentum"]
        torque = drive + condition.slowing * momenta / sample_time
        if wheels.has_friction:  # a dead wheel coasts free of it
            rubbing = wheels.with_friction(torque, momenta, sample_time)
            torque = ca.if_else(condition.strength > 0, rubbing, torque)
        possible = clip(torque, *self._filling_torques(momenta, sample_time))
        cut = ca.fabs(possible - torque) + withheld
        return possible, ca.mmax(cut / wheels.max_torque) > REFUSED

    def _filling_torques(self, momenta: Expr, sample_time: float) -> tuple[Expr, Expr]:
        """The two that fill a wheel within the sample, one each way."""
        capacity = self._wheels.max_momentum
        return (momenta - capacity) / sample_time, (momenta + capacity) / sample_time

    def _dead(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        return condition._replace(strength=0.0, bias=0.0)

    def _weakened(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        strength = min(condition.strength, fault.strength or _DEFAULT_STRENGTH)
        return condition._replace(strength=strength)

    def _biased(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        if not condition.strength:
            return condition
        default = self._wheels.max_torque[fault.wheel - 1] / 5
        return condition._replace(bias=default if fault.torque is None else fault.torque)

    def _seizing(self, condition: Condition, fault: Fault, sample_time: float) -> Condition:
        slowing = -np.expm1(-sample_time / (fault.time_constant or _DEFAULT_SEIZING_TIME))
        return self._dead(condition, fault, sample_time)._replace(slowing=slowing)

    def describe(self) -> Evidence:
        wheels = self._wheels
        header = ["Wheel", "Axis x", "Axis y", "Axis z", "Torque, N m", "Momentum, N m s"]
        rows = [
            [str(i + 1), *wheels.axes[:, i], torque, most if math.isfinite(most) else "no limit"]
            for i, (torque, most) in enumerate(
                zip(wheels.max_torque, wheels.max_momentum, strict=True)
            )
        ]
        table = Table("Wheels and their limits", header, rows, "Each axis is in body axes.")
        return Evidence(tables=[table])
