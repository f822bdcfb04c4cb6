"""The motion that a table of attitudes stands for, between the joints at which it jumps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array, Indices
from ctrldesign.simulation.targets.interpolation import Turning
from ctrldesign.simulation.targets.table_segment import SAME_TIME, TableSegment

# What two segments of one smooth motion may differ by at their joint, as each ends its own curve.
_SAME_ATTITUDE = math.radians(0.005)
_SAME_RATE = math.radians(0.002)
_SHARE_OF_THE_RATE = 0.02


class TableMotion:
    """Of segments that join smoothly, for times since the first one's start.

    Each keeps its own curve. Past its stop it turns on steadily, unless it is the last and `rests`.
    """

    def __init__(self, segments: Sequence[TableSegment], first: int, rests: bool) -> None:
        self.segments, self.first, self.rests = segments, first, rests
        self.start, self.span = segments[0].start, segments[-1].stop - segments[0].start
        self._starts = np.array([each.start - self.start for each in segments])

    @property
    def name(self) -> str:
        if len(self.segments) == 1:
            return f"segment {self.first + 1}"
        return f"segments {self.first + 1} to {self.first + len(self.segments)}"

    @property
    def rows(self) -> Array:
        """Their times."""
        return np.concatenate([each.times - self.start for each in self.segments])

    def at(self, since: Array) -> Turning:
        quaternions, rates = np.empty((len(since), 4)), np.empty((len(since), 3))
        for segment, own, times in self._by_segment(since.clip(max=self._latest)):
            attitudes, rates[own] = _turning_on(segment, times)
            quaternions[own] = attitudes.as_quat()
        rates[since > self._latest + SAME_TIME] = 0
        return Turning(Rotation.from_quat(quaternions), rates)

    def accelerations(self, since: Array) -> Array:
        found = np.zeros((len(since), 3))
        for segment, own, times in self._by_segment(since):
            span = segment.stop - segment.start
            within = segment.interpolant.accelerations(times.clip(max=span))
            found[own] = np.where(times[:, None] > span + SAME_TIME, 0.0, within)
        return found

    @property
    def _latest(self) -> float:
        return self.span if self.rests else math.inf

    def _by_segment(self, since: Array) -> Iterator[tuple[TableSegment, Indices, Array]]:
        """Each segment, the places of the times that fall in it, and those since its own start."""
        numbers = np.searchsorted(self._starts[1:], since, "right")
        for number in np.unique(numbers).tolist():
            own = np.flatnonzero(numbers == number)
            yield self.segments[number], own, since[own] - self._starts[number]


def motions_of(segments: Sequence[TableSegment]) -> list[TableMotion]:
    motions, first = [], 0
    for place, segment in enumerate(segments, start=1):
        following = segments[place] if place < len(segments) else None
        rests = following is not None and segment.rests_before(following)
        if following is None or rests or not _join_smoothly(segment, following):
            motions.append(TableMotion(segments[first:place], first, rests))
            first = place
    return motions


def _turning_on(segment: TableSegment, since: Array) -> Turning:
    span = segment.stop - segment.start
    attitudes, rates = segment.interpolant.at(since.clip(max=span))
    if (since <= span).all():
        return Turning(attitudes, rates)
    beyond = (since - span).clip(min=0)[:, None]
    return Turning(attitudes * Rotation.from_rotvec(beyond * rates), rates)


def _join_smoothly(before: TableSegment, after: TableSegment) -> bool:
    if (before.frame, before.frame_name) != (after.frame, after.frame_name):
        return False
    end = _turning_on(before, np.array([after.start - before.start]))
    start = _turning_on(after, np.zeros(1))
    jump = (end.attitudes.inv() * start.attitudes).magnitude()[0]
    allowed = _SAME_RATE + _SHARE_OF_THE_RATE * np.linalg.norm(end.rates)
    across = allowed * (after.start - before.stop)
    return bool(
        jump < _SAME_ATTITUDE + across and np.linalg.norm(end.rates - start.rates) < allowed
    )
