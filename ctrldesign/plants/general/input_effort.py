"""The effort of a plant whose inputs need no allocation."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.plants.effort import Effort, Matrices
from ctrldesign.plants.plant import Plant
from ctrldesign.symbolic.algebra import least_squares


class InputEffort(Effort):
    def __init__(self, plant: Plant) -> None:
        self._plant, self.labels = plant, plant.inputs

    @property
    def sizes(self) -> Array:
        return self._plant.input_scale

    def jacobians(self) -> Matrices:
        return self._plant.jacobians()

    def kept(self) -> Array:
        return np.eye(len(self._plant.deviations))

    def disturbed(self, state: Expr, measurement: Expr, noise: Expr) -> tuple[Expr, Expr]:
        return state, measurement + noise

    def first_state(self, state: Expr, measurement: Expr) -> Expr:
        return (
            state
            if self._plant.sensing.state_is_measured
            else self._plant.equilibria.resting_near(measurement)
        )

    def error(self, state: Expr, reference: Expr) -> Expr:
        return state - reference

    def output(self, state: Expr, measurement: Expr, reference: Expr) -> Expr:
        return measurement - self._plant.measure(reference)

    def delivered(self, command: Expr, health: Expr) -> Expr:
        return health * command

    @property
    def error_labels(self) -> list[str]:
        return self._plant.targets.tracked

    def control_errors(
        self, state: Expr, measurement: Expr, target: Expr, target_rate: Expr
    ) -> Expr:
        """A tracked signal that no sensor reads is taken from the estimated state."""
        measured, tracked = self._plant.measurements, self.error_labels
        if not set(tracked) <= set(measured):
            return target - self._plant.target_of(state)
        return target - measurement[[measured.index(name) for name in tracked], 0]

    def shared(self, effort: Expr, health: Expr) -> Expr:
        return self.command(0, effort, health)

    def command(self, planned: Expr, effort: Expr, health: Expr) -> Expr:
        """What a weak input fails to give is made up, as far as the working ones can."""
        effect = np.linalg.qr(self._plant.jacobians()[1], mode="r")
        missing = effect @ ((1 - health) * effort)
        return planned + effort + least_squares(effect @ ca.diag(health), missing)
