"""A deformed shape as a scenario gives it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.spec.quantities import ONE_OR_LIST, Numbers, Unit, one_each
from ctrldesign.spec.settings import Settings
from ctrldesign.structures.elements import Field
from ctrldesign.structures.modes import Modes

_Angles = Annotated[Numbers, Unit("rad", ONE_OR_LIST, above=-1, below=1)]
_MOTIONS = {"tip": "bending", "slopes": "bending", "twists": "torsion"}


class Deflection(Settings):
    """An appendage's shape relative to the hub, released from rest."""

    tip: Annotated[float, Unit("m")] | None = None
    """The deflection along the normal, as by a force there."""
    slopes: _Angles | None = None
    """Instead, straight segments' slopes. Each change needs a hinge."""
    twists: _Angles | None = None
    """At each segment's outer end."""

    @model_validator(mode="after")
    def _given_one_way(self) -> Self:
        if self.tip is not None and self.slopes is not None:
            raise SpecError("the bending is given twice. Keep tip or slopes.", "slopes")
        return self

    def coordinates(self, field: Field) -> Array:
        line, segments = field.line, len(field.line.joints) - 1
        if field.motion == "bending" and self.tip is not None:
            if abs(self.tip) >= line.length:
                cause = f"the appendage is only {line.length:g} m long. Check the unit."
                raise SpecError(cause, "tip")
            shape = np.linalg.solve(field.stiffness, field.tip)
            return shape * self.tip / (field.tip @ shape)
        if field.motion == "bending" and self.slopes is not None:
            slopes = one_each(self.slopes, segments, "segments", "slopes")
            for index, kink in enumerate(np.diff(slopes, prepend=0)):
                if kink and not line.appendage.pieces()[index].hinge:
                    cause = f"segment {index + 1} has no hinge to turn on. Give tip instead."
                    raise SpecError(cause, "slopes")
            ends: Array = np.cumsum(slopes * np.diff(line.joints))
        elif field.twists and self.twists is not None:
            ends = one_each(self.twists, segments, "segments", "twists")
        else:
            return np.zeros(field.size)
        values = np.interp(line.stations, line.joints, np.r_[0, ends])
        return np.linalg.lstsq(field.at(line.stations), values)[0]


def modal_coordinates(modes: Modes, deflections: Sequence[Deflection]) -> Array:
    """The nearest shape, by mass, that the modes can take. One deflection serves all appendages."""
    structure = modes.structure
    count = len(structure.lines)
    if len(deflections) not in (1, count):
        cause = f"there are {len(deflections)} tables for {count} appendages. Give one, or {count}."
        raise SpecError(cause)
    parts = []
    for number, line in enumerate(structure.lines):
        index = number % len(deflections)
        fields = [field for field in structure.fields if field.line is line]
        place = [index] if len(deflections) > 1 else []
        with under(*place):
            for key, value in deflections[index]:
                if value is not None and _MOTIONS[key] not in [field.motion for field in fields]:
                    cause = f"appendage {number + 1} is rigid in {_MOTIONS[key]}. Remove this key."
                    raise SpecError(cause, key)
            parts += [deflections[index].coordinates(field) for field in fields]
    weighted = modes.shapes @ structure.stacked(lambda field: field.mass)
    gram = weighted @ modes.shapes.T + modes.in_components @ modes.in_components.T
    found = np.linalg.lstsq(gram, weighted @ np.concatenate(parts))[0]
    is_rounding = abs(found) <= 1e-12 * abs(found).max()  # it would plot as a vibration
    return np.where(is_rounding, 0.0, found)
