"""The space that a plant's state lives in."""

from __future__ import annotations

import casadi as ca

from ctrldesign.arrays import Expr
from ctrldesign.plants.aspects.aspect import Aspect
from ctrldesign.symbolic.coordinates import Coordinates


class Geometry(Aspect):
    @property
    def is_flat(self) -> bool:
        """Whether states can be subtracted as plain vectors."""
        return len(self._plant.states) == len(self._plant.deviations)

    def coordinates(self, keep_wheels: bool) -> Coordinates:
        """Those in which a solver works, with each wheel's momentum among them if `keep_wheels`."""
        return Coordinates(len(self._plant.states))

    def fewest_coordinates(self, keep_wheels: bool) -> Coordinates:
        """The same, without the momenta that conservation gives."""
        return self.coordinates(keep_wheels)

    def aligned(self, state: Expr, near: Expr) -> Expr:
        """Of the vectors that stand for the same state, the one closest to `near`."""
        return state

    def local_frame(self, state: Expr) -> Expr:
        """An orthogonal T such that in T' x the plant, near `state`, looks as it does at rest."""
        return ca.DM.eye(len(self._plant.states))

    def deviation_derivative(self, state: ca.SX, point: Expr, derivative: Expr) -> Expr:
        """How fast the `difference` from `point` changes, given the symbolic state's derivative."""
        return ca.jtimes(self._plant.difference(state, point), state, derivative)
