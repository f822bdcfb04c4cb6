"""H-infinity synthesis by bisection on the two Riccati equations of Glover and Doyle."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ctrldesign.synthesis.hinf.assumptions import Regularised
from ctrldesign.synthesis.hinf.candidates import Candidate, Search, tried
from ctrldesign.synthesis.hinf.central import central_controller

_LOWEST = 1e-9  # the search stays above this norm of the scaled plant
_HIGHEST = 1e12  # and below this


class RiccatiSearch(Search):
    """Bisects on the level, and then takes the central controller a little above the least."""

    def __init__(self, tolerance: float) -> None:
        super().__init__(tolerance)
        self._needed: list[Regularised] = []
        self._spare: list[Regularised] = []

    def descend(self, needed: list[Regularised], spare: list[Regularised]) -> None:
        self._needed, self._spare = needed + self._needed, spare + self._spare
        for problem in needed + spare:
            self._bisect(problem)

    def candidates(self) -> Iterator[Candidate]:
        if self.best is None:
            return
        least = max(self.least, _LOWEST * self.best.problem.units.gamma)
        for margin in self.tolerance * np.append([1, 1.4], np.geomspace(2, 2e15, 31)):
            near_limit = []
            for problem in self._needed + self._spare:
                if found := _central(problem, least * (1 + margin)):
                    # Next to its own least level, a central controller has a pole near infinity.
                    if _central(problem, least * (1 + margin / 2)):
                        yield found
                    else:
                        near_limit.append(found)
            yield from near_limit
            if margin == self.tolerance:
                yield self.best

    def _bisect(self, problem: Regularised) -> None:
        unit, finest = problem.units.gamma, 1 + min(self.tolerance / 5, 0.01)
        levels = unit * np.geomspace(1, _HIGHEST, 13)
        if not (self.best or any(self._reaches(problem, level) for level in levels)):
            return
        factor = finest
        while self.least > _LOWEST * unit and self._reaches(problem, self.least / factor):
            factor = min(factor**4, 10)
        while factor > finest and self.least > _LOWEST * unit:
            factor = math.sqrt(factor)
            self._reaches(problem, self.least / factor)

    def _reaches(self, problem: Regularised, level: float) -> bool:
        before = self.least
        if found := _central(problem, level):
            self.keep(found)
        return self.least < before


def _central(problem: Regularised, level: float) -> Candidate | None:
    try:
        controller = central_controller(problem.plant.per(level / problem.units.gamma))
    except ValueError:  # a singular matrix, or one that has overflowed
        return None
    return tried(problem, controller, level)
