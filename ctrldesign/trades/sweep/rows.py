"""What a sweep keeps of a point: for each controller, its verdict and each requirement's worst value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.requirements.verdict import ValueKind, Verdict

RowVerdict: TypeAlias = Literal["passed", "failed", "no design", "not judged"]


@dataclass(frozen=True)
class Judged:
    """A requirement, as it is at this point, and one controller's worst case under it."""

    metric: str
    terms: str
    unit: str
    min: float | None
    max: float | None
    passed: bool
    worst: float | None
    worst_kind: ValueKind
    scenario: str | None  # of the worst case
    reason: str  # why a case has no value


@dataclass(frozen=True)
class Row:
    """A requirement that does not cover the controller is None."""

    point: int  # counted from 1
    controller: str
    passed: bool
    verdict: RowVerdict
    requirements: Sequence[Judged | None]
    error: str | None = None
    warnings: Sequence[str] = ()
    stages: Sequence[str] = ()  # what the controller does beside its method's law


def rows_of(point: int, findings: Findings) -> list[Row]:
    return [_row(point, name, findings) for name in findings.designs]


def _row(point: int, name: str, findings: Findings) -> Row:
    judged = [_judged(name, each) for each in findings.requirements]
    covering = list(filter(None, judged))
    design = findings.designs[name]
    own = [run for run in findings.all_runs if run.controller == name]
    error = design.error or next((f"{r.case}: {r.no_plan}" for r in own if r.no_plan), None)
    verdict: RowVerdict
    if error:
        verdict = "no design"
    elif not covering:
        verdict = "not judged"
    else:
        verdict = "passed" if all(each.passed for each in covering) else "failed"
    # A baseline that nothing judges would otherwise make every sweep pass.
    passed = verdict == "passed" or (verdict == "not judged" and not findings.requirements)
    warnings = list(findings.standings[name].warnings)
    if verdict == "passed" and findings.standings[name].verdict == "not judged":
        warnings.append("Its requirements hold by construction: its commands are clipped to them.")
    stages = [each.name for each in design.evidence.stages] if design.evidence else []
    return Row(point, name, passed, verdict, judged, error, warnings, stages)


def _judged(name: str, verdict: Verdict) -> Judged | None:
    if (own := verdict.by_controller.get(name)) is None:
        return None
    lacking = (
        f"{each.case}: {each.reason}" for each in verdict.unjudged if each.controller == name
    )
    return Judged(
        metric=verdict.metric,
        terms=verdict.terms,
        unit=verdict.unit,
        min=verdict.min,
        max=verdict.max,
        passed=bool(own.passed),
        worst=own.value if own.kind == "number" else None,
        worst_kind=own.kind,
        scenario=own.scenario,
        reason=next(lacking, ""),
    )
