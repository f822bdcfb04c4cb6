"""Where a loop rests on its target: the state, the trim, and the plant's Jacobians there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.controllers.control_step import ControlStep
from ctrldesign.guidance.plan import as_key
from ctrldesign.plants.conditions import TruePlant
from ctrldesign.plants.effort import Matrices
from ctrldesign.plants.general.plant import as_general
from ctrldesign.plants.plant import Plant

_ON_A_LIMIT = 1e-6  # of an input's scale


class Holding(NamedTuple):
    """A run from `start` that has come to rest. Unless `aware`, the law takes all as working."""

    start: Array
    target: Array
    health: Array
    aware: bool = True


@dataclass(frozen=True)
class NoLoop:
    """There is no linear loop, which does not mean that the plant is unstable."""

    reason: str  # in physical words, such as "u1 rests on its limit"


@dataclass(frozen=True)
class RestPoint:
    """`plant` and `health` are the true ones, and `told` is the health that the law acts on."""

    plant: Plant
    state: Array
    target: Array
    health: Array
    told: Array

    @cached_property
    def trim(self) -> Array:
        return self.plant.equilibria.trim_at(self.target, self.state)

    @cached_property
    def jacobians(self) -> Matrices:
        return self.plant.jacobians_at(self.state, self.trim)

    @property
    def is_on_a_limit(self) -> bool:
        """Whether the command that gives the trim is."""
        plant, gains = self.plant, np.ones(len(self.trim))
        gains[: plant.actuator_count] = plant.gains
        asked, (lower, upper) = self.trim / gains, plant.input_limits
        slack = np.minimum(asked - lower, upper - asked)
        on_a_limit = slack < _ON_A_LIMIT * plant.input_scale
        return bool(on_a_limit[plant.actuation.commanded].any())

    @property
    def key(self) -> object:
        plant = self.plant
        numbers = [plant.parameters, np.atleast_1d(plant.gains)]
        return as_key(*numbers, self.state, self.target, self.health, self.told)

    def as_believed(self, step: ControlStep) -> RestPoint:
        """The same state, on the plant that this controller has come to take it for."""
        believed = _believed_plant(step, self.plant)
        return self if believed is self.plant else replace(self, plant=believed)


def rest_point(step: ControlStep, true_plant: Plant, holding: Holding) -> RestPoint:
    target = step.plant.targets.differentiable_near(holding.target)
    true_plant = true_plant.as_flown(step.method.sample_time, step.numbers)
    state = true_plant.equilibria.rest_after(holding.start, target, holding.health)
    if step.method.estimate:  # a law that learns steers to the rest of the plant as learned
        believed = as_general(_believed_plant(step, true_plant))
        state = flat(believed.resting_with(ca.DM(target), believed.parameters)[0])
    told = holding.health if holding.aware else np.ones(len(holding.health))
    return RestPoint(true_plant, state, target, holding.health, told)


def _believed_plant(step: ControlStep, true_plant: Plant) -> Plant:
    learned = {name: true_plant.named_parameters[name] for name in step.method.estimate or []}
    return step.plant.varied(TruePlant(parameters=learned)) if learned else step.plant
