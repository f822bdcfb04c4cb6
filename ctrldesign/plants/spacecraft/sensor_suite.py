"""The [plant.sensors] table. The simulation draws its noise, and the navigation filter expects it."""

from __future__ import annotations

from ctrldesign.errors import SpecError
from ctrldesign.plants.spacecraft.part_kinds import with_keys_of_parts
from ctrldesign.plants.spacecraft.sensors.gyro import Gyro
from ctrldesign.plants.spacecraft.sensors.star_tracker import StarTracker
from ctrldesign.plants.spacecraft.sensors.tachometer import Tachometer
from ctrldesign.plants.spacecraft.vehicle import SensorNoise
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Instant
from ctrldesign.spec.settings import Settings
from ctrldesign.symbolic.sampling import whole_samples


@with_keys_of_parts(of_sensors=True)
class Sensors(Settings):
    """With this table, controllers gain a navigation filter."""

    gyro: Gyro = Gyro()
    """The rate gyro."""
    star_tracker: StarTracker = StarTracker()
    """The star tracker."""
    tachometer: Tachometer = Tachometer()
    """The wheels' tachometers."""
    delay: Instant = 0.0
    """Every measurement's age, rounded up to whole samples."""

    def delay_samples(self, sample_time: float) -> int:
        if self.delay > limits.SENSOR_DELAY * sample_time:
            cause = f"the sensors' delay is over {limits.SENSOR_DELAY} samples. Lengthen the sample time."
            raise SpecError(cause, "sample_time")
        return whole_samples(self.delay, sample_time)

    def tracker_samples(self, sample_time: float) -> int:
        return self.star_tracker.period_samples(sample_time)

    def noise(self) -> SensorNoise:
        return SensorNoise(
            attitude=self.star_tracker.noises,
            angle_random_walk=self.gyro.noise,
            rate_random_walk=self.gyro.bias_drift,
            initial_bias=self.gyro.initial_bias,
            wheel_momentum=self.tachometer.noise,
            markov_bias=self.gyro.markov_bias,
        )
