"""The pages on the runs: what each scenario is, its metrics, its errors, and histories for the hardest."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ctrldesign import spool
from ctrldesign.report import constraints, timelines
from ctrldesign.report.blocks import Block, figure, heading, label, of_charts, paragraph
from ctrldesign.report.budgets import budget_pages
from ctrldesign.report.campaigns import campaign_pages
from ctrldesign.report.figures import histories
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.metric_tables import metric_table
from ctrldesign.report.summary import by_case, detumbles, failed_wheels, featured
from ctrldesign.report.wording import number, quantity, settings_in_words
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run

_PANELS = 12  # in one figure of errors
_MOST_PANELS = 48  # in all, for the hardest cases
_COLUMNS = 4  # controllers side by side
_MOST_SNAPSHOTS = 2
_ALIKE = 0.15  # of a signal's range: histories this close look the same on the page

_Shown = list[tuple[str, Sequence[Run]]]  # the histories drawn so far, by label


def scenario_pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    blocks, shown, unit = list[Block](), _Shown(), findings.plant.time_unit
    for name, scenario in findings.study.scenarios.items():
        cases = by_case(run for run in featured(findings) if run.scenario == name and run.traces)
        if cases:
            flown = {run.controller: palette[run.controller] for run in cases[0]}
            blocks += [
                heading(f"Scenario: {name}"),
                paragraph(_described(findings, scenario), small=True) | {"sticky": True},
            ]
            blocks += timelines.entry_tables(findings, cases, palette)
            if any(run.has_target for run in cases[0]):
                blocks += _errors(
                    [[run for run in runs if run.has_target] for runs in cases], flown, unit
                )
            blocks += _detumbling(cases[0], scenario, flown, unit)
            blocks.append(metric_table(findings, name, palette))
            blocks += constraints.margins(findings, cases[0], palette)
            blocks += constraints.estimates(findings, cases[0], palette)
            blocks += timelines.wheel_life(cases) + timelines.skies(findings, cases, flown)
            blocks += budget_pages(cases, palette)
            blocks += _histories(cases, scenario, flown, unit, shown)
            blocks += campaign_pages(findings, name, palette)
    return blocks


def _described(findings: Findings, scenario: Scenario) -> str:
    settings = scenario.replaced({"targets": None}).as_table()
    given = {key: settings[key] for key in settings if key in scenario.model_fields_set}
    noisy = findings.plant.sensing.is_noisy
    sensors = (
        "as the plant's section gives them" if noisy and scenario.noise_scale else "free of noise"
    )
    return f"Settings, with bare numbers in SI units: {settings_in_words(given)}. The sensors are {sensors}."


def _errors(cases: Sequence[Sequence[Run]], palette: Mapping[str, str], unit: str) -> list[Block]:
    scenario, which, blocks = cases[0][0].scenario, "", []
    if len(cases) > _MOST_PANELS:
        which = f" These are the hardest {_MOST_PANELS} of {len(cases)} cases."
        cases = sorted(cases, key=_hardness)[-_MOST_PANELS:]
    titled = [(f"Failed wheels: {failed_wheels(r[0])}" if len(cases) > 1 else "", r) for r in cases]
    for at in range(0, len(titled), _PANELS):
        drawn = drawing(histories.errors, dict(titled[at : at + _PANELS]), palette, unit)
        caption = histories.key_to(drawn) + which
        name = label("errors", scenario) if at == 0 else ""
        blocks.append(figure(drawn.svg, f"The error in {scenario}", caption, name))
    return blocks


def _detumbling(
    runs: Sequence[Run], scenario: Scenario, palette: Mapping[str, str], unit: str
) -> list[Block]:
    if not any(detumbles(run, scenario) for run in runs):
        return []
    drawn = drawing(histories.rates, runs, palette, unit)
    caption = f"It is the length of the inertial body rate. {histories.key_to(drawn)}"
    return [
        figure(drawn.svg, f"The rate in {runs[0].case}", caption, label("rate", runs[0].scenario))
    ]


def _histories(
    cases: Sequence[Sequence[Run]],
    scenario: Scenario,
    palette: Mapping[str, str],
    unit: str,
    shown: _Shown,
) -> list[Block]:
    """Of the hardest case and, if that has lost an axis, of the first."""
    hardest, blocks = max(cases, key=_hardness), []
    lost = len(hardest[0].failed_wheels) > len(cases[0][0].failed_wheels) + 1
    for runs in [cases[0], hardest] if lost else [hardest]:
        name = label("histories", runs[0].scenario, runs is hardest)
        own = [label("histories", run.scenario, run.controller) for run in runs if runs is hardest]
        title = f"Histories in {runs[0].case}"
        if earlier := next((key for key, others in shown if _look_alike(runs, others)), None):
            blocks.append(
                paragraph(f"{title}: at this scale they look like those in", see=[earlier])
                | {"label": name, "aliases": own}
            )
            continue
        until = _of_interest(runs, scenario)
        caption = ""
        if runs is hardest and len(cases) > 1:
            caption = f"It is the hardest of {len(cases)} cases. "
        caption += (
            "Compare along each row, where a much smaller signal has a scale of its own."
            if runs[1:]
            else "Each row is one signal."
        )
        if until < scenario.duration:
            caption += f" The first {quantity(until, unit)} are shown."
        width = math.ceil(len(runs) / math.ceil(len(runs) / _COLUMNS))
        for at in range(0, len(runs), width):
            drawn = drawing(histories.histories, runs[at : at + width], palette, unit, False, until)
            names = ", ".join(run.controller for run in runs[at : at + width])
            blocks.append(
                figure(
                    drawn.svg,
                    f"{title}, of {names}" if width < len(runs) else title,
                    f"{caption} {histories.key_to(drawn)}",
                    name if at == 0 else "",
                )
                | {"aliases": own[at : at + width]}
            )
        if not shown:
            pictures = [
                replace(c, title=f"{run.controller}: {c.title}")
                for run in _most_unlike(runs)
                for c in run.snapshots
            ]
            blocks += of_charts(pictures[:_MOST_SNAPSHOTS])
        shown.append((name, runs))
    return blocks


def _most_unlike(runs: Sequence[Run]) -> list[Run]:
    """The runs whose tips move least and most."""
    ordered = sorted(runs, key=lambda run: run.metrics.get("peak_tip_deflection") or 0.0)
    return ordered[:1] + ordered[1:][-1:]


def _of_interest(runs: Sequence[Run], scenario: Scenario) -> float:
    """The time up to which there is something to see."""
    last = max((fault.at for fault in scenario.faults), default=0.0)
    last = max([last, *(each.at for each in runs[0].targets)])
    if any(
        "cost" in run.metrics or not run.has_target for run in runs
    ):  # the error is not what it minimises
        return scenario.duration
    if any(run.budget and run.budget.orbits for run in runs):  # momentum goes on changing
        return scenario.duration
    for run in runs:
        moving = np.flatnonzero(abs(run["error"] - run["error"][-1]) > run.settle_within)
        last = max(last, run.times[moving[-1]] if moving.size and not run.diverged else math.inf)
    last *= 1.5
    return float(number(last, 2)) if last < 0.7 * scenario.duration else scenario.duration


def _look_alike(runs: Sequence[Run], others: Sequence[Run]) -> bool:
    for run, other in zip(runs, others, strict=True):
        if len(run.times) != len(other.times) or run.traces.keys() != other.traces.keys():
            return False
        for name, trace in run.traces.items():
            spool.release()
            apart = np.quantile(abs(trace.values - other.traces[name].values), 0.99)
            if trace.channel.plotted and apart > _ALIKE * np.ptp(trace.values) + 1e-12:
                return False
    return True


def _hardness(runs: Sequence[Run]) -> tuple[float, float]:
    bound = runs[0].metrics
    if runs[0].reachable is None and runs[0].budget:  # with rods or thrusters, no bound ranks them
        return max(run.metrics["final_error"] or 0.0 for run in runs), math.inf
    unreachable = math.inf if runs[0].reachable is False else 0.0
    return bound["closest_error"] or unreachable, bound["minimum_time"] or 0.0
