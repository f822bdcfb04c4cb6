"""Dead times in samples: which command acts on each input in each part of a sample."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctrldesign.arrays import Indices

SAME_INSTANT = 1e-6  # of a sample: instants that are closer differ only by rounding


@dataclass(frozen=True)
class DeadTimes:
    """Input i is late by `whole[i] + fractions[i]` samples.

    Behind a zero-order hold, an older command acts on it for that fraction of each sample, and a
    newer one for the rest. So the fractions cut the sample into parts, over which all inputs are held.
    """

    whole: tuple[int, ...]
    fractions: tuple[float, ...]

    @classmethod
    def of(cls, samples: Iterable[float]) -> DeadTimes:
        whole: list[int] = []
        fractions: list[float] = []
        for each in map(float, samples):
            whole.append(math.floor(each + SAME_INSTANT))
            own = each - whole[-1]
            alike = (known for known in [0.0, *fractions] if abs(own - known) <= SAME_INSTANT)
            fractions.append(next(alike, max(own, 0.0)))
        return cls(tuple(whole), tuple(fractions))

    @cached_property
    def starts(self) -> list[float]:
        """Of the parts, as shares of the sample."""
        return sorted({0.0, *self.fractions})

    @cached_property
    def shares(self) -> list[float]:
        """The parts' lengths."""
        return np.diff([*self.starts, 1.0]).tolist()

    @property
    def split_inputs(self) -> list[int]:
        """Those on which a command arrives between two samples."""
        return np.flatnonzero(self.fractions).tolist()

    @cached_property
    def ages(self) -> Indices:
        """In samples, of the command that acts. It has a row for each part."""
        whole = np.array(self.whole)
        return np.where(np.array(self.starts)[:, None] < self.fractions, whole + 1, whole)

    @property
    def oldest(self) -> int:
        """The age of the oldest command that still acts."""
        return int(self.ages.max())

    def places(self, ages: Indices) -> list[int]:
        """Of each input's command of these ages, row by row, in a queue that has the latest first."""
        count = len(self.whole)
        return (ages * count + np.arange(count)).ravel().tolist()

    @property
    def waits(self) -> Indices:
        """The whole samples that bring each input's delay nearest to the longest."""
        samples = np.add(self.whole, self.fractions)
        return np.floor(samples.max() - samples + 0.5 - SAME_INSTANT).astype(int)

    def held_back(self) -> DeadTimes:
        """With those waits added. The delays then differ by less than a sample."""
        return DeadTimes(tuple(np.add(self.whole, self.waits).tolist()), self.fractions)

    @property
    def shortest(self) -> tuple[int, int]:
        """The shortest delay, as whole samples and further parts of a sample."""
        whole, fraction = min(zip(self.whole, self.fractions, strict=True))
        return whole, self.starts.index(fraction)
