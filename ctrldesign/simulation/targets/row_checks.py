"""What makes rows of attitudes fit to be followed, and whether their rates agree with them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.simulation.targets.interpolation import CubicHermite

LENGTH = 2e-3  # by which a quaternion that is rounded to three digits may miss 1
GAP = 3.0  # a step this many times those on both sides of it is a gap
LARGEST_TURN = math.radians(120)  # between two rows: near half a turn, either way may be meant
NOTABLE = math.radians(0.01)  # a doubt about the way between rows that is worth a warning
_NEIGHBOURS = 5  # steps on each side that a step is compared with
# What the rates may leave unexplained: the attitudes' noise, and a gyro's bias and scale error.
NOISE = math.radians(0.1)
_BIAS = math.radians(0.002)
_SCALE = 0.02
_MOST_UNEXPLAINED = math.radians(45)  # in an interval: beyond it, a revolution may be miscounted
_LONGEST_SUM = 1024  # intervals over which a small disagreement may add up


class RowError(SpecError):
    """`row` counts from 0. Whoever knows the file turns it into a line."""

    def __init__(self, row: int | np.integer, cause: str) -> None:
        self.row, self.cause = int(row), cause
        super().__init__(f"row {self.row + 1}: {cause}")


def require_rows(times: Array, quaternions: Array) -> None:
    if len(times) < 2:
        raise RowError(0, "a table needs two rows or more. For one, give `attitude`.")
    lengths, spans = np.linalg.norm(quaternions, axis=1), np.diff(times)
    for row in np.flatnonzero(~(abs(lengths - 1) <= LENGTH)):
        cause = f"a quaternion has length 1, and this one has {lengths[row]:.4g}."
        raise RowError(row, f"{cause} Check the row and the columns, or normalise it.")
    for row in np.flatnonzero(~(spans > 0)):
        order = "the same as" if spans[row] == 0 else f"{-spans[row]:.6g} s before"
        cause = f"this time is {order} the row above's. Sort the rows, with each time once."
        raise RowError(row + 1, cause)


def require_no_gap(times: Array, start: float, stop: float) -> None:
    """A curve through attitudes alone swings widely in a gap."""
    spans = np.diff(times)
    is_flown = (times[1:] > start) & (times[:-1] < stop)
    # Most long steps have a neighbour as long on each side, and need no closer look.
    for row in np.flatnonzero(is_flown & (spans > GAP * _least_nearby(spans))).tolist():
        sides = [spans[max(row - _NEIGHBOURS, 0) : row], spans[row + 1 : row + 1 + _NEIGHBOURS]]
        usual = max(float(np.median(each)) for each in sides if each.size)
        if spans[row] > GAP * usual * (1 + 1e-6):
            raise RowError(
                row + 1,
                f"there is a gap of {spans[row]:.6g} s before this row, where the others are "
                f"{usual:.3g} s apart. Fill it, or split the table into two entries.",
            )


def _least_nearby(values: Array) -> Array:
    padded = np.pad(values, _NEIGHBOURS, mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1).min(axis=1)


def require_short_turns(quaternions: Array) -> None:
    closeness = abs(np.sum(quaternions[1:] * quaternions[:-1], axis=1))
    for row in np.flatnonzero(closeness < math.cos(LARGEST_TURN / 2) - LENGTH):
        angle = math.degrees(2 * math.acos(closeness[row]))
        cause = f"the attitude turns by {angle:.0f} deg from the row above, so the way between is unknown."
        raise RowError(row + 1, f"{cause} Add rows or rates, or split the table into two entries.")


def turns_by(times: Array, rates: Array) -> Array:
    """About how far these rates turn in each interval."""
    speeds = np.linalg.norm(rates, axis=1)
    return np.diff(times) * (speeds[1:] + speeds[:-1]) / 2


class Agreement(NamedTuple):
    """`remainders` are the turns that the rates leave unexplained, one for each interval."""

    remainders: Array
    contradiction: RowError | None

    @property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.remainders))


def agreement(times: Array, quaternions: Array, rates: Array) -> Agreement:
    """Over one interval and over many, since noise does not add up and a wrong unit or frame does."""
    remainders = CubicHermite(times, quaternions, rates).remainders()
    spans = np.diff(times)
    # A rate that steps within an interval puts the trapezoidal rule out by half the step.
    changes = np.pad(np.linalg.norm(np.diff(rates, axis=0), axis=1), 1)
    nearby = np.max([changes[:-2], changes[1:-1], changes[2:]], axis=0)
    allowed = spans * (nearby / 2 + _BIAS) + _SCALE * turns_by(times, rates)
    allowed = np.r_[0, np.cumsum(allowed.clip(max=_MOST_UNEXPLAINED))]
    unexplained = np.vstack([np.zeros(3), np.cumsum(remainders, axis=0)])
    count = 1
    while count <= min(len(spans), _LONGEST_SUM):
        sizes = np.linalg.norm(unexplained[count:] - unexplained[:-count], axis=1)
        for row in np.flatnonzero(sizes > NOISE + allowed[count:] - allowed[:-count]):
            rows = slice(row, row + count + 1)
            cause = _contradiction(times[rows], quaternions[rows], rates[rows], sizes[row])
            return Agreement(remainders, RowError(row, cause))
        count *= 2
    return Agreement(remainders, None)


def _contradiction(times: Array, quaternions: Array, rates: Array, missed: float) -> str:
    attitudes = Rotation.from_quat(quaternions)
    by_rows = math.degrees((attitudes[:-1].inv() * attitudes[1:]).magnitude().sum())
    by_rates = math.degrees(turns_by(times, rates).sum())
    return (
        f"the rates contradict the attitudes. In the {times[-1] - times[0]:.6g} s from this row, the "
        f"attitudes turn by {by_rows:.4g} deg, and the rates turn by {by_rates:.4g} deg and miss them by "
        f"{math.degrees(missed):.3g} deg."
    )
