"""The target at any time of a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, RotationSpline

from ctrldesign.arrays import Array
from ctrldesign.guidance.following import Motion
from ctrldesign.plants.conditions import Target
from ctrldesign.symbolic.sampling import whole_samples

_INSTANTS = 12  # the fewest at which a moving target is sampled
_MOST_INSTANTS = 150
_TURN = math.radians(5)  # of the target between two of them


class Aims(NamedTuple):
    """Targets and their rates: one row for each time, or one vector for all."""

    targets: Array
    rates: Array


@dataclass(frozen=True)
class Leg:
    """The time of one entry. `number` counts from 1, and is 0 for a wait before the first."""

    number: int
    start: float
    end: float
    given: Target
    target: Array
    rate: Array
    spline: RotationSpline | None = None
    first_sample: int = 0

    @property
    def moves(self) -> bool:
        return bool(self.spline or self.rate.any())

    def at(self, times: Array) -> Aims:
        if not self.moves:
            return Aims(self.target, self.rate)
        since = times - self.start
        if self.spline:
            return Aims(self.spline(since).as_quat(canonical=True), self.spline(since, 1))
        turns = Rotation.from_quat(self.target) * Rotation.from_rotvec(np.outer(since, self.rate))
        return Aims(turns.as_quat(canonical=True), np.tile(self.rate, (len(times), 1)))

    def rows(self, times: Array) -> Aims:
        return Aims(
            *(np.broadcast_to(each, (len(times), each.shape[-1])) for each in self.at(times))
        )

    def motion(self) -> Motion:
        """At even steps, and where a table's rate and acceleration about each axis peak."""
        span, speed = self.end - self.start, float(np.linalg.norm(self.rate))
        peaks = np.zeros(0)
        if self.spline:
            rows = self.spline.times.clip(0, span)
            sizes = abs(np.hstack([self.spline(rows, 1), self.spline(rows, 2)]))
            peaks, speed = rows[sizes.argmax(axis=0)], sizes[:, :3].max()
        since = np.union1d(
            np.linspace(0, span, int(np.clip(span * speed / _TURN, _INSTANTS, _MOST_INSTANTS))),
            peaks,
        )
        accelerations = self.spline(since, 2) if self.spline else np.zeros((len(since), 3))
        return Motion(since, *self.rows(self.start + since), accelerations)


@dataclass(frozen=True)
class Timeline:
    """With a `sample_time`, an entry takes over at the first sample that is not before its time."""

    legs: Sequence[Leg]
    sample_time: float = 0.0

    @property
    def entries(self) -> list[Leg]:
        return [leg for leg in self.legs if leg.number]

    def sampled(self, sample_time: float) -> Timeline:
        legs = [
            replace(leg, first_sample=whole_samples(leg.start, sample_time)) for leg in self.legs
        ]
        return Timeline(legs, sample_time)

    def prolonged(self, leg: Leg, since: int) -> Timeline:
        """From the entry with the number `since`, with `leg` as the last, and twice as long."""
        earlier = self.legs[max(self._place(since), 0) : self._place(leg.number)]
        return replace(self, legs=[*earlier, replace(leg, end=2 * leg.end - leg.start)])

    def samples_of(self, leg: Leg) -> slice:
        following = self._place(leg.number) + 1
        stop = self.legs[following].first_sample if following < len(self.legs) else None
        return slice(leg.first_sample, stop)

    def _place(self, number: int) -> int:
        return number - self.legs[0].number

    @cached_property
    def _changes(self) -> Array:
        return np.array([leg.first_sample for leg in self.legs[1:]], dtype=float)

    def rows(self, times: Array) -> Aims:
        return self.legs[0].rows(times) if len(self.legs) == 1 else self.at(times)

    def at(self, times: Array, just_before: bool = False) -> Aims:
        """For rising times. At a change of entry, `just_before` gives the one that ends."""
        if len(self.legs) == 1:
            return self.legs[0].at(times)
        changes = (self._changes + (1e-6 if just_before else -1e-6)) * self.sample_time
        first, last = np.searchsorted(changes, times[[0, -1]], "right")
        parts = np.split(times, np.searchsorted(times, changes[first:last]))
        legs = self.legs[first : last + 1]
        rows = [leg.rows(each) for leg, each in zip(legs, parts, strict=True) if each.size]
        return Aims(*map(np.vstack, zip(*rows, strict=True)))
