"""The end of a scenario that lasts no whole number of samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctrldesign import spool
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
    end, state, delivered = flight.times[-2] + span, flight.states[-2], flight.delivered[-2]
    if span:
        state, delivered = flight.into_last_sample(span)

    def with_last(values: Array, last: Array | float) -> Array:
        found = spool.computed(lambda block: values[block].copy(), values)
        found[-1] = last
        return found[:rows]

    def held(values: Array) -> Array:
        return with_last(values, values[-2])

    return replace(
        flight,
        times=with_last(flight.times, end),
        states=with_last(flight.states, state),
        measurements=held(flight.measurements),
        commands=held(flight.commands),
        delivered=with_last(flight.delivered, delivered),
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
            yield _rows(piece, slice(piece.samples.start, sample), piece.steps, 0, first)
        times = piece.times[first:]
        if steps := int(np.sum(times < end - _ON_TIME * (times[1] - times[0]))):
            last = _rows(piece, slice(sample, sample + 1), steps, first, first + steps)
            yield last._replace(
                times=np.append(last.times[:-1], end),
                states=np.vstack([last.states[:-1], state]),
                is_regular=np.append(last.is_regular[:-1], True),
            )


def _rows(piece: Piece, samples: slice, steps: int, first: int, last: int) -> Piece:
    """From one of its instants to another."""
    rows = slice(first, last + 1)
    return Piece(
        samples,
        steps,
        piece.times[rows],
        piece.states[rows],
        piece.inputs[first:last],
        piece.is_regular[rows],
    )
