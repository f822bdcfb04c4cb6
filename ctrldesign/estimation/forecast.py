"""The model by which a filter carries its estimate through a sample in which late commands arrive."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis import prediction

# (state, inputs, given) -> the state after the first parts of a sample, or after all of them.
# The inputs have a column for each of those parts.
Advance: TypeAlias = Callable[[Expr, Expr, Expr], Expr]


class Forecast(NamedTuple):
    """What a filter's `forecaster` needs to carry its estimate on."""

    start: Expr
    given: Expr


class PartModels:
    """The plant's `prediction.model` over each part of a sample. It is an `Advance`."""

    def __init__(self, plant: Plant, sample_time: float, steps: Array) -> None:
        shares = plant.actuation.sampled_dead_times(sample_time).shares
        self._models = [prediction.model(plant, share * sample_time, steps) for share in shares]
        self.count = len(shares)

    def __call__(self, state: Expr, inputs: Expr, parameters: Expr) -> Expr:
        for model, held in zip(self._models, ca.horzsplit(inputs), strict=False):
            state = model(state, held, parameters)
        return state
