"""H-infinity synthesis by a short sequence of semidefinite programs, each scaling the next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ctrldesign.synthesis.hinf.assumptions import Regularised
from ctrldesign.synthesis.hinf.candidates import Candidate, Search, tried
from ctrldesign.synthesis.hinf.inequalities import controller_at, solved
from ctrldesign.synthesis.realisation import balancing, equilibrated, square_root

QUICK_STATES = 20  # the solver's work grows with the sixth power of the states
_MOST_STEPS = 12
_MOST_FAILURES = 3


class LmiSearch(Search):
    """Minimises the level, then takes a controller from well inside the backed-off inequalities."""

    def __init__(self, tolerance: float) -> None:
        super().__init__(tolerance)
        self._found: list[Candidate] = []

    def descend(self, needed: list[Regularised], spare: list[Regularised]) -> None:
        # The inequalities need no rank conditions: the spare ladder only gives another start.
        for ladder in (needed[1:] or needed, spare[1:]):
            with suppress(np.linalg.LinAlgError):
                if not ladder or self._converges(ladder):
                    return

    def candidates(self) -> Iterator[Candidate]:
        # The sort is stable, and the earlier steps have the larger additions.
        enough = self.least * (1 + self.tolerance / 2)
        return iter(sorted(self._found, key=lambda found: max(found.gamma, enough)))

    def _converges(self, ladder: list[Regularised]) -> bool:
        projection = lift = np.eye(len(ladder[0].plant.a))
        near, level, before, failures = None, 1.0, math.inf, 0
        for step in range(_MOST_STEPS):
            problem = ladder[min(step, len(ladder) - 1)]
            system = problem.plant.system.transformed(projection, lift)
            plant = problem.plant.realised_as(system).per(level)
            edge = solved(plant, near)
            if edge is None:
                failures += 1
                if failures == _MOST_FAILURES or problem is ladder[-1]:
                    break
                continue
            inside = solved(plant, near, edge.gamma * (1 + 0.7 * self.tolerance))
            if found := inside and tried(problem, equilibrated(controller_at(plant, inside))):
                self._found.append(found)
                self.keep(found)
            level *= float(edge.gamma)
            settled = math.isclose(level, before, rel_tol=min(self.tolerance / 3, 0.01))
            if settled and self.least < level * problem.units.gamma * (1 + self.tolerance):
                return True
            near = inside or edge
            down, up, _ = balancing(square_root(near.r, 1e-12), square_root(near.s, 1e-12))
            near = near.transformed(down, up)._replace(gamma=1.0)
            projection, lift, before = down @ projection, lift @ up, level
        return False
