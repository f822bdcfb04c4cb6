"""The model by which a filter carries its estimate through a sample in which late commands arrive."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.plant import Plant
from ctrldesign.synthesis import prediction


class Forecast(NamedTuple):
    """`advance(state, inputs, given)` is the state after the first parts of a sample, or all of them.

    Its inputs have a column for each of those parts. It reads no symbols but its arguments.
    """

    start: Expr
    given: Expr
    advance: Callable[[Expr, Expr, Expr], Expr]


class PartModels:
    """The plant's `prediction.model` over each part of a sample. It is called as `Forecast.advance`."""

    def __init__(self, plant: Plant, sample_time: float, steps: Array) -> None:
        shares = plant.actuation.sampled_dead_times(sample_time).shares
        self._models = [prediction.model(plant, share * sample_time, steps) for share in shares]
        self.count = len(shares)

    def __call__(self, state: Expr, inputs: Expr, parameters: Expr) -> Expr:
        for model, held in zip(self._models, ca.horzsplit(inputs), strict=False):
            state = model(state, held, parameters)
        return state
