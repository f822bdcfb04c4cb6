"""An upper bound on mu that holds at every frequency, and the lower bound that its search improves.

Scalings from one frequency stay valid between the eigenvalues of a Hamiltonian matrix, and such
intervals are gathered until they cover the axis (Magni and Doll; Roos). Where none are valid, the box
of the real blocks is halved, and each half is covered on those frequencies alone.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ctrldesign import progress
from ctrldesign.arrays import Array
from ctrldesign.synthesis.mu import lower_bound, polynomials
from ctrldesign.synthesis.mu.lower_bound import NONE, Worst, better
from ctrldesign.synthesis.mu.scalings import Scalings, ScalingSearch
from ctrldesign.synthesis.mu.structure import Structure, at, shifted
from ctrldesign.synthesis.norms import peak_gain, response
from ctrldesign.synthesis.realisation import System, equilibrated

Intervals: TypeAlias = list[tuple[float, float]]
_AMPLE = 0.6  # a level at which scalings hold over a wide interval
_VALID = 0.996  # and one at which they hold over at least some
_OVERDRAFT = 300  # Newton steps a budgeted point: undamped modes can need intervals without end
_NARROW = 1.05
_REAL_GAP = 1.02  # between the bounds, at which it is content
_COMPLEX_GAP = 1.005  # the same with no real block, where the bounds lie closer
_PHASES = 4e8  # the work that zero exclusion may take
_WORK_FOR_ANY_BOX = 4e4  # what setting a box up costs, in the same measure
_RELAXATION = 1.35  # the factor by which the bound rises over the second half of that work
_FEW_PARAMETERS = 3  # with more, halving the box soon costs more than scalings do
_LIGHT_DAMPING = 0.003  # unless a damping ratio is below this, and scalings need too many intervals
_WORK = 1.5e4  # frequencies times channels, after which it splits no more
_FLOOR = 1e-6  # of the norm: a smaller mu is not told from zero


class _Box(NamedTuple):
    lower: Array  # for each block
    upper: Array
    left: Intervals  # the frequencies that are not yet covered


class Cover:
    """`upper` and `worst` are the bounds, for a stable continuous system that is already square.

    Below `least`, an upper bound is of no interest. `gap` is how near the two need to come.
    """

    def __init__(
        self,
        system: System,
        structure: Structure,
        least: float = 0.0,
        gap: float | None = None,
        effort: float = 1.0,
    ) -> None:
        self._system, self._structure, self._search = (
            equilibrated(system),
            structure,
            ScalingSearch(structure),
        )
        self._gap = gap or (_REAL_GAP if structure.real.any() else _COMPLEX_GAP)
        self._budget = (
            effort * _WORK / (structure.size + 10 + len(system.a) / 2 + structure.size**2 / 20)
        )
        self.worst, self.points, self._stalls = NONE, 0, 0
        sizes = abs(np.linalg.eigvals(system.a))
        self._span = sizes.min(), sizes.max()
        self._norm, peak = peak_gain(*self._system)
        self.upper = max(least, _FLOOR * self._norm)
        if self._norm > self.upper:
            self._start(peak)
            if not (polynomials.applies(system, structure) and self._by_polynomials(effort)):
                self._cover()
        self.upper = max(min(self.upper, self._norm * (1 + 1e-5)), self.worst.mu)

    def _start(self, peak: float) -> None:
        if self._structure.real.any():
            self._take(
                lower_bound.by_pushing_poles(
                    self._system, self._structure, 1 / self._norm, 1 / self.upper
                )
            )
        none = np.zeros(self._structure.size)
        for frequency in (0.0, np.inf, peak):
            found = self._search.lowest(
                matrix := at(self._system, frequency), (0.9 * self.upper) ** 2
            )
            if found.level > self.upper**2:
                self._improve(found, matrix, frequency, none, none + found.level**-0.5)

    def _take(self, found: Worst) -> None:
        self.worst = better(self.worst, found)
        self.upper = max(self.upper, self._gap * self.worst.mu)

    def _improve(
        self, found: Scalings, matrix: Array, frequency: float, centre: Array, radius: Array
    ) -> Array:
        """Looks for a perturbation where the bound is reached. It returns each block's share in that."""
        structure = self._structure
        values, vectors = np.linalg.eigh(found.tested(matrix))
        near = vectors[:, values > values[-1] - 0.02 * abs(values[-1])]
        into = np.linalg.solve(found.t, near @ np.exp(2.4j * np.arange(near.shape[1])))
        own = lower_bound.aligned(
            structure, found.t @ into, found.t @ matrix @ into / max(found.level, 1e-300) ** 0.5
        )
        delta = np.diag(centre) + radius[:, None] * own
        self._take(
            lower_bound.refined(
                self._system, structure, delta / (np.linalg.norm(delta, 2) or 1), frequency
            )
        )
        return np.bincount(structure.owner, (abs(near) ** 2).sum(axis=1)).astype(float)

    def _by_polynomials(self, effort: float) -> bool:
        """Whether halving the box proved `upper` within the budget."""
        system, structure, count = self._system, self._structure, len(self._structure.blocks)
        waiting = [(np.full(count, -np.inf), np.full(count, np.inf))]
        poles = np.linalg.eigvals(system.a)
        suited = count <= _FEW_PARAMETERS or (-poles.real < _LIGHT_DAMPING * abs(poles)).any()
        work, budget = 0.0, effort * _PHASES / (1 if suited else 16)
        while waiting and work < budget:
            progress.step()
            least, most = waiting.pop(0)
            lower, upper = np.maximum(least, -1 / self.upper), np.minimum(most, 1 / self.upper)
            if (lower >= upper).any():
                continue
            found = polynomials.judged(system, structure, lower, upper)
            work += (spent := found.work + _WORK_FOR_ANY_BOX)
            if (
                count <= _FEW_PARAMETERS and work > budget / 2
            ):  # it asks for less, and what is proved holds
                self.upper *= _RELAXATION ** (2 * spent / budget)
            if found.stable:
                continue
            if found.unstable_at is not None:
                self._retreat_from(found.unstable_at)
                waiting.append((least, most))
            else:
                cut, middle = np.arange(count) == found.split, (lower + upper) / 2
                waiting += [
                    (least, np.where(cut, middle, most)),
                    (np.where(cut, middle, least), most),
                ]
        return not waiting

    def _retreat_from(self, unstable: Array) -> None:
        size = abs(unstable).max()
        self._take(
            lower_bound.along(
                self._system, self._structure, unstable, size * np.linspace(0.1, 1, 10)
            )
        )
        self.upper = max(self.upper, 1.005 / size)

    def _cover(self) -> None:
        count = len(self._structure.blocks)
        waiting = [_Box(np.full(count, -np.inf), np.full(count, np.inf), [(0.0, np.inf)])]
        while waiting and self.upper < self._norm:
            waiting += self._covered(waiting.pop(0))

    def _covered(self, box: _Box) -> list[_Box]:
        """The boxes that are still to be done."""
        structure, bound = self._structure, self.upper
        lower, upper = np.maximum(box.lower, -1 / bound), np.minimum(box.upper, 1 / bound)
        if (lower >= upper).any():
            return []
        middle, half = (upper + lower) / 2, (upper - lower) / 2
        centre, radius, whole = middle[structure.owner], half[structure.owner], not middle.any()
        if not whole and lower_bound.growth(self._system, centre).real >= 0:
            self._retreat_from(middle)
            return [box]
        system = shifted(self._system, centre, radius)
        left, hard, shares = list(box.left), Intervals(), np.zeros(len(half))
        while left:
            frequency, self.points = self._picked(*left[0]), self.points + 1
            may_split = structure.real.any() and self.points < self._budget
            matrix = at(system, frequency)
            found = self._search.lowest(matrix, _AMPLE, _VALID if may_split else np.inf)
            steps = self._search.steps + 3 * self.points
            if steps > _OVERDRAFT * self._budget and self.points % 5 == 0:
                self.upper *= 1.2  # the cover ends at the norm, if not before
                return [box._replace(left=hard + left)]
            # Once the budget is spent, it gives up some of the bound for wider intervals.
            wanted = _VALID ** (1 + 60 * max(self.points / self._budget - 1, 0))
            if (
                found.level < max(wanted, _AMPLE)
                and (rest := _uncovered(system, found, left)) != left
            ):
                left = rest
                continue
            if not hard:
                shares += self._improve(found, matrix, frequency, centre, radius)
            if self.upper == bound and not may_split:
                if not whole or found.level < _VALID:
                    self._stalls += 1
                least = 1.002 * (found.level / _VALID) ** 0.5 if whole else 1
                self.upper *= max(least, 1 + 0.005 * min(self._stalls, 40))
            if self.upper > bound:
                return [box._replace(left=hard + left)]
            first, *others = _round(*left.pop(0), frequency)
            hard, left = [*hard, first], left + others
        if not hard:
            return []
        split = int(
            np.argmax((shares + 1e-3 * shares.max() + 1e-300) * np.sqrt(half) * structure.real)
        )
        cut = np.arange(len(half)) == split
        hard = _joined(hard)
        return [
            _Box(box.lower, np.where(cut, middle, box.upper), hard),
            _Box(np.where(cut, middle, box.lower), box.upper, hard),
        ]

    def _picked(self, low: float, high: float) -> float:
        if low < self.worst.frequency < high:
            return self.worst.frequency
        if np.isinf(high):
            return (
                high
                if low > 10 * self._span[1]
                else max(3 * low, float(np.sqrt(np.prod(self._span))))
            )
        return float(np.sqrt(low * high)) if low else 0.0 if high < self._span[0] / 10 else high / 3


def _round(low: float, high: float, frequency: float) -> Intervals:
    """A part of the interval that holds this frequency, and then the other parts."""
    if high < _NARROW * low or frequency in (0, np.inf):
        return [(low, high)]
    reach = min(high / low, 30) ** (1 / 4) if low else 2
    below, above = max(low, frequency / reach), min(high, frequency * reach)
    return [(below, above), *(each for each in [(low, below), (above, high)] if each[0] < each[1])]


def _joined(intervals: Intervals) -> Intervals:
    joined = Intervals()
    for low, high in sorted(intervals):
        joined += [(joined.pop()[0], high) if joined and joined[-1][1] >= low else (low, high)]
    return joined


def _uncovered(system: System, scalings: Scalings, intervals: Intervals) -> Intervals:
    """What is left of them once the frequencies at which the scalings give a level below 1 are taken out.

    Rounding moves the crossings off the axis, so every eigenvalue counts as one. Each piece between
    two is tried in its middle and at both ends.
    """
    inverse, level = np.linalg.inv(scalings.t), (1 + _VALID) / 2
    a = system.a
    b = system.b @ inverse
    c = scalings.t @ system.c
    d = scalings.t @ system.d @ inverse
    cross = c.conj().T @ (d - 1j * scalings.g)
    last = scalings.tested(system.d) - level * np.eye(len(d))
    hamiltonian = np.block([[a, 0 * a], [-c.conj().T @ c, -a.T]])
    hamiltonian = hamiltonian - np.vstack([b, -cross]) @ np.linalg.solve(
        last, np.vstack([cross, b]).conj().T
    )
    crossings = np.unique(np.linalg.eigvals(hamiltonian).imag)
    pieces = np.array(
        [
            each
            for low, high in intervals
            for each in pairwise([low, *crossings[(crossings > low) & (crossings < high)], high])
        ]
    )
    middles = np.where(np.isinf(pieces[:, 1]), 2 * pieces[:, 0] + 1, pieces.mean(axis=1))
    points, places = np.unique(np.column_stack([pieces, middles]), return_inverse=True)
    values = response(system, 1j * np.where(np.isinf(points), 0, points))
    values[np.isinf(points)] = system.d
    levels = np.linalg.eigvalsh(scalings.tested(values))[:, -1][places.reshape(-1, 3)]
    valid = (levels[:, :2] < 1).all(axis=1) & (levels[:, 2] < level)
    return sorted(
        _joined(list(map(tuple, pieces[~valid].tolist()))),
        key=lambda each: each[0] == 0 or np.isinf(each[1]),
    )
