"""The pages on campaigns: pass rates, envelopes, histograms, drivers and the worst runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ctrldesign.arrays import Array
from ctrldesign.evidence import Chart, Curve
from ctrldesign.report.blocks import (
    Block,
    Cell,
    figure,
    heading,
    label,
    of_charts,
    paragraph,
    table,
)
from ctrldesign.report.figures import histories
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.wording import number, quantity, resolved, shown_unit, with_unit, words
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.catalogue import DETECTION_METRICS, metrics_for
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.metrics.traces import leading_input
from ctrldesign.verification.requirements.campaigns import CONFIDENCE, Campaign

_MOST_SHOWN = 6  # campaigns, those that fail first
_MOST_DRAWS = 24  # dispersed quantities


def pass_rates(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    """For the first page."""
    if not findings.campaigns:
        return []
    header = [
        "Controller",
        "Campaign",
        "Runs",
        "Passed",
        f"Pass rate, at {CONFIDENCE:.0%} confidence",
    ]
    detecting = any("false_alarms" in each.nominal.metrics for each in findings.campaigns)
    rows = []
    for each in findings.campaigns:
        name, bound = each.nominal.controller, each.pass_rate_bound
        passed = (
            ""
            if each.passed is None
            else Cell(str(each.passed), "good" if each.passed == each.runs else "bad")
        )
        rate = "not judged" if bound is None else f"≥ {np.floor(1000 * bound) / 10:g} %"
        rows.append(
            [
                Cell(name, colour=palette[name]),
                each.nominal.case,
                each.runs,
                passed,
                rate,
                *(_detection(_runs(findings, each)) if detecting else []),
            ]
        )
    if detecting:
        header += ["Longest detection", "False alarms", "Missed faults"]
    key = (
        "A run passes if it meets every requirement that covers it. The bound is Clopper-Pearson. "
        "Each campaign's nominal run is judged too, and is not counted here."
    )
    return [table(header, rows, "Campaigns", key)]


def campaign_pages(findings: Findings, scenario: str, palette: Mapping[str, str]) -> list[Block]:
    campaigns = [each for each in findings.campaigns if each.nominal.scenario == scenario]
    blocks = []
    for each in sorted(campaigns, key=lambda each: each.passed or 0)[:_MOST_SHOWN]:
        name = each.nominal.controller
        blocks.append(heading(f"{name}: {each.runs} runs of {each.nominal.case}", 2, palette[name]))
        blocks += _spread(findings, each, palette[name]) + _worst(findings, each, palette)
    if len(campaigns) > _MOST_SHOWN:
        blocks.append(
            paragraph(
                f"These are the {_MOST_SHOWN} worst of {len(campaigns)} campaigns.", small=True
            )
        )
    return blocks


def _runs(findings: Findings, campaign: Campaign) -> list[Run]:
    return [run for run in findings.runs if run.group == campaign.nominal.group]


def _detection(runs: list[Run]) -> list[str]:
    if "false_alarms" not in runs[0].metrics:
        return ["no detection"] * len(DETECTION_METRICS)
    delays, alarms, missed = (
        [run.metrics[name] or 0 for run in runs] for name in DETECTION_METRICS
    )
    return [quantity(max(delays), "s"), number(sum(alarms)), number(sum(missed))]


def _spread(findings: Findings, campaign: Campaign, colour: str) -> list[Block]:
    plant, blocks, name = findings.plant, [], campaign.nominal.controller
    if campaign.envelopes:
        first, _ = leading_input(plant, campaign.nominal.has_target)
        limits = [limit for limit in first.limits if limit > 0 and first.unit]
        command = replace(first, name="largest_command", limits=limits)
        drawn = drawing(
            histories.envelopes,
            campaign.envelopes,
            campaign.nominal,
            command,
            colour,
            plant.time_unit,
        )
        blocks.append(
            figure(
                drawn.svg,
                f"{name}: The campaign against time",
                "The band holds all runs that did not diverge, and the line is their median.",
            )
        )
    return blocks + _statistics(findings, campaign)


def _statistics(findings: Findings, campaign: Campaign) -> list[Block]:
    plant, nominal, rows, charts = findings.plant, campaign.nominal, [], []
    for name, values in campaign.values.items():
        unit = metrics_for(plant)[name].unit
        finite = values[np.isfinite(values)]
        driver = campaign.drivers.get(name)
        ordered = [value if np.isfinite(value) else None for value in np.sort(values).tolist()]
        spread = [quantity(ordered[index], unit) for index in (0, len(ordered) // 2, -1)]
        cause = (
            ""
            if driver is None
            else words(driver.draw) + ("" if driver.significant else " (could be chance)")
        )
        rows.append([words(name), *spread, cause, driver and round(driver.correlation, 2)])
        if finite.size and np.ptp(finite) > 1e-9 * abs(finite).max():
            charts.append(
                _histogram(
                    findings,
                    campaign.nominal,
                    name,
                    finite * shown_unit(unit)[0],
                    len(values) - finite.size,
                )
            )
    header = ["Metric", "Least", "Median", "Most", "Driven by", "Rank correlation"]
    lead = f"{nominal.controller}: "
    caption = "The driver is the draw whose ranks follow the metric's most closely."
    first = next(each for each in findings.campaigns if each.nominal.group[:2] == nominal.group[:2])
    name = label("campaign", nominal.controller, nominal.scenario) if campaign is first else ""
    return [
        table(header, rows, f"{lead}The spread over the campaign", caption, name),
        *of_charts(charts[:4], lead),
    ]


def _histogram(findings: Findings, nominal: Run, metric: str, values: Array, missing: int) -> Chart:
    unit = metrics_for(findings.plant)[metric].unit
    counts, edges = np.histogram(values, min(30, max(8, round(len(values) ** 0.5))))
    curves = [Curve("", ((edges[1:] + edges[:-1]) / 2).tolist(), counts.tolist(), "bars")]
    for verdict in findings.requirements:
        covers = nominal.controller in (verdict.controllers or [nominal.controller])
        if (
            verdict.metric == metric
            and covers
            and nominal.scenario in (verdict.scenarios or [nominal.scenario])
        ):
            limits = [
                limit * shown_unit(unit)[0]
                for limit in (verdict.min, verdict.max)
                if limit is not None
            ]
            curves += [
                Curve("Limit", [limit] * 2, [0, int(counts.max())], "limit") for limit in limits
            ]
    return Chart(
        f"{words(metric)} ({missing} more have no value)" if missing else words(metric),
        with_unit(metric, unit),
        "Runs",
        curves,
        caption="How many runs fall in each range. A dashed line is a required limit.",
    )


def _worst(findings: Findings, campaign: Campaign, palette: Mapping[str, str]) -> list[Block]:
    by_number = {run.number: run for run in _runs(findings, campaign)}
    runs, metrics = [by_number[each] for each in campaign.worst], metrics_for(findings.plant)
    rows = [
        [words(name), *(quantity(resolved(run, name), metrics[name].unit) for run in runs)]
        for name in campaign.values
    ]
    draws = list(runs[0].draws)[:_MOST_DRAWS]
    rows += [
        [f"Draw: {name.replace('_', ' ')}", *(number(run.draws[name], 3) for run in runs)]
        for name in draws
    ]
    replay = f"--replay {runs[0].scenario}:{runs[0].number}"
    caption = f"Draws are from the nominal, in SI or as shares. To fly one alone: {replay}"
    blocks = [
        table(
            ["", *(f"Run {run.number}" for run in runs)],
            rows,
            f"{runs[0].controller}: The worst runs",
            caption,
        )
    ]
    if runs[0].traces:
        drawn = drawing(histories.histories, runs[:1], palette, findings.plant.time_unit)
        blocks.append(figure(drawn.svg, f"The worst run: {runs[0].case}", histories.key_to(drawn)))
    return blocks
