"""What a controller's settings and saved numbers ask of the formulation and of the solver.

A choice is made only if a saved number marks it. So a stored controller flies as it was verified.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctrldesign.arrays import Array, Designed
from ctrldesign.methods.base.grid import Grid
from ctrldesign.methods.nmpc.settings import NmpcSettings
from ctrldesign.plants.plant import Plant
from ctrldesign.solvers.sqp.problem import Search, Strategy
from ctrldesign.spec import limits

_ITERATIONS = 5  # a sample, with a line search
_FIRST_ITERATIONS = 100  # at the first sample, which has no warm start
_FIRST_ON_A_SPACECRAFT = 10  # later samples finish the work, and a flight computer's time is short


class Iterations(NamedTuple):
    """The most in one sample."""

    full: int  # without a line search
    searched: int
    first: int


class Options(NamedTuple):
    sample_time: float
    horizon: int
    moves: int
    grid: Grid
    guided: bool
    riccati: bool  # whether the last node bears the cost-to-go
    stage_on_detours: bool  # whether it bears the stage cost instead, on a detour
    needs_reference: bool
    branches: Array  # the parameters of each, the nominal plant first
    estimated: list[int]  # among the parameters
    iterations: Iterations
    search: Search
    always_searches: bool  # if not, only where failures have left the plant underactuated
    has_formulas: bool  # whether the model takes parameters, and limits may be any formula

    @classmethod
    def of(cls, method: NmpcSettings, plant: Plant, numbers: Designed) -> Options:
        horizon = int(np.clip(numbers["horizon"], 1, limits.HORIZON))
        has_formulas, search = "model_steps" in numbers, Search.NONE
        if "simulated_search" in numbers:
            search = Search.SIMULATED
        elif has_formulas:
            search = Search.STRAIGHT
        plants, names = (
            [plant.model, *method.true_plants(plant).values()],
            list(plant.named_parameters),
        )
        stage = method.terminal_cost is None
        return cls(
            sample_time=method.sample_time,
            horizon=horizon,
            moves=min(method.control_horizon or horizon, horizon),
            grid=Grid.saved_in(numbers),
            guided=method.guidance.plans,
            riccati=method.ends_in_cost_to_go(plant)
            and not (stage and "always_detours" in numbers),
            stage_on_detours=stage,
            needs_reference=method.needs_reference,
            branches=np.array([each.parameters for each in plants]),
            estimated=[names.index(name) for name in method.estimate or []],
            iterations=Iterations(
                full=method.iterations or (1 if plant.stepping.linear_enough else 3),
                searched=method.iterations or _ITERATIONS,
                first=method.first_iterations
                or (_FIRST_ITERATIONS if has_formulas else _FIRST_ON_A_SPACECRAFT),
            ),
            search=search,
            always_searches=has_formulas or "always_searches" in numbers,
            has_formulas=has_formulas,
        )

    @property
    def strategy(self) -> Strategy:
        most = self.iterations.full if self.search is Search.NONE else max(self.iterations)
        return Strategy(most, self.search, retries=self.has_formulas)

    @property
    def step(self) -> float:
        return float(self.grid.samples * self.sample_time)
