"""The end of a scenario that lasts no whole number of samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.simulation.fine_steps import Piece
from ctrldesign.simulation.flight import Flight

_ON_TIME = 1e-9  # of a step


def ended_on_time(flight: Flight) -> Flight:
    """The flight with its last row at the scenario's end, in place of the first sample after it.

    That row has the state of its own instant. The controller's signals are held from the row before.
    """
    plant, sample_time = flight.plant, flight.timeline.sample_time
    end = flight.timeline.legs[-1].end
    if flight.diverged or flight.times[-1] - end <= _ON_TIME * sample_time:
        return flight
    span = end - flight.times[-2]
    if plant.period:  # it has no state between its own instants
        span = plant.period * np.floor(span / plant.period + _ON_TIME)
    rows = len(flight.times) if span else len(flight.times) - 1
    end, state = (
        flight.times[-2] + span,
        flight.into_last_sample(span) if span else flight.states[-2],
    )

    def with_last(values: Array, last: Array | float) -> Array:
        return np.concatenate([values[:-1], [last]])[:rows]

    def held(values: Array) -> Array:
        return with_last(values, values[-2])

    return replace(
        flight,
        times=with_last(flight.times, end),
        states=with_last(flight.states, state),
        measurements=held(flight.measurements),
        commands=held(flight.commands),
        delivered=held(flight.delivered),
        refused=with_last(flight.refused, 0),
        statuses=with_last(flight.statuses, 0),
        signals=held(flight.signals),
        last_sample=len(flight.times) - 2,
        between_samples=lambda: _until(flight.between_samples(), len(flight.times) - 2, end, state),
    )


def _until(pieces: Iterator[Piece], sample: int, end: float, state: Array) -> Iterator[Piece]:
    """The `sample` in which the end falls becomes a piece of its own, whose last step may be short."""
    for piece in pieces:
        if piece.samples.stop <= sample:
            yield piece
            continue
        first = len(piece.times) - 1 - piece.steps
        if first:
            whole = slice(piece.samples.start, sample)
            yield Piece(whole, piece.steps, piece.times[: first + 1], piece.states[: first + 1])
        times, states = piece.times[first:], piece.states[first:]
        before = times < end - _ON_TIME * (times[1] - times[0])
        if steps := int(before.sum()):
            times, states = np.append(times[before], end), np.vstack([states[before], state])
            yield Piece(slice(sample, sample + 1), steps, times, states)
