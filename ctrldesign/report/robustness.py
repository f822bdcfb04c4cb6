"""A design's stability over the stated uncertainty: the bounds, the worst plant, and its run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ctrldesign.analysis.loop_cases import LoopCase, least_robust
from ctrldesign.analysis.loop_figures import FROZEN
from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.plants.uncertainty import Uncertain
from ctrldesign.report.blocks import Block, Cell, figure, label, paragraph, table
from ctrldesign.report.figures import histories
from ctrldesign.report.figures.drawing import drawing
from ctrldesign.report.loops import listed
from ctrldesign.report.wording import number
from ctrldesign.verification.execution.findings import Findings

_MOST_ROWS = 20


def robustness_pages(findings: Findings, name: str, palette: Mapping[str, str]) -> list[Block]:
    cases = findings.loops[name] or []
    if not ((worst := least_robust(cases)) and (found := worst.loop.robustness)):
        return []
    if worst.scenario is None and not found.is_lost:  # no requirement names it
        how = f"by a search, not a proof: {found.doubt}" if found.doubt else "proved"
        text = (
            f"On the design model, the stability margin is at least {number(found.margin)} ({how})."
        )
        if worst.loop.frozen_at is not None:
            text += f" It is taken {FROZEN}."
        if found.at_most and found.no_loop:
            text += f" At {number(found.at_most)} there is no linear loop: {found.no_loop}."
        elif found.at_most:
            text += f" The nearest unstable plant found is at {number(found.at_most)}."
        return [paragraph(text, small=True)]
    blocks = [
        _bounds(name, cases),
        _quantities(name, worst.case, found, findings.plant.variation.uncertain),
    ]
    for run in (each for each in findings.worst_plants if each.controller == name):
        drawn = drawing(histories.histories, [run], {name: palette[name]}, findings.plant.time_unit)
        which = "furthest" if found.no_loop else "least stable"
        caption = (
            f"This is the {which} plant that the stated ranges hold in the direction of the "
            f"worst one. No requirement judges this run. {histories.key_to(drawn)}"
        )
        title = f"{name}: Histories in {run.case}"
        blocks.append(figure(drawn.svg, title, caption, label("worst plant", name)))
    return blocks


def _bounds(name: str, cases: Sequence[LoopCase]) -> Block:
    rows = defaultdict(list)
    for each in cases:
        if found := each.loop.robustness:
            rows[found.margin, found.at_most, _loss(found), found.doubt].append(each)
    body = [
        [
            listed(alike),
            Cell(number(margin), "bad" if margin < 1 else "warn" if doubt else "good"),
            "none" if at_most is None else at_most,
            loss,
            f"No: {doubt}" if doubt else "Yes",
        ]
        for (margin, at_most, loss, doubt), alike in sorted(rows.items(), key=lambda r: r[0][0])
    ]
    caption = (
        "The margin is the factor by which all the stated ranges can grow about their middles, with the "
        "loop stable at rest on the target. The true factor lies between it and the size of the nearest "
        "plant found that is unstable, or has no linear loop. Requirements are judged on the margin. "
        "On a linear plant a proof also keeps the inputs at rest within their limits. Any other end of "
        "the linear loop comes from a search."
    )
    if any(each.loop.frozen_at is not None for each in cases):
        caption += f" The margin and its proof hold {FROZEN} of the orbit."
    if len(body) > _MOST_ROWS:
        caption += f" These are the least {_MOST_ROWS}."
    header = ["Case", "Margin", "Lost at", "How it is lost", "Proved"]
    title = f"{name}: Stability over the stated uncertainty"
    return table(header, body[:_MOST_ROWS], title, caption, label("robustness", name))


def _loss(found: Robustness) -> str:
    if found.no_loop:
        return f"No linear loop: {found.no_loop}"
    if found.frequency is None:
        return "" if found.at_most is None else "Unstable"
    return f"Unstable at {number(found.frequency)} rad/s"


def _quantities(name: str, case: str, found: Robustness, stated: Sequence[Uncertain]) -> Block:
    order = range(len(stated)) if found.shares is None else np.argsort(-found.shares, kind="stable")
    rows = [
        [
            stated[index].name,
            _range(stated[index], 1.0),
            _range(stated[index], found.margin),
            "" if found.worst is None else _value(stated[index], found.worst[index]),
            "" if found.shares is None else f"{100 * found.shares[index]:.0f} %",
        ]
        for index in list(order)[:_MOST_ROWS]
    ]
    caption = (
        "The stable ranges hold for all quantities at once. A share is the part that a quantity has in "
        "moving the critical pole, at the worst plant."
    )
    if len(stated) > len(rows):
        caption += f" results.json has {len(stated) - len(rows)} more."
    stable = "Stable in the search" if found.doubt else "Proved stable"
    header = ["Quantity", "Stated", stable, "Worst plant", "Share"]
    return table(header, rows, f"{name}: The ranges and the worst plant, in {case}", caption)


def _range(quantity: Uncertain, size: float) -> str:
    if quantity.kind == "parameters":
        return f"{_value(quantity, -size)} to {_value(quantity, size)}"
    return f"± {number(100 * size * quantity.reach, 3)} %"


def _value(quantity: Uncertain, deviation: float) -> str:
    return quantity.in_words(quantity.value(deviation))
