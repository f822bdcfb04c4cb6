"""What a run does between its samples, reduced to its peaks as the integrator's steps go by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.evidence import Trace
from ctrldesign.plants.plant import Plant
from ctrldesign.plants.spacecraft.vehicle import RATE
from ctrldesign.simulation.flight import ACCURACY, Flight
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.verification.metrics.constraints import TOLERANCE, ConstraintVerdicts, too_fast
from ctrldesign.verification.metrics.pointing import Index, Summary, Tally
from ctrldesign.verification.metrics.traces import state_traces

_IN_WINDOWS = ("error", "rate_error", "vibration", "tip_deflection")
_STEPPED = 0.02  # of the first error: a signal that starts nearer its target makes no step


@dataclass(frozen=True)
class Extremes:
    """The arrays have one entry a sample, for the time from it to the next."""

    peaks: Mapping[str, float]  # of any entry of each channel
    in_window: Mapping[str, float]  # of its length: in the scenario's window, or the last quarter
    jitter: float | None  # there too: the rms of the error's distance from its own mean
    error: Array
    rate: Array  # its length, on a spacecraft
    along: Array  # two rows: the least and the most error on the side from which it started
    beyond_limits: Array
    pointing: Mapping[str, Summary | None]
    cone_clearance: float | None
    constraints: ConstraintVerdicts


class _Spread:
    """Sums are taken from the first row, which keeps the digits of a ripple on a large offset."""

    def __init__(self) -> None:
        self._first, self._span = np.zeros(0), 0.0
        self._sum = self._squares = np.zeros(1)

    def add(self, times: Array, rows: Array, instants: Array) -> None:
        """The integrals over these instants, by the trapezoidal rule."""
        instants = np.unique(instants)
        if len(instants) < 2:
            return
        rows = np.column_stack([np.interp(instants, times, each) for each in rows.T])
        self._first = self._first if self._span else rows[0]
        self._span += instants[-1] - instants[0]
        self._sum = self._sum + np.trapezoid(rows - self._first, instants, axis=0)
        self._squares = self._squares + np.trapezoid((rows - self._first) ** 2, instants, axis=0)

    def rms(self, norm: float) -> float | None:
        """That of each column, combined in this norm."""
        if not self._span:
            return None
        variances = self._squares / self._span - (self._sum / self._span) ** 2
        return float(np.linalg.norm(np.sqrt(np.maximum(variances, 0.0)), norm))


def error_norm(plant: Plant) -> float:
    """The order of the norm in which the plant's error sums up its components."""
    return np.inf if plant.targets.error_entries else 2


def extremes(
    flight: Flight, histories: Mapping[str, Trace], scenario: Scenario, indices: Sequence[Index]
) -> Extremes:
    plant, errors = flight.plant, histories["axis_error"].values
    peaks = {name: spool.peak(trace.values) for name, trace in histories.items()}
    direction = _first_directions(flight, errors)
    error = spool.computed(lambda rows: histories["error"].values[rows, 0].copy(), errors)
    rate = spool.computed(lambda rows: _speeds(plant, flight.states[rows]), errors)
    at_samples = spool.computed(
        lambda rows: _progress(plant, errors[rows], direction[rows]), errors
    )
    along = spool.joined([at_samples[:, None]] * 2).T
    clearance = float(histories["cone_clearance"].values.min()) if plant.limits.cones else None
    lower, upper = (
        _tolerated(plant.state_limits[0], flight, -1),
        _tolerated(plant.state_limits[1], flight, 1),
    )

    def outside(states: Array) -> NDArray[np.bool_]:
        return np.any((states < lower) | (states > upper), axis=1)

    verdicts, spread, in_window = ConstraintVerdicts(flight), _Spread(), dict[str, float]()
    beyond = np.concatenate([outside(flight.states[rows]) for rows in spool.blocks(flight.states)])
    beyond |= verdicts.broken_samples
    end = float(flight.times[-1])  # a discrete plant's last instant may come before the duration
    tallies = [
        Tally(replace(each, during=(each.during[0], min(each.during[1], end)))) for each in indices
    ]
    window = np.array(scenario.window or (0.75 * scenario.duration, scenario.duration))
    for samples, steps, times, states, inputs, is_regular in (
        flight.between_samples() if flight.resolved and not flight.diverged else ()
    ):
        spool.release()
        fine = state_traces(plant, times, states, flight.timeline.at(times, just_before=True))
        for name, trace in fine.items():
            peaks[name] = float(np.max(abs(trace.values), initial=peaks[name]))
        instants = np.append(
            times[(times > window[0]) & (times < window[1])],
            window[(window >= times[0]) & (window <= times[-1] * (1 + 1e-9))],
        )
        for name in _IN_WINDOWS if instants.size else ():
            if name in fine:
                sizes = np.interp(instants, times, np.linalg.norm(fine[name].values, axis=1))
                in_window[name] = float(sizes.max(initial=in_window.get(name, 0.0)))
        if scenario.window:
            spread.add(times, fine["axis_error"].values, instants)
        # A sample's own instant is in the histories, with the target that then takes over.
        within = {
            name: fine[name].values[:-1].reshape(-1, steps, fine[name].values.shape[1])[:, 1:]
            for name in ("error", "axis_error")
        }
        error[samples] = np.maximum(error[samples], within["error"].max(axis=(1, 2), initial=0))
        between = _speeds(plant, states[:-1]).reshape(-1, steps).max(axis=1)
        rate[samples] = np.maximum(rate[samples], between)
        progress = np.column_stack(
            [along[0, samples], _progress(plant, within["axis_error"], direction[samples, None])]
        )
        along[:, samples] = progress.min(axis=1), progress.max(axis=1)
        broken = outside(states[:-1])
        if clearance is not None:
            spare = fine["cone_clearance"].values
            is_even = np.isclose(times[-1] - times[-2], times[1] - times[0])
            clearance = min(clearance, _least(spare if is_even else spare[:-1]), float(spare.min()))
            broken = np.logical_or(broken, (spare[:-1] < 0).any(axis=1))
        if plant.limits.constraints:
            for ends in (states[:-1], states[1:]):  # of each step, under its input
                broken = np.logical_or(broken, verdicts.add(ends, inputs))
        beyond[samples] = broken.reshape(-1, steps).any(axis=1)
        for tally in tallies:  # which give each instant the same weight
            tally.add(times[is_regular], fine["axis_error"].values[is_regular])
    pointing = {index.key: tally.summary() for index, tally in zip(indices, tallies, strict=True)}
    return Extremes(
        peaks,
        in_window,
        spread.rms(error_norm(plant)),
        error,
        rate,
        along,
        np.logical_or(beyond, too_fast(flight)),
        pointing,
        clearance,
        verdicts,
    )


def _speeds(plant: Plant, states: Array) -> Array:
    if not plant.targets.frame:
        return np.zeros(len(states))
    return np.sqrt(np.einsum("ij,ij->i", states[:, RATE], states[:, RATE]))


def _tolerated(limits: Array, flight: Flight, side: int) -> Array:
    """A limit may be passed by a share of the state's greatest distance from it, whatever its zero."""
    finite = np.where(np.isfinite(limits), limits, 0.0)
    distance = abs(flight.state_range - finite).max(axis=0)
    return limits + side * (TOLERANCE * distance + ACCURACY * abs(finite))


def _first_directions(flight: Flight, errors: Array) -> Array:
    """For each sample, that of the error with which its entry began, as a unit in the error's norm."""
    directions, norm = spool.zeros(*errors.shape), error_norm(flight.plant)
    for leg in flight.timeline.legs:
        if leg.first_sample < len(errors):
            first = errors[leg.first_sample]
            directions[flight.timeline.samples_of(leg)] = first / (
                np.linalg.norm(first, norm) or 1.0
            )
    return directions


def _progress(plant: Plant, errors: Array, directions: Array) -> Array:
    """What is left of the step, and below zero once it is past the target.

    A turn is one step. Separate signals each make their own, and the one that is furthest on counts.
    """
    if not plant.targets.error_entries:
        return np.sum(errors * directions, axis=-1)
    return np.where(abs(directions) > _STEPPED, errors * np.sign(directions), np.inf).min(axis=-1)


def _least(values: Array) -> float:
    """Of smooth columns: at each dip, by the parabola through its three rows."""
    before, dip, after = values[:-2], values[1:-1], values[2:]
    bend = np.where((dip < before) & (dip <= after), before - 2 * dip + after, np.inf)
    return float(np.min(dip - (after - before) ** 2 / (8 * bend), initial=values.min()))
