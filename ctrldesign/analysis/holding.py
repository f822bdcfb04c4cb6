"""What a loop must do at rest in one case: hold a target, on some actuators, under a load."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.guidance.plan import as_key
from ctrldesign.plants.faults import Condition
from ctrldesign.plants.plant import Plant


class Load(NamedTuple):
    """A scenario's disturbance, with the clock stopped at `time`."""

    formula: str = ""  # as the spec gives it, which tells two functions apart
    function: ca.Function | None = None  # (t, x) -> the disturbance
    time: float = 0.0

    def at(self, state: ca.SX | ca.DM) -> ca.SX | ca.DM | float:
        return self.function(self.time, state) if self.function else 0.0

    @property
    def varies(self) -> bool:
        """Whether it depends on time."""
        return self.function is not None and self.function.sparsity_jac(0, 0).nnz() > 0

    def reads(self, states: slice = slice(None)) -> bool:
        """Whether it depends on any of these states."""
        if self.function is None:
            return False
        return bool(ca.DM(self.function.sparsity_jac(1, 0), 1).full()[:, states].any())


class Holding(NamedTuple):
    """A run that was in the state `start`, and has come to rest since.

    `condition` is the actuators' true one, but for the gains, which belong to the true plant.
    `believed` is the one that the controller acts on. A bias that it believes in is cancelled.
    """

    start: Array
    target: Array
    condition: Condition
    believed: Condition
    load: Load = Load()

    @classmethod
    def healthy(cls, plant: Plant, start: Array, target: Array) -> Holding:
        condition = sound_condition(plant)
        return cls(start, target, condition, condition)

    @property
    def health(self) -> Array:
        return self.condition.strength

    @property
    def key(self) -> object:
        """Everything but the start and the target."""
        return as_key(*self.condition, *self.believed), self.load.formula, self.load.time


def sound_condition(plant: Plant) -> Condition:
    ones, zeros = np.ones(plant.actuator_count), np.zeros(plant.actuator_count)
    return Condition(strength=ones, bias=zeros, slowing=zeros, gain=ones)
