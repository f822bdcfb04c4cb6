"""The pages on each design: its settings, its evidence and its plans."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from ctrldesign.analysis.loop_figures import FIGURES, FROZEN
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import OPTIONAL_STAGES
from ctrldesign.report.blocks import (
    Block,
    banner,
    check_cell,
    heading,
    of_evidence,
    paragraph,
    table,
)
from ctrldesign.report.loops import loop_pages
from ctrldesign.report.robustness import robustness_pages
from ctrldesign.report.summary import featured
from ctrldesign.report.wording import number, settings_in_words
from ctrldesign.report.worst_loops import mode_tables, worst_loop_pages
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.metrics.runs import Run

_MOST_PLANS = 40
_MOST_FACTORS = 10

_OF_THE_PLANT = (
    "No working actuator",
    "Only a detour",
)  # such notes are the same for every controller


def design_pages(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    blocks, said = [heading("Designs"), *mode_tables(findings, palette)], set[str]()
    explained: dict[str, str] = {}
    captions: dict[str, str] = {}
    of_the_loop = [text + mark for text, _ in FIGURES.values() for mark in ("", f", {FROZEN}")]
    for name, outcome in findings.designs.items():
        settings = findings.study.controllers[name].as_table()
        method = settings.pop("method")
        for key in findings.study.controllers[name].guidance.unread_keys(findings.plant):
            settings["guidance"].pop(key, None)
        # A flag that is off is not listed, but these two are on unless they are given.
        settings |= {key: "false" for key in OPTIONAL_STAGES if settings.get(key) is False}
        blocks.append(heading(name if name == method else f"{name} ({method})", 2, palette[name]))
        blocks.append(
            paragraph(
                f"Settings, with bare numbers in SI units: {settings_in_words(settings)}.",
                small=True,
            )
        )
        if (evidence := outcome.evidence) is None:
            blocks.append(banner(f"No solution: {outcome.error}", "bad"))
            continue
        checks = [each for each in evidence.checks if each.label not in of_the_loop]
        own = [note for note in dict.fromkeys(evidence.notes) if note not in said]
        said.update(note for note in own if note.startswith(_OF_THE_PLANT))
        notes = [" ".join(own)] if own else []
        # The weights stand in the comparison, and one that several controllers share is tabulated once.
        weights = [each for each in evidence.weights if repr(each) not in said]
        said.update(map(repr, weights))
        blocks += map(paragraph, notes)
        blocks += _additions(name, evidence, explained)
        blocks += of_evidence(replace(evidence, notes=[], checks=checks, weights=weights), name)
        blocks += loop_pages(findings, name, captions) + worst_loop_pages(findings, name)
        blocks += robustness_pages(findings, name, palette)
        blocks += _plans(name, [run for run in featured(findings) if run.controller == name])
    return blocks


def _additions(name: str, evidence: Evidence, explained: dict[str, str]) -> list[Block]:
    """`explained` holds, for each reason that has been printed, the controller whose table has it."""

    def once(reason: str) -> str:
        first = explained.setdefault(reason, name)
        return reason if first == name else f"As for {first}."

    stages = []
    for reason, group in groupby(evidence.stages, lambda each: once(each.reason)):
        alike = list(group)
        keys = dict.fromkeys(each.left_out_by for each in alike if each.left_out_by)
        stages.append([", ".join(each.name for each in alike), reason, ", ".join(keys)])
    header = ["Stage", "What it does, and why", "Left out by"]
    caption = "They act in this order, in the simulation, the margins and the exported code alike."
    blocks = [table(header, stages, f"{name}: Stages added to the law", caption)]
    if evidence.scalings:
        rows = [
            [each.name, once(each.reason), _factors(each.factors), each.left_out_by]
            for each in evidence.scalings
        ]
        header = ["Scaled", "How, and why", "Factors", "Replaced by"]
        caption = (
            "The factors are in SI units, with angles in radians. results.json lists them all."
        )
        blocks.append(table(header, rows, f"{name}: Scalings", caption))
    return blocks


def _factors(factors: Mapping[str, float]) -> str:
    listed = [f"{name}: {number(value, 3)}" for name, value in factors.items()]
    more = [f"and {len(listed) - _MOST_FACTORS} more"] if len(listed) > _MOST_FACTORS else []
    return ", ".join([*listed[:_MOST_FACTORS], *more])


def _plans(name: str, runs: Sequence[Run]) -> list[Block]:
    planned = [run for run in runs if run.plan.checks and run.traces][:_MOST_PLANS]
    if not planned:
        return []
    labels = list(dict.fromkeys(check.label for run in planned for check in run.plan.checks))
    rows = []
    for run in planned:
        cells = {c.label: check_cell(c.value, c.unit, c.passed) for c in run.plan.checks}
        rows.append([run.case, *(cells.get(label, "") for label in labels)])
    caption = (
        "A plan is longer than the least time, since it leaves some of each input to feedback."
    )
    if "Open-loop miss" in labels:
        caption += " Each is checked by flying it open loop on the design model."
    caption += "".join(f" {planned[0].case}: {note}" for note in planned[0].plan.notes)
    return [table(["Case", *labels], rows, f"{name}: The first plan of each run", caption)]
