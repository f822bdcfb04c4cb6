"""Controllers for complex blocks: D-K iteration, a reduction, and a tuning together with the scalings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from heapq import merge
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ctrldesign import progress
from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.hinf.hinfsyn import hinfsyn
from ctrldesign.synthesis.mu import d_scales, tuning
from ctrldesign.synthesis.mu.controller_reduction import by_loop_gramians, by_own_gramians
from ctrldesign.synthesis.mu.d_scales import Fit, Owners
from ctrldesign.synthesis.mu.structure import Structure
from ctrldesign.synthesis.norms import is_stable, response
from ctrldesign.synthesis.realisation import System, in_series, inverse

_ITERATIONS = 10  # with each kind of fit
_PROGRESS = 0.99  # a bound that falls by less in two iterations has stalled
_PLAIN_FIT = Fit(sections=2, error=0.03)
_RICH_FIT = Fit(sections=6, error=0.01)
_LEAST_WEIGHT = 0.02  # in a fit, of a frequency at which the bound is far below its peak
_MOST_STATES = 120  # of a plant with rich scalings, since a K step costs their cube
_REDUCTION = 1.05  # the rise in the bound that a lower order may cost, before it is tuned
_AS_GOOD = 1.003  # a rise in the bound that is worth no further states
_LESSER_REDUCTIONS = (1.02, _AS_GOOD)  # where tuning does not win that rise back
_ROUNDS = [tuning.Sharpness(each, each) for each in (100, 400, 2000)]
_TUNING_STEPS = 200  # in each round


class _Accuracy(NamedTuple):
    tolerance: float  # of each K step, above the least norm
    power: float  # of the Schatten norm in each D step
    points: int  # of its grid, besides the resonances


_ROUGH = _Accuracy(tolerance=0.02, power=d_scales.ROUGH_POWER, points=tuning.POINTS)
# A K step spends its whole tolerance. Its grid differs from the tuning's, which it has to check.
_FINE = _Accuracy(tolerance=0.002, power=400, points=160)


class _Iterate(NamedTuple):
    """A controller, and its D step: at each frequency, the factors' logarithms and the bound."""

    controller: System
    frequencies: Array
    logs: Array
    sizes: Array

    @property
    def peak(self) -> float:
        return float(self.sizes.max())


def quick_controller(plant: Generalised, structure: Structure) -> tuple[System, float]:
    """A start of low order for a continuous plant, and its bound. Every block counts as complex."""
    steps = _Steps(plant, structure, _ROUGH)
    full = steps.until_stalled(steps.first())
    found = steps.first_within(by_own_gramians(full.controller), full, _REDUCTION)
    return found.controller, found.peak


def best_controller(plant: Generalised, structure: Structure) -> System:
    """For a continuous plant, with the least bound that is found. Every block counts as complex."""
    steps = _Steps(plant, structure, _FINE)
    full = steps.until_stalled(steps.first())
    # A low order tunes faster, and often further.
    best = steps.tuned(steps.of_lower_order(full, _REDUCTION))
    # Where D-K iteration had stalled, the tuned controller's scalings let it go on.
    full = steps.with_rich_scalings(min(full, best, key=lambda each: each.peak))
    for rise in _LESSER_REDUCTIONS:
        if best.peak <= _AS_GOOD * full.peak:
            break
        trial = steps.tuned(steps.of_lower_order(full, rise))
        if _AS_GOOD * trial.peak < best.peak:
            best = trial
    return best.controller


class _Steps:
    def __init__(self, plant: Generalised, structure: Structure, accuracy: _Accuracy) -> None:
        self._plant, self._blocks, self._accuracy = plant, structure.blocks, accuracy
        self._owners = Owners.of(structure.blocks)

    def first(self) -> _Iterate:
        """With no scalings."""
        found = self._d_step(self._k_step(self._plant.system, "auto"))
        if found is None:
            raise DesignError("rounding spoils the first controller. Rescale the plant's states.")
        return found

    def until_stalled(self, start: _Iterate) -> _Iterate:
        """The best of the iterates, with scalings of low order."""
        found = [start]
        while len(self._blocks) > 1 and len(found) < _ITERATIONS:
            progress.step()
            if not (latest := self._next(self._scaled(found[-1], _PLAIN_FIT))):
                break
            found.append(latest)
            peaks = [each.peak for each in found]
            if len(peaks) > 2 and min(peaks[-2:]) > _PROGRESS * min(peaks[:-2]):
                break
        return min(found, key=lambda each: each.peak)

    def with_rich_scalings(self, best: _Iterate) -> _Iterate:
        """Further iterations, for as long as each is worth its states."""
        channels = sum(each.rows + each.columns for each in self._blocks[:-1])
        if not channels:
            return best
        sections = min(_RICH_FIT.sections, (_MOST_STATES - len(self._plant.a)) // (2 * channels))
        for _ in range(_ITERATIONS if sections > _PLAIN_FIT.sections else 0):
            latest = self._next(self._scaled(best, _RICH_FIT._replace(sections=sections)))
            if not latest or _AS_GOOD * latest.peak > best.peak:
                break
            best = latest
        return best

    def of_lower_order(self, full: _Iterate, rise: float) -> _Iterate:
        """Of the lowest order that either kind of balancing allows."""
        scaled = self._plant.realised_as(self._scaled(full, _PLAIN_FIT))
        trials = merge(
            by_loop_gramians(scaled, full.controller),
            by_own_gramians(full.controller),
            key=lambda each: len(each.a),
        )
        return self.first_within(trials, full, rise)

    def first_within(self, trials: Iterable[System], full: _Iterate, rise: float) -> _Iterate:
        """The first that raises the bound by no more than this factor, or else `full`."""
        allowed = rise * full.peak
        for controller in trials:
            if self._at_one_frequency(controller, full) > allowed:
                continue
            if (trial := self._d_step(controller)) and trial.peak <= allowed:
                return trial
        return full

    def tuned(self, best: _Iterate) -> _Iterate:
        """The controller and the scalings move at once, which D-K iteration cannot make them do."""
        for sharpness in _ROUNDS:
            controller = tuning.tuned(
                [self._plant], best.controller, self._owners, 0.0, _TUNING_STEPS, [sharpness]
            )
            if (trial := self._d_step(controller)) and trial.peak < best.peak:
                best = trial
        return best

    def _next(self, scaled: System) -> _Iterate | None:
        try:
            return self._d_step(self._k_step(scaled, "riccati"))
        except DesignError:
            return None

    def _k_step(self, scaled: System, method: Literal["auto", "riccati"]) -> System:
        import control

        (p, m), tolerance = self._plant.d22.shape, self._accuracy.tolerance
        found = hinfsyn(control.ss(*scaled), p, m, method, tolerance=tolerance)
        return System(*control.ssdata(found.K))

    def _d_step(self, controller: System) -> _Iterate | None:
        """None if the loop is not stable."""
        if not is_stable((loop := self._plant.closed_by(controller)).a):
            return None
        frequencies = tuning.grid(loop, self._accuracy.points)
        matrices = response(loop, 1j * frequencies)
        logs, sizes = d_scales.best_logs(matrices, self._owners, self._accuracy.power)
        return _Iterate(controller, frequencies, logs, sizes)

    def _at_one_frequency(self, controller: System, near: _Iterate) -> float:
        """The bound where another controller's scalings fit worst. It spares most D steps."""
        if not is_stable((loop := self._plant.closed_by(controller)).a):
            return np.inf
        scaled = response(loop, 1j * near.frequencies) * self._owners.factors(near.logs)
        worst = np.linalg.norm(scaled, 2, axis=(1, 2)).argmax()
        return float(d_scales.best_logs(scaled[[worst]], self._owners, self._accuracy.power)[1][0])

    def _scaled(self, last: _Iterate, fit: Fit) -> System:
        """D P inv(D), with D fitted to the last D step."""
        (p, m), blocks = self._plant.d22.shape, self._blocks
        weights = (last.sizes / last.peak) ** 2 + _LEAST_WEIGHT
        factors = [d_scales.fitted(last.frequencies, each, weights, fit) for each in last.logs.T]
        of_outputs = _side_by_side(factors, [each.columns for each in blocks], p)
        of_inputs = _side_by_side(list(map(inverse, factors)), [each.rows for each in blocks], m)
        return in_series(in_series(of_inputs, self._plant.system), of_outputs)


def _side_by_side(factors: Sequence[System], sizes: Sequence[int], more: int) -> System:
    """Each factor on its block's channels, and then 1 on the last block's and so many more."""
    count = sizes[-1] + more
    copies = [each for each, size in zip(factors, sizes, strict=False) for _ in range(size)]
    copies.append(
        System(np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)), np.eye(count))
    )
    return System(*(block_diag(*parts) for parts in zip(*copies, strict=True)))
