"""What a target prescribes, and how far a state is from one."""

from __future__ import annotations

import math
from typing import Literal

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr
from ctrldesign.errors import SpecError
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.loops import all_finite


class Targets(Aspect):
    settling_band: float | None = None  # by default, a share of each run's first error
    half_turn = math.inf  # the error at which the short way round becomes the other way

    @property
    def frame(self) -> Literal["inertial", "orbit"] | None:
        """The reference frame of attitudes, if the plant has an attitude."""
        return None

    @property
    def error_entries(self) -> list[str]:
        """The signals of whose errors the plant's `error` is the largest, if it is formed so."""
        return self.tracked

    @property
    def tracked(self) -> list[str]:
        """The names of the entries of a target."""
        return self._plant.measurements[: len(self._plant.default_target)]

    @property
    def rates(self) -> list[str]:
        """The names of the entries of `target_rate`, or none if it follows no moving target."""
        return []

    def rate_of(self, state: Expr) -> Expr:
        """The `target_rate` of a target that moves as this state does."""
        return ca.DM(0, 1)

    @property
    def free_turn(self) -> Array | None:
        """The direction in `deviations` of a turn that no target prescribes, if there is one."""
        return None

    def without_free_turn(self, weights: Array) -> Array:
        """A cost's matrix on `deviations`, with no weight on that turn."""
        if self.free_turn is None:
            return weights
        turn = self.free_turn[: len(weights)]
        kept = np.eye(len(weights)) - np.outer(turn, turn)
        return kept @ weights @ kept

    def tracked_rows(self, state: Array) -> Array:
        """The Jacobian of the error's components in `deviations`, at this state."""
        deviation = ca.SX.sym("deviation", len(self._plant.deviations))
        tracked = self._plant.target_of(self._plant.displaced(ca.DM(state), deviation))
        return ca.Function("tracked", [deviation], [ca.jacobian(tracked, deviation)])(0).full()

    def must_arrive(self) -> Array:
        """Rows on `deviations`: what the end of a minimum-time move prescribes."""
        return np.eye(len(self._plant.deviations))

    def nearest(self, state: Expr, target: Expr) -> Expr:
        """Of the targets that mean the same, the one nearest this state."""
        return target

    def distance(self, one: Expr, other: Expr) -> Expr:
        """How far apart two targets are, as one number in `error_unit`."""
        return ca.norm_inf(one - other)

    def state_distance(self, state: Expr, other: Expr) -> Expr:
        """The error of `state` from the target that `other` is at."""
        return self._plant.error(state, self._plant.target_of(other))

    def checked(self, target: Array) -> Array:
        """A caller's target, or a SpecError."""
        if target.shape != self._plant.default_target.shape or not np.isfinite(target).all():
            size = len(self._plant.default_target)
            raise SpecError(f"expected {size} finite numbers, not {target.tolist()}.", "target")
        return target

    def standard(self, target: Expr) -> tuple[Expr, Expr]:
        """`checked` on symbols: the target in one standard form, and whether it is usable."""
        return target, all_finite(target)

    def remarks(self, initial: Initial, target: Target) -> list[str]:
        """How this target is moved to a state of rest. Raises SpecError if that is far."""
        return []

    def vector(self, target: Target) -> Array:
        """A scenario's target, as the callable takes it."""
        target.allow("state")
        given = target.state or {}
        require_known(given, self.tracked, "state", "state")
        return np.array([given.get(name, 0.0) for name in self.tracked])

    def differentiable_near(self, target: Array) -> Array:
        """The target, or one beside it if its `standard` form jumps there."""
        return target
