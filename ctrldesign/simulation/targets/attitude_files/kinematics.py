"""Each way of writing an attitude and its rate, as a quaternion and a rate in the turned axes.

Angles are in degrees, as the files have them. Where a format leaves the meaning of its rates open,
each meaning is a reading, the likeliest first, and the attitudes decide between them.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.row_checks import LENGTH, RowError

_Z = np.array([0.0, 0.0, 1.0])


class Reading(NamedTuple):
    meaning: str
    rates: Array


class Attitudes(NamedTuple):
    """Of a frame relative to the one that it is turned from."""

    quaternions: Array
    readings: Sequence[Reading] = ()
    unwrapped: RowError | None = None  # why the rows cannot be followed without rates

    def inverted(self) -> Attitudes:
        turns = Rotation.from_quat(self.quaternions)
        readings = [each._replace(rates=-turns.apply(each.rates)) for each in self.readings]
        return Attitudes(self.quaternions * [-1, -1, -1, 1], readings, self.unwrapped)


def sequence_in(text: str) -> str:
    """321, 3-2-1 or ZYX, as "ZYX"."""
    axes = re.sub(r"[-, ]", "", text).upper().translate(str.maketrans("123", "XYZ"))
    if not re.fullmatch("[XYZ]{3}", axes) or axes[1] in (axes[0], axes[2]):
        raise SpecError(
            f'"{text[:40]}" is no sequence of Euler angles. Give three axes, such as 321 or ZXZ.'
        )
    return axes


def from_euler(sequence: str, angles: Array) -> Array:
    """Each turn is about an axis that the earlier ones have moved."""
    return Rotation.from_euler(sequence, angles, degrees=True).as_quat()


def unwrapped_turn(angles: Array) -> RowError | None:
    """An angle that ranges over more than a revolution is not wrapped, so its steps are meant."""
    steps = abs(np.diff(angles[:, np.ptp(angles, axis=0) > 361], axis=0)).max(axis=1, initial=0)
    for row in np.flatnonzero(steps > 180):
        return RowError(
            row + 1,
            f"an angle changes by {steps[row]:.0f} deg from the row above, so the way between is "
            "unknown. Add rows or rates.",
        )
    return None


def euler_angles(sequence: str, quaternions: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # at gimbal lock, any of the answers will do
        return Rotation.from_quat(quaternions).as_euler(sequence, degrees=True)


def from_euler_rates(sequence: str, angles: Array, derivatives: Array) -> Array:
    rates = np.zeros_like(angles)
    for name, angle, derivative in zip(sequence, angles.T, derivatives.T, strict=True):
        axis = np.eye(3)["XYZ".index(name)]
        turn = Rotation.from_rotvec(np.outer(angle, axis), degrees=True)
        rates = turn.apply(rates, inverse=True) + np.outer(derivative, axis)
    return np.radians(rates)


def from_matrices(elements: Array) -> Array:
    """Each is given by rows, and takes a vector from the reference frame to the turned one."""
    matrices = elements.reshape(-1, 3, 3).swapaxes(1, 2)
    skew = abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
    for row in np.flatnonzero((skew > 2 * LENGTH) | (np.linalg.det(matrices) < 0)):
        raise RowError(row, "this matrix is no rotation. Check the row and the columns.")
    return Rotation.from_matrix(matrices).as_quat()


def from_spin(times: Array, values: Array, with_momentum: bool) -> Attitudes:
    """The right ascension and declination of z, the angle about it and that angle's rate.

    Then there may be the nutation's angle, period and phase, or the momentum's right ascension and
    declination and the nutation's rate.
    """
    ascension, declination, angle, spin = values[:, :4].T
    quaternions = from_euler("ZXZ", np.column_stack([ascension + 90, 90 - declination, angle]))
    turns, about_z = Rotation.from_quat(quaternions), np.outer(np.radians(spin), _Z)
    axes = turns.apply(_Z)
    drift = np.gradient(axes, times, axis=0, edge_order=2 if len(times) > 2 else 1)
    drifting = about_z + turns.apply(np.cross(axes, drift), inverse=True)
    # The angle is counted from a node, which itself turns about z as the axis moves.
    node_rate = np.gradient(np.unwrap(np.radians(ascension)), times)
    from_the_node = np.outer(node_rate * np.sin(np.radians(declination)), _Z)
    readings = [
        Reading("the rate about the spin axis", drifting),
        Reading("the derivative of the spin angle", drifting + from_the_node),
    ]
    unwrapped = unwrapped_turn(values[:, :3])
    if values.shape[1] == 4:
        return Attitudes(quaternions, readings, unwrapped)
    coning = (
        _round_the_momentum(turns, values[:, 4:]) if with_momentum else _nutation(values[:, 4:])
    )
    nutating = [
        Reading("a spin within a nutation", about_z + coning),
        Reading("a spin about an axis that moves as the rows have it", drifting + coning * _Z),
    ]
    return Attitudes(quaternions, nutating + readings, unwrapped)


def _round_the_momentum(turns: Rotation, values: Array) -> Array:
    ascension, declination, rate = np.radians(values).T
    level = np.cos(declination)
    axis = [level * np.cos(ascension), level * np.sin(ascension), np.sin(declination)]
    return rate[:, None] * turns.apply(np.column_stack(axis), inverse=True)


def _nutation(values: Array) -> Array:
    tilt, period, phase = np.radians(values[:, 0]), values[:, 1], np.radians(values[:, 2])
    rate = np.divide(2 * np.pi, period, out=np.zeros_like(period), where=period != 0)
    axis = [np.sin(tilt) * np.cos(phase), -np.sin(tilt) * np.sin(phase), np.cos(tilt)]
    return rate[:, None] * np.column_stack(axis)
