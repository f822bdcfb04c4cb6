"""How well a controller found the faults that it was not told of."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ctrldesign.arrays import Array
from ctrldesign.evidence import Trace
from ctrldesign.simulation.flight import Flight
from ctrldesign.verification.metrics.no_value import Measured, NoValue

_AS_GOOD_AS_DEAD = 0.2  # a wheel with no more of its strength is rightly taken for dead


@dataclass(frozen=True)
class Detection:
    """`delay` is the longest. `false_alarms` counts wheels, and `missed` counts faults."""

    delay: Measured
    false_alarms: int
    missed: int


def detection(flight: Flight, traces: Mapping[str, Trace]) -> Detection | None:
    """None for a controller that is told of its faults."""
    if "health_estimate" not in traces:
        return None
    health, offset = traces["health_estimate"].values, traces["wheel_bias_estimate"].values
    condition, times = flight.fault_schedule.at(range(len(flight.times))), flight.times
    delays, missed = [0.0], []
    for wheel, (strength, bias) in enumerate(
        zip(condition.strength.T, condition.bias.T, strict=True)
    ):
        faults = [*_losses(strength, health[:, wheel]), *_biases(bias, offset[:, wheel], strength)]
        # A seizing wheel shows first by the torque with which it gives up its momentum.
        dumps = (condition.slowing[:, wheel] > 0) & (offset[:, wheel] != 0)
        for start, agrees in faults:
            if agrees[-1]:
                shows = agrees | dumps[start : start + len(agrees)]
                delays.append(float(times[start + shows.argmax()] - times[start]))
            else:
                missed.append(
                    f"the fault of wheel {wheel + 1} at {times[start]:.4g} s is not found"
                )
    flagged, healthy = (
        (health < 1) | (offset != 0),
        (condition.strength == 1) & (condition.bias == 0),
    )
    return Detection(
        NoValue(missed[0], never=True) if missed else max(delays),
        int((flagged & healthy).any(axis=0).sum()),
        len(missed),
    )


def _losses(strength: Array, estimate: Array) -> Iterator[tuple[int, NDArray[np.bool_]]]:
    """Each loss of strength's first sample, and whether the estimate agrees while it lasts."""
    for rows, before, now in _changes(strength, 1.0):
        believed = estimate[rows]
        if now == 0:
            yield rows.start, believed == 0
        else:
            is_nearer = abs(believed - now) < abs(believed - before)
            yield rows.start, np.where(believed > 0, is_nearer, now <= _AS_GOOD_AS_DEAD)


def _biases(
    bias: Array, estimate: Array, strength: Array
) -> Iterator[tuple[int, NDArray[np.bool_]]]:
    """Likewise for each new bias. That a dead wheel has lost its bias is no further fault."""
    for rows, before, now in _changes(bias, 0.0):
        if (believed := estimate[rows][strength[rows] > 0]).size:
            yield rows.start, abs(believed - now) < abs(believed - before)


def _changes(values: Array, healthy: float) -> Iterator[tuple[slice, float, float]]:
    """The samples for which each new value lasts, the value before it, and the value."""
    earlier = np.append(healthy, values[:-1])
    starts = np.flatnonzero(values != earlier).tolist()
    for start, stop in pairwise([*starts, len(values)]):
        yield slice(start, stop), earlier[start], values[start]
