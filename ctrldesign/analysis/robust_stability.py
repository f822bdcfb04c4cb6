"""`stability_margin`: how far the stated ranges can grow with the loop that flies proved stable.

The proof is mu's upper bound on a rational model of that loop. The worst plant is confirmed on the
exact loop.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrldesign.analysis import resting_input
from ctrldesign.analysis.exact_proof import ExactProof
from ctrldesign.analysis.linear_loop import LinearLoop
from ctrldesign.analysis.model_validity import doubt_at
from ctrldesign.analysis.rational_loop import INSIDE, REMAINDER, RationalLoop
from ctrldesign.analysis.rest_point import NoLoop
from ctrldesign.analysis.worst_plant import MOST, WorstPlant
from ctrldesign.arrays import Array, Complex
from ctrldesign.errors import SpecError
from ctrldesign.guidance.plan import as_key
from ctrldesign.recent import Recent
from ctrldesign.synthesis.mu import uncertain_plant
from ctrldesign.synthesis.mu.analysis import bounds
from ctrldesign.synthesis.mu.truncation import UncertainLoop
from ctrldesign.synthesis.mu.uncertain_plant import Jacobians

_ALLOWANCE = 1.005  # for the model's remainder
_UNPROVED = 1.02  # how far below the worst plant found a figure without a proof stays
_POINTS = 8  # corners at which the rational model is held against the exact loop
_FEW = 3  # parameters: with more, a proof that nobody asked for stops at `_AMPLE`
_AMPLE = 2.04  # twice the ranges, after the allowances
# Factors on the box, one after another, until a small model follows the loop within it.
_RETREATS = (0.97, 0.96, 0.94, 0.92, 0.85, 0.8, 0.6, 0.5, 0.5, 0.3)
# In each attempt at a proof, the share of the box from which the fast modes' block is whole.
_SHARES = (0.9, 0.88, 0.8, 0.5)
_RINGING = 0.02  # a damping ratio below which a proof takes many intervals
_KEPT_LOOPS = 32
_MANY_REPEATS = 3  # of one parameter: with more, each scaling costs more, and fewer are tried
_TIGHT = 0.9  # of the box that was tried: a lower margin is worth more work
_LAW_RETREATS = (
    1.0,
    0.85,
    0.7,
    0.5,
    0.3,
)  # shares of the box, until the law is the same all over it
_NEAREST = 1.01  # the exact proof comes no nearer to the worst plant, since its cells would shrink
_FEW_FOR_CELLS = 2  # parameters: with more, the fitted model is tried before the exact proof
_FIRST_CELLS = 150
_CELLS = 1000


@dataclass(frozen=True)
class Robustness:
    """The true margin lies between `margin` and `at_most`."""

    margin: float
    at_most: float | None = None  # the size of `worst`
    worst: Array | None = None  # deviations at which the loop is not stable, or there is none
    shares: Array | None = None
    frequency: float | None = None  # of the pole that is lost
    doubt: str = ""  # why `margin` is not a proof
    to_fly: Array | None = None  # the least stable plant towards `worst`, within the stated ranges
    no_loop: str = ""  # why `worst` has no linear loop. It is then not known to be unstable

    @property
    def is_lost(self) -> bool:
        """Whether the stated ranges are known to hold a plant that is unstable, or has no loop."""
        return self.at_most is not None and self.at_most <= 1


class RobustAnalysis:
    """`closed` gives the exact loop for some deviations, or why there is no linear one.

    `stable_poles` gives that loop's poles where it can show sooner that it is stable.
    With an `effort` below 1 and many parameters, nothing beyond twice the ranges is proved.
    """

    def __init__(
        self,
        closed: Callable[[Array], LinearLoop | NoLoop],
        count: int,
        effort: float,
        stable_poles: Callable[[Array], Complex | None] = lambda _: None,
    ) -> None:
        self._closed, self._middle, self._effort = closed, np.zeros(count), effort
        self._stable_poles, self._short_ways = stable_poles, Recent[Complex | None](_KEPT_LOOPS)
        self._loops: dict[object, LinearLoop | NoLoop] = {}
        self._search = WorstPlant(self._poles, count)
        self._peaks: list[Array] = []  # where the plant can change abruptly
        self._is_linear = False
        self._enough = _AMPLE if effort < 1 and count > _FEW else MOST

    def result(self) -> Robustness | None:
        """None where a proof would cost more than the effort allows, and no plant was lost."""
        search = self._search
        if not search.is_stable(self._middle):
            no_loop = self._why_no_loop(self._middle)
            return Robustness(0.0, 0.0, self._middle, to_fly=self._middle, no_loop=no_loop)
        search.by_corners()
        search.polish()
        middle = self._loop(self._middle)
        assert middle
        rest = middle.plant.point
        jacobians = uncertain_plant.jacobians(rest.plant, rest.state, rest.trim, rest.disturbance)
        self._is_linear = jacobians.is_linear
        for lft in (jacobians.dynamics, jacobians.measured):
            peaks = lft.peaks(len(self._middle))
            self._peaks += [each for each in peaks if 0 < abs(each).max() < MOST]
        rings = (-middle.poles.real < _RINGING * abs(middle.poles)).any()
        costly = self._enough < MOST and rings and not jacobians.is_linear
        if costly and search.size > 1:
            return None
        margin, doubt = (0.0, "") if costly else self._proved(jacobians, middle)
        if doubt or (margin < _TIGHT * self._reach and not jacobians.is_linear):
            search.thoroughly()
        if search.deviations is None:
            return Robustness(min(margin, MOST), doubt=doubt)
        if self._is_refuted(margin):
            doubt = doubt or "the rational model missed a plant on which the loop is unstable"
        margin = min(margin, search.size / (_UNPROVED if doubt else _ALLOWANCE))
        loop = self._loop(search.deviations)
        frequency = (
            None if loop is None else round(abs(float(max(loop.poles, key=np.real).imag)), 12)
        )
        return Robustness(
            margin,
            search.size,
            search.deviations,
            search.shares(),
            frequency,
            doubt,
            search.within_ranges(),
            self._why_no_loop(search.deviations),
        )

    def _outcome(self, deviations: Array) -> LinearLoop | NoLoop:
        if (key := as_key(deviations)) not in self._loops:
            if len(self._loops) > _KEPT_LOOPS:
                del self._loops[list(self._loops)[1]]
            self._loops[key] = self._closed(deviations)
        return self._loops[key]

    def _loop(self, deviations: Array) -> LinearLoop | None:
        found = self._outcome(deviations)
        return None if isinstance(found, NoLoop) else found

    def _why_no_loop(self, deviations: Array) -> str:
        found = self._outcome(deviations)
        return found.reason if isinstance(found, NoLoop) else ""

    def _poles(self, deviations: Array) -> Complex | None:
        key = as_key(deviations)
        if key not in self._loops:
            poles = self._short_ways.get(key, lambda: self._stable_poles(deviations))
            if poles is not None:
                return poles
        loop = self._loop(deviations)
        return None if loop is None else loop.poles * loop.sample_time

    @property
    def _reach(self) -> float:
        """The size of the box beyond which no proof is tried."""
        return min(self._search.size, self._enough)

    def _proved(self, jacobians: Jacobians, middle: LinearLoop) -> tuple[float, str]:
        """The margin, and why it is no proof."""
        for peak in self._peaks:
            self._search.near(peak)
        if jacobians.is_linear:
            return self._proved_linear(jacobians, middle)
        doubt = self._doubt(jacobians, middle, INSIDE * self._reach)
        margin, failure = self._fitted(jacobians, middle, self._reach, only_to_search=bool(doubt))
        return (MOST, doubt) if doubt else (margin, failure)

    def _proved_linear(self, jacobians: Jacobians, middle: LinearLoop) -> tuple[float, str]:
        """The exact proof stands wherever the fitted model fails, or proves less."""
        search, reach = self._search, self._reach
        for edge in resting_input.edges(jacobians, middle, reach, self._effort):
            if edge.beyond is not None:
                search.near(edge.beyond)
            reach = min(edge.size, search.size)
        # Far out, the plant may rest on a constraint of the law's own.
        for share in _LAW_RETREATS:
            if not (doubt := self._doubt(jacobians, middle, share * reach / _ALLOWANCE)):
                break
        else:
            return MOST, doubt
        reach, fitted = min(share * reach, search.size), 0.0
        clear = MOST if search.deviations is None else search.size / _NEAREST
        exact = ExactProof(jacobians, middle, min(reach, clear))
        few = len(self._middle) <= _FEW_FOR_CELLS
        margin = exact.size(self._effort * _FIRST_CELLS if few else 0)
        if margin < reach / _UNPROVED:
            found, failure = self._fitted(jacobians, middle, reach)
            fitted = 0.0 if failure else found
        if max(margin, fitted) < _TIGHT * min(reach, search.size):
            search.thoroughly()
            margin = exact.size(self._effort * _CELLS)
        if exact.unstable is not None:
            search.near(exact.unstable)
        return margin if self._is_refuted(fitted) else max(margin, fitted), ""

    def _is_refuted(self, margin: float) -> bool:
        """Whether the search has found an unstable plant well within it."""
        worst = self._search.deviations
        if worst is None or self._why_no_loop(worst):
            return False
        return self._search.size < margin / _UNPROVED

    def _doubt(self, jacobians: Jacobians, middle: LinearLoop, size: float) -> str:
        pairs = zip(*self._points(size), strict=True)
        return next(filter(None, (doubt_at(jacobians, *each, middle) for each in pairs)), "")

    def _fitted(
        self, jacobians: Jacobians, middle: LinearLoop, reach: float, only_to_search: bool = False
    ) -> tuple[float, str]:
        """The margin of a fitted model, or why there is none. Any model can guide the search."""
        search, retreats, shares = self._search, list(_RETREATS), list(_SHARES)
        try:
            while retreats and shares:
                fitted = RationalLoop(jacobians, *self._points(INSIDE * reach))
                if only_to_search:
                    return self._margin(fitted.model, middle, reach, reach), ""
                if fitted.remainder > REMAINDER:
                    reach = min(retreats.pop(0) * reach, search.size)
                    continue
                whole = shares.pop(0) * reach
                margin = self._margin(fitted.model, middle, reach, whole)
                is_real = fitted.model.structure.is_real
                if margin >= whole or (is_real and search.size > reach / 2):
                    return margin, ""
                reach, retreats = min(search.size, margin / 0.9), list(_RETREATS)
        except (SpecError, np.linalg.LinAlgError):
            return MOST, "the loop's slowest poles are lost in rounding"
        return MOST, "no rational model of a workable size follows the sampled loop"

    def _points(self, size: float) -> tuple[list[Array], list[LinearLoop]]:
        """The middle, corners, seeded points, peaks and the worst direction, with their stable loops."""
        search, random = self._search, np.random.default_rng(2)
        rays: list[Array] = [self._middle]
        rays += list(search.directions())[:_POINTS]
        rays.extend(random.uniform(-1, 1, (3, len(self._middle))))
        rays += [each / size for each in self._peaks if abs(each).max() < size]
        rays.append(rays[1] if search.deviations is None else search.deviations / search.size)
        points: list[Array] = []
        for point in (size * each + 0.0 for each in rays):
            if self._loop(point) and search.is_stable(point):
                points.append(point)
            else:
                search.near(point)
        return points, list(filter(None, map(self._loop, points)))

    def _margin(
        self, model: UncertainLoop, middle: LinearLoop, reach: float, whole: float
    ) -> float:
        """At most `reach`. From a margin of `whole` on, all of the full block is covered."""
        count, search, sample_time = len(model.owners), self._search, middle.sample_time
        if not model.system.d.size:
            return reach
        model = model.mixed(np.eye(count), np.eye(count), model.owners, 1 / whole)
        least = 1.01 / reach
        effort, repeats = self._effort, np.bincount(model.owners).max(initial=0)
        if self._is_linear and repeats > _MANY_REPEATS:
            effort *= (_MANY_REPEATS / repeats) ** 2
        found = bounds(model.system, model.structure, sample_time, least=least, effort=effort)
        if found.delta is not None and np.diag(found.delta)[:count].any():
            guess = self._middle.copy() if search.deviations is None else search.deviations / MOST
            guess[model.owners] = np.diag(found.delta)[:count].real
            search.near(guess)
            if not model.structure.is_real:
                period = len(middle.phases)  # the exact poles are known only up to its folding
                turn = np.angle(np.exp(1j * found.frequency * sample_time * period)) / period
                search.towards(guess, 1j * turn, np.setdiff1d(range(len(guess)), model.owners))
        return 1 / (_ALLOWANCE * found.upper)
