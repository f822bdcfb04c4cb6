"""What the spec says of its source, and what its author concludes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from ctrldesign.report.blocks import Block, Cell, bullets, heading, paragraph, table
from ctrldesign.report.summary import by_case, featured
from ctrldesign.report.wording import quantity, resolved, words
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.catalogue import BOUNDS, metrics_for


def conclusions(findings: Findings) -> list[Block]:
    given = findings.study.source
    if not (given and given.conclusions):
        return []
    caution = (
        "These are the words of the spec's author. They are not recomputed when the spec changes."
    )
    return [heading("Conclusions"), bullets(given.conclusions), paragraph(caution, small=True)]


def pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    given = findings.study.source
    if given is None:
        return []
    blocks = [paragraph(given.citation)] if given.citation else []
    if given.claims:
        blocks += [heading("What the source finds", 2), bullets(given.claims)]
    if given.figures and findings.runs:
        blocks.append(_side_by_side(findings, palette))
    for title, items in [("Assumed here", given.assumed), ("Remarks", given.remarks)]:
        if items:
            blocks += [heading(title, 2), bullets(items)]
    return [heading("Source and assumptions"), *blocks] if blocks else []


def _side_by_side(findings: Findings, palette: Mapping[str, str]) -> Block:
    """The source's cases, then ours. A bound belongs to the plant, and stands in no controller's row."""
    figures = findings.study.source.figures if findings.study.source else []
    metrics = metrics_for(findings.plant)
    names = list(dict.fromkeys(figure.metric for figure in figures))
    bounds = [name for name in names if name in BOUNDS]
    if bounds and "settling_time" not in names:
        names.append("settling_time")
    cases: list[tuple[str, str | Cell, Mapping[str, float | None]]] = []
    for scenario in dict.fromkeys(figure.scenario for figure in figures):
        published: dict[str, dict[str, float]] = defaultdict(dict)
        for figure in figures:
            if figure.scenario == scenario:
                published[figure.label][figure.metric] = figure.in_si(findings.plant)
        cases += [(scenario, f"Source: {label}", values) for label, values in published.items()]
        for runs in by_case(run for run in featured(findings) if run.scenario == scenario):
            if bounds:
                cases.append(
                    (
                        runs[0].case,
                        "Computed here",
                        {name: runs[0].metrics[name] for name in bounds},
                    )
                )
            for run in runs:
                own = {name: resolved(run, name) for name in run.metrics if name not in BOUNDS}
                cases.append((run.case, Cell(run.controller, colour=palette[run.controller]), own))
    rows = [
        [
            case,
            who,
            *(
                quantity(
                    values[name],
                    metrics[name].unit,
                    "never" if name == "settling_time" else "none",
                    4 if name.endswith("time") else 3,
                )
                if name in values
                else ""
                for name in names
            ),
        ]
        for case, who, values in cases
    ]
    caption = "What the source does not give is assumed here, so the figures need not agree."
    return table(
        ["Scenario", "", *map(words, names)], rows, "The source's figures beside ours", caption
    )
