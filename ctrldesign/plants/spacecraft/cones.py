"""Cones that a body axis must keep out of, or within."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import casadi as ca
import numpy as np
from pydantic import AfterValidator, WrapValidator, model_validator
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.spec import units
from ctrldesign.spec.quantities import Name, Numbers, Unit
from ctrldesign.spec.settings import Settings, unknown
from ctrldesign.symbolic import rotations

_Opening = Annotated[float, Unit("rad", above=0, below=math.pi)]


def _has_a_length(vector: Numbers) -> Numbers:
    if not math.hypot(*vector) > 1e-12:
        raise SpecError("a direction cannot be zero. Give its x, y and z, of any length.")
    return vector


Direction = Annotated[Numbers, Unit(shape=(3,)), AfterValidator(_has_a_length)]


_BODIES = ("sun", "nadir")
_NADIR = np.array([0.0, 0.0, 1.0])


def _body_or_direction(value: Any, _: Any) -> Any:
    """Each form's faults are said of that form alone."""
    if not isinstance(value, str) or value.lstrip().startswith("[") or units.is_quantity(value):
        return _has_a_length(Unit(shape=(3,)).read(value))
    if value not in _BODIES:
        raise SpecError(f"{unknown('direction', value, _BODIES)} Or give its x, y and z.")
    return value


def unit(vector: Numbers) -> Array:
    return np.array(vector) / math.hypot(*vector)


class Cone(Settings):
    """A body axis keeps out of, or within, a cone round a direction."""

    name: Name | None = None
    """By default, its number."""
    axis: Direction
    """In body axes."""
    direction: Annotated[Direction | Literal["sun", "nadir"], WrapValidator(_body_or_direction)]
    """The centre, in the reference frame. "nadir" needs an orbit, and "sun" an epoch. The Sun's cone
    moves with it, and holds in eclipse."""
    min_angle: _Opening | None = None
    """The axis keeps between these angles from the direction."""
    max_angle: _Opening | None = None
    """The axis keeps between these angles from the direction."""

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.min_angle is None and self.max_angle is None:
            raise SpecError('give min_angle to keep out, as in "30 deg", or max_angle to keep in.')
        if (self.min_angle or 0) >= (self.max_angle or math.pi):
            raise SpecError("this leaves no room below max_angle. Lower it.", "min_angle")
        return self


@dataclass(frozen=True)
class Edge:
    """One limit, as a circle of at most a right angle round `pole`. `side` is 1 to keep outside.

    One that `follows_sun` has no fixed pole. Its methods need the Sun's direction in the reference
    frame, and its pole is `sun_sign` times that.
    """

    name: str
    axis: Array
    fixed_pole: Array | None
    angle: float
    side: float
    sun_sign: float = 1.0

    @property
    def follows_sun(self) -> bool:
        return self.fixed_pole is None

    @property
    def pole(self) -> Array:
        """For what takes cones as fixed."""
        return self.pole_for(None)

    def pole_for(self, sun: Expr | None) -> Expr:
        if self.fixed_pole is not None:
            return self.fixed_pole
        if sun is None:
            raise ValueError(
                f'the cone "{self.name}" follows the Sun, whose direction is not given'
            )
        return self.sun_sign * sun

    def cosine(self, attitude: Expr, sun: Expr | None = None) -> Expr:
        return ca.dot(self.pole_for(sun), rotations.matrix(attitude) @ self.axis)

    def slack(self, attitude: Expr, sun: Expr | None = None) -> Expr:
        """The clearance to first order, by arithmetic alone."""
        return slack(self.cosine(attitude, sun), self.side, self.angle_as_chord)

    @property
    def angle_as_chord(self) -> float:
        return 2 * math.sin(self.angle / 2)

    def clearance_of(self, directions: Array, sun: Array | None = None) -> Array:
        """The angle to spare, negative beyond the limit, for rows of the axis's directions."""
        pole = self.pole_for(sun)
        apart = np.linalg.norm(np.cross(directions, pole), axis=-1)
        along = directions @ pole if pole.ndim == 1 else np.sum(directions * pole, axis=-1)
        return self.side * (np.arctan2(apart, along) - self.angle)


def slack(cosine: Expr, side: Expr, edge_chord: Expr) -> Expr:
    """The chord from the pole, less the edge's, over the chord's derivative in the angle at the edge."""
    chord = ca.sqrt(ca.fmax(2 - 2 * cosine, 0) + 1e-12)
    return side * (chord - edge_chord) / ca.sqrt(1 - edge_chord**2 / 4)


def edges(cones: Sequence[Cone]) -> tuple[Edge, ...]:
    found = []
    for index, cone in enumerate(cones):
        name = cone.name or str(index + 1)
        if any(name == (other.name or str(i + 1)) for i, other in enumerate(cones[:index])):
            raise SpecError(f'two cones are named "{name}". Rename one.', "cones", index, "name")
        for side, angle, word in [(1, cone.min_angle, "inner"), (-1, cone.max_angle, "outer")]:
            if angle is not None:
                own = f"{name} ({word})" if cone.min_angle and cone.max_angle else name
                sign = 1 if angle <= math.pi / 2 else -1
                pole, opening = _pole(cone, sign), min(angle, math.pi - angle)
                found.append(Edge(own, unit(cone.axis), pole, opening, sign * side, sign))
    return tuple(found)


def _pole(cone: Cone, sign: int) -> Array | None:
    if cone.direction == "sun":
        return None
    return sign * (_NADIR if cone.direction == "nadir" else unit(cone.direction))


def clearances(limits: Sequence[Edge], attitudes: Array, sun: Array | None = None) -> Array:
    """One row for each quaternion, and one column for each edge. `sun` has one row, or one for each."""
    turns = Rotation.from_quat(np.atleast_2d(attitudes))
    return np.column_stack([each.clearance_of(turns.apply(each.axis), sun) for each in limits])
