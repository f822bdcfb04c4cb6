"""A spacecraft's sensors. The simulation draws their noise, and the navigation filter expects it."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Duration, Instant, Numbers, Unit
from ctrldesign.spec.settings import Settings

_LONGEST_DELAY = 50  # samples


class Gyro(Settings):
    """Each axis reads the rate, plus a wandering bias, plus white noise."""

    noise: Annotated[float, Unit("rad/s^0.5", least=0)] = 0.0
    """The angle random walk, as in "0.01 deg/√h" or "0.002 deg/s/√Hz"."""
    bias_drift: Annotated[float, Unit("rad/s^1.5", least=0)] = 0.0
    """The rate random walk, as in "0.1 deg/h^1.5"."""
    initial_bias: Annotated[float, Unit("rad/s", least=0)] = 0.0
    """The standard deviation of the bias at the start, as in "1 deg/h"."""


class StarTracker(Settings):
    """The attitude. A reading is held until the next."""

    noise: Annotated[Numbers, Unit("rad", [(), (3,)], least=0)] = 0.0
    """The standard deviation about each body axis, as in "10 arcsec" or "[5, 5, 40] arcsec"."""
    period: Duration | None = None
    """The time between readings, rounded up to whole samples. Every sample, unless given."""

    @property
    def noises(self) -> Array:
        """About x, y and z."""
        return np.full(3, self.noise)


class Tachometer(Settings):
    """Each wheel's momentum."""

    noise: Annotated[float, Unit("N m s", least=0)] = 0.0
    """The standard deviation of a reading: the rotor's inertia times that of its speed."""


class Sensors(Settings):
    """Real sensors. With this table, every controller gains a navigation filter."""

    gyro: Gyro = Gyro()
    """The rate gyro."""
    star_tracker: StarTracker = StarTracker()
    """The star tracker."""
    tachometer: Tachometer = Tachometer()
    """The wheels' tachometers."""
    delay: Instant = 0.0
    """The age of every measurement, rounded up to whole samples."""

    def delay_samples(self, sample_time: float) -> int:
        if self.delay > _LONGEST_DELAY * sample_time:
            cause = (
                f"the sensors' delay is over {_LONGEST_DELAY} samples. Lengthen the sample time."
            )
            raise SpecError(cause, "sample_time")
        return whole_samples(self.delay, sample_time)

    def tracker_samples(self, sample_time: float) -> int:
        return max(1, whole_samples(self.star_tracker.period or 0.0, sample_time))


def whole_samples(span: float, sample_time: float) -> int:
    """The first sample that is not before `span`."""
    return math.ceil(span / sample_time - 1e-9)
