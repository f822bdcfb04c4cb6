"""Where a vehicle on a circular orbit of the Earth is, and how its reference frame lies."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.environment import earth, magnetic_field, sun

_UNIX_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


class Clock(NamedTuple):
    """The time since the epoch, and by how much a campaign has moved the orbit's two angles."""

    time: Expr
    node: Expr = 0.0
    argument_of_latitude: Expr = 0.0


@dataclass(frozen=True)
class Ephemeris:
    """The angles are those at the epoch, in the GCRS. Methods that take a Clock work on symbols."""

    timestamp: float  # of the epoch
    radius: float
    inclination: float
    node: float
    argument_of_latitude: float
    density: float

    @property
    def epoch(self) -> dt.datetime:
        return _UNIX_EPOCH + dt.timedelta(seconds=self.timestamp)

    @property
    def rate(self) -> float:
        return math.sqrt(earth.GRAVITY / self.radius**3)

    @property
    def period(self) -> float:
        return 2 * math.pi / self.rate

    @property
    def node_rate(self) -> float:
        """The steady drift that the Earth's oblateness causes."""
        oblateness = earth.J2 * (earth.RADIUS / self.radius) ** 2
        return -1.5 * self.rate * oblateness * math.cos(self.inclination)

    @property
    def weakest_field(self) -> float:
        """About the least strength on any orbit of this radius, in tesla."""
        return magnetic_field.coefficients(self.epoch).at_the_equator(self.radius)

    def moved(self, node: float, argument_of_latitude: float) -> Ephemeris:
        """With these added to its angles."""
        argument = self.argument_of_latitude + argument_of_latitude
        return replace(self, node=self.node + node, argument_of_latitude=argument)

    def phase_apart(self) -> tuple[Ephemeris, Array]:
        """With its two angles at zero, and those angles. A campaign's runs differ in them alone."""
        angles = np.array([self.node, self.argument_of_latitude])
        return replace(self, node=0.0, argument_of_latitude=0.0), angles

    def frame(self, clock: Clock) -> Expr:
        """The matrix from the reference frame to the GCRS."""
        node = self.node + clock.node + self.node_rate * clock.time
        argument = self.argument_of_latitude + clock.argument_of_latitude + self.rate * clock.time
        cosine, sine = math.cos(self.inclination), math.sin(self.inclination)
        tilt = ca.DM([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])
        up, along, normal = ca.horzsplit(earth.about_z(node) @ tilt @ earth.about_z(argument))
        return ca.horzcat(along, -normal, -up)

    def to_the_earth(self, clock: Clock) -> Expr:
        """The matrix from the reference frame to the Earth's own axes."""
        turned = earth.about_z(-earth.ROTATION_RATE * clock.time)
        return turned @ (ca.DM(earth.orientation(self.epoch)) @ self.frame(clock))

    def field(self, clock: Clock, degree: int = magnetic_field.DEGREE) -> Expr:
        """In the reference frame, with the coefficients of the epoch."""
        gauss = magnetic_field.coefficients(self.epoch).truncated(degree)
        axes = self.to_the_earth(clock)
        return axes.T @ magnetic_field.field(gauss, -axes[:, 2], self.radius)

    def air_velocity(self, clock: Clock) -> Expr:
        """The vehicle's, in the reference frame, relative to air that turns with the Earth."""
        spin = earth.ROTATION_RATE * self.to_the_earth(clock)[2, :].T
        position = ca.DM([0, 0, -self.radius])
        return ca.DM([self.rate * self.radius, 0, 0]) - ca.cross(spin, position)

    def approximate_sun(self, clock: Clock) -> Expr:
        """Its direction in the reference frame, as flight code works it out."""
        return self.frame(clock).T @ sun.approximate_direction(self.epoch, clock.time)
