"""The pointing indices of ECSS-E-ST-60-10C, and their statistics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ctrldesign.arrays import Array

INDICES = ("ape", "mpe", "rpe", "pde")
Reading: TypeAlias = Literal["ensemble", "temporal", "mixed"]
_BINS_A_DECADE = 500


@dataclass(frozen=True)
class Index:
    """Over several axes, an index is the length of the vector of its values about each."""

    name: str
    axes: tuple[int, ...]
    during: tuple[float, float]
    window: float
    separation: float
    probability: float
    limit: float
    key: str = ""  # under which a run keeps its Summary

    def series(self, times: Array, errors: Array) -> Array:
        """The index at each instant, or for each window, from errors with one column an axis."""
        kept = (times >= self.during[0] * (1 - 1e-12)) & (times <= self.during[1] * (1 + 1e-12))
        times, errors = times[kept], errors[kept][:, self.axes]
        if self.name == "ape" or len(times) < 2:
            return np.linalg.norm(errors, axis=1) if self.name == "ape" else np.zeros(0)
        apart = self.separation if self.name == "pde" else 0.0
        starts = times[times + self.window + apart <= times[-1] * (1 + 1e-12)]
        means = _means(times, errors, starts, self.window)
        if self.name == "pde":
            means = _means(times, errors, starts + apart, self.window) - means
        elif self.name == "rpe" and len(starts):
            means = _worst_relative(errors, means)
        return np.linalg.norm(means, axis=1)

    def summary(self, times: Array, errors: Array) -> Summary | None:
        series = self.series(times, errors)
        if not series.size:
            return None
        # Bin k ends at limit * 10^(k / bins), so the limit is an edge and the verdict is exact.
        ratios = np.maximum(series / self.limit, 1e-12)
        bins, counts = np.unique(np.ceil(_BINS_A_DECADE * np.log10(ratios)), return_counts=True)
        return Summary(
            float(series.max()),
            quantile(series, self.probability),
            self.limit,
            bins,
            counts.astype(float),
        )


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
    """The quantile of all runs' samples together, rounded up to its bin's edge: 0.5 % at most."""
    bins, place = np.unique(np.concatenate([each.bins for each in summaries]), return_inverse=True)
    seen = np.cumsum(np.bincount(place, np.concatenate([each.counts for each in summaries])))
    edge = bins[np.searchsorted(seen, _rank(int(seen[-1]), probability))]
    return min(
        float(summaries[0].limit * 10 ** (edge / _BINS_A_DECADE)),
        max(each.peak for each in summaries),
    )


def _rank(count: int, probability: float) -> int:
    return max(1, math.ceil(count * probability - 1e-9))


def _means(times: Array, errors: Array, starts: Array, window: float) -> Array:
    """Each window's mean, exact for an error that is linear between samples."""
    integral = cumulative_trapezoid(errors, times, axis=0, initial=0)

    def integral_to(ends: Array) -> Array:
        k = np.clip(np.searchsorted(times, ends, side="right") - 1, 0, len(times) - 2)
        past, step = (ends - times[k])[:, None], (times[k + 1] - times[k])[:, None]
        return integral[k] + past * (errors[k] + past / (2 * step) * (errors[k + 1] - errors[k]))

    return (integral_to(starts + window) - integral_to(starts)) / window


def _worst_relative(errors: Array, means: Array) -> Array:
    """Each instant's error less the mean of the worst window that holds it."""
    span = len(errors) - len(means) + 1  # the samples in a window
    means = np.pad(means, [(0, span - 1), (0, 0)], mode="edge")
    trailing = {"size": span, "axis": 0, "mode": "nearest", "origin": (span - 1) // 2}
    lowest, highest = minimum_filter1d(means, **trailing), maximum_filter1d(means, **trailing)
    return np.maximum(errors - lowest, highest - errors)
