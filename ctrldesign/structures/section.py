"""A beam's cross-section, from its dimensions or from its stiffnesses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError
from ctrldesign.spec.quantities import Unit
from ctrldesign.spec.settings import Settings

Motion: TypeAlias = Literal["bending", "edgewise", "torsion"]
Length: TypeAlias = Annotated[float, Unit("m", above=0)]
Density: TypeAlias = Annotated[float, Unit("kg/m^3", above=0)]
Modulus: TypeAlias = Annotated[float, Unit("Pa", above=0)]
_Rigidity: TypeAlias = Annotated[float, Unit("N m^2", above=0)]

STIFFNESS_KEYS: dict[Motion, str] = {
    "bending": "bending_stiffness",
    "edgewise": "edgewise_stiffness",
    "torsion": "torsional_stiffness",
}
_POISSON = 0.3


@dataclass(frozen=True)
class Properties:
    """For each unit of length. `rotary` is about the direction, the normal and the width."""

    mass: float
    rotary: Array
    stiffness: dict[Motion, float]


class Section(Settings):
    """A solid rectangle. A mass or a stiffness that is given replaces the rectangle's."""

    width: Length | None = None
    """Across both the direction and the normal."""
    thickness: Length | None = None
    """Along the normal."""
    density: Density | None = None
    """The material's."""
    youngs_modulus: Modulus | None = None
    """The material's."""
    shear_modulus: Modulus | None = None
    """By default, from a Poisson's ratio of 0.3."""
    mass_per_length: Annotated[float, Unit("kg/m", above=0)] | None = None
    """In place of `density`."""
    bending_stiffness: _Rigidity | None = None
    """EI along the normal."""
    edgewise_stiffness: _Rigidity | None = None
    """EI along the width. Without this or a rectangle, that way is rigid."""
    torsional_stiffness: _Rigidity | None = None
    """GJ. Without this or a rectangle, it does not twist."""
    polar_inertia: Annotated[float, Unit("kg m", above=0)] | None = None
    """About the beam's axis, per length."""

    def properties(self) -> Properties:
        width, thickness = self.width or 0.0, self.thickness or 0.0
        mass = self.mass_per_length or (self.density or 0.0) * width * thickness
        if not mass:
            raise self._missing("density", "mass_per_length")
        stiffness = self._of_rectangle() | {
            motion: given for motion, key in STIFFNESS_KEYS.items() if (given := getattr(self, key))
        }
        if not stiffness:
            raise self._missing("youngs_modulus", "bending_stiffness")
        across = mass / 12 * np.array([width**2, thickness**2])
        if "torsion" in stiffness and not (self.polar_inertia or width):
            cause = "a beam that twists needs an inertia about its axis. Add this key, or width."
            raise SpecError(cause, "polar_inertia")
        return Properties(mass, np.r_[self.polar_inertia or across.sum(), across], stiffness)

    def _of_rectangle(self) -> dict[Motion, float]:
        if not (self.width and self.thickness and self.youngs_modulus):
            return {}
        short, long = sorted([self.width, self.thickness])
        # Saint-Venant's series for the torsion constant.
        odd = np.arange(1, 40, 2)
        series = np.sum(np.tanh(odd * np.pi * long / (2 * short)) / odd**5)
        constant = long * short**3 * (1 / 3 - 64 / np.pi**5 * short / long * series)
        shear = self.shear_modulus or self.youngs_modulus / (2 + 2 * _POISSON)
        return {
            "bending": self.youngs_modulus * self.width * self.thickness**3 / 12,
            "edgewise": self.youngs_modulus * self.thickness * self.width**3 / 12,
            "torsion": float(shear * constant),
        }

    def _missing(self, material: str, instead: str) -> SpecError:
        key = next((key for key in ("width", "thickness") if not getattr(self, key)), material)
        cause = f"this key is missing. Give width, thickness and {material}, or {instead}."
        return SpecError(cause, key)
