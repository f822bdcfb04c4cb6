"""Controllers on trial: a solver's word counts for nothing until its loop has been checked."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ctrldesign.synthesis.hinf.assumptions import Regularised
from ctrldesign.synthesis.hinf.generalised_plant import Generalised
from ctrldesign.synthesis.hinf.scaling import typical_rates
from ctrldesign.synthesis.norms import hinf_norm, is_stable, peak_gain, response
from ctrldesign.synthesis.realisation import System

_AGREEMENT = 1e-3
_FASTEST = 1e8  # times the plant's rate: beside a faster pole, rounding can fake a low norm


@dataclass(frozen=True)
class Candidate:
    """A controller of a scaled plant, and the norm of its loop in the user's units."""

    controller: System
    gamma: float
    problem: Regularised

    @property
    def rate(self) -> float:
        """Where the controller's work lies, in rad/s.

        That is the highest frequency at which the open loop is well above this norm, or else the
        median size of the loop's poles.
        """
        units, plant = self.problem.units, self.problem.units.plant
        speeds = np.geomspace(1e-6, 1e9, 46)
        gains = response(System(plant.a, plant.b1, plant.c1, plant.d11), speeds * np.exp(1.1j))
        above = np.linalg.norm(gains, 2, axis=(1, 2)) > 2 * self.gamma / units.gamma
        if above.any() and not above[-1]:
            return units.rate * speeds[above][-1]
        return units.rate * typical_rates(plant.closed_by(self.controller))[0]


class Search(ABC):
    """A method of synthesis, and the best controller that it has found so far."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.best: Candidate | None = None

    @property
    def least(self) -> float:
        return self.best.gamma if self.best else math.inf

    @property
    def promised(self) -> float:
        """The highest norm that counts as within the tolerance."""
        return self.least * (1 + 1.5 * self.tolerance)

    def keep(self, found: Candidate) -> None:
        if found.gamma < self.least:
            self.best = found

    @abstractmethod
    def descend(self, needed: list[Regularised], spare: list[Regularised]) -> None:
        """Lower the least norm, on the two ladders of one scaling."""

    @abstractmethod
    def candidates(self) -> Iterator[Candidate]:
        """Controllers within the tolerance, the tamest first, and then ever worse ones."""


def tried(problem: Regularised, controller: System, level: float = math.inf) -> Candidate | None:
    """The controller, if it keeps the plant, without the additions, stable and below `level`."""
    if not all(np.isfinite(part).all() for part in controller):
        return None
    units = problem.units
    if np.abs(np.linalg.eigvals(controller.a)).max() > _FASTEST * max(
        1, np.abs(units.plant.a).max()
    ):
        return None
    loop, level = units.plant.closed_by(controller), level / units.gamma * (1 + 1e-4)
    try:
        gamma = peak_gain(*loop, enough=level)[0] if is_stable(loop.a) else math.nan
    except np.linalg.LinAlgError:  # a pole on the axis, to within rounding
        return None
    return Candidate(controller, gamma * units.gamma, problem) if gamma <= level else None


@dataclass(frozen=True)
class Confirmed:
    """A controller of the user's own plant, and the norm of that loop."""

    controller: System
    gamma: float
    problem: Regularised
    seconded: bool
    """Whether SLICOT's norm agrees."""


def chosen(plant: Generalised, search: Search) -> Confirmed | None:
    """The first candidate whose loop holds with the user's plant, and that SLICOT's norm confirms.

    SLICOT's norm is what a user will check with, but it fails on some sound loops. So it picks
    among equals, and costs performance only where the norm is negligible anyway.
    """
    first = None
    for candidate in search.candidates():
        negligible = candidate.problem.units.negligible
        if first and candidate.gamma > max(search.promised, first.gamma, negligible):
            break
        found = _confirmed(plant, candidate)
        if found and found.seconded:
            return found
        first = first or found
    return first


def _confirmed(plant: Generalised, candidate: Candidate) -> Confirmed | None:
    """The scaled loop and the user's differ only by rounding. Where it shows, trust neither."""
    import control

    units = candidate.problem.units
    try:
        controller = units.restored(candidate.controller)
        loop = control.ss(*plant.system).lft(control.ss(*controller), *plant.d22.T.shape)
        gamma = hinf_norm(*control.ssdata(loop))
    except ValueError:  # a singular matrix, or a loop that is not well posed
        return None

    def agrees(other: float) -> bool:
        return math.isclose(gamma, other, rel_tol=_AGREEMENT, abs_tol=1e-14 * units.gamma)

    if not agrees(candidate.gamma):
        return None
    seconded = False
    with suppress(ArithmeticError):
        seconded = agrees(control.linfnorm(loop)[0])
    return Confirmed(controller, gamma, candidate.problem, seconded)
