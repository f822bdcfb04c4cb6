"""What a case states and the minimum-time planners do not model: lag, friction and steady loads."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.guidance.reachability import COPLANAR
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.simulation.flight import Flight
from ctrldesign.symbolic.calls import over_rows

MOST_LEEWAY = 0.02  # of a minimum time: what could change it by more leaves it without a value
_PROBES = 500
_GOLDEN = (math.sqrt(5) - 1) / 2  # instants so far apart are in step with no ripple


def why_not_timed(flight: Flight, disturbance: ca.Function | None, rows: slice) -> str:
    """What rules a minimum time out before any is sought."""
    plant = flight.plant
    if plant.actuation.lag:
        return "the planner leaves out the actuators' lag"
    if not plant.targets.frame and _loads(flight, disturbance, rows, math.inf).any():
        return "the planner leaves out the disturbance"
    return ""


def with_leeway(
    bound: PerformanceBound,
    flight: Flight,
    disturbance: ca.Function | None,
    rows: slice,
    condition: Condition,
) -> PerformanceBound:
    """A spacecraft's bound, with what the loads on it could change, or without what they make false.

    The time goes as the inverse root of the torque, and as the inverse of the wheels' room.
    """
    if not flight.plant.targets.frame:
        return bound
    plant, time = as_spacecraft(flight.plant), bound.minimum_time or bound.rigid_minimum_time
    strength = condition.strength * condition.gain
    if bound.reachable and (
        _commands(plant, strength, _loads(flight, disturbance, rows, math.inf))[0] >= 1
    ):
        cause = "the disturbance takes all of an actuator's torque, or more"
        return PerformanceBound(reason=f"What can be reached, and how soon, is unknown: {cause}.")
    if not time:
        return bound
    actuators, momenta = plant.vehicle.actuators, flight.states[rows.start, plant.wheels]
    share, is_resisted = _commands(plant, strength, _loads(flight, disturbance, rows, time))
    working = strength > 0
    torques = (actuators.max_torque * strength)[working]
    shares = {
        "the disturbance": share,
        "a wheel's bias": (abs(condition.bias[working]) / torques).max(),
    }
    filled = 0.0
    if plant.wheel_count:
        fastest = np.minimum(abs(momenta) + actuators.max_torque * time / 2, actuators.max_momentum)
        drag = flat(actuators.drag(ca.DM(fastest)))[working]
        filled = (sum(shares.values()) * time * torques / actuators.max_momentum[working]).max()
        shares["the wheels' friction"] = (drag / torques).max()
        shares["a seizing wheel's momentum"] = (
            math.inf if momenta[condition.slowing > 0].any() else 0
        )
    if not is_resisted:
        shares["the disturbance"] = math.inf
    if not (leeway := float(sum(shares.values()) / 2 + filled)):
        return bound
    left_out = f"the planner leaves out {' and '.join(name for name in shares if shares[name])}"
    if leeway <= MOST_LEEWAY:
        return replace(bound, leeway=leeway, neglected=left_out)
    return replace(bound, minimum_time=None, rigid_minimum_time=None, neglected=left_out)


def _loads(flight: Flight, disturbance: ca.Function | None, rows: slice, span: float) -> Array:
    """The disturbance at instants within `span` of the entry's start, one row each."""
    if disturbance is None:
        return np.zeros((0, len(flight.plant.disturbance_channel.labels)))
    times = flight.times[rows]
    instants = times[0] + min(span, times[-1] - times[0]) * (np.arange(_PROBES) * _GOLDEN % 1)
    states = flight.states[rows][np.searchsorted(times, instants, "right") - 1]
    return np.nan_to_num(over_rows(disturbance, instants[:, None], states))


def _commands(plant: SpacecraftPlant, strength: Array, loads: Array) -> tuple[float, bool]:
    """The largest share of a limit that resisting the loads takes, and whether the axes span them."""
    if not loads.any():
        return 0.0, True
    actuators = plant.vehicle.actuators
    authority = actuators.axes * actuators.max_torque * strength
    commands = loads @ np.linalg.pinv(authority, COPLANAR).T
    unresisted = abs(commands @ authority.T - loads).max()
    return float(abs(commands).max()), bool(unresisted <= COPLANAR * abs(loads).max())
