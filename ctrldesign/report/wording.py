"""Numbers and verdicts in words, for the report and the terminal alike."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from ctrldesign.evidence import FREQUENCY
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import ACCURACY
from ctrldesign.trades.sweep.rows import Judged
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.verdict import ValueKind, Verdict

VERDICT_HEADER = ["Requirement", "Limit", "Covers", "Worst", "Margin", "Worst case", "Verdict"]


# In SI units, far below what any sensor or the simulation resolves.
_ROUND_OFF = {"rad": 1e-9, "rad/s": 1e-9, "m": 1e-12, "N m": 1e-12, "N m s": 1e-12}
_LONG_NUMBER = re.compile(r"\d+\.(?:\d{6,}(?:e[-+]\d+)?|0\b)")
_ANGLE = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]\d+)?) rad")
_LONGEST_SETTING = 160
_MOST_CASES = 4  # named for one reason
_MOST_QUANTITIES = 12
_MOST_REASONS = 6  # given for one requirement
_OF_THE_ERROR = ("final_error", "excess_error", "overshoot", "window_error", "jitter")


def shown_unit(unit: str) -> tuple[float, str]:
    """The factor and the name of the unit in which an SI unit is shown: degrees for radians."""
    if unit == FREQUENCY:
        return 1.0, "rad/s"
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


def figure_of(value: float, unit: str, digits: int = 3) -> str:
    """In the shown unit, without its name. A time keeps four digits, since runs differ by a sample."""
    if math.isinf(value):
        return "unlimited"
    if abs(value) < _ROUND_OFF.get(unit, 0.0):
        value = 0.0
    if unit == "s" and value >= 10:
        digits = max(digits, 4)
    return number(value * shown_unit(unit)[0], digits)


def quantity(value: float | None, unit: str = "", missing: str = "none", digits: int = 3) -> str:
    if value is None:
        return missing
    name = shown_unit(unit)[1] if math.isfinite(value) else ""
    return f"{figure_of(value, unit, digits)} {name}".strip()


def resolved(run: Run, metric: str) -> float | None:
    """A run's metric, and 0 for an error that is below the integrator's accuracy."""
    value, peak = run.metrics.get(metric), run.metrics.get("peak_error") or 0.0
    return 0.0 if value and metric in _OF_THE_ERROR and abs(value) < ACCURACY * peak else value


def limits_of(verdict: Verdict | Judged) -> str:
    bounds = [("≥", verdict.min), ("≤", verdict.max)]
    return ", ".join(
        f"{sign} {quantity(at, verdict.unit, digits=6)}" for sign, at in bounds if at is not None
    )


def beside_limit(verdict: Verdict, value: float | None, kind: ValueKind) -> str:
    """With as many digits as it takes to tell it from a limit that it misses."""
    if value is None:
        return "never" if kind == "never" else "no value"
    limits = [each for each in (verdict.min, verdict.max) if each]
    if abs(value) < 10 * ACCURACY * min(map(abs, limits), default=0.0):
        value = 0.0
    gap = min((abs(value / each - 1) for each in limits), default=1.0)
    return quantity(
        value,
        verdict.unit,
        digits=max(3, 1 - math.floor(math.log10(gap))) if 1e-9 < gap < math.inf else 4,
    )


def words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def with_unit(name: str, unit: str) -> str:
    return ", ".join(
        filter(None, [words(name), shown_unit(unit)[1].replace(" ", "\N{NO-BREAK SPACE}")])
    )


def headline(findings: Findings) -> str:
    total = len(findings.requirements)
    failed = sum(not verdict.passed for verdict in findings.requirements)
    runs = f"{len(findings.runs)} run{'' if len(findings.runs) == 1 else 's'}"
    stops = Counter(run.stop for run in findings.runs)
    if diverged := stops["diverged"]:
        runs += f", of which {diverged} diverged"
    if stopped := stops["law failed"]:
        runs += f". A law failed in {stopped}"
    if skipped := len(findings.study.requirements) - total:
        runs += f" ({skipped} more concern what was not flown)"
    if findings.unstable:
        runs += f". The loop is unstable with {', '.join(findings.unstable)}"
    unjudged = [name for name, own in findings.standings.items() if own.verdict == "not judged"]
    if total and unjudged:
        runs += f". No requirement judges {', '.join(unjudged)}"
    if findings.errors:
        return f"FAILED: a design has no solution. {total - failed} of {total} requirements hold."
    if failed:
        return f"FAILED: {total - failed} of {total} requirements hold, over {runs}."
    if not total:
        return f"NOT JUDGED: {runs}, and no requirement to judge by."
    return f"PASSED: {total} of {total} requirements hold, over {runs}."


def verdict_row(verdict: Verdict) -> list[str]:
    """One cell for each of VERDICT_HEADER."""
    covers = ", ".join(verdict.controllers or ["all"])
    size = max(abs(verdict.min or 0), abs(verdict.max or 0))
    margin = verdict.margin
    if margin and abs(margin) <= 1e-11 * size:
        margin = 0.0
    return [
        f"{verdict.metric} ({verdict.terms})" if verdict.terms else verdict.metric,
        limits_of(verdict),
        f"{covers} in {', '.join(verdict.scenarios)}" if verdict.scenarios else covers,
        beside_limit(verdict, verdict.worst, verdict.worst_kind),
        quantity(margin, verdict.unit),
        verdict.worst_case,
        "pass" if verdict.passed else f"FAIL ({verdict.failed} of {verdict.judged})",
    ]


def plant_in_words(plant: Plant, values: Mapping[str, float]) -> str:
    """The uncertain quantities that are not in the middle of their ranges, and every parameter."""
    said = [
        f"{each.name} {each.in_words(values[each.name])}"
        for each in plant.variation.uncertain
        if each.kind == "parameters" or values[each.name] != each.middle
    ]
    more = (
        [f"{len(said) - _MOST_QUANTITIES} more in results.json"] if said[_MOST_QUANTITIES:] else []
    )
    return ", ".join(said[:_MOST_QUANTITIES] + more) or "the middle of the ranges"


def without_a_value(findings: Findings) -> list[str]:
    """For each requirement: its worst plant, the cases that it could not judge, and why."""
    lines = []
    for place, verdict in enumerate(findings.requirements, start=1):
        name, by_reason = f"R{place} ({verdict.metric})", defaultdict(list)
        if verdict.worst_plant:
            lines.append(
                f"{name} is worst with {plant_in_words(findings.plant, verdict.worst_plant)}."
            )
        for each in verdict.unjudged:
            by_reason[each.reason].append(f"{each.controller}: {each.case}")
        if verdict.worst_reason and verdict.worst_reason not in by_reason:
            lines.append(f"{name} in {verdict.worst_case}: {verdict.worst_reason}.")
        for reason, cases in list(by_reason.items())[:_MOST_REASONS]:
            more = [f"and {len(cases) - _MOST_CASES} more"] if cases[_MOST_CASES:] else []
            listed = "; ".join(cases[:_MOST_CASES] + more)
            lines.append(f"{name} could not judge {listed}: {reason}.")
        if len(by_reason) > _MOST_REASONS:
            lines.append(f"{name} could not judge {len(verdict.unjudged)} cases. See results.json.")
    return lines


def settings_in_words(value: Any, prefix: str = "") -> str:
    """A table of settings as `key = value`, with what is off or empty left out."""
    if isinstance(value, dict):
        parts = []
        for key, each in value.items():
            if isinstance(each, dict):
                parts.append(settings_in_words(each, f"{prefix}{key}."))
            elif each is not False and each != []:
                text = settings_in_words(each)
                parts.append(
                    f"{prefix}{key} = {text if len(text) <= _LONGEST_SETTING else '(see the spec)'}"
                )
        return ", ".join(filter(None, parts))
    if isinstance(value, list):
        parts = [
            f"{{{settings_in_words(each)}}}" if isinstance(each, dict) else settings_in_words(each)
            for each in value
        ]
        return f"[{', '.join(parts)}]"
    if isinstance(value, str):  # angles are stored as text, in radians and with every digit
        if found := _ANGLE.fullmatch(value):
            return quantity(float(found[1]), "rad", digits=4)
        return _LONG_NUMBER.sub(lambda found: number(float(found[0])), value)
    return number(value) if isinstance(value, float) else str(value).lower()
