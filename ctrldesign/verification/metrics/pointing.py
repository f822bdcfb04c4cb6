"""The pointing indices of ECSS-E-ST-60-10C, and their statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy

from ctrldesign.arrays import Array

INDICES = ("ape", "mpe", "rpe", "pde")
Reading: TypeAlias = Literal["ensemble", "temporal", "mixed"]
_BINS_A_DECADE = 500  # for pooled runs
_FINER = 16  # times as many within one run
_MOST_WINDOWS = 64  # tried for an instant: what lies between them is averaged away, to 1 %


@dataclass(frozen=True)
class Index:
    """Over several axes, an index is the `norm` of the vector of its values about each."""

    name: str
    axes: tuple[int, ...]
    during: tuple[float, float]
    window: float
    separation: float
    probability: float
    limit: float
    key: str = ""  # under which a run keeps its Summary
    norm: float = 2

    def series(self, times: Array, errors: Array, instants: Array) -> Array:
        """The index at these instants, or for the windows that start at them.

        The errors have one column an axis, are linear between `times`, and must reach a window
        and a separation beyond the instants.
        """
        signal = _Signal(times, errors[:, self.axes])
        if self.name == "ape":
            return np.linalg.norm(signal.at(instants), self.norm, axis=1)
        if self.name == "rpe":
            return self._worst_relative(signal, instants)
        means = signal.mean(instants, self.window)
        if self.name == "pde":
            means = signal.mean(instants + self.separation, self.window) - means
        return np.linalg.norm(means, self.norm, axis=1)

    def _worst_relative(self, signal: _Signal, instants: Array) -> Array:
        """The error less the mean of the worst window that holds the instant, for all axes at once."""
        first, last = self.during[0], self.during[1] - self.window
        earliest, latest = (
            np.clip(each, first, last) for each in (instants - self.window, instants)
        )
        count = int(np.clip(math.ceil(self.window / signal.step), 1, _MOST_WINDOWS))
        now, worst = signal.at(instants), np.zeros(len(instants))
        for share in np.linspace(0, 1, count + 1):
            relative = now - signal.mean(earliest + share * (latest - earliest), self.window)
            worst = np.maximum(worst, self._squared(relative))
        return np.sqrt(worst)

    def _squared(self, rows: Array) -> Array:
        """Of each row's norm, without the root that would take most of the time."""
        return np.einsum("ij,ij->i", rows, rows) if self.norm == 2 else (rows**2).max(axis=1)


class _Signal:
    """Linear between equally spaced times, of which the last may come early."""

    def __init__(self, times: Array, values: Array) -> None:
        even = times[:-1] if len(times) > 2 else times
        self._start, self.step = times[0], (even[-1] - even[0]) / (len(even) - 1)
        last_rise = (values[-1] - values[-2]) * self.step / (times[-1] - times[-2])
        values = np.vstack([values[:-1], values[-2] + last_rise])
        self._values, self._rises = values, np.diff(values, axis=0)
        self._integral = scipy.integrate.cumulative_trapezoid(values, axis=0, initial=0)

    def at(self, instants: Array) -> Array:
        k, past = self._placed(instants)
        return self._values[k] + past * self._rises[k]

    def mean(self, starts: Array, window: float) -> Array:
        return (self._area(starts + window) - self._area(starts)) * self.step / window

    def _area(self, ends: Array) -> Array:
        k, past = self._placed(ends)
        return self._integral[k] + past * (self._values[k] + past / 2 * self._rises[k])

    def _placed(self, instants: Array) -> tuple[Any, Array]:
        steps = (instants - self._start) / self.step
        k = np.clip(steps.astype(int), 0, len(self._rises) - 1)
        return k, (steps - k)[:, None]


class Tally:
    """An index's values over a run that comes in pieces. It keeps a few windows, and a histogram."""

    def __init__(self, index: Index) -> None:
        self._index, self._peak = index, -math.inf
        self._pieces: list[tuple[Array, Array]] = []
        self._next = index.during[0]  # the first instant that is not yet judged
        self._bins: Array = np.zeros(0)
        self._counts: Array = np.zeros(0)

    def add(self, times: Array, errors: Array) -> None:
        """Each piece starts with the instant that ended the last."""
        index, skip = self._index, int(bool(self._pieces))
        if times[-1] < index.during[0] or self._next == math.inf:
            return
        self._pieces.append((times[skip:], errors[skip:]))
        reach = index.window + index.separation
        last = index.during[1] if index.name == "rpe" else index.during[1] - reach
        ended = bool(times[-1] >= index.during[1] * (1 - 1e-9))
        if not ended and times[-1] - self._next < 2 * reach:
            return
        times, errors = (np.concatenate(each) for each in zip(*self._pieces, strict=True))
        until, near = last if ended else times[-1] - reach, 1e-6 * (times[1] - times[0])
        instants = np.append(
            self._next, times[(times > self._next + near) & (times < until - near)]
        )
        counted = np.append(instants, until) if ended else instants
        self._count(index.series(times, errors, counted))
        self._next = math.inf if ended else until
        kept = max(int(np.searchsorted(times, until - index.window)) - 2, 0)
        self._pieces = [(times[kept:], errors[kept:])]

    def summary(self) -> Summary | None:
        """Its quantile is rounded up by at most 0.03 %, but never across the limit."""
        if not self._bins.size:
            return None
        seen, limit = np.cumsum(self._counts), self._index.limit
        edge = self._bins[np.searchsorted(seen, _rank(int(seen[-1]), self._index.probability))]
        bins, place = np.unique(np.ceil(self._bins / _FINER), return_inverse=True)
        value = min(float(limit * 10 ** (edge / _BINS_A_DECADE / _FINER)), self._peak)
        return Summary(self._peak, value, limit, bins, np.bincount(place, self._counts) * 1.0)

    def _count(self, values: Array) -> None:
        # Bin k ends at limit * 10^(k / bins), so the limit is an edge and the verdict is exact.
        ratios = np.maximum(values / self._index.limit, 1e-12)
        bins = np.ceil(_FINER * _BINS_A_DECADE * np.log10(ratios))
        self._bins, place = np.unique(np.append(self._bins, bins), return_inverse=True)
        self._counts = np.bincount(place, np.append(self._counts, np.ones(len(bins)))) * 1.0
        self._peak = max(self._peak, float(values.max()))


@dataclass(frozen=True)
class Summary:
    """All that the three readings need of one run, so that its history can be dropped."""

    peak: float
    quantile: float
    limit: float
    bins: Array
    counts: Array


def quantile(values: Sequence[float] | Array, probability: float) -> float:
    """The least value that at least this share of the values do not exceed."""
    return float(np.sort(values)[_rank(len(values), probability) - 1])


def pooled_quantile(summaries: Sequence[Summary], probability: float) -> float:
    """The quantile of all runs' time together, rounded up to its bin's edge: 0.5 % at most.

    Each run has the same weight, however many steps it took.
    """
    bins, place = np.unique(np.concatenate([each.bins for each in summaries]), return_inverse=True)
    shares = np.concatenate([each.counts / each.counts.sum() for each in summaries])
    seen = np.cumsum(np.bincount(place, shares))
    edge = bins[np.searchsorted(seen, probability * seen[-1] * (1 - 1e-12))]
    return min(
        float(summaries[0].limit * 10 ** (edge / _BINS_A_DECADE)),
        max(each.peak for each in summaries),
    )


def _rank(count: int, probability: float) -> int:
    return max(1, math.ceil(count * probability - 1e-9))
