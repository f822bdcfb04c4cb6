"""What a requirement found, as results.json holds it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

# JSON has one null for the last three.
ValueKind: TypeAlias = Literal["number", "unlimited", "never", "unknown"]


@dataclass(frozen=True)
class Worst:
    """One controller's worst case. `scenario` is None for a case of the design's own."""

    passed: bool
    value: float | None
    scenario: str | None
    kind: ValueKind = "number"


@dataclass(frozen=True)
class Unjudged:
    """A case that a requirement covers, and that has no value. It counts as failing."""

    controller: str
    scenario: str | None
    case: str
    reason: str


@dataclass(frozen=True)
class Verdict:
    """`worst` is None if the worst case has no number, and `worst_kind` then says what it has."""

    metric: str
    passed: bool
    worst: float | None
    min: float | None
    max: float | None
    margin: float | None
    unit: str
    worst_case: str
    judged: int
    failed: int
    controllers: list[str] | None
    scenarios: list[str] | None
    terms: str = ""
    by_construction: bool = False  # whether the limit is one that the command is clipped to anyway
    reason: str = ""
    by_controller: dict[str, Worst] = field(default_factory=dict)
    failure_counts: list[int] | None = None
    at: str | None = None
    worst_kind: ValueKind = "number"
    worst_reason: str = ""  # why the worst case has no number
    unjudged: list[Unjudged] = field(default_factory=list)
    over: str | None = None
    worst_plant: dict[str, float] | None = None  # with `over`, each uncertain quantity's value
