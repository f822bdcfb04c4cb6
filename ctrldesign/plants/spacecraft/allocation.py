"""A body torque shared among the actuators that work."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.symbolic.algebra import least_squares


def allocate(vehicle: Vehicle, torque: Expr, health: Expr) -> Expr:
    """The commands that give `torque`, or the part of it that the working axes span."""
    actuators = vehicle.actuators
    strength = actuators.max_torque / np.max(actuators.max_torque)
    return strength * least_squares(actuators.axes @ ca.diag(strength * health), torque)


def delivered(vehicle: Vehicle, command: Expr, health: Expr) -> Expr:
    """The body torque that `command` gives."""
    return vehicle.actuators.axes @ (health * command[: len(vehicle.actuators.max_torque)])


def scaled_to_limits(vehicle: Vehicle, command: Expr) -> Expr:
    """Shrinks all commands alike, since clipping each would turn the torque's direction."""
    return command / ca.fmax(1, ca.norm_inf(command / vehicle.actuators.max_torque))
