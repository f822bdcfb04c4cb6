"""A body torque shared among the actuators that work."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Expr
from ctrldesign.controllers.scales import spacecraft
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft import SpacecraftPlant
from ctrldesign.symbolic.algebra import solve_definite


def least_squares(columns: Expr, wanted: Expr) -> Expr:
    """The smallest x that brings `columns @ x` nearest `wanted`, whatever the rank. SX only."""
    gram = columns @ columns.T
    damped = gram + (1e-7 * ca.trace(gram) + 1e-30) * ca.DM.eye(gram.size1())
    first = solve_definite(damped, wanted)
    # A second pass takes out the bias that the damping leaves.
    return columns.T @ (first + solve_definite(damped, wanted - gram @ first))


def allocate(plant: SpacecraftPlant, torque: Expr, health: Expr) -> Expr:
    """The commands that give `torque`, or the part of it that the working axes span."""
    actuators = plant.vehicle.actuators
    strength = actuators.max_torque / np.max(actuators.max_torque)
    return strength * least_squares(actuators.axes @ ca.diag(strength * health), torque)


def delivered(plant: SpacecraftPlant, command: Expr, health: Expr) -> Expr:
    """The body torque that `command` gives."""
    return plant.vehicle.actuators.axes @ (health * command[: plant.actuator_count])


def scaled_to_limits(plant: SpacecraftPlant, command: Expr) -> Expr:
    """Shrinks all commands alike, since clipping each would turn the torque's direction."""
    return command / ca.fmax(1, ca.norm_inf(command / plant.vehicle.actuators.max_torque))


def underactuated(plant: Plant, health: Expr) -> Expr:
    """1 if the working actuators span fewer than three axes."""
    axes = spacecraft(plant).vehicle.actuators.axes @ ca.diag(health > 0)
    return ca.det(axes @ axes.T) < 1e-6
