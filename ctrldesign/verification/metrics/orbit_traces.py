"""The histories behind a torque budget: each source's torque, the field, and the Sun's light."""

from __future__ import annotations

import casadi as ca
from scipy.spatial.transform import Rotation

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.environment import surroundings
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.plants.spacecraft.vehicle import ATTITUDE
from ctrldesign.simulation.flight import Flight
from ctrldesign.verification.metrics.torque_budget import burn_times, torques_at

SUNLIT = "sunlit"
ON_TIME = "thruster_on_time"


def torque_channel(source: str) -> str:
    return f"{source.replace(' ', '_')}_torque"


def orbit_traces(flight: Flight, disturbance: ca.Function | None) -> dict[str, Trace]:
    """In body axes, at the samples. The thrusters' torque is its mean over the sample."""
    found: dict[str, Trace] = {}
    for rows in spool.blocks(flight.states):
        for channel, values in _in_block(flight, disturbance, rows):
            if channel.name not in found:
                found[channel.name] = Trace(
                    channel, spool.zeros(len(flight.times), values.shape[1])
                )
            found[channel.name].values[rows] = values
    if flight.plant.actuation.pulsed:
        found[ON_TIME] = _on_time(flight)
    return found


def _on_time(flight: Flight) -> Trace:
    """For how long each thruster has fired so far. Single pulses are too short to be drawn."""
    plant = as_spacecraft(flight.plant)
    values = spool.zeros(len(flight.times), len(plant.actuation.pulsed))
    for rows, burns in burn_times(flight):
        values[rows.start + 1 : rows.stop + 1] = values[rows.start] + burns.cumsum(axis=0)
    (pulses,) = (each for each in plant.input_channels if each.name == "thruster")
    return Trace(Channel(ON_TIME, "s", pulses.labels), values)


def _in_block(
    flight: Flight, disturbance: ca.Function | None, rows: slice
) -> list[tuple[Channel, Array]]:
    plant, times, states = as_spacecraft(flight.plant), flight.times[rows], flight.states[rows]
    torques = torques_at(plant, disturbance, times, states, flight.delivered[rows])
    found = [
        (Channel(torque_channel(source), "N m", "xyz", plotted=False), values)
        for source, values in torques.items()
    ]
    if not (ephemeris := plant.vehicle.ephemeris):
        return found
    around = surroundings.LAYOUT.columns(surroundings.at(ephemeris, times))
    field = Rotation.from_quat(states[:, ATTITUDE]).apply(around.field, inverse=True)
    lit = surroundings.sunlit(ephemeris, around)
    return [
        *found,
        (Channel("magnetic_field", "T", "xyz", plotted=False), field),
        (Channel(SUNLIT, "", [""], plotted=False), lit),
    ]
