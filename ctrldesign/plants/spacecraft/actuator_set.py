"""The actuators that steer, as the design model knows them: axes, limits, lag and friction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Numbers, one_each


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
        ahead = _sense(momenta, torque)
        speed, braking, drag = ahead * momenta, ahead * torque, self.drag(momenta)
        stops = speed < (braking + drag) * span
        left = span - speed / ca.fmax(braking + drag, 1e-300)
        after_stopping = (speed + ca.fmax(braking - drag, 0) * left) / span
        net = ca.if_else(stops, after_stopping, braking + drag)
        sticks = ca.logic_and(speed == 0, ca.fabs(braking) < drag)
        return ahead * ca.if_else(sticks, 0, net)

    def net_torque(self, torque: Expr, momenta: Expr, health: Expr, span: float) -> Expr:
        """`with_friction`, but a dead wheel coasts and gives none."""
        return ca.if_else(health > 0, self.with_friction(torque, momenta, span), 0)

    def against_friction(self, net: Expr, momenta: Expr, span: float) -> Expr:
        """The inverse of `with_friction`: what the motors must give for this mean torque."""
        ahead = _sense(momenta, net)
        speed, wanted, drag = ahead * momenta, ahead * net, self.drag(momenta)
        beyond = wanted * span - speed  # the momentum to be reached on the other side of zero
        root = ca.sqrt(ca.fmax(wanted**2 + 4 * drag * (drag + (beyond - speed) / span), 1e-300))
        friction = ca.if_else(ca.logic_or(speed > 0, wanted != 0), drag, 0)
        return ahead * ca.if_else(beyond > 0, (wanted + root) / 2, wanted - friction)

    def drag(self, momenta: Expr) -> Expr:
        """The size of the friction torque on each turning wheel."""
        return self.coulomb_friction + self.viscous_decay * ca.fabs(momenta)

    def momenta_at(self, speeds: Numbers) -> Array:
        if self.rotor_inertia is None:
            raise SpecError("a speed alone gives no momentum. Add rotor_inertia to the wheels.")
        return self.rotor_inertia * one_each(speeds, len(self.rotor_inertia), "wheels")

    def working_axes(self, health: Array) -> Array:
        """`axes`, with a column of zeros for each actuator that has failed."""
        return np.where(health > 0, self.axes, 0.0)

    def tilted(self, turns: Array) -> Actuators:
        """With each axis turned by its own row of `turns`, a rotation vector."""
        return replace(self, axes=Rotation.from_rotvec(turns).apply(self.axes.T).T)

    @property
    def wheel_axes(self) -> Array:
        return self.axes[:, : len(self.max_momentum)]


def unit_axes(rows: Array, noun: str) -> Array:
    """The rows of the key `axes`, each of length 1."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if lengths.min() < 1e-12:
        raise SpecError(
            f"{noun} {lengths.argmin() + 1} has a zero axis. Give its direction.", "axes"
        )
    return rows / lengths


def _sense(momenta: Expr, torque: Expr) -> Expr:
    """1 or -1: the way that each wheel turns, or that `torque` starts one which stands."""
    return ca.if_else(ca.if_else(momenta == 0, -torque, momenta) < 0, -1, 1)
