"""A wheel that ran out of room. Its momentum is clamped, so its peak alone cannot show that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ctrldesign import spool
from ctrldesign.evidence import Trace
from ctrldesign.guidance.plan import Situation
from ctrldesign.guidance.reachability import MomentumBudget, actuated_directions
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.simulation.flight import Flight

_FULL = 0.999


@dataclass(frozen=True)
class FullWheel:
    number: int
    time: float
    needed: float | None  # what it would have had to hold for the vehicle to rest, if that is more

    def __str__(self) -> str:
        if self.needed is None:
            return f"wheel {self.number} filled at {self.time:.5g} s, and refused a command"
        return (
            f"wheel {self.number} filled at {self.time:.5g} s, and needed {self.needed:.3g} N m s"
        )


def full_wheel(flight: Flight, histories: Mapping[str, Trace]) -> FullWheel | None:
    """The first to refuse a command, or to be full while the others had no room for the rest."""
    if not flight.plant.actuation.wheel_count:
        return None
    plant = as_spacecraft(flight.plant)
    wheels, momenta = plant.vehicle.actuators, flight.states[:, plant.wheels]
    fullest = spool.computed(
        lambda rows: (abs(momenta[rows]) / wheels.max_momentum).max(axis=1), momenta
    )
    full = np.flatnonzero(fullest > _FULL)
    refusals = np.flatnonzero(flight.refused[:-1])
    if not (full.size or refusals.size):
        return None
    health = flight.fault_schedule.at(len(momenta)).strength
    rates = histories["rate_error"].values
    to_wheels = np.linalg.pinv(wheels.working_axes(health), 1e-3)
    needed = spool.computed(
        lambda rows: abs(momenta[rows] + rates[rows] @ plant.vehicle.inertia @ to_wheels.T), momenta
    )
    if refusals.size:
        first = min(int(refusals[0]) + 1, len(momenta) - 1)
    else:  # a law that knows the limit never asks for more
        worst = full[(needed[full] / wheels.max_momentum).max(axis=1).argmax()]
        state = flight.states[worst]
        budget = MomentumBudget(plant, Situation(state, state[ATTITUDE], health))
        left = budget.left_over(plant.momentum_of(state)) @ actuated_directions(plant, health)
        if np.linalg.norm(left) <= (1 - _FULL) * wheels.max_momentum.min():
            return None
        first = int(full[0])
    is_working = flight.fault_schedule.at(first).strength > 0
    wheel = int(np.where(is_working, abs(momenta[first]) / wheels.max_momentum, 0.0).argmax())
    most = float(needed[first:, wheel].max())
    return FullWheel(
        wheel + 1, float(flight.times[first]), most if most > wheels.max_momentum[wheel] else None
    )
