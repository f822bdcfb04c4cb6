"""Targets as values of named states and outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ctrldesign.arrays import Array, Expr, flat
from ctrldesign.errors import SpecError
from ctrldesign.plants.aspects.targets import Targets
from ctrldesign.plants.conditions import Initial, Target
from ctrldesign.spec.settings import require_known
from ctrldesign.symbolic.sparsity import dependences

if TYPE_CHECKING:
    from ctrldesign.plants.general.plant import GeneralPlant


_MOVED = (
    1e-9  # a target further from rest than this share of its size, or of the move, is remarked on
)
_FAR = 0.1  # and one further than this is refused


class GeneralTargets(Targets):
    _plant: GeneralPlant

    @property
    def tracked(self) -> list[str]:
        return self._plant.settings.tracked or self._plant.output_names

    def must_arrive(self) -> Array:
        return (
            self.tracked_rows(self._plant.rest_state)
            if self._plant.settings.tracked
            else super().must_arrive()
        )

    def vector(self, target: Target) -> Array:
        target.allow("state")
        given = target.state or {}
        require_known(
            given,
            list(dict.fromkeys(self._plant.states + self._plant.measurements)),
            "state",
            "state",
        )
        for name, value in given.items():
            lower, upper = self._plant.settings.limits.get(name, (value, value))
            if not lower <= value <= upper:
                raise SpecError(
                    "this is beyond the state's limit. Move one of them.", "state", name
                )
            if self._plant.settings.tracked and name not in self.tracked:
                cause = "the plant's `tracked` leaves this free. Add it there, or remove it here."
                raise SpecError(cause, "state", name)
        if not given or all(name in given for name in self.tracked):
            return np.array([given.get(name, 0.0) for name in self.tracked])
        return flat(self._plant.target_of(ca.DM(self._plant.trim(given)[0])))

    def remarks(self, initial: Initial, target: Target) -> list[str]:
        given = target.state or dict.fromkeys(self.tracked, 0.0)
        names, wanted = list(given), np.array(list(given.values()))
        start = self._plant.initial_state(initial)
        goal, holding = self._plant.resting_at(ca.DM(self.vector(target)))
        found, first = (flat(self._plant.signals(names, ca.DM(each))) for each in (goal, start))
        if target.state:
            self._require_allowed(start, goal, holding)
        shares = abs(found - wanted) / (np.maximum(abs(wanted), abs(first - wanted).max()) + 1e-300)
        moved = ", ".join(
            f"{name} = {value:.6g}"
            for name, value, share in zip(names, found, shares, strict=True)
            if share > _MOVED
        )
        if target.state and shares.max() > _FAR:
            raise SpecError(
                f"the plant cannot rest here, and the nearest state of rest has {moved}. Change the "
                "target, or list only what must arrive in the plant's `tracked`.",
                "state",
            )
        if shares.max() <= _MOVED or (not wanted.any() and abs(found).max() < _MOVED):
            return []
        return [f"The target is no state of rest, so the laws steer to the nearest one: {moved}."]

    def _require_allowed(self, start: Array, goal: Expr, holding: Expr) -> None:
        """A constraint on what a target leaves free says nothing against the target."""
        typed = self._plant.typed_constraints
        if not typed.texts or len(self.tracked) < min(
            len(self._plant.inputs), len(self._plant.states)
        ):
            return
        ends = (
            flat(typed.margins(each, holding, self._plant.parameters)) for each in (start, goal)
        )
        free = [i for i in range(len(self._plant.states)) if i not in self._plant.must_rest]
        loose = dependences(typed.margins, 0)[:, free].any(axis=1)
        for text, first, last, is_loose in zip(typed.texts, *ends, np.ravel(loose), strict=True):
            if last < -1e-6 * abs(first) - 1e-12 and not is_loose:
                cause = f'at rest here, the plant breaks "{text}" by {-last:.3g}. Move one of them.'
                raise SpecError(cause, "state")
