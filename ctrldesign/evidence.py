"""What any layer can hand to the report: checks, tables, charts and time histories.

Values are SI. `unit` names the SI unit, and the report shows radians as degrees.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ctrldesign.arrays import Array

FREQUENCY = "rad s^-1"  # the unit of one, which unlike a rate is not shown in degrees
# A curve of a "family" is thin and pale, and the "worst" of one stands out.
Style: TypeAlias = Literal[
    "line", "limit", "points", "stems", "bars", "crosses", "margin", "region", "family", "worst"
]


@dataclass(frozen=True)
class Check:
    """A figure recomputed from a result. `metric` lets a requirement name it."""

    label: str
    value: float | None
    unit: str = ""
    passed: bool | None = None
    metric: str | None = None


@dataclass(frozen=True)
class Table:
    """Rows of text or numbers, shown as they are."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]
    caption: str = ""  # what to see in it


@dataclass(frozen=True)
class Listing:
    """Lines of a spec, shown so that they can be copied."""

    title: str
    lines: Sequence[str]
    caption: str = ""


@dataclass(frozen=True)
class Curve:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: Style = "line"


@dataclass(frozen=True)
class Chart:
    """Curves shown as they are: the axis labels carry the units."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log_x: bool = False
    log_y: bool = False
    x_ticks: Sequence[str] = ()  # names for x = 0, 1, 2 and so on
    caption: str = ""  # what to see in it
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    linear_within: float | None = None  # if given, both axes are logarithmic on either side of this


@dataclass(frozen=True)
class AddedStage:
    """Something that a controller does beside the law that its method describes."""

    name: str  # the field's term, in lower case: "predictor"
    reason: str  # what it does and why it applies here, in whole sentences
    left_out_by: str | None = None  # the setting, as typed: "predictor = false"


@dataclass(frozen=True)
class Scaling:
    """Factors that a design or a figure depends on, and that the spec does not state."""

    name: str  # what is scaled, in lower case: "default weights"
    reason: str  # how the factors enter and where they come from, in whole sentences
    factors: Mapping[str, float] = field(default_factory=dict)  # by signal or setting, in SI
    left_out_by: str | None = None  # the setting that replaces it


def numbered(name: str, factors: Array) -> dict[str, float]:
    """The factors of a Scaling, for signals that have only a number."""
    return {f"{name} {number}": float(each) for number, each in enumerate(factors, 1)}


@dataclass(frozen=True)
class Evidence:
    """What was solved, in `notes`, and what was recomputed from the result."""

    notes: Sequence[str] = ()
    checks: Sequence[Check] = ()
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    weights: Sequence[
        Mapping[str, float]
    ] = ()  # of each quadratic cost, with the defaults filled in
    stages: Sequence[AddedStage] = ()
    scalings: Sequence[Scaling] = ()
    listings: Sequence[Listing] = ()

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(
            [*self.notes, *other.notes],
            [*self.checks, *other.checks],
            [*self.tables, *other.tables],
            [*self.charts, *other.charts],
            [*self.weights, *other.weights],
            [*self.stages, *other.stages],
            [*self.scalings, *(each for each in other.scalings if each not in self.scalings)],
            [*self.listings, *other.listings],
        )


@dataclass(frozen=True)
class Channel:
    """A named group of signals that share a unit, such as the three body rates."""

    name: str
    unit: str
    labels: Sequence[str]
    limits: Sequence[float] = ()
    log: bool = False
    plotted: bool = True
    estimates: str | None = None  # the channel, with the same labels, that holds the truth

    @property
    def columns(self) -> list[str]:
        """One name for each signal."""
        return [f"{self.name}_{label}" if label else self.name for label in self.labels]


@dataclass(frozen=True)
class Trace:
    """A channel's history: one row a sample, one column a label."""

    channel: Channel
    values: Array = field(repr=False)
