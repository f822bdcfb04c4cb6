"""The checks that a part's signals have the sizes it declares, and names of their own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import casadi as ca

from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.spacecraft.part import Part
from ctrldesign.plants.spacecraft.part_effects import part_error
from ctrldesign.plants.spacecraft.plant import SpacecraftPlant

_OF_EVERY_RUN = ["t", "error"]
_OF_ESTIMATORS = "_estimate"  # ends the names of their channels


def check_signals(plant: SpacecraftPlant) -> None:
    """A run keeps its histories by name, so a second channel of one name would replace the first."""
    assembly, at_rest = plant._assembly, plant.rest_state[None, :]
    state = assembly.measurable(plant.rest_state, plant.parameters)
    history = assembly.states.histories(at_rest)
    traces = {part: _read(part, part.traces, history) for part in assembly.parts}
    for part in assembly.parts:
        _check_sizes(part, _read(part, part.measure, state), traces[part])

    derived = [each.channel for each in plant.traces(at_rest, plant.default_target)]
    recorded = [*derived, *plant.state_channels, *plant.input_channels]
    uses = Counter([*_OF_EVERY_RUN, *(name for each in recorded for name in _names(each))])
    for part in reversed(assembly.parts):  # the shipped ones come first, and keep their names
        own = [each.channel for each in [*part.states, *part.inputs, *traces[part]]]
        for name in (name for channel in own for name in _names(channel)):
            if uses[name] > 1 or name.endswith(_OF_ESTIMATORS):
                raise part_error(part.place(), f'the name "{name}" is taken. Rename its channel.')


def _names(channel: Channel) -> list[str]:
    """Its own, and those of its columns."""
    return list(dict.fromkeys([channel.name, *channel.columns]))


def _read(part: Part, method: Callable[[Any], Any], states: Any) -> Any:
    try:
        return method(states)
    except KeyError as missing:
        known = ", ".join(states)
        cause = f"{method.__name__} reads {missing}, which is no state. Use one of {known}."
        raise part_error(part.place(), cause) from missing


def _check_sizes(part: Part, measured: Any, traces: list[Trace]) -> None:
    declared = sum(len(each.labels) for each in part.measurements)
    rows, columns = ca.DM(measured).shape
    if (rows, columns) != (declared, 1):
        cause = (
            f"measure gives {rows} by {columns}. Give a column of {declared}, one for each label."
        )
        raise part_error(part.place(), cause)
    for trace in traces:
        name, width = trace.channel.name, len(trace.channel.labels)
        if trace.values.shape != (1, width):
            cause = (
                f'its trace "{name}" has the wrong shape. Give a row of {width} for each sample.'
            )
            raise part_error(part.place(), cause)
