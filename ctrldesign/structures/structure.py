"""All the appendages and components of a vehicle, and one vector of the appendages' coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ctrldesign.arrays import Array
from ctrldesign.structures.appendage import Appendage
from ctrldesign.structures.elements import Field, MassLine, point_inertia
from ctrldesign.structures.modal_model import PlacedComponent


@dataclass(frozen=True)
class Gauges:
    """Named linear readings: one row for each label."""

    labels: list[str]
    rows: Array


class Structure:
    """Without `hub_mass` the hub turns about a fixed centre. With it, about the centre of mass."""

    def __init__(
        self,
        appendages: Sequence[Appendage] = (),
        hub_mass: float | None = None,
        components: Sequence[PlacedComponent] = (),
    ) -> None:
        self.components, models = components, [each.model for each in components]
        self.lines = [MassLine(each) for each in appendages]
        self.fields = [
            Field(line, motion, number)
            for number, line in enumerate(self.lines, start=1)
            for motion in line.appendage.free_motions()
        ]
        self.size = sum(field.size for field in self.fields)
        self.patches = [patch for each in appendages for patch in each.patches]
        self.mass = None
        self.centre = np.zeros(3)
        self.inertia: Array = sum(
            [line.inertia for line in self.lines] + [each.inertia for each in models],
            np.zeros((3, 3)),
        )
        if hub_mass is not None:
            self.mass = hub_mass + sum(float(line.masses.sum()) for line in self.lines)
            self.mass += sum(each.mass for each in models)
            self.centre += sum(line.masses @ line.points for line in self.lines) / self.mass
            self.centre += sum(each.first_moment for each in models) / self.mass
            self.inertia = self.inertia - point_inertia(np.array([self.mass]), self.centre[None, :])

    def stacked(self, rows_of: Callable[[Field], Array]) -> Array:
        """Each field's rows, spread over the whole vector of coordinates."""
        blocks = [np.reshape(rows_of(field), (-1, field.size)) for field in self.fields]
        return block_diag(np.zeros((0, 0)), *blocks)

    def split(self, coordinates: Array) -> list[Array]:
        """Each field's part of the last axis."""
        ends = np.cumsum([field.size for field in self.fields], dtype=int)
        return np.split(coordinates, ends, axis=-1)[:-1]

    @cached_property
    def tip_deflections(self) -> Gauges:
        return self._tips(lambda field: not field.twists)

    @cached_property
    def tip_twists(self) -> Gauges:
        return self._tips(lambda field: field.twists)

    @cached_property
    def tip_sensors(self) -> Gauges:
        return self._tips(lambda f: f.motion == "bending" and f.line.appendage.tip_sensor)

    @cached_property
    def patch_forces(self) -> Gauges:
        """The force of one volt on each patch. On the coordinates' rates, it gives the current."""

        def rows_of(field: Field) -> Array:
            patches = field.line.appendage.patches if field.motion == "bending" else []
            return np.array([field.patch_force(patch) for patch in patches])

        return Gauges([str(i + 1) for i in range(len(self.patches))], self.stacked(rows_of))

    def _tips(self, wanted: Callable[[Field], bool]) -> Gauges:
        labels = [
            f"{field.number}_edgewise" if field.motion == "edgewise" else str(field.number)
            for field in self.fields
            if wanted(field)
        ]
        return Gauges(labels, self.stacked(lambda f: f.tip if wanted(f) else np.zeros(0)))
