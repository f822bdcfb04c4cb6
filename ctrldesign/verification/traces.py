"""A flight's histories, by name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.plant import Plant


def traces(
    plant: Plant,
    errors: Array,
    target: Array,
    states: Array,
    commands: Array,
    channels: Sequence[Channel],
    signals: Array,
) -> dict[str, Trace]:
    """The error, the plant's own traces, its states, the commands, and the controller's signals."""
    error = Trace(Channel("error", plant.error_unit, [""], log=True), errors)
    found = [
        error,
        *plant.traces(states, target),
        *_by_channel(plant.state_channels, states),
        *_by_channel(plant.input_channels, commands),
        *_by_channel(channels, signals),
    ]
    return {trace.channel.name: trace for trace in found if trace.values.shape[1]}


def plant_channels(plant: Plant) -> list[Channel]:
    """The channels that any flight of this plant has."""
    states, commands = plant.rest_state[None, :], plant.rest_input[None, :]
    at_rest = traces(
        plant, np.zeros((1, 1)), plant.default_target, states, commands, [], np.zeros((1, 0))
    )
    return [trace.channel for trace in at_rest.values()]


def _by_channel(channels: Sequence[Channel], values: Array) -> list[Trace]:
    parts = np.hsplit(values, np.cumsum([len(channel.labels) for channel in channels], dtype=int))
    return [Trace(channel, part) for channel, part in zip(channels, parts, strict=False)]
