"""From each requirement to its reason and its evidence."""

from __future__ import annotations

from collections.abc import Mapping

from ctrldesign.analysis.loop_figures import STABILITY_MARGIN
from ctrldesign.report.blocks import Block, Cell, heading, label, table
from ctrldesign.report.wording import beside_limit, limits_of
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.catalogue import DESIGN_METRICS, OF_AN_ENTRY
from ctrldesign.verification.requirements.verdict import Verdict

_OF_SIGNALS = (
    "control_effort",
    "saturated_time",
    "limit_violations",
    "window_rate_error",
    "final_estimate_error",
    "cost",
    "constraint_margin",
)


def traceability(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    if not findings.requirements:
        return []
    reasons = any(verdict.reason for verdict in findings.requirements)
    rows = []
    for place, verdict in enumerate(findings.requirements, start=1):
        lead = [f"R{place}", f"{verdict.metric} {limits_of(verdict)}"]
        if reasons:
            lead.append(verdict.reason or "Not stated")
        judged = [name for name in findings.designs if name in verdict.by_controller]
        for name in judged:
            worst = verdict.by_controller[name]
            rows.append(
                [
                    *(Cell(each, span=len(judged) if name == judged[0] else 0) for each in lead),
                    Cell(name, colour=palette[name]),
                    Cell(
                        beside_limit(verdict, worst.value, worst.kind),
                        "good" if worst.passed else "bad",
                    ),
                    Cell("", see=_evidence(verdict, name)),
                ]
            )
    why = ["Reason"] if reasons else []
    header = ["", "Requirement", *why, "Controller", "Worst", "Evidence"]
    caption = (
        "Each controller's worst value, the table that holds its case, and a figure of that scenario. "
        "A frequency response is that of the design model."
    )
    return [
        heading("Traceability"),
        table(header, rows, "From each requirement to its evidence", caption),
    ]


def _evidence(verdict: Verdict, name: str) -> list[str]:
    """The labels of what would show it. The document keeps those that exist."""
    scenario = verdict.by_controller[name].scenario
    if verdict.metric == STABILITY_MARGIN:
        return [label("robustness", name), label("worst plant", name)]
    if verdict.over:
        return [label("worst loops", name), label("envelope", name)]
    if verdict.metric == "mode_attenuation":
        return [label("modes of", name), label("frequency", name)]
    if verdict.metric in DESIGN_METRICS:
        return [label("loops", name), label("frequency", name)]
    if verdict.metric == "cone_clearance":
        return [label("metrics", scenario), label("sky", scenario)]
    if verdict.metric == "detumble_time":
        return [label("metrics", scenario), label("rate", scenario)]
    if verdict.metric == "thruster_impulse":
        return [label("spent", scenario), label("histories", scenario, name)]
    of_signals = (
        verdict.metric.startswith(("peak_", "residual_", "final_"))
        and verdict.metric not in OF_AN_ENTRY
    )
    of_signals |= verdict.metric in _OF_SIGNALS
    entries = [label("entries", scenario)] if verdict.metric == "settling_time" else []
    return [
        label("metrics", scenario),
        *entries,
        label("campaign", name, scenario),
        label("histories", scenario, name) if of_signals else label("errors", scenario),
    ]
