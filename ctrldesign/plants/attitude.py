"""Attitudes and inertias as a user gives them."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Annotated, Self

import casadi as ca
import numpy as np
from pydantic import model_validator
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Angle, Numbers, Unit
from ctrldesign.spec.settings import Settings

ROUNDING = 0.02  # how far from unit length a quaternion typed to two digits can be
INERTIA_ENTRIES = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])  # xx, yy, zz, yz, xz, xy


class Attitude(Settings):
    """Angles, turned in the order yaw, pitch, roll, or a quaternion."""

    roll: Angle | None = None
    """Roll is about x, pitch y and yaw z."""
    pitch: Angle | None = None
    """Roll is about x, pitch y and yaw z."""
    yaw: Angle | None = None
    """Roll is about x, pitch y and yaw z."""
    quaternion: Annotated[Numbers, Unit(shape=(4,))] | None = None
    """[x, y, z, w], body to reference, of unit length."""

    @model_validator(mode="after")
    def _given_one_way(self) -> Self:
        if self.quaternion is not None:
            if (self.roll, self.pitch, self.yaw) != (None, None, None):
                raise SpecError("the attitude is given twice. Keep the angles or the quaternion.")
            unit_quaternion(np.array(self.quaternion), "quaternion")
        return self

    def as_quaternion(self) -> Array:
        if self.quaternion is not None:
            return unit_quaternion(np.array(self.quaternion))
        return _from_angles(self.yaw or 0.0, self.pitch or 0.0, self.roll or 0.0).copy()


@lru_cache(maxsize=64)  # every run of a campaign asks again
def _from_angles(yaw: float, pitch: float, roll: float) -> Array:
    return Rotation.from_euler("ZYX", [yaw, pitch, roll]).as_quat()


def unit_quaternion(quaternion: Array, *key: str) -> Array:
    """Normalises a quaternion that is only rounded, and refuses any other."""
    length = math.hypot(*quaternion)
    if not abs(length - 1) <= ROUNDING:
        raise SpecError(
            f"a quaternion has length 1, and this one has {length:.4g}. Give [x, y, z, w].", *key
        )
    return quaternion / length


def inertia_matrix(numbers: Numbers, key: str) -> Array:
    """A symmetric, positive definite inertia from three moments or from a matrix."""
    matrix = np.diag(numbers) if np.ndim(numbers) == 1 else np.array(numbers)
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise SpecError("an inertia matrix is symmetric. Check the products of inertia.", key)
    moments = np.linalg.eigvalsh(matrix)
    if not moments[0] > 1e-12 * moments[2]:
        cause = f"no body has a principal moment of {moments[0]:g} kg m^2. All must be positive."
        raise SpecError(cause, key)
    return (matrix + matrix.T) / 2


def inertia_sizes(inertia: Array) -> Array:
    """A scale for each of INERTIA_ENTRIES: the geometric mean of the two moments that it joins."""
    return np.sqrt(np.outer(np.diag(inertia), np.diag(inertia)))[INERTIA_ENTRIES]


def inertia_regressor(a: Expr) -> Expr:
    """L(a), such that J a = L(a) J[INERTIA_ENTRIES]."""
    x, y, z = (a[i] for i in range(3))
    return ca.blockcat([[x, 0, 0, 0, z, y], [0, y, 0, z, 0, x], [0, 0, z, y, x, 0]])


def require_physical(candidates: list[Array], key: str) -> None:
    """Refuses unless one of the inertias obeys the triangle inequality, to within rounding."""
    for inertia in candidates:
        small, middle, large = np.linalg.eigvalsh(inertia)
        if small + middle >= large * (1 - 1e-3):
            return
    raise SpecError(
        f"no rigid body has these moments ({small:g} + {middle:g} < {large:g} kg m^2). "
        "Check the units.",
        key,
    )
