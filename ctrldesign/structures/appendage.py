"""An [[appendages]] table: a beam or a chain of panels, and the checks that it could be built."""

from __future__ import annotations

from itertools import accumulate
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ctrldesign.arrays import Array
from ctrldesign.errors import SpecError, under
from ctrldesign.spec import limits
from ctrldesign.spec.quantities import Count, Damping, Flag, Numbers, Unit
from ctrldesign.spec.settings import Settings
from ctrldesign.structures.section import STIFFNESS_KEYS, Density, Length, Modulus, Motion, Section

_Direction = Annotated[Numbers, Unit(shape=(3,))]
_Damper = Annotated[float, Unit("N m s", least=0)]
_DEFAULT_ELEMENTS = 40
_LEAST_SINE = 0.1  # of the angle between the normal and the direction
_ROUNDING = 1e-9


class Hinge(Settings):
    """It turns only about the width."""

    stiffness: Annotated[float, Unit("N m", above=0)]
    """For each radian."""
    damping: _Damper = 0.0
    """For each rad/s."""


class Segment(Section):
    """A uniform piece, whose section defaults to its appendage's."""

    length: Length
    """Its length."""
    hinge: Hinge | None = None
    """The joint at its inner end. By default it is clamped."""


class Patch(Settings):
    """A piezoelectric actuator on one face of the beam, with a twin sensor opposite."""

    start: Annotated[float, Unit("m", least=0)]
    """From the appendage's root to the near edge."""
    length: Length
    """The length is along the beam."""
    width: Length
    """The length is along the beam."""
    thickness: Length
    """Of each twin."""
    d31: Annotated[float, Unit("m/V", above=0)]
    """The strain constant's size."""
    max_voltage: Annotated[float, Unit("V", above=0)]
    """Of either sign."""
    youngs_modulus: Modulus = 63e9
    """The ceramic's. The default suits PZT."""
    density: Density = 7700.0
    """The ceramic's. The default suits PZT."""

    @property
    def end(self) -> float:
        return self.start + self.length

    @property
    def mass_per_length(self) -> float:
        return 2 * self.density * self.width * self.thickness

    def bending_stiffness(self, beam_thickness: float) -> float:
        outer = beam_thickness + 2 * self.thickness
        return self.youngs_modulus * self.width * (outer**3 - beam_thickness**3) / 12

    def moment_per_volt(self, beam_thickness: float) -> float:
        """By reciprocity, also the sensor's charge for each radian of slope across it."""
        return self.youngs_modulus * self.d31 * self.width * (beam_thickness + self.thickness) / 2


class Appendage(Section):
    """A straight Euler-Bernoulli beam, or a chain of them."""

    root: Annotated[Numbers, Unit("m", shape=(3,))]
    """From the hub's centre, in body axes."""
    direction: _Direction
    """From root to tip."""
    normal: _Direction
    """The thin direction. Only its part across `direction` counts."""
    length: Length | None = None
    """Of a uniform, clamped beam."""
    segments: Annotated[list[Segment], Field(min_length=1, max_length=50)] | None = None
    """In place of `length`: the pieces, from the root outwards."""
    damping: Damping = 0.0
    """Every mode's damping ratio, to which dampers add."""
    tip_mass: Annotated[float, Unit("kg", least=0)] = 0.0
    """Centred at the tip."""
    tip_inertia: Annotated[Numbers, Unit("kg m^2", shape=(3,), least=0)] | None = None
    """That mass's own moments about the direction, normal and width."""
    tip_damping: _Damper = 0.0
    """Damps the tip's twist relative to the hub."""
    tip_sensor: Flag = False
    """Measures the tip's deflection along the normal."""
    patches: Annotated[list[Patch], Field(max_length=32)] = []
    """Each adds a voltage to the inputs and a current to the measurement."""
    motions: Annotated[list[Motion], Field(min_length=1)] | None = None
    """By default, all that have a stiffness."""
    elements: Count | None = None
    """In each segment. By default about 40 in all, and 10 for each mode kept."""
    modes: Annotated[Count, Field(le=40)] | None = None
    """How many of the lowest are kept. By default, two to six of each motion."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.axes()
        if (self.length is None) == (self.segments is None):
            raise SpecError("give either length, or segments that each have one.", "length")
        self._check_motions()
        for index in range(len(self.patches)):
            with under("patches", index):
                self._check_patch(index)
        if sum(self.element_counts()) > limits.ELEMENTS + len(self.pieces()):
            cause = f"an appendage has at most {limits.ELEMENTS} elements in all. Give fewer."
            raise SpecError(cause, "elements")
        return self

    def axes(self) -> Array:
        """Rows: the unit direction, the normal, and the width, which is their cross product."""
        for key in ("direction", "normal"):
            if np.linalg.norm(getattr(self, key)) < 1e-12:
                raise SpecError("a zero vector points nowhere. Give a direction.", key)
        along, normal = (np.divide(v, np.linalg.norm(v)) for v in (self.direction, self.normal))
        across = np.cross(along, normal)
        if np.linalg.norm(across) < _LEAST_SINE:
            cause = (
                "the normal lies along the beam. Give the thin direction, at right angles to it."
            )
            raise SpecError(cause, "normal")
        across /= np.linalg.norm(across)
        return np.array([along, np.cross(across, along), across])

    def pieces(self) -> list[Segment]:
        """The segments, each with its whole section."""
        shared = {key: getattr(self, key) for key in Section.model_fields}
        return [
            each.replaced({k: v for k, v in shared.items() if getattr(each, k) is None})
            for each in self.segments or [Segment.read({"length": self.length})]
        ]

    def joints(self) -> Array:
        """The distances from the root to the ends of the segments, from zero to the tip."""
        return np.array([0.0, *accumulate(each.length for each in self.pieces())])

    def element_counts(self) -> list[int]:
        joints, total = self.joints(), max(_DEFAULT_ELEMENTS, 10 * (self.modes or 0))
        shares = np.diff(joints) / joints[-1]
        return [self.elements or max(1, round(total * share)) for share in shares]

    def free_motions(self) -> list[Motion]:
        sections = [each.properties() for each in self.pieces()]
        known = {motion for section in sections for motion in section.stiffness}
        return [motion for motion in STIFFNESS_KEYS if motion in (self.motions or known)]

    def piece_under(self, patch: Patch) -> Segment:
        middle = (patch.start + patch.end) / 2
        return self.pieces()[int(np.searchsorted(self.joints()[1:-1], middle))]

    def _check_motions(self) -> None:
        places = [("segments", i) for i in range(len(self.segments))] if self.segments else [()]
        sections = []
        for place, piece in zip(places, self.pieces(), strict=True):
            with under(*place):
                sections.append(piece.properties())
        motions = self.free_motions()
        for place, section in zip(places, sections, strict=True):
            for motion in motions:
                if motion not in section.stiffness:
                    cause = f'this key is missing. Add it, or list motions without "{motion}".'
                    raise SpecError(cause, *place, STIFFNESS_KEYS[motion])
        needs = [
            ("segments", "bending", any(piece.hinge for piece in self.pieces())),
            ("patches", "bending", bool(self.patches)),
            ("tip_sensor", "bending", self.tip_sensor),
            ("tip_damping", "torsion", self.tip_damping > 0),
        ]
        for key, needed, given in needs:
            if given and needed not in motions:
                cause = f"this acts in {needed}, and the appendage is rigid that way. Free it."
                raise SpecError(cause, key)

    def _check_patch(self, index: int) -> None:
        patch, joints = self.patches[index], self.joints()
        slack = _ROUNDING * joints[-1]
        if patch.end > joints[-1] + slack:
            raise SpecError(
                f"the patch ends {patch.end:g} m from the root, off a beam of {joints[-1]:g} m. "
                "Move it in, or shorten it.",
                "start",
            )
        for joint in joints[1:-1]:
            if patch.start + slack < joint < patch.end - slack:
                cause = f"the patch crosses the joint at {joint:g} m. Keep it on one segment."
                raise SpecError(cause, "start")
        piece = self.piece_under(patch)
        if not (piece.thickness and piece.width):
            raise SpecError("a patch needs the beam's width and thickness. Give them.")
        if patch.width > piece.width + slack:
            raise SpecError(f"the beam is only {piece.width:g} m wide. Narrow the patch.", "width")
        for edge in (max(patch.start, each.start) + slack for each in self.patches[:index]):
            beside = [each for each in self.patches[: index + 1] if each.start < edge < each.end]
            if edge < patch.end and sum(each.width for each in beside) > piece.width + slack:
                cause = "the patch lies on another, with no room beside it. Move it along."
                raise SpecError(cause, "start")
