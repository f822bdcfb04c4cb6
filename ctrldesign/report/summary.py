"""The first page, and what the spec says of its source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ctrldesign.report.blocks import Block, Cell, Tone, banner, bullets, heading, paragraph, table
from ctrldesign.report.wording import VERDICT_HEADER, headline, quantity, verdict_row, words
from ctrldesign.verification.findings import Findings
from ctrldesign.verification.metrics import metrics_for
from ctrldesign.verification.runs import Run

_FEW_CASES = 6  # with more, page one has no room for the effort as well


def by_case(runs: Iterable[Run]) -> list[list[Run]]:
    """The runs that share a scenario and a set of failed wheels, in the order flown."""
    cases = defaultdict(list)
    for run in runs:
        cases[run.scenario, tuple(run.failed_wheels), run.number].append(run)
    return list(cases.values())


def featured(findings: Findings) -> list[Run]:
    """The runs that are shown one by one: all but a campaign's dispersed ones."""
    order = list(findings.study.scenarios)
    runs = [run for run in findings.all_runs if not (run.number and findings.campaigns)]
    return sorted(runs, key=lambda run: order.index(run.scenario))


def failed_wheels(run: Run) -> str:
    return ", ".join(map(str, run.failed_wheels)) or "none"


def first_page(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    tone: Tone = (
        "bad"
        if not findings.passed
        else "good"
        if findings.requirements and not findings.warnings
        else "warn"
    )
    blocks = [banner(headline(findings), tone)]
    if findings.errors or findings.warnings:
        blocks.append(bullets([*findings.errors[:8], *findings.warnings[:8]]))
    if findings.requirements:
        rows = [
            [*verdict_row(each)[:-1], Cell(verdict_row(each)[-1], "good" if each.passed else "bad")]
            for each in findings.requirements
        ]
        blocks += [heading("Requirements"), table(VERDICT_HEADER, rows)]
    if findings.runs:
        blocks += [heading("Comparison"), *_comparison(findings, palette)]
    return blocks


def _comparison(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    plant, cases = findings.plant, by_case(featured(findings))
    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    leading = {
        "Scenario": lambda run: _scenario(findings, run),
        "Failed wheels": _failures,
        "Settled within": lambda run: quantity(run.settle_within, plant.error_unit),
        "Best possible": lambda run: _best_possible(run, plant.time_unit, plant.error_unit),
    }
    if not plant.wheel_count:
        del leading["Failed wheels"]
    if all(run.reachable is None for run in findings.runs):
        del leading["Best possible"]
    rows = [
        [
            *(text(runs[0]) for text in leading.values()),
            *(_outcome(run, plant.time_unit, plant.error_unit) for run in runs),
        ]
        for runs in cases
    ]
    key = (
        "Green: the settling time. Otherwise the error at the end: amber if that is as close as the "
        "plant can rest, red if not. The best possible time is the minimum to come to rest at full "
        "effort; a run can enter the settling band a little before that. "
        "It counts every fault from the start."
    )
    blocks = [table([*leading, *names], rows), paragraph(key, small=True)]
    if len(cases) <= _FEW_CASES and len(names) > 1:
        unit = metrics_for(plant)["control_effort"].unit
        efforts = [
            [runs[0].case, *(quantity(run.metrics["control_effort"], unit) for run in runs)]
            for runs in cases
        ]
        blocks.append(table(["Control effort", *names], efforts))
    return blocks


def _scenario(findings: Findings, run: Run) -> str:
    if not findings.study.scenarios[run.scenario].dispersion:
        return run.scenario
    return f"{run.scenario}, run {run.number}" if run.number else f"{run.scenario}, nominal"


def _failures(run: Run) -> str:
    timed = [f"{each['wheel']} {each['kind']} at {each['at']:.4g} s" for each in run.faults]
    return ", ".join([*map(str, run.failed_wheels), *timed]) or "none"


def _best_possible(run: Run, time_unit: str, error_unit: str) -> str:
    if run.reachable is False:
        closest = run.metrics["closest_error"]
        return "no rest" if closest is None else f"{quantity(closest, error_unit)} off"
    return quantity(run.metrics["minimum_time"], time_unit, "not known")


def _outcome(run: Run, time_unit: str, error_unit: str) -> Cell:
    if run.diverged:
        return Cell("diverged", "bad")
    if run.metrics["settling_time"] is not None:
        return Cell(quantity(run.metrics["settling_time"], time_unit), "good")
    excess = run.metrics["excess_error"]
    closest = run.reachable is False and excess is not None and abs(excess) <= run.settle_within
    return Cell(
        f"{quantity(run.metrics['final_error'], error_unit)} off", "warn" if closest else "bad"
    )


def remarks(findings: Findings) -> list[Block]:
    """What physics forbids, and what happened that no metric shows, each said once."""
    forbidden = [
        f"{runs[0].case}: {runs[0].limitation}"
        for runs in by_case(findings.all_runs)
        if runs[0].limitation
    ]
    noted: dict[str, list[Run]] = defaultdict(list)
    for run in findings.all_runs:
        for note in run.notes:
            noted[note].append(run)
    happened = [f"{_where(runs)}: {note}" for note, runs in noted.items()]
    blocks = []
    for title, items in [("What physics forbids", forbidden), ("Notes on the runs", happened)]:
        if items:
            more = [f"{len(items) - 16} more are in results.json."] * (len(items) > 16)
            blocks += [heading(title), bullets(items[:16] + more)]
    return blocks


def _where(runs: Sequence[Run]) -> str:
    names = ", ".join(dict.fromkeys(run.controller for run in runs))
    cases = list(dict.fromkeys(run.case for run in runs))
    return f"{names} ({'; '.join(cases) if len(cases) <= 2 else f'{len(runs)} runs'})"


def source(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    given = findings.study.source
    if given is None:
        return []
    blocks = [heading("The source"), *([paragraph(given.citation)] if given.citation else [])]
    if given.claims:
        blocks += [heading("What it finds", 2), bullets(given.claims)]
    if given.figures and findings.runs:
        blocks += [heading("Its figures beside ours", 2), _side_by_side(findings, palette)]
    for title, items in [("Assumed here", given.assumed), ("Remarks", given.remarks)]:
        if items:
            blocks += [heading(title, 2), bullets(items)]
    return blocks


def _side_by_side(findings: Findings, palette: Mapping[str, str]) -> Block:
    """One row for each of the source's cases, then one for each of our runs of that scenario."""
    figures = findings.study.source.figures if findings.study.source else []
    units = {figure.metric: metrics_for(findings.plant)[figure.metric].unit for figure in figures}
    rows: list[list[str | Cell]] = []
    for scenario in dict.fromkeys(figure.scenario for figure in figures):
        published: dict[str, dict[str, float]] = defaultdict(dict)
        for figure in figures:
            if figure.scenario == scenario:
                published[figure.label][figure.metric] = figure.in_si(findings.plant)
        ours = [run for run in featured(findings) if run.scenario == scenario]
        cases: list[tuple[str, str | Cell, Mapping[str, float | None]]] = [
            *((scenario, f"Source: {label}", values) for label, values in published.items()),
            *(
                (run.case, Cell(run.controller, colour=palette[run.controller]), run.metrics)
                for run in ours
            ),
        ]
        for case, who, values in cases:
            cells = [
                quantity(values[name], unit) if name in values else ""
                for name, unit in units.items()
            ]
            rows.append([case, who, *cells])
    return table(["Scenario", "", *map(words, units)], rows)
