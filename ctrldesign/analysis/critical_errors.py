"""The least gain error and the least delay that a loop cannot take, each shown on both sides."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.break_points import Break, BreakPoint
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.analysis.witness import Witness
from ctrldesign.analysis.wrong_loop import WrongLoop
from ctrldesign.arrays import Array
from ctrldesign.synthesis.broken_loops import Margins

# How far to either side the witnesses lie. A sharp resonance is unstable only in a narrow range.
_ASIDE = (0.02, 0.002, 0.0002)
_DECIBELS = 20 / math.log(10)
_WIDEST = 120 / _DECIBELS  # a factor of a million: what a margin beyond it rests on is rounding
_SHORT_DELAY = 12  # samples: beyond this, a delay acts as its phase lag alone, to within 1 %
_AROUND = np.array([0.5, 0.7, 0.85, 0.95, 1.01, 1.05, 1.15, 1.3, 1.6, 2])  # times an estimate
_WITHIN_A_SAMPLE = np.arange(1, 8) / 8
_ACCURACY = 5e-4
_CONTENDERS = 1.05  # a crossover whose delay is within this factor of the least may be the least


class Critical(NamedTuple):
    """`value` is None if the simulator's sample does not bear the margin out."""

    value: float | None
    point: BreakPoint | None = None


class _Boundary(NamedTuple):
    """`wrong(size)` loses a pole near `pole`, a log(z), where its argument passes `size`."""

    wrong: Callable[[float], WrongLoop]
    size: float
    pole: complex

    @property
    def point(self) -> BreakPoint:
        return self.wrong(0).point


def critical_gain(loop: LinearLoop, broken: Break, found: Margins, witness: Witness) -> Critical:
    """In dB. Of a periodic loop the frequency response gives only an estimate, and the poles decide."""
    if found.gain_at is None or (size := found.gain / _DECIBELS) > _WIDEST:
        return Critical(found.gain)

    def with_gain(point: BreakPoint, sign: float) -> Callable[[float], WrongLoop]:
        return lambda size: WrongLoop(loop, point, gain=math.exp(sign * size))

    at = found.gain_at
    wrong = with_gain(broken.points[at.loop], math.copysign(1, at.gain - 1))
    boundary = _Boundary(wrong, size, 1j * at.frequency * loop.sample_time)
    if len(loop.phases) > 1 or not _is_shown(witness, boundary, by_poles=True):
        every = [with_gain(point, sign) for point in broken.distinct_points for sign in (1, -1)]
        searched = _first_lost([(each, size * _AROUND) for each in [wrong, *every]])
        if searched is None or not _is_shown(witness, searched, by_poles=True):
            return Critical(None, boundary.point)
        boundary = searched
    return Critical(boundary.size * _DECIBELS, boundary.point)


def critical_delay(loop: LinearLoop, broken: Break, found: Margins, witness: Witness) -> Critical:
    """A short delay also changes the sampled plant's gain, so it is searched for on the poles."""
    sample_time = loop.sample_time

    def with_delay(point: BreakPoint) -> Callable[[float], WrongLoop]:
        return lambda samples: WrongLoop(loop, point, delay=samples)

    by_phase = [
        _Boundary(
            with_delay(broken.points[each.loop]),
            each.delay / sample_time,
            1j * each.frequency * sample_time,
        )
        for each in found.unit_gains
    ]
    estimates = {each.name: math.inf for each in broken.points}
    for each in by_phase[::-1]:
        estimates[each.point.name] = each.size
    searches = []
    for point in sorted(broken.distinct_points, key=lambda each: estimates[each.name]):
        around = estimates[point.name] * _AROUND if estimates[point.name] < _SHORT_DELAY else []
        searches.append((with_delay(point), np.union1d(_WITHIN_A_SAMPLE, around)))
    boundary = None if loop.plant.plant.period else _first_lost(searches)
    by_poles = boundary is not None
    for each in by_phase:
        if boundary and each.size > _CONTENDERS * boundary.size:
            break
        if by_poles and each.size < _SHORT_DELAY:
            continue
        exact = _on_the_circle(each)
        if boundary is None or exact.size < boundary.size:
            boundary, by_poles = exact, False
    if boundary is None:
        return Critical(math.inf)
    is_shown = _is_shown(witness, boundary, by_poles)
    return Critical(boundary.size * sample_time if is_shown else None, boundary.point)


def _first_lost(
    searches: Sequence[tuple[Callable[[float], WrongLoop], Array]],
) -> _Boundary | None:
    """The least size at which any of these is unstable, from its rising trials and by bisection."""
    found: _Boundary | None = None
    for wrong, trials in searches:
        least = (1 - _ACCURACY) * found.size if found else math.inf
        sizes = [each for each in trials if each < least] + ([least] if found else [])
        low = 0.0
        for high in sizes:
            if not (lost := wrong(high)).is_stable:
                break
            low = high
        else:
            continue
        for _ in range(40):
            if high - low < _ACCURACY * high:
                break
            middle = (low + high) / 2
            if (trial := wrong(middle)).is_stable:
                low = middle
            else:
                high, lost = middle, trial
        found = _Boundary(wrong, low, lost.least_stable)
    return found


def _on_the_circle(estimate: _Boundary) -> _Boundary:
    """One step of the secant method on the pole's real part, or the estimate if that goes astray."""
    sizes = estimate.size, estimate.size * (1 + _ACCURACY)
    first, second = (estimate.wrong(each).mode_near(estimate.pole) for each in sizes)
    if first is None or second is None or first.pole.real == second.pole.real:
        return estimate
    steps = first.pole.real / (first.pole.real - second.pole.real)
    if abs(steps * _ACCURACY) > _CONTENDERS - 1:
        return estimate
    pole = first.pole + steps * (second.pole - first.pole)
    return _Boundary(estimate.wrong, estimate.size * (1 + steps * _ACCURACY), pole)


def _either_side(size: float, aside: float) -> tuple[float, float]:
    """About this share away. Each is a multiple of a power of two, so a delay splits a sample simply."""
    step = 2.0 ** math.floor(math.log2(aside * size))
    return step * (math.ceil(size / step - 0.5) - 1), step * (math.floor(size / step + 0.5) + 1)


def _is_shown(witness: Witness, boundary: _Boundary, by_poles: bool) -> bool:
    """Whether the sample grows just beyond it and decays just within. `by_poles` looks at them all."""
    if not boundary.size:  # a margin of nothing claims nothing
        return True
    for aside in _ASIDE:
        within, beyond = map(boundary.wrong, _either_side(boundary.size, aside))
        if by_poles and (beyond.is_stable or not within.is_stable):
            continue
        growing = beyond.mode_near(beyond.least_stable if by_poles else boundary.pole)
        if growing is None or growing.pole.real <= 0:
            continue
        guess = growing.pole
        if by_poles:
            guess = complex(within.poles[abs(within.poles - guess).argmin()])
        decaying = within.mode_near(guess)
        if decaying is None or decaying.pole.real > 10 * GROWTH:
            continue
        if witness.confirms(beyond, growing) and witness.confirms(within, decaying):
            return True
    return False
