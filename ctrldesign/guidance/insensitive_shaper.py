"""The shortest positive shaper that keeps the residual vibration within a tolerance over a range.

It is the specified-insensitivity shaper of Singhose, Seering and Singer. On a grid of times, the least
peak of the residual is a linear programme, to which the worst frequency and phase are added in turn.
"""

from __future__ import annotations

import numpy as np
import scipy

from ctrldesign.arrays import Array, Complex
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.spec import limits

_POINTS_A_PERIOD = 24  # instants at which an impulse may stand
_LEAST_POINTS = 200  # in all
_CUTS = 60  # rounds of cutting planes
_LENGTHENINGS = 12  # of the duration, until a shaper is found
_SHORTEST = 3e-4  # the share of the duration to which it is searched
_SAFE = 0.998  # of the tolerance, for what lies between the frequencies that are tried


def shortest(poles: Complex, spread: tuple[float, float], tolerance: float) -> tuple[Array, Array]:
    """The times and amplitudes, for poles that may each be times any factor within `spread`."""
    low, high = 0.0, float(np.pi / poles.imag.min() / spread[0])
    for _ in range(_LENGTHENINGS):
        if found := _within(poles, spread, tolerance, high):
            break
        low, high = high, 1.5 * high
    if not found:
        raise DesignError("no shaper was found for this range. Narrow it, or tolerate more.")
    while high - low > _SHORTEST * high:
        middle = (low + high) / 2
        if shorter := _within(poles, spread, tolerance, middle):
            found, high = shorter, middle
        else:
            low = middle
    return found


def _within(
    poles: Complex, spread: tuple[float, float], tolerance: float, duration: float
) -> tuple[Array, Array] | None:
    turns = duration * abs(poles) / (2 * np.pi)
    count = max(_LEAST_POINTS, int(_POINTS_A_PERIOD * turns.max() * spread[1]))
    if count > limits.INSENSITIVE_POINTS:
        raise SpecError(
            "the modes are too far apart for one shaper. Leave out the fastest.", "frequencies"
        )
    times = np.linspace(0, duration, count + 1)
    # A residual's second derivative in phase is at most 1, so between two of these it rises by little.
    steps = 2 * np.pi * turns * np.ptp(spread) / np.sqrt(8 * (1 - _SAFE) * tolerance)
    tried = [
        pole * np.linspace(*spread, 3 + int(each)) for pole, each in zip(poles, steps, strict=True)
    ]
    seeds = np.concatenate([each[[0, len(each) // 2, -1]] for each in tried])
    every, rows = np.concatenate(tried), np.exp(np.outer(seeds, duration - times))
    cuts = np.vstack([(rows * 1j**k).real for k in range(4)])
    for _ in range(_CUTS):
        found = scipy.optimize.linprog(
            np.eye(1, len(times) + 1, len(times)).ravel(),
            np.column_stack([cuts / tolerance, -np.ones(len(cuts))]),
            np.zeros(len(cuts)),
            np.append(np.ones(len(times)), 0)[None],
            [1.0],
            options={"time_limit": 20.0},
        )
        if not found.success or found.fun > _SAFE:
            return None
        used = found.x[:-1] > 1e-10
        amplitudes = found.x[:-1][used] / found.x[:-1][used].sum()
        left = np.exp(np.outer(every, times[used][-1] - times[used])) @ amplitudes
        if abs(left).max() <= _SAFE * tolerance:
            return times[used] - times[used][0], amplitudes
        left = np.exp(np.outer(every, duration - times[used])) @ amplitudes
        sizes = np.pad(abs(left), 1)
        peaks = (
            (sizes[1:-1] >= sizes[:-2])
            & (sizes[1:-1] >= sizes[2:])
            & (sizes[1:-1] > found.fun * tolerance)
        )
        rows = np.exp(
            np.outer(every[peaks], duration - times) - 1j * np.angle(left[peaks])[:, None]
        )
        cuts = np.vstack([cuts, rows.real])
    return None
