"""A body torque shared among the actuators that work."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.vehicle import Vehicle
from ctrldesign.symbolic.algebra import least_squares

_WEAKEST = 0.03  # of a wheel's torque: with less across the boresight, it cannot be held
_STRONGEST_STAND_IN = 1 - 1e-9  # so that it can be told from a sound wheel
_FEEBLE = 0.1  # of a wheel's strength
_SHORT_OF_FULL = 0.9  # a full wheel has no linearisation


def allocate(vehicle: Vehicle, torque: Expr, health: Expr) -> Expr:
    """The commands that give `torque`, or the part of it that the working axes span.

    Two axes that can point a boresight give it the acceleration of `torque`, and let it roll.
    """
    actuators = vehicle.actuators
    strength = actuators.max_torque / np.max(actuators.max_torque, initial=0)
    axes = actuators.axes @ ca.diag(strength * health)
    if vehicle.boresight is not None:
        rolls = ca.logic_and(lacks_an_axis(vehicle, health), can_point(vehicle, health))
        kept = ca.if_else(rolls, _pointing_torques(vehicle), np.eye(3))
        axes, torque = kept @ axes, kept @ torque
    return strength * least_squares(axes, torque)


def lacks_an_axis(vehicle: Vehicle, health: Expr) -> Expr:
    axes = vehicle.actuators.axes @ ca.diag(health > 0)
    return ca.det(axes @ axes.T) < 1e-6


def outside_authority(vehicle: Vehicle, axes: Array) -> Array:
    """About each of these unit columns, roughly the torque that rods and thrusters give both ways."""
    torques = np.zeros(axes.shape[1])
    if vehicle.rods and vehicle.ephemeris:
        torques += vehicle.rods.typical_torque(vehicle.ephemeris.weakest_field)
    if vehicle.thrusters:
        along = axes.T @ vehicle.thrusters.torques
        torques += np.minimum(along.clip(min=0).sum(axis=1), -along.clip(max=0).sum(axis=1)) / 2
    return torques


def missing_axes(vehicle: Vehicle) -> Array:
    """In orthonormal columns, those which even all the wheels together lack."""
    return null_space(vehicle.actuators.axes.T, 1e-4)


def missing_torques(vehicle: Vehicle) -> Array:
    """In columns, the `outside_authority` about each of those that has any."""
    missing = missing_axes(vehicle)
    torques = outside_authority(vehicle, missing)
    return (missing * torques)[:, torques > 0]


def stand_in_strengths(vehicle: Vehicle) -> Array:
    """For each wheel, that authority as a share of its own torque."""
    torques = outside_authority(vehicle, vehicle.actuators.axes)
    return np.minimum(torques / vehicle.actuators.max_torque, _STRONGEST_STAND_IN)


def without_feeble_wheels(vehicle: Vehicle, health: Expr) -> Expr:
    """An axis that rests on a wheel which is all but dead is better left to the rods or thrusters."""
    is_feeble = health < np.minimum(stand_in_strengths(vehicle), _FEEBLE)
    others = ca.if_else(is_feeble, 0, health)
    return ca.if_else(lacks_an_axis(vehicle, others), others, health)


def with_stand_ins(vehicle: Vehicle, health: Expr) -> Expr:
    """While the wheels lack an axis, each lost one counts as a weak one."""
    health = without_feeble_wheels(vehicle, health)
    is_replaced = ca.logic_and(lacks_an_axis(vehicle, health), health == 0)
    return ca.if_else(is_replaced, stand_in_strengths(vehicle), health)


def can_point(vehicle: Vehicle, health: Expr) -> Expr:
    """Whether the working axes can accelerate the boresight both ways across the sky."""
    kept = _pointing_torques(vehicle)
    axes = kept @ vehicle.actuators.axes @ ca.diag(health > 0)
    return ca.det(axes @ axes.T + np.eye(3) - kept) > _WEAKEST**2


def _pointing_torques(vehicle: Vehicle) -> Array:
    """The projection that leaves out the one torque which gives a pure roll."""
    assert vehicle.boresight is not None
    rolling = vehicle.inertia @ vehicle.boresight
    return np.eye(3) - np.outer(rolling, rolling) / (rolling @ rolling)


def delivered(vehicle: Vehicle, command: Expr, health: Expr) -> Expr:
    """The body torque that `command` gives."""
    return vehicle.actuators.axes @ (health * command[: len(vehicle.actuators.max_torque), 0])


def scaled_to_limits(vehicle: Vehicle, command: Expr) -> Expr:
    """Shrinks all commands alike, since clipping each would turn the torque's direction."""
    return command / ca.fmax(1, ca.norm_inf(command / vehicle.actuators.max_torque))


def momenta_at_rest(
    vehicle: Vehicle, total: Array, attitude: Array, momenta: Array, health: Array, bias: Array
) -> Array:
    """The least change in the working wheels by which they hold a total in the reference frame.

    `bias` is what other parts store, in body axes.
    In orbit only the part along the orbit's normal stays put in the body, so only that is kept.
    """
    axes, body = vehicle.actuators.axes, Rotation.from_quat(attitude)
    wanted = body.apply(total * ([0, 1, 0] if vehicle.orbit_rate else 1), inverse=True)
    wanted -= vehicle.inertia @ body.apply([0, -vehicle.orbit_rate, 0], inverse=True)
    wanted -= bias
    change = np.linalg.pinv(vehicle.actuators.working_axes(health), 1e-3) @ (
        wanted - axes @ momenta
    )
    most = _SHORT_OF_FULL * vehicle.actuators.max_momentum
    return np.clip(momenta + change, -most, most)
