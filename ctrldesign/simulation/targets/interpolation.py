"""The attitude and its rate between the rows of a table. Rates are in the body's axes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, RotationSpline

from ctrldesign.arrays import Array, Indices, Matrix

_WINDOW = 5000  # rows of one spline: SciPy takes 1.7 kB a row to solve for it
_OVERLAP = 40  # rows: a cubic spline's end is felt 0.27 times as much at each further one
_BLOCK = 50_000  # instants at a time, to bound the memory
_DIFFERENCE = 1e-4  # of an interval, for an acceleration


class Turning(NamedTuple):
    """An attitude for each time, and its rate in its own axes."""

    attitudes: Rotation
    rates: Array


class Interpolant(ABC):
    def __init__(self, times: Array, quaternions: Array) -> None:
        self.times, self._quaternions = times, quaternions

    @abstractmethod
    def _within(self, rows: Indices, times: Array) -> Turning:
        """On the curve of the interval that starts at each of these rows."""

    def at(self, times: Array) -> Turning:
        parts = [self._within(self._rows(each), each) for each in _blocks(times)]
        if len(parts) == 1:
            return parts[0]
        attitudes, rates = zip(*parts, strict=True)
        return Turning(Rotation.concatenate(attitudes), np.vstack(rates))

    def accelerations(self, times: Array) -> Array:
        return np.vstack([self._accelerations(self._rows(each), each) for each in _blocks(times)])

    def _accelerations(self, rows: Indices, times: Array) -> Array:
        step = _DIFFERENCE * (self.times[rows + 1] - self.times[rows])
        before, after = self._within(rows, times - step), self._within(rows, times + step)
        return (after.rates - before.rates) / (2 * step[:, None])

    def _rows(self, times: Array) -> Indices:
        return (np.searchsorted(self.times, times, "right") - 1).clip(0, len(self.times) - 2)

    def _interval(self, rows: Indices, times: Array) -> tuple[Array, Array]:
        """Its length, and the share of that which has passed, as columns."""
        span = self.times[rows + 1] - self.times[rows]
        return span[:, None], ((times - self.times[rows]) / span)[:, None]

    def _attitudes(self, rows: Indices | slice) -> Rotation:
        return Rotation.from_quat(self._quaternions[rows])


class Spline(Interpolant):
    """Cubic, with a continuous rate and acceleration."""

    def __init__(self, times: Array, quaternions: Array) -> None:
        super().__init__(times, quaternions)
        self._windows: dict[int, RotationSpline] = {}

    def _within(self, rows: Indices, times: Array) -> Turning:
        return Turning(Rotation.from_quat(self._read(rows, times, 0)), self._read(rows, times, 1))

    def _accelerations(self, rows: Indices, times: Array) -> Array:
        return self._read(rows, times, 2)

    def _read(self, rows: Indices, times: Array, order: int) -> Array:
        values, windows = np.empty((len(times), 3 if order else 4)), rows // _WINDOW
        for number in np.unique(windows).tolist():
            own = windows == number
            found = self._window(number)(times[own], order)
            values[own] = found if order else found.as_quat()
        return values

    def _window(self, number: int) -> RotationSpline:
        if number not in self._windows:
            rows = slice(max(number * _WINDOW - _OVERLAP, 0), (number + 1) * _WINDOW + _OVERLAP)
            self._windows[number] = _spline(self.times[rows], self._attitudes(rows))
        return self._windows[number]


def _spline(times: Array, turns: Rotation) -> RotationSpline:
    if len(times) > 2:
        # SciPy takes an end's rate to be its interval's mean. A close row beyond gives the true one.
        before, first = _row_beyond(times[:3], turns[:3])
        after, last = _row_beyond(times[:-4:-1], turns[:-4:-1])
        times, turns = np.r_[before, times, after], Rotation.concatenate([first, turns, last])
    return RotationSpline(times, turns)


def _row_beyond(times: Array, turns: Rotation) -> tuple[float, Rotation]:
    """On the parabola through three rows, just beyond the first."""
    spans = np.diff(times)
    means = (turns[:-1].inv() * turns[1:]).as_rotvec() / spans[:, None]
    step = -1e-3 * spans[0]
    rate = means[0] + (means[0] - means[1]) * (spans[0] - step) / spans.sum()
    return times[0] + step, turns[0] * Rotation.from_rotvec(step * rate)


class Linear(Interpolant):
    """A steady turn from each row to the next."""

    def _within(self, rows: Indices, times: Array) -> Turning:
        span, share = self._interval(rows, times)
        first = self._attitudes(rows)
        turn = (first.inv() * self._attitudes(rows + 1)).as_rotvec()
        return Turning(first * Rotation.from_rotvec(share * turn), turn / span)


class CubicHermite(Interpolant):
    """Through the rows, at their rates, however many revolutions lie between two of them.

    It is the cumulative Bezier curve of Kim, Kim and Shin (1995). Its middle turn is split into what
    the rates give and a small remainder, so that whole revolutions are not lost.
    """

    def __init__(self, times: Array, quaternions: Array, rates: Array) -> None:
        super().__init__(times, quaternions)
        self._rates = rates

    def remainders(self) -> Array:
        """For each interval, the turn that the rates do not account for, in the reference frame."""
        found = []
        for rows in _blocks(np.arange(len(self.times) - 1)):
            _, _, remainder, last = self._turns(rows)
            found.append((self._attitudes(rows + 1) * Rotation.from_rotvec(-last)).apply(remainder))
        return np.vstack(found)

    def _turns(self, rows: Indices) -> tuple[Array, Array, Array, Array]:
        span = (self.times[rows + 1] - self.times[rows])[:, None]
        first, last = self._rates[rows] * span / 3, self._rates[rows + 1] * span / 3
        middle = (first + last) / 2
        reached = self._attitudes(rows) * Rotation.from_rotvec(first) * Rotation.from_rotvec(middle)
        wanted = self._attitudes(rows + 1) * Rotation.from_rotvec(-last)
        return first, middle, (reached.inv() * wanted).as_rotvec(), last

    def _within(self, rows: Indices, times: Array) -> Turning:
        span, u = self._interval(rows, times)
        early = 1 - (1 - u) ** 3, 3 * (1 - u) ** 2
        midway = u**2 * (3 - 2 * u), 6 * u * (1 - u)
        late = u**3, 3 * u**2
        attitudes, rates = self._attitudes(rows), np.zeros((len(rows), 3))
        for turn, (share, slope) in zip(
            self._turns(rows), [early, midway, midway, late], strict=True
        ):
            step = Rotation.from_rotvec(share * turn)
            attitudes = attitudes * step
            rates = step.apply(rates, inverse=True) + slope * turn / span
        return Turning(attitudes, rates)


class Polynomial(Interpolant):
    """Of the quaternion's parts, through the nearest rows: Lagrange's, or with rates Hermite's."""

    def __init__(self, times: Array, quaternions: Array, rates: Array | None, degree: int) -> None:
        unit = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
        flips = np.where(np.sum(unit[1:] * unit[:-1], axis=1) < 0, -1.0, 1.0)
        super().__init__(times, unit * np.r_[1.0, np.cumprod(flips)][:, None])
        self._rates = rates
        self._count = min(degree + 1 if rates is None else (degree + 1) // 2, len(times))

    def _within(self, rows: Indices, times: Array) -> Turning:
        first = (rows - (self._count - 2) // 2).clip(0, len(self.times) - self._count)
        nodes, coefficients = self._newton_form(first + np.arange(self._count)[:, None])
        value, slope = coefficients[-1], np.zeros((len(rows), 4))
        for node, coefficient in zip(nodes[-2::-1], coefficients[-2::-1], strict=True):
            since = times[:, None] - node
            slope = slope * since + value
            value = value * since + coefficient
        return Turning(Rotation.from_quat(value), rates_of(value, slope))

    def _newton_form(self, window: Indices) -> tuple[Array, list[Array]]:
        """The nodes and the divided differences. A row with a rate is a double node."""
        if self._rates is not None:
            window = np.repeat(window, 2, axis=0)
        nodes, differences = self.times[window][..., None], self._quaternions[window]
        coefficients = [differences[0]]
        for order in range(1, len(window)):
            spans = nodes[order:] - nodes[:-order]
            differences = np.diff(differences, axis=0) / np.where(spans > 0, spans, 1.0)
            if order == 1 and self._rates is not None:
                once = window[::2]
                differences[::2] = _derivatives(self._quaternions[once], self._rates[once])
            coefficients.append(differences[0])
        return nodes, coefficients


def rates_of(quaternions: Array, derivatives: Array) -> Array:
    """w = 2 conj(q) q' / |q|^2, which holds whatever the quaternion's length."""
    vector, scalar = quaternions[:, :3], quaternions[:, 3:]
    product = scalar * derivatives[:, :3] - derivatives[:, 3:] * vector
    product -= np.cross(vector, derivatives[:, :3])
    return 2 * product / np.sum(quaternions**2, axis=1, keepdims=True)


def _derivatives(quaternions: Array, rates: Array) -> Array:
    """q' = q w / 2."""
    vector, scalar = quaternions[..., :3], quaternions[..., 3:]
    parts = [scalar * rates + np.cross(vector, rates), -np.sum(vector * rates, -1, keepdims=True)]
    return np.concatenate(parts, axis=-1) / 2


def _blocks(values: Matrix) -> list[Matrix]:
    return np.split(values, range(_BLOCK, len(values), _BLOCK))
