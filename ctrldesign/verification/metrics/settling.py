"""The settling time. Settled means that it stays, so a run that leaves that in doubt is flown on."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from ctrldesign import spool
from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import Flight
from ctrldesign.simulation.targets.checks import why_forbidden
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.spec import limits
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import NO_TARGET, UNRESOLVED, Observed

_LEAST_STAY = 0.02  # of the entry: a run that only reaches the band as it ends is passing through
_LONG_STAY = 0.25  # of the entry: after a shorter one it is always flown on
_BLOCKS = 8  # whose means show a drift that noise hides
_DRIFTS = 20  # times the drift that was seen must fit within the band
_GROWTHS = 8  # and the swing, after it has grown so many times more as it last did
_STILL = 1e-6  # of the band: a smaller swing is rounding
_MOST_DOUBLINGS = 5  # of the entry's length, when it is flown on


def settling_time(run: Observed) -> Measured:
    if not run.has_target:
        return NO_TARGET
    if not run.flight.resolved:
        return UNRESOLVED
    times = run.flight.times[run.rows] - run.leg.start
    outside = np.flatnonzero(run.extremes.error[run.rows] > run.band)
    first_inside = int(outside[-1]) + 1 if outside.size else 0
    if first_inside == len(times) or times[first_inside] > (1 - _LEAST_STAY) * times[-1]:
        return NoValue("it does not settle within the run", never=True)
    if doubt := _why_it_does_not_stay(run, first_inside):
        return replace(doubt, reason=f"it ends within the band, but {doubt.reason}")
    return times[first_inside] if first_inside else 0.0


def _why_it_does_not_stay(run: Observed, first_inside: int) -> NoValue | None:
    closest, leg = run.bound.closest_error, run.leg
    if run.bound.reachable is False and (closest is None or closest > run.band):
        return NoValue("the target is out of reach", never=True)
    if _is_evidently_at_rest(run, first_inside) or not _can_go_on(run.flight.plant, leg):
        return None
    return _when_flown_on(run.flight, leg, run.band)


def _can_go_on(plant: Plant, leg: Leg) -> bool:
    """For as long again. A target that runs into a cone would be left through no fault of the law."""
    if not leg.can_go_on:
        return False
    if leg.orbit_target or plant.limits.sun_cones:
        return not why_forbidden(plant, leg.doubled())
    return not (leg.moves and plant.limits.cones)


def _when_flown_on(flight: Flight, leg: Leg, band: float) -> NoValue | None:
    """Doubles the entry's length, and again for as long as the error creeps towards the edge."""
    fly_on = flight.flown_on
    for _ in range(_MOST_DOUBLINGS):
        passage = fly_on(leg)
        if passage.law_failure:
            return NoValue(f"when it is flown on, {passage.law_failure}")
        times = passage.times
        later = slice(np.searchsorted(times, leg.end, "right"), None)
        leg, times, fly_on = passage.timeline.legs[-1], times[later], passage.flown_on
        if not times.size:
            return None
        errors = _errors(flight.plant, leg, times, passage.states[later])
        if (errors > band).any():
            leaves = times[errors > band][0]
            return NoValue(f"flown on, it leaves the band at t = {leaves:.4g}", never=True)
        planned = np.multiply(passage.plan_requests, passage.timeline.sample_time)
        if (planned > np.median(times)).any():
            return NoValue(f"flown on, it still plans at t = {planned[-1]:.4g}", never=True)
        if not _creeps_outwards(errors, band):
            return None
        if 2 * (passage.first + len(passage.records)) > limits.SAMPLES:
            break
        if not _can_go_on(flight.plant, leg):
            break
    return NoValue(f"flown on to t = {leg.end:.4g}, it still drifts towards the edge")


def _errors(plant: Plant, leg: Leg, times: Array, states: Array) -> Array:
    return spool.computed(
        lambda rows: plant.errors(states[rows], leg.at(times[rows]).targets).ravel(), states
    )


def _creeps_outwards(errors: Array, band: float) -> bool:
    """Whether the error's peaks rise steadily, and at their latest pace would pass the edge."""
    if len(errors) < _BLOCKS:
        return False
    rises = np.diff([block.max() for block in np.array_split(errors, _BLOCKS)])
    drift = _BLOCKS * rises[-1]
    return bool((rises > 0).all() and errors.max() + _DRIFTS * drift > band)


def _runs_into_a_limit(run: Observed, late: slice, ahead: int) -> bool:
    """Whether a state, such as a wheel's momentum, would at its present pace within so many samples."""
    first, last = run.flight.states[[late.start, late.stop - 1]]
    foreseen, (lower, upper) = (
        last + (last - first) * ahead / (late.stop - late.start),
        run.flight.plant.state_limits,
    )
    return bool(((foreseen < lower) | (foreseen > upper)).any())


def _is_evidently_at_rest(run: Observed, first_inside: int) -> bool:
    """Whether the later half of a long stay has no plan, and too little drift or growth to leave."""
    samples = range(len(run.flight.times))[run.rows]
    stay = samples[first_inside:]
    late = slice(stay.start + len(stay) // 2, stay.stop)
    if len(stay) < _LONG_STAY * len(samples) or late.stop - late.start < _BLOCKS:
        return False
    requests = run.flight.plan_requests
    if bisect_left(requests, late.start) < bisect_left(requests, late.stop):
        return False
    if _runs_into_a_limit(run, late, len(samples)):
        return False
    errors = run.traces["axis_error"].values[late]
    means = [block.mean(axis=0) for block in np.array_split(errors, _BLOCKS)]
    drift = np.linalg.norm(np.ptp(means, axis=0))
    earlier, swing = (np.linalg.norm(np.ptp(half, axis=0)) for half in np.array_split(errors, 2))
    growth = swing / (earlier + _STILL * run.band) if swing else 0.0
    foreseen = run.extremes.error[late].max() + _DRIFTS * drift + swing * growth**_GROWTHS
    return bool(foreseen <= run.band)
