"""What magnetorquers and thrusters achieve, and what they spend."""

from __future__ import annotations

import math

import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import Observed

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
    flight, plant = run.flight, as_spacecraft(run.flight.plant)
    assert plant.vehicle.thrusters is not None
    forces, spans = plant.vehicle.thrusters.forces, np.diff(flight.times)[:, None]

    def impulses(rows: slice) -> Array:
        burns = flight.timeline.sample_time * flight.delivered[:-1][rows, plant.thrusts]
        return np.minimum(burns, spans[rows]) @ forces  # the run may end within a pulse

    return float(spool.computed(impulses, flight.delivered[:-1]).sum())
