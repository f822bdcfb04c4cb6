"""Where a plant rests, and what holds it there."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.plants.faults import Condition

_RINGING = 0.3  # the damping ratio below which a pair of poles is a flexible mode
_STILL = 1e-6  # of the fastest pole: a slower pair is what rounding makes of two integrators


class Equilibria(Aspect):
    @property
    def typical_goal(self) -> Array:
        """The state at which a typical run ends."""
        return self._plant.rest_state

    @property
    def typical_error(self) -> Array:
        """How far a typical run starts from its end, in `deviations`."""
        return np.zeros(len(self._plant.deviations))

    def resting_near(self, measurement: Expr) -> Expr:
        """The state of rest that gives about this measurement."""
        return self._plant.resting_at(measurement[: len(self._plant.default_target)])[0]

    def trim_at(self, target: Array, state: Array | None = None) -> Array:
        """The input that best holds `state`, or that of `resting_at`, with this plant's own parameters."""
        return self._plant.rest_input

    def rest_after(self, start: Array, target: Array, health: Array) -> Array:
        """The state in which a run from `start` comes to rest at `target`."""
        return flat(self._plant.resting_at(ca.DM(target))[0])

    def after_seizing(self, state: Array, condition: Condition) -> Array:
        """The state once each seized wheel has passed its momentum to the body."""
        return state

    def up_to_symmetry(self, state: Array, target: Array) -> Array:
        """Numbers that are equal for two states of rest only if small motions about them are alike."""
        return np.append(state, target)

    def guess_at_rest(
        self, start: Array, target: Array, condition: Condition, sample_time: float
    ) -> Array:
        """`rest_after` in this condition, at a state where the sample has a derivative."""
        return self.rest_after(start, target, condition.strength)

    @property
    def storage(self) -> slice:
        """The states that take up a steady load, and so go on changing while the rest is still."""
        return slice(0, 0)

    @property
    def timed(self) -> list[str]:
        """The channels whose derivative depends on time."""
        return []

    def unsettled(self, state: Array) -> list[str]:
        """The channels that should be still in this state of rest, and move away by themselves."""
        return []

    @property
    def held_in_plans(self) -> list[str]:
        """The channels that react to the plant's motion, and that plans take to stay at rest."""
        return []

    def flexible_modes(self, jacobian: Array) -> dict[str, complex]:
        """The poles of the resonances about a state of rest, by name, given the Jacobian there."""
        poles = self._plant.stepping.poles(jacobian)
        rings = (abs(poles.real) < _RINGING * abs(poles)) & (poles.imag > _STILL * abs(poles).max())
        ordered = sorted(poles[rings].tolist(), key=lambda each: each.imag)
        return {f"mode {number}": pole for number, pole in enumerate(ordered, start=1)}

    def conserved(self, state: Array, health: Array, keep_spare: bool) -> tuple[Array, Array]:
        """The projection and the lift that remove the `deviations` which conservation fixes."""
        return np.eye(len(self._plant.deviations)), np.eye(len(self._plant.deviations))

    def holding(self, reference: Expr, state: Expr, health: Expr) -> tuple[Expr, Expr]:
        """A reference at rest and its command, where those depend on the present state."""
        return self._plant.resting_at(self._plant.target_of(reference))
