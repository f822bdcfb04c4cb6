"""Trims, and the ends of a typical move."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, flat
from ctrldesign.plants.aspects.equilibria import Equilibria
from ctrldesign.plants.conditions import Initial

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


_TRIM_STEPS = 6  # of Gauss-Newton, from the trim of the design model


class GeneralEquilibria(Equilibria):
    _plant: GeneralPlant

    def trim_at(self, target: Array, state: Array | None = None) -> Array:
        resting, command = map(flat, self._plant.resting_at(ca.DM(target)))
        state = resting if state is None else state
        if self._plant.named_parameters == self._plant.settings.parameters:
            return command
        for _ in range(_TRIM_STEPS):
            effect = (
                self._plant.jacobians_at(state, command)[1][self._plant.must_rest]
                * self._plant.input_scale
            )
            drift = flat(self._plant.derivative(state, command))[self._plant.must_rest]
            if not (np.isfinite(effect).all() and np.isfinite(drift).all()):
                break
            change = self._plant.input_scale * np.linalg.lstsq(effect, drift)[0]
            command = np.clip(command - change, *self._plant.input_limits)
        return command

    @property
    def typical_error(self) -> Array:
        return (
            self._plant.initial_state(Initial(state=self._plant.settings.typical_start))
            - self.typical_goal
        )

    @property
    def typical_goal(self) -> Array:
        return self._plant.typical_goal
