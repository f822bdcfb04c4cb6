"""What a reader finds in a file, whatever its format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ctrldesign.arrays import Array
from ctrldesign.simulation.targets.attitude_files.frames import Reference
from ctrldesign.simulation.targets.attitude_files.kinematics import Attitudes
from ctrldesign.spec.dates import Date


class Asked(NamedTuple):
    """The interpolation that a file asks for, in capitals, and the line on which it does."""

    line: int = 0
    method: str = ""
    degree: int | None = None
    is_linear_by_default: bool = False  # STK's, if it asks for none

    @property
    def is_lagrange(self) -> bool:
        return self.method in ("LAGRANGE", "")

    @property
    def is_linear(self) -> bool:
        return self.method in ("LINEAR", "SLERP") or (self.is_lagrange and self.degree == 1)

    def __str__(self) -> str:
        degree = "" if self.degree is None else f" of degree {self.degree}"
        return f"{self.method[:40]} interpolation{degree}".strip()


@dataclass
class Rows:
    """Of the body relative to the reference frame."""

    lines: Sequence[int]
    times: Array
    attitudes: Attitudes
    reference: Reference = field(default_factory=Reference)
    useable: tuple[float, float] | None = None
    asked: Asked = field(default_factory=Asked)
    rates_are_guessed: bool = False  # from headings, which do not say what they are relative to

    @property
    def span(self) -> tuple[float, float]:
        return self.useable or (self.times[0], self.times[-1])


class Content(NamedTuple):
    """A file's. `origin` is the date in UTC from which the times count, if it has one."""

    segments: Sequence[Rows]
    dated: bool
    origin: Date | None
