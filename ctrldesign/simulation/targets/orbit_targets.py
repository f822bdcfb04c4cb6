"""Targets that the orbit's geometry sets, as attitudes and rates in the reference frame."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.environment import frames
from ctrldesign.environment.ephemeris import Ephemeris
from ctrldesign.simulation.targets.interpolation import Turning
from ctrldesign.simulation.targets.site import Site
from ctrldesign.simulation.targets.table_motion import TableMotion

# Rates are central differences over these times. They err by less than 1e-9 rad/s.
_STEP_FOR_THE_SUN = 100.0
_STEP_FOR_A_SITE = 0.004
_ALONG_Y = 1e-6  # the sine of the angle within which an axis is the body's y


@dataclass(frozen=True)
class OrbitTarget(ABC):
    ephemeris: Ephemeris

    @abstractmethod
    def at(self, times: Array) -> Turning:
        """For times since the epoch."""

    @property
    def is_still_in_space(self) -> bool:
        """If so, it turns at a steady rate in the reference frame, to within a degree a day."""
        return False

    def _in_the_reference_frame(self, times: Array, inertial: Turning) -> Turning:
        """The frame's rate includes the node's drift, so that the rate is the attitude's derivative."""
        frame = frames.reference(self.ephemeris, times)
        attitudes = frame.inv() * inertial.attitudes
        own = frames.reference_rate(self.ephemeris, frame)
        return Turning(attitudes, inertial.rates - attitudes.apply(own, inverse=True))


@dataclass(frozen=True)
class InertialTarget(OrbitTarget):
    """In the GCRS from `start` on: a steady turn from `attitude`, or a table's motion."""

    start: float
    attitude: Array
    rate: Array
    table: TableMotion | None

    @property
    def is_still_in_space(self) -> bool:
        return not (self.table or self.rate.any())

    def at(self, times: Array) -> Turning:
        inertial = as_given(self.attitude, self.rate, self.table, times - self.start)
        return self._in_the_reference_frame(times, inertial)


@dataclass(frozen=True)
class SunTarget(OrbitTarget):
    """`axis` points at the Sun, and the body's -y is as near the ecliptic's north pole as it can be."""

    axis: Array

    @property
    def is_still_in_space(self) -> bool:
        return True

    def at(self, times: Array) -> Turning:
        mounting = _onto_z(self.axis)
        inertial = _with_rates(
            lambda when: frames.sunward(self.ephemeris, when) * mounting, times, _STEP_FOR_THE_SUN
        )
        return self._in_the_reference_frame(times, inertial)


@dataclass(frozen=True)
class SiteTarget(OrbitTarget):
    """`axis` points at the site, by the smallest turn from the attitude in which it points down.

    The line of sight is always less than a right angle from the nadir, so that turn is never singular.
    """

    axis: Array
    site: Site

    def at(self, times: Array) -> Turning:
        return _with_rates(self._attitudes, times, _STEP_FOR_A_SITE)

    def _attitudes(self, times: Array) -> Rotation:
        x, y, z = self.site.seen_from(self.ephemeris, times).line_of_sight.T
        from_nadir = Rotation.from_quat(np.column_stack([-y, x, np.zeros_like(z), 1 + z]))
        return from_nadir * _onto_z(self.axis)


def as_given(attitude: Array, rate: Array, table: TableMotion | None, since: Array) -> Turning:
    """A table's motion or a steady turn, in the frame in which it is given, so long after its start."""
    if table:
        return table.at(since)
    turns = Rotation.from_quat(attitude) * Rotation.from_rotvec(np.outer(since, rate))
    return Turning(turns, np.tile(rate, (len(since), 1)))


def _onto_z(axis: Array) -> Rotation:
    """It takes `axis` to z, and keeps y as near y as it can. For an axis along y, z goes to -y."""
    is_along_y = math.hypot(axis[0], axis[2]) < _ALONG_Y
    x = np.cross([0.0, 0.0, -1.0] if is_along_y else [0.0, 1.0, 0.0], axis)
    x /= np.linalg.norm(x)
    return Rotation.from_matrix([x, np.cross(axis, x), axis])


def _with_rates(attitudes: Callable[[Array], Rotation], times: Array, step: float) -> Turning:
    before, after = times - step, times + step
    turns = (attitudes(before).inv() * attitudes(after)).as_rotvec()
    return Turning(attitudes(times), turns / (after - before)[:, None])
