"""A component as its interface feels it: a rigid-body mass matrix, and fixed-interface modes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError

_MOTIONS = [f"{kind} {axis}" for kind in ("mass along", "inertia about") for axis in "xyz"]
_PRINTED = 1e-4  # what rounding to a file's digits can add to a share
_UNEVEN = 0.05  # a coarse mesh leaves this much more of its mass on the supports in one direction


def rigid_motion(point: Array) -> Array:
    """The translation and rotation of `point`, for a unit of each at the origin."""
    motion = np.eye(6)
    motion[:3, 3:] = np.cross(np.eye(3), point).T
    return motion


@dataclass(frozen=True)
class ModalModel:
    """The mass matrix is [[rigid_mass, L'], [L, I]], with one row of L = `participation` a mode.

    Its first six coordinates are the translation and the rotation of the frame's origin.
    """

    rigid_mass: Array
    frequencies: Array
    participation: Array

    @property
    def mass(self) -> float:
        return float(np.trace(self.rigid_mass[:3, :3]) / 3)

    @property
    def first_moment(self) -> Array:
        block = self.rigid_mass[3:, :3]
        return (block - block.T)[[2, 0, 1], [1, 2, 0]] / 2

    @property
    def inertia(self) -> Array:
        return self.rigid_mass[3:, 3:]

    @property
    def effective_mass(self) -> Array:
        """The part of `rigid_mass` that moves with the modes."""
        return self.participation.T @ self.participation

    def lowest(self, count: int) -> ModalModel:
        kept = np.argsort(self.frequencies, kind="stable")[:count]
        return ModalModel(self.rigid_mass, self.frequencies[kept], self.participation[kept])

    def placed(self, origin: Array, rotation: Array | None = None) -> ModalModel:
        """In an outer frame, in which this one has that origin and the axes in `rotation`'s columns."""
        turn = np.eye(3) if rotation is None else rotation
        return self._transformed(np.kron(np.eye(2), turn.T) @ rigid_motion(origin))

    def in_si(self, length: float, mass: float) -> ModalModel:
        """`length` and `mass` are the sizes of its present units, in m and kg."""
        return self._transformed(np.diag(np.sqrt(mass) * np.repeat([1, length], 3)))

    def _transformed(self, t: Array) -> ModalModel:
        return replace(
            self, rigid_mass=t.T @ self.rigid_mass @ t, participation=self.participation @ t
        )

    def require_physical(self) -> None:
        if not self.is_a_rigid_body:
            found = ", ".join(f"{each:.4g}" for each in np.diag(self.rigid_mass)[:3])
            raise SpecError(
                f"moved as a whole, the model is no rigid body: its masses along x, y and z are "
                f"{found}. Check the order of the rows, and that only the interface holds it."
            )
        diagonal = abs(np.diag(self.rigid_mass))
        # A slender body's inertia about its own axis carries the rounding of the other two.
        sizes = np.sqrt(diagonal + np.repeat([0, 1e-3 * diagonal[3:].sum() + 1e-300], 3))
        whole, held = (
            each / np.outer(sizes, sizes) for each in (self.rigid_mass, self.effective_mass)
        )
        if np.linalg.eigvalsh(whole)[0] < -_PRINTED:
            raise SpecError(
                "the rigid-body mass matrix is not positive, as every body's is. Check it."
            )
        if np.linalg.eigvalsh(whole - held)[0] < -_PRINTED:
            shares = np.diag(self.effective_mass) / np.maximum(diagonal, _PRINTED * sizes**2)
            what = f"{100 * shares.max():.5g} % of the {_MOTIONS[shares.argmax()]}"
            raise SpecError(
                "the modes hold more than the whole component has: "
                f"{what if shares.max() > 1 + _PRINTED else 'over 100 % in a mixed motion'}. "
                "Check that the modes and the mass come from one run, in the same units, "
                "and that the modes are those with the interface fixed."
            )

    @property
    def is_a_rigid_body(self) -> bool:
        masses, block = self.rigid_mass[:3, :3], self.rigid_mass[3:, :3]
        return not (
            self.mass <= 0
            or np.trace(self.inertia) < 0
            or abs(masses - self.mass * np.eye(3)).max() > _UNEVEN * self.mass
            or abs(block + block.T).max() > _UNEVEN * np.sqrt(self.mass * np.trace(self.inertia))
        )


@dataclass(frozen=True)
class PlacedComponent:
    """`model` is in body axes, about the hub's centre. `damping` has a ratio for each mode."""

    name: str
    source: str
    model: ModalModel
    damping: Array
