"""Cantilever modes: n'' + C n' + diag(frequencies^2) n = -coupling w'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.spec.quantities import Damping, Frequency, Numbers, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.structures.structure import Gauges, Structure

_ROUNDING = 1e-13


class Mode(Settings):
    """One vibration mode, with the hub held still."""

    name: str | None = None
    """For messages and the report."""
    frequency: Frequency
    """The cantilever frequency."""
    damping: Damping = 0.0
    """The damping ratio."""
    coupling: Annotated[Numbers, Unit("kg^0.5 m", shape=(3,))]
    """Rotational participation, whose square is the mode's share of inertia."""


@dataclass(frozen=True)
class Modes:
    """Mass-normalised modes. `damping` is the matrix C, and `coupling` has one row a mode.

    Modes that come from appendages have `shapes` too: one row of `structure`'s coordinates each.
    `in_components` is likewise each mode in terms of the components' fixed-interface modes.
    """

    names: Sequence[str]
    frequencies: Array
    damping: Array
    coupling: Array
    shapes: Array = field(default_factory=lambda: np.zeros((0, 0)))
    structure: Structure = field(default_factory=Structure)
    in_components: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def typed(cls, modes: Sequence[Mode] = ()) -> Modes:
        return cls(
            [mode.name or f"mode {number}" for number, mode in enumerate(modes, start=1)],
            np.array([mode.frequency for mode in modes]),
            np.diag([2 * mode.damping * mode.frequency for mode in modes]),
            np.array([mode.coupling for mode in modes]).reshape(-1, 3),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def inertia(self) -> Array:
        """The share of the vehicle's inertia that moves with these modes."""
        return self.coupling.T @ self.coupling

    @property
    def are_joined_by_dampers(self) -> bool:
        """Whether `damping` is off its diagonal by more than rounding."""
        own = np.diag(self.damping)
        between = abs(self.damping - np.diag(own))
        return bool((between > _ROUNDING * np.sqrt(abs(np.outer(own, own)))).any())

    def keep(self, indices: Sequence[int]) -> Modes:
        kept = np.array(indices, dtype=int)
        modes = Modes(
            [self.names[index] for index in kept],
            self.frequencies[kept],
            self.damping[np.ix_(kept, kept)],
            self.coupling[kept],
        )
        if not (len(kept) and len(self.shapes)):
            return modes
        shapes, in_components = self.shapes[kept], self.in_components[kept]
        return replace(modes, shapes=shapes, structure=self.structure, in_components=in_components)

    def followed_by(self, geometric: Modes) -> Modes:
        """These typed modes, and then those of the appendages and components."""
        return Modes(
            [*self.names, *geometric.names],
            np.append(self.frequencies, geometric.frequencies),
            block_diag(self.damping, geometric.damping),
            np.vstack([self.coupling, geometric.coupling]),
            np.pad(geometric.shapes, [(len(self), 0), (0, 0)]),
            geometric.structure,
            np.pad(geometric.in_components, [(len(self), 0), (0, 0)]),
        )

    def read(self, gauges: Gauges) -> Array:
        """The matrix that gives the structure's `gauges` from the modal coordinates."""
        return gauges.rows @ self.shapes.T if gauges.labels else np.zeros((0, len(self)))

    @property
    def patch_forces(self) -> Array:
        """One row a patch: the modal forces of a volt, and the current for unit modal rates."""
        return self.read(self.structure.patch_forces)
