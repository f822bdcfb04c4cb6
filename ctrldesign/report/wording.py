"""Numbers and verdicts in words, for the report and the terminal alike."""

from __future__ import annotations

import math

from ctrldesign.verification.findings import Findings
from ctrldesign.verification.requirements import Verdict

VERDICT_HEADER = ["Requirement", "Limit", "Covers", "Worst", "Margin", "Worst case", "Verdict"]


def shown_unit(unit: str) -> tuple[float, str]:
    """The factor and the name of the unit in which an SI unit is shown: degrees for radians."""
    if unit.startswith("rad"):
        return 180 / math.pi, unit.replace("rad", "deg", 1)
    return 1.0, unit.replace("^2", "²").replace("kg^0.5", "√kg")


def number(value: float, digits: int = 4) -> str:
    text = f"{value + 0.0:.{digits}g}"
    if 1e-3 > abs(value) > 0:
        text = f"{value:.{min(digits, 3) - 1}e}"
    elif 1e6 > abs(value) >= 10**digits:
        text = f"{value:.0f}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def quantity(value: float | None, unit: str = "", missing: str = "none") -> str:
    if value is None:
        return missing
    factor, name = shown_unit(unit)
    return f"{number(value * factor)} {name}".strip()


def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def with_unit(name: str, unit: str) -> str:
    return ", ".join(
        filter(None, [words(name), shown_unit(unit)[1].replace(" ", "\N{NO-BREAK SPACE}")])
    )


def headline(findings: Findings) -> str:
    total = len(findings.requirements)
    failed = sum(not verdict.passed for verdict in findings.requirements)
    runs = f"{len(findings.runs)} run{'s' * (len(findings.runs) != 1)}"
    if diverged := sum(run.diverged for run in findings.runs):
        runs += f", of which {diverged} diverged"
    if skipped := len(findings.study.requirements) - total:
        runs += f" ({skipped} more concern what was not flown)"
    if findings.unstable:
        runs += f". The loop is unstable with {', '.join(findings.unstable)}"
    if findings.errors:
        return f"FAILED: a design has no solution. {total - failed} of {total} requirements hold."
    if failed:
        return f"FAILED: {total - failed} of {total} requirements hold, over {runs}."
    if not total:
        return f"NOT JUDGED: {runs}, and no requirement to judge by."
    return f"PASSED: {total} of {total} requirements hold, over {runs}."


def verdict_row(verdict: Verdict) -> list[str]:
    """One cell for each of VERDICT_HEADER."""
    bounds = [("≥", verdict.min), ("≤", verdict.max)]
    covers = ", ".join(verdict.controllers or ["all"])
    missing = "never" if verdict.metric == "settling_time" else "no value"
    return [
        f"{verdict.metric} ({verdict.terms})" if verdict.terms else verdict.metric,
        ", ".join(f"{sign} {quantity(at, verdict.unit)}" for sign, at in bounds if at is not None),
        f"{covers} in {', '.join(verdict.scenarios)}" if verdict.scenarios else covers,
        quantity(verdict.worst, verdict.unit, missing),
        quantity(verdict.margin, verdict.unit),
        verdict.worst_case,
        "pass" if verdict.passed else f"FAIL ({verdict.failed} of {verdict.judged})",
    ]
