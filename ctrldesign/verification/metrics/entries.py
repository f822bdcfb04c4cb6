"""How a run did in each entry of its timeline. A scenario with one target has one entry."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrldesign import spool
from ctrldesign.guidance.planner import PerformanceBound
from ctrldesign.simulation.targets.timeline import Leg
from ctrldesign.verification.metrics.catalogue import OF_AN_ENTRY, Metric, measured
from ctrldesign.verification.metrics.no_value import Measured, NoValue, numbers, reasons
from ctrldesign.verification.metrics.observed import Observed

_EITHER_WAY = math.radians(175)


@dataclass(frozen=True)
class Entry:
    """Its times count from `at`. `long_way` is the angle turned, if it went the long way round."""

    number: int
    at: float
    reachable: bool | None
    metrics: dict[str, float | None]
    limitation: str
    settle_within: float
    first_error: float
    least_error: float
    long_way: float | None
    missing: Mapping[str, NoValue]  # why each metric that is None has no number

    @property
    def is_a_step(self) -> bool:
        """Whether it starts away from its target."""
        return self.first_error > self.settle_within


def entry(run: Observed, metrics: Mapping[str, Metric], leg: Leg, bound: PerformanceBound) -> Entry:
    flight = run.flight
    own = replace(run, leg=leg, bound=bound, rows=flight.timeline.judged_samples(leg))
    metrics = {key: each for key, each in metrics.items() if key in OF_AN_ENTRY}
    errors = own.size("error") if leg.first_sample < len(flight.times) else run.size("error")[-1:]
    own = replace(own, band=run.scenario.settling_band(flight.plant, errors, leg.target))
    found = measured(metrics, own)
    return Entry(
        leg.number,
        leg.start,
        bound.reachable,
        numbers(found),
        bound.reason,
        own.band,
        float(errors[0]),
        float(errors.min()),
        _long_way(own) if run.has_target else None,
        reasons(found),
    )


def of_the_run(entries: Sequence[Entry]) -> dict[str, Measured]:
    """Each metric's largest value, and none if any entry has none."""

    def largest(name: str) -> Measured:
        for each in entries:
            if (lacking := each.missing.get(name)) and len(entries) > 1:
                return replace(lacking, reason=f"for target {each.number}, {lacking.reason}")
            if lacking:
                return lacking
        return max(value for each in entries if (value := each.metrics[name]) is not None)

    return {name: largest(name) for name in entries[0].metrics}


def worst_entry(entries: Sequence[Entry]) -> Entry:
    def badness(each: Entry) -> tuple[bool, float]:
        time = each.metrics["settling_time"]
        return time is None, (each.metrics["final_error"] if time is None else time) or 0.0

    return max(entries, key=badness)


def _long_way(run: Observed) -> float | None:
    """If the error passes half a turn. From near there, either way is as short."""
    errors = run.traces["axis_error"].values[run.rows]
    # One that starts on its target makes no turn. If it passes half a turn, it has lost control.
    if not errors.size or not run.band < np.linalg.norm(errors[0]) <= _EITHER_WAY:
        return None
    if run.flight.plant.actuation.has_outside_actuators and run.size("error")[0] <= run.band:
        return None  # it had no turn to make, and has lost its attitude
    before, after = errors[:-1], errors[1:]
    jumps = spool.computed(lambda rows: np.linalg.norm(after[rows] - before[rows], axis=1), after)
    if not (jumps > run.flight.plant.targets.half_turn).any():
        return None
    return float(np.trapezoid(run.size("rate_error"), run.flight.times[run.rows]))
