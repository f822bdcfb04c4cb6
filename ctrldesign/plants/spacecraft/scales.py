"""A vehicle's natural sizes, from which the attitude laws take their defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctrldesign.plants.spacecraft.vehicle import Vehicle

_SAMPLING = 0.3  # the most bandwidth times sample time that leaves room for a sample's delay
_TRACKING_BAND = math.radians(1)
_SLEWING_BAND = 0.2  # rad: a linear law this soft can still brake from a quarter turn


@dataclass(frozen=True)
class Scales:
    """The loop that spends all of `acceleration` on an error of `band` has this `bandwidth`."""

    acceleration: float
    band: float

    @property
    def bandwidth(self) -> float:
        return math.sqrt(self.acceleration / self.band)


def accelerations(vehicle: Vehicle) -> tuple[float, float]:
    """The angular acceleration at hand about the hardest axis and the easiest, in rad/s^2."""
    actuators = vehicle.actuators
    authority = np.linalg.solve(vehicle.inertia, actuators.axes * actuators.max_torque)
    sizes = np.linalg.svd(authority, compute_uv=False)
    return float(sizes[sizes > 1e-4 * sizes[0]][-1]), float(sizes[0])


def fastest_bandwidth(vehicle: Vehicle, sample_time: float) -> float:
    """Above its modes a vehicle answers with the hub's inertia alone, which raises the gain."""
    return _SAMPLING * vehicle.hub_share / sample_time


def natural_scales(vehicle: Vehicle, sample_time: float, guided: bool) -> Scales:
    """A stiff loop if guidance keeps the error small, else one that can brake from afar."""
    hardest, easiest = accelerations(vehicle)
    acceleration, band = (easiest, _TRACKING_BAND) if guided else (hardest, _SLEWING_BAND)
    return Scales(acceleration, max(band, easiest / fastest_bandwidth(vehicle, sample_time) ** 2))
