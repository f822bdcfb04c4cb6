"""A run's typed constraints, its inputs' rates and its typed cost, from the true state."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.evidence import Channel, Trace
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import Flight
from ctrldesign.symbolic.calls import over_rows

SLACK = 1e-4  # of a signal's peak, by which it may pass a limit
STAGE_COST = "stage_cost"
_PLOTTED = 4


def margins(plant: Plant, states: Array, inputs: Array) -> Array:
    """One column a constraint. Where a formula has no value, it counts as broken."""
    return np.nan_to_num(
        over_rows(_margins(plant), states, inputs, plant.parameters), nan=-np.inf, neginf=-np.inf
    )


@lru_cache(maxsize=8)
def _margins(plant: Plant) -> ca.Function:
    given = [ca.SX.sym(name, plant.dynamics.size1_in(name)) for name in ("x", "u", "parameters")]
    return ca.Function("margins", given, [plant.margins(*given)])


def rate_channels(plant: Plant) -> dict[int, Channel]:
    """By the input's index."""
    ends = np.transpose(plant.rate_limits or np.zeros((2, 0)))
    return {
        index: Channel(f"{plant.inputs[index]}_rate", "", [""], pair[np.isfinite(pair)].tolist())
        for index, pair in enumerate(ends)
        if np.isfinite(pair).any()
    }


def _last_commands(flight: Flight) -> Array:
    return np.vstack([flight.plant.initial_input, flight.commands[:-1]])


def _rates(flight: Flight) -> Array:
    return (flight.commands - _last_commands(flight)) / flight.timeline.sample_time


def too_fast(flight: Flight) -> NDArray[np.bool_]:
    """The samples whose command passes a rate limit."""
    if not (limits := flight.plant.rate_limits):
        return np.zeros(len(flight.times), dtype=bool)
    rates = _rates(flight) / (1 + SLACK)
    return np.any((rates < limits[0]) | (rates > limits[1]), axis=1)


def traces(flight: Flight, stage_cost: ca.Function | None) -> list[Trace]:
    plant = flight.plant
    found = [Trace(channel, _rates(flight)[:, [i]]) for i, channel in rate_channels(plant).items()]
    if plant.constraints:
        values = margins(plant, flight.states, flight.delivered)
        tightest = np.argsort(
            values.min(axis=0) / (abs(np.nan_to_num(values)).max(axis=0) + 1e-300)
        )
        for i in range(len(plant.constraints)):
            channel = Channel(
                f"constraint_{i + 1}_margin", "", [""], [0.0], plotted=i in tightest[:_PLOTTED]
            )
            found.append(
                Trace(channel, np.where(np.isfinite(values[:, [i]]), values[:, [i]], np.nan))
            )
    if stage_cost:
        given = (
            flight.states,
            flight.commands,
            _last_commands(flight),
            flight.timeline.rows(flight.times).targets,
        )
        found.append(
            Trace(Channel(STAGE_COST, "", [""]), over_rows(stage_cost, *given, plant.parameters))
        )
    return found
