"""A proof of a linear plant's loop that fits no model: small gain on each cell of the box.

It holds for stiff, folded and undamped modes alike, and always proves some box. The cells must shrink
towards an unstable plant, so its bound is tight only for a few parameters.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import reduce
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.analysis.linear_loop import LinearLoop, closed_phases
from ctrldesign.analysis.rational_loop import probed
from ctrldesign.arrays import Array, Matrix
from ctrldesign.synthesis.frequency_response import monodromy
from ctrldesign.synthesis.mu import small_gain, uncertain_plant
from ctrldesign.synthesis.mu.lft import Lft
from ctrldesign.synthesis.mu.small_gain import ON_THE_CIRCLE, GainTooHigh
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians
from ctrldesign.synthesis.norms import response
from ctrldesign.synthesis.realisation import System

_CENTRAL_TRIALS = 10  # of the bisection for the box that one test proves
_CENTRAL_RANGE = 1e-6  # the least such box that is tried, as a share of the reach
_SMALLEST_CELL = 1e-5  # of its distance from the middle
_SMALL_LOOP = 25  # states or channels: beyond this, the work on a cell grows with their cube
_ANGLES = 14  # at which the gain is estimated, beside the poles'
_SWEEPS = 20  # of Osborne's balancing
_NEGLIGIBLE = 1e-2  # a gain between two channels that is not worth balancing further


class _Cell(NamedTuple):
    nearest: float  # the size of its plant that is nearest to the middle
    number: int  # which breaks ties
    lower: Array
    upper: Array


class _Test(NamedTuple):
    holds: bool
    shares: Array  # of each parameter in the gain
    is_unstable: bool = False  # at the cell's centre


class ExactProof:
    """For the loop `middle`, and deviations up to `reach`. `unstable` is the nearest such plant met."""

    def __init__(self, jacobians: Jacobians, middle: LinearLoop, reach: float) -> None:
        plant = middle.plant.plant
        self._middle, self._stepping, self._reach = middle, plant.stepping, reach
        lagging = uncertain_plant.with_lag(plant, jacobians.dynamics)
        self._dynamics = uncertain_plant.with_gains(plant, lagging, middle.plant.strength)
        self._measured, self._late = jacobians.measured, middle.dead_times
        self._owners = np.append(self._dynamics.owners, self._measured.owners)
        self._count, self._numbers = len(plant.variation.uncertain), count()
        zeros, ones = np.zeros(self._count), np.ones(self._count)
        poles = np.linalg.eigvals(self._held(*self._parts(zeros, zeros)).a)
        self._idle = int((abs(poles) > 1 - ON_THE_CIRCLE).sum())
        self._cost = 1 + (max(len(poles), len(self._owners)) / _SMALL_LOOP) ** 3
        self._central = self._central_box()
        self._waiting = [self._cell(-reach * ones, reach * ones)]
        self.unstable: Array | None = None

    def size(self, cells: float) -> float:
        """Of the box that is proved after trying so many more cells, the nearest first.

        A cell of a large loop counts as several.
        """
        for _ in range(round(cells / self._cost)):
            if not self._waiting or self._waiting[0].nearest >= self._reach:
                break
            nearest, _, lower, upper = self._waiting[0]
            if (upper - lower).max() < _SMALLEST_CELL * nearest:
                break
            heapq.heappop(self._waiting)
            for half in self._unproved_halves(lower, upper):
                heapq.heappush(self._waiting, half)
        unproved = self._waiting[0].nearest if self._waiting else np.inf
        return min(max(unproved, self._central), self._reach)

    def _cell(self, lower: Array, upper: Array) -> _Cell:
        nearest = float(np.maximum(lower, -upper).max(initial=0))
        return _Cell(nearest, next(self._numbers), lower, upper)

    def _central_box(self) -> float:
        zeros, proved = np.zeros(self._count), 0.0
        low, high = _CENTRAL_RANGE * self._reach, self._reach
        for _ in range(_CENTRAL_TRIALS):
            trial = float(np.sqrt(low * high))
            if self._tested(zeros, zeros + trial).holds:
                low = proved = trial
            else:
                high = trial
        return proved

    def _unproved_halves(self, lower: Array, upper: Array) -> list[_Cell]:
        lower, upper = np.maximum(lower, -self._reach), np.minimum(upper, self._reach)
        centre, radius = (upper + lower) / 2, (upper - lower) / 2
        if (abs(centre) + radius).max() <= self._central:
            return []
        test = self._tested(centre, radius)
        if test.holds:
            return []
        if test.is_unstable and abs(centre).max() < self._reach:
            self.unstable, self._reach = centre, float(abs(centre).max())
        cut = np.arange(self._count) == test.shares.argmax()
        return [
            self._cell(lower, np.where(cut, centre, upper)),
            self._cell(np.where(cut, centre, lower), upper),
        ]

    def _tested(self, centre: Array, radius: Array) -> _Test:
        owned = np.arange(self._count)[:, None] == self._owners
        shares = np.where(owned.any(axis=1), radius, 0.0)
        try:
            flow, jumps = self._parts(centre, radius)
            held = self._held(flow, jumps)
            poles = np.linalg.eigvals(held.a)
            if abs(poles).max() > 1 + ON_THE_CIRCLE:
                return _Test(False, shares, is_unstable=True)
            gains = self._estimated_gains(held, flow, poles)
            scales = _balancing(gains)
            squares = (gains * scales / scales[:, None]) ** 2
            shares = owned @ (squares.sum(axis=0) + squares.sum(axis=1))
            small_gain.require_decay(self._spans(flow, jumps, scales), self._idle)
        except (GainTooHigh, np.linalg.LinAlgError, ValueError):  # or an overflow
            return _Test(False, shares)
        return _Test(True, shares)

    def _parts(self, centre: Array, radius: Array) -> tuple[System, list[System]]:
        """The cell's motion between samples, and its jump at a sample in each phase.

        The flow's state is the plant's and its held input. A jump's goes on with the commands that
        arrive later in the sample, and the controller's.
        """
        feedback, read, into, both = self._dynamics.about(centre, radius).system
        n, size = both.shape
        embedding = np.eye(size, n)
        flow = System(embedding @ both, embedding @ into, read, feedback)
        split = self._late.split_inputs
        measured = self._measured.about(centre, radius).widened(size + len(split))
        entered = np.arange(n, size)  # by each input's new command
        entered[split] = size + np.arange(len(split))
        hold = np.eye(size + len(split))[:, entered]
        jumps = [
            _with_readings(each, measured)
            for each in closed_phases(
                np.eye(len(hold)) - hold @ hold.T,
                hold,
                measured.system.d,
                [probed(each, measured.system.c) for each in self._middle.controller],
            )
        ]
        return flow, jumps

    def _held(self, flow: System, jumps: list[System]) -> System:
        """The loop at the samples, were the channels held between them. Its poles are exact."""
        a, b = self._stepping.discretised(flow.a, flow.b, self._middle.sample_time)
        rest = len(jumps[0].a) - len(a)
        moved, embedding = block_diag(a, np.eye(rest)), np.eye(len(a) + rest, len(a))
        if self._late.split_inputs:
            moved = np.eye(len(moved))
            for span, arrival in self._stretches(len(a), len(moved)):
                part, _ = self._stepping.discretised(flow.a, flow.b, span)
                moved = block_diag(part, np.eye(rest)) @ arrival @ moved
        jump, read = jumps[0], flow.c @ embedding.T
        return System(
            monodromy([moved @ each.a for each in jumps]),
            np.hstack([embedding @ b, moved @ jump.b]),
            np.vstack([read @ jump.a, jump.c]),
            np.block([[flow.d, read @ jump.b], [np.zeros((len(jump.d), len(flow.d))), jump.d]]),
        )

    def _stretches(self, flowing: int, size: int) -> Iterator[tuple[float, Array]]:
        """Each part of the sample: its length, and the jump by which commands arrive at its start.

        `flowing` is the size of the flow's state, and `size` that of a jump's.
        """
        late = self._late
        for start, share in zip(late.starts, late.shares, strict=True):
            sources = np.arange(size)
            for waiting, index in enumerate(late.split_inputs):
                if late.fractions[index] == start:
                    sources[flowing - len(late.whole) + index] = flowing + waiting
            yield share * self._middle.sample_time, np.eye(size)[sources]

    def _estimated_gains(self, held: System, flow: System, poles: Matrix) -> Array:
        """The peak from each channel to each. It only chooses the scalings, so it need not be exact."""
        rates = np.log(poles[(abs(poles) < 1 - ON_THE_CIRCLE) & (poles.imag >= 0)] + 1e-30 + 0j)
        slowest = np.clip(abs(rates).min(initial=1), 10 * ON_THE_CIRCLE, 1)
        ringing = rates.imag[rates.imag > -rates.real]
        angles = np.append(np.geomspace(slowest / 3, np.pi, _ANGLES), ringing)
        gains = abs(response(held, np.exp(1j * angles))).max(axis=0)
        own = np.linalg.eigvals(flow.a)
        folded = own[(own.imag * self._middle.sample_time > np.pi) & (own.real < 0)]
        if len(folded) and not self._stepping.by_differences:
            between = np.s_[: len(flow.d), : len(flow.d)]
            peaks = abs(response(flow, 1j * folded.imag)).max(axis=0)
            gains[between] = np.maximum(gains[between], peaks)
        return gains

    def _spans(self, flow: System, jumps: list[System], scales: Array) -> list[small_gain.Span]:
        of_flow, of_jump = np.split(scales, [len(flow.d)])
        flow, count, size = _scaled(flow, of_flow), len(flow.a), len(jumps[0].a)
        embedding, parts = np.eye(size, count), []
        for span, arrival in self._stretches(count, size):
            own = self._flowing(flow, span)
            part = own.transformed(embedding, embedding.T @ arrival)
            parts.append(part._replace(a=block_diag(own.a, np.eye(size - count)) @ arrival))
        between = reduce(small_gain.Span.followed_by, parts)
        return [small_gain.of_a_step(_scaled(each, of_jump)).followed_by(between) for each in jumps]

    def _flowing(self, flow: System, span: float) -> small_gain.Span:
        """The channels' energy is taken over time in samples."""
        stepping, sample_time, (a, b, c, d) = self._stepping, self._middle.sample_time, flow
        if stepping.by_differences:
            steps = stepping.periods_in(sample_time)
            a, b = stepping.discretised(a, b, stepping.period)
            step = small_gain.of_a_step(System(a, b * steps**0.5, c / steps**0.5, d))
            return step.repeated(stepping.periods_in(span))
        root = (span / sample_time) ** 0.5
        return small_gain.of_unit_time(System(a * span, b * span / root, c * root, d))


def _with_readings(phase: System, measured: Lft) -> System:
    """Its outputs are what the measurement's channels read."""
    feedback, read, _, _ = measured.widened(len(phase.a)).system
    return System(phase.a, phase.b, read, feedback)


def _scaled(system: System, scales: Array) -> System:
    a, b, c, d = system
    return System(a, b * scales, c / scales[:, None], d * scales / scales[:, None])


def _balancing(gains: Array) -> Array:
    """Units of the channels that even out the gains into and out of each (Osborne)."""
    squares, scales = gains**2 * (1 - np.eye(len(gains))), np.ones(len(gains))
    for _ in range(_SWEEPS):
        rows = squares @ scales**2 / scales**2 + _NEGLIGIBLE**2
        columns = scales**-2 @ squares * scales**2 + _NEGLIGIBLE**2
        scales = scales * (rows / columns) ** (1 / 6)  # damped, since all move at once
    return scales
