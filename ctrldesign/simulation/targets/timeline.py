"""The target at any time of a run."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.guidance.following import Motion
from ctrldesign.plants.conditions import Target
from ctrldesign.simulation.targets.orbit_targets import OrbitTarget, SiteTarget, as_given
from ctrldesign.simulation.targets.table_motion import TableMotion
from ctrldesign.symbolic.sampling import whole_samples

_INSTANTS = 12  # the fewest at which a moving target is sampled
_MOST_INSTANTS = 150
_TURN = math.radians(5)  # of the target between two of them
_SCANNED = 2000  # instants at which a target is checked: in its entry, or in each orbit of that
_STEP = 0.05  # s, for the acceleration of a target from the orbit


class Aims(NamedTuple):
    """Targets and their rates: one row for each time, or one vector for all."""

    targets: Array
    rates: Array


@dataclass(frozen=True)
class Leg:
    """The time of one entry, or of its table up to a jump. `number` counts from 1, and is 0 for a
    wait before the first.

    `target` and `rate` are those at the start. An `orbit_target` gives them from then on.
    """

    number: int
    start: float
    end: float
    given: Target
    target: Array
    rate: Array
    table: TableMotion | None = None
    first_sample: int = 0
    orbit_target: OrbitTarget | None = None
    entry: int = 0  # its place in the scenario's `targets`

    @property
    def moves(self) -> bool:
        return bool(self.table or self.orbit_target or self.rate.any())

    @property
    def why_unsteady(self) -> str:
        """Why it is neither at rest nor a steady turn in the reference frame, if it is not."""
        if self.table:
            return "the target follows a table"
        if self.orbit_target and not self.orbit_target.is_still_in_space:
            return "the target's rate changes along the orbit"
        return ""

    @property
    def can_go_on(self) -> bool:
        """A table ends with its entry, and a site sets."""
        return not (self.table or isinstance(self.orbit_target, SiteTarget))

    def doubled(self) -> Leg:
        return replace(self, end=2 * self.end - self.start)

    def at(self, times: Array) -> Aims:
        if not self.moves:
            return Aims(self.target, self.rate)
        if self.orbit_target:
            attitudes, rates = self.orbit_target.at(times)
        else:
            attitudes, rates = as_given(self.target, self.rate, self.table, times - self.start)
        return Aims(attitudes.as_quat(canonical=True), rates)

    def rows(self, times: Array) -> Aims:
        return Aims(
            *(np.broadcast_to(each, (len(times), each.shape[-1])) for each in self.at(times))
        )

    def motion(self) -> Motion:
        """At even steps, and where the rate and the acceleration about each axis peak."""
        span, speed = self.end - self.start, float(np.linalg.norm(self.rate))
        peaks = np.zeros(0)
        if self.why_unsteady:
            rows = self._where_it_may_peak()
            sizes = abs(np.hstack([self.at(self.start + rows).rates, self._accelerations(rows)]))
            peaks, speed = rows[sizes.argmax(axis=0)], sizes[:, :3].max()
        since = np.union1d(
            np.linspace(0, span, int(np.clip(span * speed / _TURN, _INSTANTS, _MOST_INSTANTS))),
            peaks,
        )
        aims, is_set_by_orbit = self.rows(self.start + since), self.orbit_target is not None
        return Motion(since, *aims, self._accelerations(since), is_set_by_orbit)

    def _where_it_may_peak(self) -> Array:
        """As times since the start."""
        span = self.end - self.start
        if self.table:
            return np.array(self.table.rows.clip(0, span))
        return np.linspace(0, span, _SCANNED)

    def _accelerations(self, since: Array) -> Array:
        if not self.orbit_target:
            return self.table.accelerations(since) if self.table else np.zeros((len(since), 3))
        before, after = (self.start + since + [[-_STEP], [_STEP]]).clip(self.start, self.end)
        return (self.at(after).rates - self.at(before).rates) / (after - before)[:, None]


def instants(start: float, end: float, period: float | None) -> Iterator[Array]:
    """Close times from the start to the end, in blocks of at most an orbit that share their ends."""
    orbits = math.ceil((end - start) / period) if period else 1
    for first, last in pairwise(np.linspace(start, end, orbits + 1)):
        yield np.linspace(first, last, _SCANNED)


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
        return replace(self, legs=[*earlier, leg.doubled()])

    def samples_of(self, leg: Leg) -> slice:
        following = self._place(leg.number) + 1
        stop = self.legs[following].first_sample if following < len(self.legs) else None
        return slice(leg.first_sample, stop)

    def judged_samples(self, leg: Leg) -> slice:
        """Without those in which the target only rests because its table has no attitude."""
        samples = self.samples_of(leg)
        if not (leg.table and leg.table.rests and leg.start + leg.table.span < leg.end):
            return samples
        last = math.floor((leg.start + leg.table.span) / self.sample_time + 1e-9)
        # An error is taken from a sample to the next, which must not lie in the gap.
        return slice(samples.start, max(last, samples.start + 1))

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
