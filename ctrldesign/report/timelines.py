"""What a scenario's pages show of its timeline, its cones and its wheels' life."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ctrldesign.plants.spacecraft.cones import Edge
from ctrldesign.plants.spacecraft.plant import as_spacecraft
from ctrldesign.report.blocks import Block, Cell, figure, label, paragraph, table
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.figures.sky import sky
from ctrldesign.report.summary import best_possible, failed_wheels, outcome
from ctrldesign.report.wording import number, quantity, settings_in_words
from ctrldesign.simulation.targets.entry import TargetEntry
from ctrldesign.simulation.targets.table_motion import TableMotion
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run

_MOST_ROWS = 400  # of the table of entries
_MOST_SKIES = 6  # cases whose path across the sky is drawn
_Cases = Sequence[Sequence[Run]]


def entry_tables(findings: Findings, cases: _Cases, palette: Mapping[str, str]) -> list[Block]:
    plant, name = findings.plant, cases[0][0].scenario
    scenario = findings.study.scenarios[name]
    if not scenario.targets:
        return []
    legs = scenario.timeline(plant).entries
    given = [_in_words(scenario.targets[leg.entry], leg.table) for leg in legs]
    units = plant.time_unit, plant.error_unit
    listed = [
        [str(each.number), quantity(each.at, plant.time_unit, digits=6), words]
        for each, words in zip(cases[0][0].targets, given, strict=True)
    ]
    failures, rows = any(runs[0].failed_wheels for runs in cases), []
    for runs in cases:
        for entries in zip(*(run.targets for run in runs), strict=True):
            soonest = min(entries, key=lambda each: each.metrics["minimum_time"] or np.inf)
            span = len(given) if entries[0].number == 1 else 0
            lead = [Cell(failed_wheels(runs[0]), span=span)] if failures else []
            cells = [
                outcome(entry, run.stop, *units) for entry, run in zip(entries, runs, strict=True)
            ]
            rows.append([*lead, str(entries[0].number), best_possible(soonest, *units), *cells])
    names = [Cell(run.controller, colour=palette[run.controller]) for run in cases[0]]
    caption = (
        "Times count from the entry's start. The minimum time is from the state in which a run began "
        "the entry, and is the least among the controllers."
    )
    kept = max(_MOST_ROWS // len(given), 1) * len(given)
    if len(rows) > kept:
        caption += " The other cases are in results.json."
    first = ["Failed wheels"] if failures else []
    header = [*first, "Target", "Minimum time", *names]
    return [
        table(
            ["Target", "From", "What is followed"],
            listed,
            f"The timeline of {name}",
            "Each holds until the next.",
        ),
        table(
            header,
            rows[:kept],
            f"Time to settle on each target of {name}",
            caption,
            label("entries", name),
        ),
    ]


def _in_words(entry: TargetEntry, motion: TableMotion | None) -> str:
    axis = f"the body axis {settings_in_words(entry.axis)} to " if entry.axis else ""
    if entry.site:
        latitude, longitude = np.degrees([entry.site.latitude, entry.site.longitude])
        return f"{axis}the site at latitude {latitude:g} deg, longitude {longitude:g} deg"
    if entry.pointing == "sun":
        return f"{axis}the Sun"
    frame = ", in inertial space" if entry.pointing else ""
    if entry.file and motion:
        part = f"{motion.name} of " if entry.file.segments[1:] else ""
        rows = len(motion.rows)
        return f"{part}the table {entry.file.name}, of {rows} rows{frame}"
    turning = (
        f", turning at {settings_in_words(np.degrees(entry.rate).tolist())} deg/s"
        if entry.rate
        else ""
    )
    default = "the axes of the GCRS" if entry.pointing else "the default target"
    given = settings_in_words(entry.first.as_table())
    return (given + frame if given else default) + turning


def skies(findings: Findings, cases: _Cases, palette: Mapping[str, str]) -> list[Block]:
    """Cones that follow the Sun have figures of their own, in axes in which they stand still."""
    blocks, name = list[Block](), cases[0][0].scenario
    groups = dict[tuple[tuple[float, ...], bool], list[Edge]]()
    for each in findings.plant.limits.cones:
        groups.setdefault((tuple(each.axis.round(9)), each.follows_sun), []).append(each)
    for (axis, follows_sun), own in groups.items():
        if follows_sun and any(runs[0].number for runs in cases):  # its orbit may be a drawn one
            continue
        ephemeris = as_spacecraft(findings.plant).vehicle.ephemeris if follows_sun else None
        closest = sorted(
            cases, key=lambda runs: min(run.metrics["cone_clearance"] or 0 for run in runs)
        )[:_MOST_SKIES]
        shown = [runs for runs in cases if any(runs is each for each in closest)]
        titled = {
            f"Failed wheels: {failed_wheels(runs[0])}" if len(cases) > 1 else "": runs
            for runs in shown
        }
        caption = (
            "The axis must keep out of what is shaded. Dots mark the start, and each target's end."
        )
        if follows_sun:
            caption += (
                " Longitude is from the Sun along the ecliptic, and latitude is from the ecliptic."
            )
        if (axis, not follows_sun) in groups:
            caption += " This axis has other cones, in a figure of their own."
        if len(cases) > _MOST_SKIES:
            caption += f" These are the {_MOST_SKIES} closest of {len(cases)} cases."
        parts = ", ".join(number(each, 3) for each in axis)
        where = "relative to the Sun" if follows_sun else "across the sky"
        title = f"The path of the body axis [{parts}] {where} in {name}"
        blocks.append(
            figure(
                drawing(sky, titled, np.array(axis), own, palette, ephemeris).svg,
                title,
                caption,
                "" if blocks else label("sky", name),
            )
        )
    return blocks


def wheel_life(cases: _Cases) -> list[Block]:
    """For each controller, its shortest."""
    sentences = []
    for runs in zip(*cases, strict=True):
        lives = [(life, run) for run in runs if (life := run.metrics.get("time_to_full_wheel"))]
        if lives:
            life, run = min(lives, key=lambda each: each[0])
            how = "in the run" if run.full_wheel else "if the vehicle goes on holding its target"
            where = f" ({run.case})" if len(cases) > 1 else ""
            sentences.append(
                f"With {run.controller}{where}, the first wheel is full after {_span(life)}, {how}."
            )
    return [paragraph(" ".join(sentences))] if sentences else []


def _span(seconds: float) -> str:
    for size, unit in [(86400, "days"), (3600, "hours")]:
        if seconds >= 2 * size:
            return f"{number(seconds / size, 3)} {unit}"
    return quantity(seconds, "s")
