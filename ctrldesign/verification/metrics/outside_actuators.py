"""What magnetorquers and thrusters achieve, and what they spend."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import Observed
from ctrldesign.verification.metrics.torque_budget import thruster_impulses

DETUMBLED = math.radians(0.3)  # rad/s, unless the scenario says


def detumble_time(run: Observed) -> Measured:
    """After it, the length of the inertial body rate stays below the scenario's threshold."""
    flight, threshold = run.flight, run.scenario.detumble_below or DETUMBLED
    above = np.flatnonzero(run.extremes.rate >= threshold)
    if not above.size:
        return run.between_samples(0.0)
    if above[-1] == len(flight.times) - 1:
        rate = math.degrees(np.linalg.norm(flight.states[-1, RATE]))
        cause = f"the rate ends at {rate:.3g} deg/s, and not below {math.degrees(threshold):.3g}"
        return NoValue(cause, never=True)
    return run.between_samples(float(flight.times[above[-1] + 1]))


def thruster_impulse(run: Observed) -> float:
    """Force times the time for which it fired, summed over the thrusters."""
    return float(thruster_impulses(run.flight).sum())
