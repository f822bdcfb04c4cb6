"""A flight's histories, by name."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.simulation.flight import Flight
from ctrldesign.simulation.targets.timeline import Aims
from ctrldesign.verification.metrics import constraints


def state_traces(plant: Plant, times: Array, states: Array, aims: Aims) -> dict[str, Trace]:
    """The error, the plant's own traces and its states."""
    return _named(
        [*_derived(plant, times, states, aims), *_by_channel(plant.state_channels, states)]
    )


def _derived(plant: Plant, times: Array, states: Array, aims: Aims) -> list[Trace]:
    error = Channel("error", plant.error_unit, [""], log=True)
    return [
        Trace(error, plant.errors(states, aims.targets)),
        *plant.traces_at(times, states, *aims),
    ]


def _derived_in_blocks(flight: Flight) -> list[Trace]:
    """Each block begins with the last row of the one before, which joins up what is unwrapped."""
    found: list[Trace] = []
    for rows in spool.blocks(flight.states):
        rows = slice(max(rows.start - 1, 0), rows.stop)
        times = flight.times[rows]
        parts = _derived(flight.plant, times, flight.states[rows], flight.timeline.at(times))
        if rows.stop - rows.start == len(flight.times):
            return parts
        is_first = not found
        found = found or [
            Trace(each.channel, spool.zeros(len(flight.times), each.values.shape[1]))
            for each in parts
        ]
        for whole, part in zip(found, parts, strict=True):
            turns = 0.0 if is_first else _whole_turns(whole.values[rows.start] - part.values[0])
            whole.values[rows] = part.values + turns
    return found


def _whole_turns(angles: Array) -> Array:
    return math.tau * np.nan_to_num(angles / math.tau).round()


def traces(flight: Flight, controller: ControlStep) -> dict[str, Trace]:
    """Those, the commands, the controller's signals, and the constraints and the cost."""
    plant = flight.plant
    own = _named([*_derived_in_blocks(flight), *_by_channel(plant.state_channels, flight.states)])
    own |= _named(_by_channel(plant.input_channels, flight.commands))
    truths = [
        Trace(
            Channel(name, "", [""], plotted=False),
            np.full((len(flight.times), 1), plant.named_parameters[name]),
        )
        for name in controller.method.estimate or []
    ]
    others = _named(
        [
            *_by_channel(controller.channels, flight.signals),
            *truths,
            *constraints.traces(flight, controller.law.stage_cost),
        ]
    )
    return own | {name: trace for name, trace in others.items() if name not in own}


def plant_channels(plant: Plant) -> list[Channel]:
    """The channels that any flight of this plant has."""
    at_rest = state_traces(
        plant,
        np.zeros(1),
        plant.rest_state[None, :],
        Aims(plant.default_target, np.zeros(len(plant.targets.rates))),
    )
    return [
        *(trace.channel for trace in at_rest.values()),
        *(each for each in plant.input_channels if each.labels),
        *constraints.rate_channels(plant).values(),
    ]


def leading_input(plant: Plant, has_target: bool) -> tuple[Channel, slice]:
    """The commands that do a run's work, and their place: the rods' or thrusters' if no wheel steers."""
    if not plant.actuation.has_outside_actuators or (plant.actuator_count and has_target):
        return plant.input_channels[0], slice(plant.actuator_count)
    spacecraft = as_spacecraft(plant)
    channels = {each.name: each for each in plant.input_channels}
    if spacecraft.vehicle.rods:
        return channels["dipole"], spacecraft.dipoles
    return channels["thruster"], spacecraft.thrusts


def _named(found: Sequence[Trace]) -> dict[str, Trace]:
    return {trace.channel.name: trace for trace in found if trace.values.shape[1]}


def _by_channel(channels: Sequence[Channel], values: Array) -> list[Trace]:
    parts = np.hsplit(values, np.cumsum([len(channel.labels) for channel in channels], dtype=int))
    return [Trace(channel, part) for channel, part in zip(channels, parts, strict=False)]
