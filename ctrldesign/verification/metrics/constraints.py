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

TOLERANCE = 1e-4  # of a signal's peak, by which it may pass a limit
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
    return ca.Function("margins", given, [plant.limits.margins(*given)])


class ConstraintVerdicts:
    """The one judge of whether a typed constraint is broken. It keeps each one's least margin."""

    def __init__(self, flight: Flight) -> None:
        self._plant = flight.plant
        at_samples = self._margins(flight.states, flight.delivered)
        self._allowed = -TOLERANCE * abs(np.nan_to_num(at_samples, neginf=0)).max(axis=0)
        self.least_margins = at_samples.min(axis=0)
        self.broken_samples = self._is_broken(at_samples).any(axis=1)

    def add(self, states: Array, inputs: Array) -> NDArray[np.bool_]:
        """Takes in further instants, and says at which of them any constraint is broken."""
        found = self._margins(states, inputs)
        self.least_margins = np.minimum(self.least_margins, found.min(axis=0))
        return np.any(self._is_broken(found), axis=1)

    @property
    def broken(self) -> list[bool]:
        """For each constraint, whether it is broken at any instant so far."""
        return self._is_broken(self.least_margins).tolist()

    def notes(self) -> list[str]:
        notes = []
        for index in np.flatnonzero(self.broken).tolist():
            least = self.least_margins[index]
            by = (
                f"by up to {-least:.3g}" if np.isfinite(least) else "where the formula has no value"
            )
            notes.append(f'It breaks "{self._plant.limits.constraints[index]}" {by}.')
        return notes

    def _is_broken(self, found: Array) -> NDArray[np.bool_]:
        return found < self._allowed

    def _margins(self, states: Array, inputs: Array) -> Array:
        if not self._plant.limits.constraints:
            return np.zeros((len(states), 0))
        return margins(self._plant, states, inputs)


def rate_channels(plant: Plant) -> dict[int, Channel]:
    """By the input's index."""
    ends = np.transpose(plant.actuation.rate_limits or np.zeros((2, 0)))
    return {
        index: Channel(f"{plant.inputs[index]}_rate", "", [""], pair[np.isfinite(pair)].tolist())
        for index, pair in enumerate(ends)
        if np.isfinite(pair).any()
    }


def _last_commands(flight: Flight) -> Array:
    return np.vstack([flight.plant.actuation.initial_input, flight.commands[:-1]])


def _rates(flight: Flight) -> Array:
    return (flight.commands - _last_commands(flight)) / flight.timeline.sample_time


def too_fast(flight: Flight) -> NDArray[np.bool_]:
    """The samples whose command passes a rate limit."""
    if not (limits := flight.plant.actuation.rate_limits):
        return np.zeros(len(flight.times), dtype=bool)
    rates = _rates(flight) / (1 + TOLERANCE)
    return np.any((rates < limits[0]) | (rates > limits[1]), axis=1)


def traces(flight: Flight, stage_cost: ca.Function | None) -> list[Trace]:
    plant = flight.plant
    found = [Trace(channel, _rates(flight)[:, [i]]) for i, channel in rate_channels(plant).items()]
    if plant.limits.constraints:
        values = margins(plant, flight.states, flight.delivered)
        tightest = np.argsort(
            values.min(axis=0) / (abs(np.nan_to_num(values)).max(axis=0) + 1e-300)
        )
        for i in range(len(plant.limits.constraints)):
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
