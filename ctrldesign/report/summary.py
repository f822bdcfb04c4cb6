"""The first page: the verdicts, and the controllers side by side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ctrldesign.report import constraints
from ctrldesign.report.blocks import Block, Cell, Tone, banner, bullets, figure, heading, table
from ctrldesign.report.differences import differences
from ctrldesign.report.figures import settling
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.wording import (
    VERDICT_HEADER,
    headline,
    quantity,
    verdict_row,
    with_unit,
    without_a_value,
)
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.entries import Entry
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.controller_verdict import stops_at_the_closest
from ctrldesign.verification.requirements.verdict import Verdict

_CHARTED = range(6, 25)  # cases: fewer are read off the table, and more do not fit across a page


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
    clean = not findings.warnings and all(
        own.verdict == "passed" for own in findings.standings.values()
    )
    tone: Tone = "bad" if not findings.passed else "good" if clean else "warn"
    blocks = [banner(headline(findings), tone)]
    if findings.errors:
        blocks.append(bullets(findings.errors[:8]))
    blocks += [heading("Verdict"), _standings(findings, palette)]
    if findings.requirements:
        rows = [
            [f"R{place}", *verdict_row(each)[:-1], Cell(verdict_row(each)[-1], _tone(each))]
            for place, each in enumerate(findings.requirements, start=1)
        ]
        caption = "Each is judged on the worst case that it covers."
        blocks.append(table(["", *VERDICT_HEADER], rows, "Requirements", caption))
    if lacking := without_a_value(findings):
        blocks.append(bullets(lacking))
    if findings.runs:
        cases = by_case(featured(findings))
        blocks += [heading("Comparison"), *differences(findings, palette)]
        blocks += constraints.costs(findings, cases, palette)
        aimed = [runs for runs in cases if any(run.has_target for run in runs)]
        blocks += _holding(findings, [runs for runs in aimed if _holds(findings, runs)], palette)
        if aimed := [runs for runs in aimed if not _holds(findings, runs)]:
            blocks.append(_comparison(findings, aimed, palette))
            blocks += _settling_chart(findings, aimed, palette)
        blocks += _detumbling(findings, cases, palette)
    return blocks


def _tone(verdict: Verdict) -> Tone:
    return "bad" if not verdict.passed else "warn" if verdict.by_construction else "good"


def _standings(findings: Findings, palette: Mapping[str, str]) -> Block:
    rows = []
    for name, own in findings.standings.items():
        numbered = {
            f"R{place}": each.by_controller.get(name)
            for place, each in enumerate(findings.requirements, 1)
        }
        missed = [key for key, worst in numbered.items() if worst and not worst.passed]
        exempt = [key for key, worst in numbered.items() if not worst]
        unmet = defaultdict(list)
        for scenario, numbers in findings.unmet_elsewhere(name).items():
            unmet[", ".join(f"R{each}" for each in numbers)].append(scenario)
        text = " ".join([own.verdict, ", ".join(missed)]).strip()
        if exempt and own.verdict != "not judged":
            text += f"\nnot held to {', '.join(exempt)}"
        text += "".join(f"\nwould fail {key} in {', '.join(each)}" for key, each in unmet.items())
        tone: Tone = (
            "bad"
            if own.verdict == "failed"
            else "warn"
            if own.warnings or unmet or own.verdict != "passed"
            else "good"
        )
        warnings = Cell("\n".join(own.warnings), "warn") if own.warnings else "None"
        rows.append([Cell(name, colour=palette[name]), Cell(text, tone), warnings])
    caption = "A verdict speaks only of what is required of that controller. Warnings are given regardless."
    return table(["Controller", "Verdict", "Warnings"], rows, "Each controller", caption)


def _comparison(findings: Findings, cases: list[list[Run]], palette: Mapping[str, str]) -> Block:
    plant = findings.plant
    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    bands = {quantity(runs[0].settle_within, plant.error_unit) for runs in cases}
    leading = {
        "Scenario": lambda run: _scenario(findings, run),
        "Failed wheels": _failures,
        "Settled within": lambda run: quantity(run.settle_within, plant.error_unit),
        "Minimum time": lambda run: best_possible(run, plant.time_unit, plant.error_unit),
    }
    caption = (
        "A run that does not settle shows its last error: amber if that is as "
        "close as the plant can rest, and red if not."
    )
    if len(bands) == 1:
        del leading["Settled within"]
    if not any(runs[0].failed_wheels or runs[0].faults for runs in cases):
        del leading["Failed wheels"]
    if all(run.reachable is None for run in findings.runs):
        del leading["Minimum time"]
    else:
        caption += (
            " The minimum time ends exactly at rest, with the actuators' whole limits, as if every "
            "fault were there from the start. A run can enter the band a little sooner."
        )
    if any(run.targets for run in findings.runs):
        caption += " Of a timeline, the worst entry is shown."
    rows = [
        [
            *(text(runs[0]) for text in leading.values()),
            *(outcome(run, run.stop, plant.time_unit, plant.error_unit) for run in runs),
        ]
        for runs in cases
    ]
    for run in cases[0]:
        if getattr(findings.study.controllers[run.controller].guidance, "max_torque", None):
            least = next(
                (each.value for each in run.plan.checks if each.label == "At full torque"), None
            )
            caption += (
                f" {run.controller} plans within a lower torque, for which the minimum in {run.case} is "
                f"{quantity(least, plant.time_unit, 'not known', 4)}."
            )
    title = f"Time to settle within {bands.pop()}" if len(bands) == 1 else "Time to settle"
    return table([*leading, *names], rows, title, caption)


def _holds(findings: Findings, runs: Sequence[Run]) -> bool:
    """Whether a case only holds its target against the environment, so that it has no time to settle."""
    is_on_target = all(run.first_error <= run.settle_within and not run.targets for run in runs)
    return is_on_target and findings.plant.environment.period is not None


def _holding(findings: Findings, cases: list[list[Run]], palette: Mapping[str, str]) -> list[Block]:
    if not cases:
        return []

    def cell(run: Run) -> Cell:
        error = run.metrics.get("window_error", run.metrics["peak_error"])
        if error is None:
            return Cell(run.stop or ("not known" if run.has_target else "no target"), "bad")
        text = quantity(error, "rad")
        return Cell(text, "bad") if error > run.settle_within else Cell(text)

    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    rows = [[_scenario(findings, runs[0]), _failures(runs[0]), *map(cell, runs)] for runs in cases]
    caption = "It is taken within the scenario's window, if that has one. Red is beyond the settling band."
    return [
        table(["Scenario", "Failed wheels", *names], rows, "Largest error on the target", caption)
    ]


def detumbles(run: Run, scenario: Scenario) -> bool:
    """Whether the run is about its rate: it has no target, or its scenario gives a threshold."""
    return "detumble_time" in run.metrics and bool(scenario.detumble_below or not run.has_target)


def _detumbling(
    findings: Findings, cases: list[list[Run]], palette: Mapping[str, str]
) -> list[Block]:
    scenarios = findings.study.scenarios
    cases = [runs for runs in cases if any(detumbles(run, scenarios[run.scenario]) for run in runs)]
    if not cases:
        return []

    def cell(run: Run) -> Cell:
        if (time := run.metrics["detumble_time"]) is not None:
            return Cell(quantity(time, "s", digits=4))
        return Cell(run.stop or ("never" if run.missing["detumble_time"].never else "none"), "bad")

    def case(run: Run) -> str:
        is_nominal = scenarios[run.scenario].dispersion and not run.number
        return f"{run.case}, nominal" if is_nominal else run.case

    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    rows = [
        [case(runs[0]), quantity(runs[0].detumble_below, "rad/s"), *map(cell, runs)]
        for runs in cases
    ]
    caption = (
        "From then to the end of the run, the length of the body rate stays below the threshold."
    )
    return [table(["Case", "Threshold", *names], rows, "Time to detumble", caption)]


def _settling_chart(
    findings: Findings, cases: list[list[Run]], palette: Mapping[str, str]
) -> list[Block]:
    cases = [runs for runs in cases if runs[0].reachable is not False and not runs[0].number]
    flown = {run.controller: palette[run.controller] for runs in cases for run in runs}
    with_failures = any(runs[0].failed_wheels for runs in cases)
    if len(flown) < 2 or len(cases) not in _CHARTED or not with_failures:
        return []
    ticks = [failed_wheels(runs[0]) for runs in cases]
    labels = (
        "Wheels that have failed at the start",
        with_unit("settling time", findings.plant.time_unit),
    )
    drawn = drawing(settling.settling_times, cases, ticks, flown, labels)
    return [figure(drawn.svg, "Settling times side by side", settling.KEY)]


def _scenario(findings: Findings, run: Run) -> str:
    if not findings.study.scenarios[run.scenario].dispersion:
        return run.scenario
    return f"{run.scenario}, run {run.number}" if run.number else f"{run.scenario}, nominal"


def _failures(run: Run) -> str:
    timed = [f"{each['wheel']} {each['kind']} at {each['at']:.4g} s" for each in run.faults]
    return ", ".join([*map(str, run.failed_wheels), *timed]) or "none"


def best_possible(run: Run | Entry, time_unit: str, error_unit: str) -> str:
    if run.reachable is False:
        closest = run.metrics["closest_error"]
        return (
            "out of reach" if closest is None else f"unreachable by {quantity(closest, error_unit)}"
        )
    return quantity(run.metrics["minimum_time"], time_unit, "not known", 4)


def outcome(run: Run | Entry, stop: str, time_unit: str, error_unit: str) -> Cell:
    if stop:
        return Cell(stop, "bad")
    if not getattr(run, "has_target", True):
        return Cell("no target")
    if run.metrics["settling_time"] is not None:
        return Cell(quantity(run.metrics["settling_time"], time_unit, digits=4))
    if not run.missing["settling_time"].never:
        return Cell("not known", "bad")
    if (run.metrics["final_error"] or 0) <= run.settle_within:
        return Cell("does not stay", "bad")
    off = f"{quantity(run.metrics['final_error'], error_unit)} off"
    return Cell(off, "warn" if stops_at_the_closest(run) else "bad")


def remarks(findings: Findings) -> list[Block]:
    """What physics forbids, and what happened that no metric shows, each said once."""
    forbidden = [
        f"{runs[0].case}: {runs[0].limitation}"
        for runs in by_case(findings.all_runs)
        if runs[0].limitation
    ]
    to_actuators: dict[str, dict[str, None]] = defaultdict(dict)
    for run in findings.all_runs:
        for each in run.forbidden:
            to_actuators[each][run.case] = None
    forbidden += [f"{_listed(list(cases))}: {each}" for each, cases in to_actuators.items()]
    noted: dict[str, list[Run]] = defaultdict(list)
    for run in findings.all_runs:
        for note in run.notes:
            noted[note].append(run)
    happened = [f"{_where(runs)}: {note}" for note, runs in noted.items()]
    blocks = [heading("Remarks on the runs")] if forbidden or happened else []
    for title, items in [("What physics forbids", forbidden), ("What no metric shows", happened)]:
        if items:
            more = [f"{len(items) - 16} more are in results.json."] if len(items) > 16 else []
            blocks += [heading(title, 2), bullets(items[:16] + more)]
    return blocks


def _listed(cases: Sequence[str]) -> str:
    return "; ".join(cases) if len(cases) <= 2 else f"{cases[0]}, and {len(cases) - 1} more cases"


def _where(runs: Sequence[Run]) -> str:
    names = ", ".join(dict.fromkeys(run.controller for run in runs))
    cases = list(dict.fromkeys(run.case for run in runs))
    return f"{names} ({'; '.join(cases) if len(cases) <= 2 else f'{len(runs)} runs'})"
