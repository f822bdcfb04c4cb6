"""What magnetorquers and thrusters achieve, and what they spend."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign import spool
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import Observed
from ctrldesign.verification.metrics.torque_budget import thruster_impulses

DETUMBLED = math.radians(0.3)  # rad/s, unless the scenario says
_HELD = math.radians(1)


def detumble_time(run: Observed) -> Measured:
    """After it, the length of the inertial body rate stays below the scenario's threshold.

    Unless the run ends on a target, it is flown on for as long again to see that it does.
    """
    flight, threshold = run.flight, run.scenario.detumble_below or DETUMBLED
    above = np.flatnonzero(run.extremes.rate >= threshold)
    if above.size and above[-1] == len(flight.times) - 1:
        rate = math.degrees(np.linalg.norm(flight.states[-1, RATE]))
        cause = f"the rate ends at {rate:.3g} deg/s, and not below {math.degrees(threshold):.3g}"
        return NoValue(cause, never=True)
    is_held = run.has_target and run.extremes.error[-1] <= _HELD
    if not is_held and run.leg.can_go_on and (rises := _rises_again(run, threshold)):
        cause = f"the rate ends below the threshold, but flown on, it passes it at t = {rises:.4g}"
        return NoValue(cause, never=True)
    return run.between_samples(float(flight.times[above[-1] + 1]) if above.size else 0.0)


def _rises_again(run: Observed, threshold: float) -> float | None:
    passage = run.flight.flown_on(run.leg)
    states = passage.states
    speeds = spool.computed(lambda rows: np.linalg.norm(states[rows, RATE], axis=1), states)
    later = passage.times[(speeds >= threshold) & (passage.times > run.leg.end)]
    return float(later[0]) if later.size else None


def thruster_impulse(run: Observed) -> float:
    """Force times the time for which it fired, summed over the thrusters."""
    return float(thruster_impulses(run.flight).sum())
