"""What the dynamics miss because they turn the reference frame at the orbit's rate alone.

The orbit's plane drifts too. Turning the momentum H with it takes the torque node_rate z x H.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.environment.ephemeris import Clock
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.simulation.flight import Flight

_SLIGHT = 0.01  # of the smallest wheel's capacity


def missed_torque(flight: Flight) -> float:
    """For the momentum at the run's end."""
    if flight.diverged or flight.plant.environment.period is None:
        return 0.0
    plant, state = as_spacecraft(flight.plant), flight.states[-1]
    ephemeris = plant.vehicle.ephemeris
    assert ephemeris is not None
    pole = np.array(ephemeris.frame(Clock(float(flight.times[-1]))))[2]
    momentum = Rotation.from_quat(state[ATTITUDE]).apply(plant.momentum_of(state))
    return float(abs(ephemeris.node_rate) * np.linalg.norm(np.cross(pole, momentum)))


def time_to_matter(flight: Flight) -> float:
    """After it, the wheels' momenta may be off by more than a slight share of a wheel."""
    if not (flight.plant.actuation.wheel_count and (torque := missed_torque(flight))):
        return math.inf
    return float(
        _SLIGHT * as_spacecraft(flight.plant).vehicle.actuators.max_momentum.min() / torque
    )


def notes(flight: Flight) -> list[str]:
    if (end := float(flight.times[-1])) < time_to_matter(flight):
        return []
    return [
        "The dynamics leave out the drift of the orbit's plane. With this much stored momentum, the "
        f"wheels' momenta may be off by {missed_torque(flight) * end:.2g} N m s at the end."
    ]
