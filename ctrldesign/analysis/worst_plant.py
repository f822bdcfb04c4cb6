"""The search for the nearest plant on which the loop that flies is not stable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ctrldesign.analysis.resting_plant import GROWTH
from ctrldesign.arrays import Array, Complex
from ctrldesign.synthesis import unit_box

MOST = 100.0  # times the stated ranges: nothing further is looked at
_ALL_CORNERS = 4  # parameters: with more, the corners are drawn
_RAYS = 12  # so many of them
_STEPS = 5  # values across one parameter's range, in a thorough search
_SCAN = 61  # the same for a fast mode, which does harm only within a narrow range
_COARSE = 15  # of those values, every so many show first whether the mode could matter
_OWN_POLE = 0.1  # of the largest move: the poles that move so much count as the mode's
_NEGLIGIBLE = 0.05  # of a pole's decay, for all the modes together
_FINE = 1e-3  # the relative accuracy of a size


class WorstPlant:
    """`deviations` is the nearest such plant so far, and `size` its largest deviation.

    `poles` gives the loop's poles, times the sample time, or None where it has none.
    """

    def __init__(self, poles: Callable[[Array], Complex | None], count: int) -> None:
        self._poles, self._count = poles, count
        self.deviations: Array | None = None

    @property
    def size(self) -> float:
        return MOST if self.deviations is None else float(abs(self.deviations).max())

    def is_stable(self, deviations: Array) -> bool:
        poles = self._poles(deviations)
        return poles is not None and bool(poles.real.max(initial=-1) < -GROWTH)

    def directions(self) -> Iterator[Array]:
        """The corners of the box, or its two ends and some seeded ones."""
        if self._count <= _ALL_CORNERS:
            yield from unit_box.corners(self._count)
            return
        corners = unit_box.random_corners(self._count, _RAYS // 2, np.random.default_rng(0))
        corners[0] = 1
        yield from np.vstack([-corners, corners])

    def along(self, direction: Array, steps: int = 1) -> None:
        """Takes a nearer plant on this ray, if trying it at so many sizes finds one."""
        ray, stable = direction / abs(direction).max(), 0.0
        sizes = np.linspace(0, (1 - _FINE) * self.size, steps + 1)[1:]
        for size in np.geomspace(0.1, MOST, 18) if self.deviations is None else sizes:
            if not self.is_stable(size * ray):
                for _ in range(40):
                    if size - stable < _FINE * size / 2:
                        break
                    middle = (stable + size) / 2
                    stable, size = (
                        (middle, size) if self.is_stable(middle * ray) else (stable, middle)
                    )
                self.deviations = size * ray
                return
            stable = size

    def near(self, guess: Array) -> None:
        """Tries a model's worst plant, and a little beyond it."""
        for size in (1.0, 1.002, 1.01, 1.05):
            if size * abs(guess).max() < self.size and not self.is_stable(size * guess):
                self.deviations = size * guess
                break
        self.along(guess)

    def towards(self, guess: Array, pole: complex, free: Array) -> None:
        """From a model's worst plant, each `free` deviation moves to push the pole nearest `pole`.

        A fast mode does so only within a narrow range, where sampling folds it on to that pole.
        """
        guess, size = guess.copy(), abs(guess).max()

        def growth(trial: Array) -> float:
            poles = self._poles(trial)
            if poles is None or not len(poles):
                return -np.inf
            distances = abs(poles - pole)
            return float(poles[distances <= 3 * distances.min()].real.max())

        at_guess = growth(guess)
        for index in free:
            line = unit_box.across(guess, index, _SCAN, size)
            found = {row: growth(line[row]) for row in range(0, _SCAN, _COARSE)}
            if self._could_matter(line[list(found)], [at_guess, *found.values()], len(free)):
                found = {row: found.get(row) or growth(line[row]) for row in range(_SCAN)}
            if found[best := max(found, key=found.__getitem__)] > at_guess:
                guess, at_guess = line[best], found[best]
        # The free ones keep their tuning while the others grow or shrink.
        fixed = np.isin(np.arange(self._count), free)
        for scale in np.arange(0.8, 1.5, 0.02):
            trial = np.where(fixed, guess, scale * guess)
            if abs(trial).max() < self.size and not self.is_stable(trial):
                self.deviations = trial
                self.along(trial)
                return

    def _could_matter(self, line: Array, growths: list[float], modes: int) -> bool:
        """Whether a mode that moves a pole so little along this line could do more between its plants.

        Its pull falls with its distance from that pole, which is from its own decay to 2.
        """
        first, last = self._poles(line[0]), self._poles(line[-1])
        if first is None or last is None or not np.isfinite(growths).all():
            return True
        moves = abs(first[:, None] - last).min(axis=1)
        decay = -first[moves >= _OWN_POLE * moves.max()].real.max()
        return bool(2 * np.ptp(growths) * modes >= _NEGLIGIBLE * decay * -max(growths))

    def by_corners(self) -> None:
        for direction in self.directions():
            self.along(direction, 2)

    def thoroughly(self) -> None:
        """Where no model can be trusted: seeded rays, and then one deviation at a time."""
        random = np.random.default_rng(1)
        for direction in self.directions():
            self.along(direction, 40 // min(self._count, 8))
        if self._count > 1:
            for direction in unit_box.random_points(self._count, 4 * _RAYS, random):
                self.along(direction, 2)
        for _ in range(2):
            self.polish(_STEPS)

    def polish(self, steps: int = 2) -> None:
        """One deviation at a time takes each of so many values across its range."""
        for index, step in product(range(self._count), range(steps)):
            if self.deviations is not None and self._count > 1:
                trial = unit_box.across(self.deviations / self.size, index, steps)[step]
                if trial.any():
                    self.along(trial)

    def within_ranges(self) -> Array:
        """The least stable plant in the worst one's direction that the stated ranges hold."""
        assert self.deviations is not None
        trials = np.outer(np.linspace(min(self.size, 1), 1, _STEPS), self.deviations / self.size)
        if self._poles(self.deviations) is None:
            return trials[-1]
        return max(
            trials, key=lambda each: -np.inf if (p := self._poles(each)) is None else p.real.max()
        )

    def shares(self) -> Array | None:
        """How much of the critical pole's move each range accounts for, by its derivative there.

        None where the worst plant has no loop, since no pole is then critical.
        """
        assert self.deviations is not None
        inside = self.deviations * (1 - 2 * _FINE)
        before = self._poles(inside)
        beyond = self._poles(self.deviations)
        if before is None or beyond is None:
            return None
        moves = np.zeros(self._count)
        critical = before[abs(before - beyond[beyond.real.argmax()]).argmin()]
        for index in range(self._count):
            after = self._poles(inside * (1 - _FINE * np.eye(self._count)[index]))
            if after is not None:
                moves[index] = abs((after[abs(after - critical).argmin()] - critical).real)
        return moves / (moves.sum() or 1.0)
