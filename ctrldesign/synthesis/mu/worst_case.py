"""The least worst-case norm over a box of real parameters, by adding the worst plants in turn.

This is skewed mu: the box keeps its size, and only the performance block is scaled. A start that is
unstable on some plants is tuned on a smaller box, which then grows. If it stops
growing, D-K iteration gives another start.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.synthesis import unit_box
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.mu import tuning
from ctrldesign.synthesis.mu.d_scales import Owners
from ctrldesign.synthesis.mu.musyn import for_complex_blocks
from ctrldesign.synthesis.mu.structure import Block, Structure
from ctrldesign.synthesis.norms import hinf_norm
from ctrldesign.synthesis.realisation import System

_ROUNDS = 60  # of tuning, while the box grows
_AT_FULL_SIZE = 8  # rounds, once it is whole
_MOST_PLANTS = 8  # to tune on at once
_ALL_CORNERS = 4  # parameters: with more, the box's two ends stand for its corners
_TRIALS = 60  # for moving one parameter at a time, shared among them
_ITERATIONS = (70, 25, 25, 8, 8)
_RETREATS = 24
_RELAXATION = 2  # times the nominal norm, which D-K iteration may have for a start
_MINOR = 0.05  # of a parameter's main effect: lesser ones are left out of its block
_MOST_RANK = 2  # of such a block
_PROGRESS = 0.97
_STEEP = 20  # times the nominal gain: a plant with more is too near instability to tune from


class WorstCaseDesign(NamedTuple):
    controller: System
    gain: float  # the greatest norm that the search found
    gain_at_start: float | None


def least_worst_gain(
    plant_at: Callable[[Array], Generalised], nominal: Array, start: System, tolerance: float
) -> WorstCaseDesign:
    """For continuous plants whose deviations each lie within 1. `start` is stable at `nominal`.

    The last few per cent of the norm cost a controller of much higher gain, so the result is the first
    that comes within `tolerance` of the least.
    """
    search = _Search(plant_at, nominal)
    first = search.worst(start, 1.0)
    try:
        controller, gain = _tuned(search, start, tolerance)
    except DesignError as error:  # no small step undoes a notch that sits on a mode
        try:
            with np.errstate(all="ignore"):
                size = hinf_norm(*plant_at(nominal).closed_by(start))
                other = for_complex_blocks(*_affine(plant_at, nominal, size))
            controller, gain = _tuned(_Search(plant_at, nominal), other, tolerance)
        except (DesignError, SpecError):
            raise error from None
    return WorstCaseDesign(controller, gain, first if np.isfinite(first) else None)


def _affine(
    plant_at: Callable[[Array], Generalised], nominal: Array, gamma: float
) -> tuple[Generalised, Structure]:
    """With a full block for each parameter's main effect, and the performance scaled to about 1."""

    def matrix(deviations: Array) -> Array:
        a, b, c, d = plant_at(deviations).per(_RELAXATION * gamma).system
        return np.block([[a, b], [c, d]])

    lefts, rights, plant = [], [], plant_at(nominal)
    for step in np.eye(len(nominal)):
        left, sizes, right = np.linalg.svd((matrix(step) - matrix(-step)) / 2)
        if rank := min(int((sizes > _MINOR * sizes[0]).sum()), _MOST_RANK):
            lefts.append(left[:, :rank] * np.sqrt(sizes[:rank]))
            rights.append(right[:rank].T * np.sqrt(sizes[:rank]))
    blocks = [Block("full", len(each.T), len(each.T)) for each in lefts]
    into, out, whole, n = np.hstack(lefts), np.hstack(rights).T, matrix(nominal), len(plant.a)
    system = System(
        whole[:n, :n],
        np.hstack([into[:n], whole[:n, n:]]),
        np.vstack([out[:, :n], whole[n:, :n]]),
        np.block([[np.zeros((len(out), len(out))), out[:, n:]], [into[n:], whole[n:, n:]]]),
    )
    return plant.realised_as(system), Structure([*blocks, Block("full", *plant.d11.T.shape)])


def _tuned(search: _Search, controller: System, tolerance: float) -> tuple[System, float]:
    """Of the same order, with its worst gain."""
    sizes, found = [0.0], list[tuple[float, System]]()
    while len(sizes) < _ROUNDS and len(found) < _AT_FULL_SIZE:
        size, worst = search.workable(controller, sizes[-1])
        sizes.append(size)
        if size == 1:
            least = min((each[0] for each in found), default=np.inf)
            found.append((worst, controller))
            if len(found) > 2 and _PROGRESS * least < worst < least / _PROGRESS:
                break
        elif len(sizes) > 8 and max(sizes[-6:]) < 1.01 * max(sizes[:-6]):
            break
        controller = search.tuned(controller, size)
    if not found:
        raise DesignError(
            f"no controller was found that is stable over more than {100 * max(sizes):.0f} % of the "
            "stated ranges. Narrow them, ask for a slower loop, or measure more."
        )
    level = (1 + tolerance) * min(each[0] for each in found)
    place = next(index for index, each in enumerate(found) if each[0] <= level)
    gain, controller = found[place]
    if place and np.isfinite(search.worst(earlier := found[place - 1][1], 1.0)):
        gentler = search.tuned(earlier, 1.0, level)
        if (worst := search.worst(gentler, 1.0)) <= level / _PROGRESS:
            gain, controller = worst, gentler
    return controller, gain


class _Search:
    """`points` are the nominal and the worst plants so far. A smaller box shrinks towards the first."""

    def __init__(self, plant_at: Callable[[Array], Generalised], nominal: Array) -> None:
        self._plant_at, self.points, count = plant_at, [nominal], len(nominal)
        self._random = np.random.default_rng(0)
        self._corners = unit_box.corners_or_ends(count, _ALL_CORNERS)

    def _plant(self, point: Array, size: float) -> Generalised:
        return self._plant_at(size * point + (1 - size) * self.points[0])

    def _gain(self, controller: System, point: Array, size: float) -> float:
        return hinf_norm(*self._plant(point, size).closed_by(controller))

    def tuned(self, controller: System, size: float, enough: float = 0.0) -> System:
        plants = [self._plant(each, size) for each in self.points]
        owners = Owners.of([Block("full", *plants[0].d11.T.shape)])

        def gain(trial: System) -> float:
            return max(hinf_norm(*each.closed_by(trial)) for each in plants)

        # The tuning sees a fixed grid, so a long one can hide a resonance between two of its points.
        least = gain(controller)
        for iterations in _ITERATIONS:
            trial = tuning.tuned(plants, controller, owners, enough, iterations)
            if (reached := gain(trial)) < least:
                controller, least = trial, reached
                if iterations == _ITERATIONS[0]:
                    break
        return controller

    def workable(self, controller: System, before: float) -> tuple[float, float]:
        """About the largest box that can be tuned on from this controller, and the worst gain in it."""
        size, steep = 1.0, _STEEP * self._gain(controller, self.points[0], 0.0)
        for _ in range(_RETREATS):
            limit = steep if size > 1.02 * before or 1 == size > before else np.inf
            if (worst := self.worst(controller, size, limit)) < limit:
                return size, worst
            size = 0.6 * size + 0.4 * before if size > 1.02 * before else 0.98 * size
        raise DesignError("the nominal design is unstable on the least change of the plant.")

    def worst(self, controller: System, size: float, enough: float = np.inf) -> float:
        """From corners and seeded points, and then one deviation at a time. It ends at `enough`."""
        count, gains = len(self.points[0]), dict[tuple[float, ...], float]()

        def tried(trials: list[Array]) -> Array:
            for trial in trials:
                if tuple(trial) not in gains and max(gains.values(), default=0) < enough:
                    gains[tuple(trial)] = self._gain(controller, trial, size)
            return np.array(max(gains, key=gains.__getitem__))

        drawn = unit_box.random_points(count, min(4 * count, 16), self._random)
        point = tried([*self.points, *self._corners, *drawn])
        number = int(np.clip(_TRIALS // count, 3, 15))
        for index in range(count):
            point = tried(list(unit_box.across(point, index, number)))
        self.points[1:] = sorted(self.points[1:], key=lambda each: -gains.get(tuple(each), np.inf))
        for new in [point, *unit_box.ends(count)]:
            if all(abs(new - each).max() > 1e-3 for each in self.points):
                self.points.insert(1, new)
        del self.points[_MOST_PLANTS:]
        tried(self.points)
        return max(gains.values())
