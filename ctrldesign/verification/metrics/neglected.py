"""What a case states and the minimum-time planners do not model: lag, friction, loads, and
magnetorquers and thrusters."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.guidance.outside_reach import field_along, outside_actuators_of
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.guidance.reachability import COPLANAR, actuated_directions
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.spacecraft import torque_sources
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
    load = "the outside torque" if torque_sources.environmental(plant) else "the disturbance"
    if bound.reachable and _overwhelms(
        plant, strength, _loads(flight, disturbance, rows, math.inf)
    ):
        cause = f"{load} takes all of an actuator's torque, or more"
        return PerformanceBound(reason=f"What can be reached, and how soon, is unknown: {cause}.")
    if not time:
        return bound
    actuators, momenta = plant.vehicle.actuators, flight.states[rows.start, plant.wheels]
    share, is_resisted = _commands(plant, strength, _loads(flight, disturbance, rows, time))
    working = strength > 0
    torques = (actuators.max_torque * strength)[working]
    shares = {
        load: share,
        "a wheel's bias": (abs(condition.bias[working]) / torques).max(),
    }
    if plant.actuation.has_outside_actuators:
        shares[outside_actuators_of(plant)] = _outside_share(flight, strength, rows, time)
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
        shares[load] = math.inf
    if not (leeway := float(sum(shares.values()) / 2 + filled)):
        return bound
    left_out = f"the planner leaves out {' and '.join(name for name in shares if shares[name])}"
    if leeway <= MOST_LEEWAY:
        return replace(bound, leeway=leeway, neglected=left_out)
    return replace(bound, minimum_time=None, rigid_minimum_time=None, neglected=left_out)


def _loads(flight: Flight, disturbance: ca.Function | None, rows: slice, span: float) -> Array:
    """The disturbance and the environment's torque at instants within `span` of the entry's start."""
    plant = flight.plant
    sources = torque_sources.environmental(as_spacecraft(plant)) if plant.environment.size else ()
    if disturbance is None and not sources:
        return np.zeros((0, len(plant.disturbance_channel.labels)))
    instants, states = _probes(flight, rows, span)
    loads = [over_rows(disturbance, instants[:, None], states)] if disturbance else []
    if sources:
        torques = torque_sources.by_source(as_spacecraft(plant), instants, states, plant.rest_input)
        loads += [each for name, each in torques.items() if name in sources]
    return np.nan_to_num(np.sum(loads, axis=0))


def _probes(flight: Flight, rows: slice, span: float) -> tuple[Array, Array]:
    """Those instants, and the states at the samples before them."""
    times = flight.times[rows]
    instants = times[0] + min(span, times[-1] - times[0]) * (np.arange(_PROBES) * _GOLDEN % 1)
    return instants, flight.states[rows][np.searchsorted(times, instants, "right") - 1]


def _outside_share(flight: Flight, strength: Array, rows: slice, span: float) -> float:
    """The most of a steering actuator's limit that rods and thrusters can match, at any attitude."""
    plant = as_spacecraft(flight.plant)
    actuators, rods, thrusters = (
        plant.vehicle.actuators,
        plant.vehicle.rods,
        plant.vehicle.thrusters,
    )
    to_shares = np.linalg.pinv(actuators.axes * actuators.max_torque * strength, COPLANAR)
    shares = np.zeros(len(to_shares))
    if rods:
        field = field_along(plant, flight.times[rows.start] + np.linspace(0, span, _PROBES))
        arms = np.linalg.norm(np.cross(to_shares[:, None], rods.axes.T), axis=2)
        shares += np.linalg.norm(field, axis=1).max() * arms @ rods.max_dipole
    if thrusters:
        shares += abs(to_shares @ thrusters.torques).sum(axis=1)
    return float(shares.max())


def _overwhelms(plant: SpacecraftPlant, strength: Array, loads: Array) -> bool:
    """Whether resisting the loads takes a whole limit, of a thruster too if it stands in for a wheel."""
    share, is_resisted = _commands(plant, strength, loads)
    if is_resisted or not (thrusters := plant.vehicle.thrusters):
        return share >= 1
    span = actuated_directions(plant, strength)
    beyond = loads - loads @ span @ span.T
    sizes = np.linalg.norm(beyond, axis=1)
    # Each side is the torque along the load's own direction, times the load's size.
    opposed = (-beyond @ thrusters.torques).clip(min=0).sum(axis=1)
    return share >= 1 or bool((opposed < sizes**2).any())


def _commands(plant: SpacecraftPlant, strength: Array, loads: Array) -> tuple[float, bool]:
    """The largest share of a limit that resisting the loads takes, and whether the axes span them."""
    if not loads.any():
        return 0.0, True
    actuators = plant.vehicle.actuators
    authority = actuators.axes * actuators.max_torque * strength
    commands = loads @ np.linalg.pinv(authority, COPLANAR).T
    unresisted = abs(commands @ authority.T - loads).max()
    return float(abs(commands).max(initial=0.0)), bool(unresisted <= COPLANAR * abs(loads).max())
