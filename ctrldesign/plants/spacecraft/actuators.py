"""Reaction wheels and body torquers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import casadi as ca
import numpy as np
from pydantic import model_validator
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import ONE_OR_LIST, Instant, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings

_TorqueLimit = Annotated[Numbers, Unit("N m", ONE_OR_LIST, above=0)]


@dataclass(frozen=True)
class Actuators:
    """`axes` has one unit column for each actuator. Torquers store no momentum: it is empty."""

    axes: Array
    max_torque: Array
    max_momentum: Array
    coulomb_friction: Array | float = 0.0
    viscous_decay: Array | float = 0.0  # 1/s: the viscous torque for each unit of momentum
    lag: float = 0.0
    rotor_inertia: Array | None = None

    @property
    def has_friction(self) -> bool:
        return bool(np.any(self.coulomb_friction) or np.any(self.viscous_decay))

    def with_friction(self, torque: Expr, momenta: Expr, span: float) -> Expr:
        """The mean torque on the body over `span`, when the motors give `torque`.

        A wheel that comes to a stop sticks, unless its motor overcomes the friction.
        """
        ahead = 1 - 2 * (momenta + (momenta == 0) * -torque < 0)  # the sense of turning
        speed, braking, drag = ahead * momenta, ahead * torque, self.drag(momenta)
        stops = speed < (braking + drag) * span
        left = span - speed / ca.fmax(braking + drag, 1e-300)
        after_stopping = (speed + ca.fmax(braking - drag, 0) * left) / span
        net = ca.if_else(stops, after_stopping, braking + drag)
        return ahead * ca.if_else((speed == 0) * (ca.fabs(braking) < drag), 0, net)

    def against_friction(self, net: Expr, momenta: Expr, span: float) -> Expr:
        """The inverse of `with_friction`: what the motors must give for this mean torque."""
        ahead = 1 - 2 * (momenta + (momenta == 0) * -net < 0)
        speed, wanted, drag = ahead * momenta, ahead * net, self.drag(momenta)
        beyond = wanted * span - speed  # the momentum to be reached on the other side of zero
        root = ca.sqrt(ca.fmax(wanted**2 + 4 * drag * (drag + (beyond - speed) / span), 1e-300))
        turning = (speed > 0) + (wanted != 0) > 0
        return ahead * ca.if_else(beyond > 0, (wanted + root) / 2, wanted - turning * drag)

    def drag(self, momenta: Expr) -> Expr:
        """The size of the friction torque on each turning wheel."""
        return self.coulomb_friction + self.viscous_decay * ca.fabs(momenta)

    def momenta_at(self, speeds: Numbers) -> Array:
        if self.rotor_inertia is None:
            raise SpecError("a speed alone gives no momentum. Add rotor_inertia to the wheels.")
        return self.rotor_inertia * one_each(speeds, len(self.rotor_inertia), "wheels")

    def tilted(self, turns: Array) -> Actuators:
        """With each axis turned by its own row of `turns`, a rotation vector."""
        return replace(self, axes=Rotation.from_rotvec(turns).apply(self.axes.T).T)

    @property
    def wheel_axes(self) -> Array:
        return self.axes[:, : len(self.max_momentum)]


class Wheels(Settings):
    """Reaction wheels, numbered from 1. Each limit is one value, or one for each wheel."""

    layout: Literal["pyramid", "orthogonal"] | None = None
    """Four wheels leaning towards +x, +y, -x and -y, or three along x, y and z."""
    elevation: Annotated[float, Unit("rad", above=0, below=np.pi / 2)] | None = None
    """The angle of a pyramid's axes above the x-y plane."""
    axes: Annotated[Numbers, Unit(shape=(None, 3))] | None = None
    """In place of `layout`: one direction [x, y, z] for each wheel."""
    max_torque: _TorqueLimit
    """The most torque that a wheel gives."""
    max_momentum: Annotated[Numbers, Unit("N m s", ONE_OR_LIST, above=0)] | None = None
    """The most momentum that a wheel holds. Unlimited unless this or `max_speed` is given."""
    max_speed: Annotated[Numbers, Unit("rad/s", ONE_OR_LIST, above=0)] | None = None
    """The top speed. It needs `rotor_inertia` or `max_momentum`."""
    rotor_inertia: Annotated[Numbers, Unit("kg m^2", ONE_OR_LIST, above=0)] | None = None
    """The rotor's inertia about its axis."""
    coulomb_friction: Annotated[Numbers, Unit("N m", ONE_OR_LIST, least=0)] = 0.0
    """The constant friction torque. Every controller cancels it by feedforward."""
    viscous_friction: Annotated[Numbers, Unit("N m s/rad", ONE_OR_LIST, least=0)] = 0.0
    """The friction torque for each unit of speed. It needs `rotor_inertia`."""
    lag: Instant = 0.0
    """The time constant with which the torque follows its command."""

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
        if not 3 <= len(axes) <= limits.WHEELS:
            raise SpecError(
                f"a vehicle has 3 to {limits.WHEELS} wheels, not {len(axes)}. "
                "To fly on fewer, list the others under a scenario's failed_wheels.",
                "axes",
            )
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        if lengths.min() < 1e-12:
            cause = f"wheel {lengths.argmin() + 1} has a zero axis. Give its direction."
            raise SpecError(cause, "axes")
        return axes / lengths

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


class Torquers(Settings):
    """Ideal torques about the body's x, y and z, such as thrusters give."""

    max_torque: _TorqueLimit
    """The most torque about an axis: one value, or three."""
    lag: Instant = 0.0
    """The time constant with which the torque follows its command."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.build()
        return self

    def build(self) -> Actuators:
        most = one_each(self.max_torque, 3, "axes", "max_torque")
        return Actuators(np.eye(3), most, np.zeros(0), lag=self.lag)
