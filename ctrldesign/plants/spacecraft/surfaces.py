"""The flat plates on which the air and the sunlight press. They do not shade each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.plants.spacecraft.cones import Direction, unit
from ctrldesign.spec.quantities import Flag, Name, Numbers, Unit, Weight
from ctrldesign.spec.settings import Settings

_Share = Annotated[float, Unit(least=0, most=1)]


class Surface(Settings):
    """A flat plate, fixed in the body, feels drag and solar pressure and casts no shadow."""

    name: Name | None = None
    """By default, its number."""
    area: Annotated[float, Unit("m^2", above=0)]
    """Of one side."""
    normal: Direction
    """Out of its exposed side, in body axes."""
    centre: Annotated[Numbers, Unit("m", shape=(3,))]
    """The centre of pressure, from the centre of mass."""
    both_sides: Flag = False
    """Whether its back is exposed too."""
    specular: _Share = 0.0
    """The share of light mirrored."""
    diffuse: _Share = 0.0
    """The share scattered. The rest is absorbed."""
    drag_coefficient: Weight = 2.2
    """On the area that the flow sees."""

    @model_validator(mode="after")
    def _reflects_no_more_than_arrives(self) -> Self:
        if (total := self.specular + self.diffuse) > 1 + 1e-12:
            raise SpecError(
                f"specular and diffuse add up to {total:.6g}, so the plate would reflect more light "
                "than it gets. Lower them to a sum of at most 1.",
                "diffuse",
            )
        return self


class Faces(NamedTuple):
    """Each exposed side. Vectors are columns, and the other fields have an entry for each."""

    area: Array
    normal: Array
    centre: Array
    specular: Array
    diffuse: Array
    drag_coefficient: Array

    @classmethod
    def of(cls, surfaces: Sequence[Surface]) -> Faces:
        sides = [
            dict(each) | {"normal": sign * unit(each.normal)}
            for each in surfaces
            for sign in ((1, -1) if each.both_sides else (1,))
        ]
        return cls(*(np.array([side[key] for side in sides], float).T for key in cls._fields))
