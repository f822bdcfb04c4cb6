"""The command that holds a run's target on its true plant, from which its effort is measured."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.plants.spacecraft.allocation import allocate
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant, as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE, RATE, Vehicle
from ctrldesign.simulation.flight import Flight
from ctrldesign.symbolic.calls import over_rows


def trims(flight: Flight) -> Array:
    """One row a sample. An actuator that gives less of its command needs more of it."""
    plant, found = flight.plant, spool.zeros(*flight.commands.shape)
    for leg in flight.timeline.legs:
        found[flight.timeline.samples_of(leg)] = plant.equilibria.trim_at(leg.target)
    for rows in spool.blocks(found):
        actuators = found[rows, : plant.actuator_count]
        if plant.targets.frame and as_spacecraft(plant).feels_outside_torque:
            actuators[:] = _holding(as_spacecraft(plant), flight, rows)
        actuators /= plant.gains
    return found


def sharing(vehicle: Vehicle, health: Array) -> Array:
    """The matrix from a body torque to the commands that give it."""
    return np.hstack([allocate(vehicle, ca.DM(axis), ca.DM(health)).full() for axis in np.eye(3)])


def _holding(plant: SpacecraftPlant, flight: Flight, rows: slice) -> Array:
    """Against the outside torque, and to turn the stored momentum with the orbit's frame."""
    model, vehicle, times = plant.model, plant.vehicle, flight.times[rows]
    targets = np.array(flight.timeline.rows(times).targets)
    resting = np.tile(model.rest_state, (len(times), 1))
    resting[:, ATTITUDE], resting[:, model.wheels] = targets, flight.states[rows, plant.wheels]
    resting[:, RATE] = Rotation.from_quat(targets).apply([0, -vehicle.orbit_rate, 0], inverse=True)
    given = (times[:, None], resting, model.rest_input, np.zeros(3), model.parameters)
    torques = -over_rows(model.dynamics, *given)[:, RATE] @ vehicle.inertia
    commands = np.empty((len(times), plant.actuator_count))
    for start in [0, *flight.fault_schedule.starts]:
        later = slice(max(start - rows.start, 0), None)
        health = flight.fault_schedule.at(start).strength
        commands[later] = torques[later] @ sharing(vehicle, health).T
    return commands
