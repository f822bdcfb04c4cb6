"""The settling time. Settled means that it stays, so a run that leaves that in doubt is flown on."""

from __future__ import annotations

import numpy as np

from ctrldesign.arrays import Indices
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import NO_TARGET, UNRESOLVED, Observed

_LEAST_STAY = 0.02  # of the entry: a run that only reaches the band as it ends is passing through
_LONG_STAY = 0.25  # of the entry: after a shorter one it is always flown on
_BLOCKS = 8  # whose means show a drift that noise hides
_DRIFTS = 20  # times the drift that was seen must fit within the band
_GROWTHS = 8  # and the swing, after it has grown so many times more as it last did
_STILL = 1e-6  # of the band: a smaller swing is rounding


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
    if cause := _why_it_does_not_stay(run, first_inside):
        return NoValue(f"it ends within the band, but {cause}", never=True)
    return times[first_inside] if first_inside else 0.0


def _why_it_does_not_stay(run: Observed, first_inside: int) -> str:
    closest, leg = run.bound.closest_error, run.leg
    if run.bound.reachable is False and (closest is None or closest > run.band):
        return "the target is out of reach"
    # A table ends with its entry, and a steady turn that went on might run into a cone.
    cannot_go_on = leg.spline or (leg.moves and run.flight.plant.limits.cones)
    if cannot_go_on or _is_evidently_at_rest(run, first_inside):
        return ""
    longer = run.flight.flown_on(leg)
    later = longer.times > leg.end
    if not later.any():
        return ""
    times = longer.times[later]
    errors = longer.plant.errors(longer.states[later], leg.at(times).targets).ravel()
    if (errors > run.band).any():
        return f"flown on, it leaves the band at t = {times[errors > run.band][0]:.4g}"
    planned = longer.times[list(longer.plan_requests)]
    if (planned > np.median(times)).any():
        return f"flown on, it still plans at t = {planned[-1]:.4g}"
    return ""


def _runs_into_a_limit(run: Observed, late: Indices, ahead: int) -> bool:
    """Whether a state, such as a wheel's momentum, would at its present pace within so many samples."""
    first, last = run.flight.states[late[[0, -1]]]
    foreseen, (lower, upper) = (
        last + (last - first) * ahead / len(late),
        run.flight.plant.state_limits,
    )
    return bool(((foreseen < lower) | (foreseen > upper)).any())


def _is_evidently_at_rest(run: Observed, first_inside: int) -> bool:
    """Whether the later half of a long stay has no plan, and too little drift or growth to leave."""
    samples = np.arange(len(run.flight.times))[run.rows]
    stay = samples[first_inside:]
    late = stay[len(stay) // 2 :]
    if len(stay) < _LONG_STAY * len(samples) or len(late) < _BLOCKS:
        return False
    if np.isin(late, run.flight.plan_requests).any():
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
