"""How well a controller found the faults that it was not told of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ctrldesign.evidence import Trace
from ctrldesign.simulation.flight import Flight
from ctrldesign.verification.metrics.no_value import Measured, NoValue


@dataclass(frozen=True)
class Detection:
    """Counts are of wheels. `delay` is the longest."""

    delay: Measured
    false_alarms: int
    missed: int


def detection(flight: Flight, traces: Mapping[str, Trace]) -> Detection | None:
    """None for a controller that is told of its faults."""
    if "health_estimate" not in traces:
        return None
    flagged = (traces["health_estimate"].values < 1) | (traces["wheel_bias_estimate"].values != 0)
    condition = flight.fault_schedule.at(range(len(flight.times)))
    faulty = (condition.strength < 1) | (condition.bias != 0)
    delays = [
        flight.times[found.argmax()] - flight.times[began.argmax()] if found.any() else None
        for began, found in zip(faulty.T, (flagged & faulty).T, strict=True)
        if began.any()
    ]
    missed = NoValue("a fault was not found", never=True)
    longest = missed if None in delays else float(max(filter(None, delays), default=0.0))
    return Detection(longest, int(np.sum((flagged & ~faulty).any(axis=0))), delays.count(None))
