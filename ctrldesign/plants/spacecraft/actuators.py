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
from ctrldesign.spec.quantities import ONE_OR_LIST, Numbers, Unit, one_each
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

    def drag(self, momenta: Expr) -> Expr:
        """The size of the friction torque on each turning wheel."""
        return self.coulomb_friction + self.viscous_decay * ca.fabs(momenta)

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
    """The constant friction torque. Only the simulation applies friction: no law cancels it."""
    viscous_friction: Annotated[Numbers, Unit("N m s/rad", ONE_OR_LIST, least=0)] = 0.0
    """The friction torque for each unit of speed. It needs `rotor_inertia`."""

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
        return Actuators(axes.T, torque, self._capacity(len(axes)), coulomb, decay)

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

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self.build()
        return self

    def build(self) -> Actuators:
        return Actuators(np.eye(3), one_each(self.max_torque, 3, "axes", "max_torque"), np.zeros(0))
