"""A vehicle's natural sizes, from which the attitude laws take their defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.spacecraft.allocation import missing_torques
from ctrldesign.plants.spacecraft.vehicle import Vehicle

_SAMPLING = 0.3  # the most bandwidth times sample time that leaves room for a sample's delay
_TRACKING_BAND = math.radians(1)
_SLEWING_BAND = 0.2  # rad: a linear law this soft can still brake from a quarter turn
# A large turn on two axes takes about the first over the root of their acceleration, or the second
# over their top rate. Both are fitted to minimum-time half turns.
_ACCELERATING = 4.0
_COASTING = 2.7
_ONE_AXIS = 1e-3  # a second axis that is weaker by this is none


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
    torques = np.hstack([actuators.axes * actuators.max_torque, missing_torques(vehicle)])
    authority = np.linalg.solve(vehicle.inertia, torques)
    sizes = np.linalg.svd(authority, compute_uv=False)
    return float(sizes[sizes > 1e-4 * sizes[0]][-1]), float(sizes[0])


def _can_fill(vehicle: Vehicle) -> bool:
    """Whether the actuators are wheels, each with a limit on its momentum."""
    limits = vehicle.actuators.max_momentum
    return bool(len(limits) and np.isfinite(limits).all())


def fastest_rate(vehicle: Vehicle) -> float:
    """The most rad/s to expect: of the body in a half turn, or of its nutation on full wheels."""
    actuators = vehicle.actuators
    slewing = min(
        math.sqrt(math.pi * accelerations(vehicle)[1]), float(np.linalg.norm(vehicle.max_rate))
    )
    if not _can_fill(vehicle):
        return slewing
    least, middle, _ = np.linalg.eigvalsh(vehicle.inertia)
    stored = np.linalg.norm(actuators.axes * actuators.max_momentum, 2)
    return max(slewing, float(stored) / math.sqrt(least * middle))


def two_axis_slew_time(vehicle: Vehicle, health: Expr) -> Expr:
    """About what a large turn takes on two working axes, or 0 if there are fewer."""
    actuators = vehicle.actuators
    larger, smaller = _two_singular_values(vehicle, actuators.max_torque, health)
    rate = float(vehicle.max_rate.min())
    if _can_fill(vehicle):
        fast, slow = _two_singular_values(vehicle, actuators.max_momentum, health > 0)
        rate = ca.fmin(rate, ca.sqrt(fast * slow))
    time = ca.fmax(_ACCELERATING / (larger * smaller) ** 0.25, _COASTING / rate)
    return ca.if_else(smaller > _ONE_AXIS * larger, time, 0)


def _two_singular_values(vehicle: Vehicle, limits: Array, health: Expr) -> tuple[Expr, Expr]:
    """Of what the working actuators give the body at these limits, if they span no more than a plane."""
    effect = np.linalg.solve(vehicle.inertia, vehicle.actuators.axes * limits) @ ca.diag(health)
    gram = effect @ effect.T
    total = ca.trace(gram)
    apart = ca.sqrt(ca.fmax(2 * ca.sumsqr(gram) - total**2, 0))
    return ca.sqrt((total + apart) / 2), ca.sqrt(ca.fmax(total - apart, 0) / 2)


def fastest_bandwidth(vehicle: Vehicle, sample_time: float) -> float:
    """Above its modes a vehicle answers with the hub's inertia alone, which raises the gain."""
    return _SAMPLING * vehicle.hub_share / sample_time


def natural_scales(vehicle: Vehicle, sample_time: float, guided: bool) -> Scales:
    """A stiff loop if guidance keeps the error small, else one that can brake from afar."""
    hardest, easiest = accelerations(vehicle)
    acceleration, band = (easiest, _TRACKING_BAND) if guided else (hardest, _SLEWING_BAND)
    return Scales(acceleration, max(band, easiest / fastest_bandwidth(vehicle, sample_time) ** 2))
