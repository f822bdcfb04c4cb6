"""A loop over the stated uncertainty: its worst figures, its envelope, and how its modes are held."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import FIGURES, FROZEN
from ctrldesign.analysis.mode_peaks import ModePeak
from ctrldesign.analysis.periodic_loop import is_periodic
from ctrldesign.analysis.rough_figures import Sought
from ctrldesign.analysis.uncertain_loop import ModeRange, UncertainLoop, WorstLoop, gain_curves
from ctrldesign.report.blocks import Block, Cell, Tone, figure, label, table
from ctrldesign.report.figures.charts import in_columns
from ctrldesign.report.loops import required_figures
from ctrldesign.report.wording import number, plant_in_words, quantity
from ctrldesign.synthesis.charts import envelope_charts
from ctrldesign.synthesis.loop_gain import HIGHEST_PEAK
from ctrldesign.verification.execution.findings import Findings

_MOST_MODES = 12
_MOST_LOOPS = 3
_ABREAST = 4  # controllers in one table
_TONES: dict[str, Tone] = {"phase-stabilised": "warn", "unstable": "bad"}


def worst_loop_pages(findings: Findings, name: str) -> list[Block]:
    cases = [each for each in findings.loops[name] or [] if each.over_uncertainty]
    if not cases:
        return []
    worst: dict[Sought, tuple[LoopCase, WorstLoop]] = {}
    for case in cases:
        for sought, own in _search(case).worst.items():
            if sought not in worst or own.merit(sought) < worst[sought][1].merit(sought):
                worst[sought] = case, own
    rows = [_row(findings, sought, *each) for sought, each in worst.items()]
    plants = max(_search(each).plants for each in cases)
    caption = (
        f"Each is the worst of up to {plants} plants in each case, from a search of the corners and "
        "the inside of the ranges. That is no proof. Quantities that are not named are in the "
        "middle of their ranges."
    )
    header = ["Figure", "As stated", "At worst", "Set by", "Case", "Worst plant"]
    title = f"{name}: The loop's figures over the stated uncertainty"
    if is_periodic(findings.plant):
        title += f", {FROZEN}"
    blocks = [table(header, rows, title, caption, label("worst loops", name))]
    return blocks + _envelope(findings, name, *next(iter(worst.values())))


def _search(case: LoopCase) -> UncertainLoop:
    assert case.over_uncertainty
    return case.over_uncertainty


def _row(findings: Findings, sought: Sought, case: LoopCase, worst: WorstLoop) -> list[str | Cell]:
    (metric, at, greatest), loop = sought, worst.loop
    text, unit = FIGURES[metric]
    value = loop.value(metric, at)
    missing = "unstable" if loop.stable is False else "no value"
    return [
        ", ".join(filter(None, [text, at and f"at {at}", "greatest" if greatest else ""])),
        quantity(case.loop.value(metric, at), unit, "no value"),
        Cell(quantity(value, unit, missing), "plain" if loop.stable else "bad"),
        loop.why_none(metric, at) if value is None else loop.where(metric, at),
        case.case,
        plant_in_words(findings.plant, worst.values(findings.plant)),
    ]


def _envelope(findings: Findings, name: str, case: LoopCase, worst: WorstLoop) -> list[Block]:
    analyser, search = findings.designs[name].analyser, _search(case)
    assert analyser
    first, last, *others = (
        gain_curves(analyser, search, each)
        for each in [search.envelope[0], worst.deviations, *search.envelope[1:]]
    )
    if first is None:
        return []
    required = required_figures(findings, name, held_or_not=True)
    columns = envelope_charts(first, last, list(filter(None, others)), required)[:_MOST_LOOPS]
    caption = (
        "Each loop is broken with the others closed. The dark curve is the design model's, the pale "
        "ones are of plants across the ranges, and the orange one is of the plant in the table's "
        "first row."
    )
    if {"gain_margin", "phase_margin"} & set(required):
        caption += (
            " The box is the required margins, which are measured along its two centre lines."
        )
    title = f"{name}: Envelope of the loop over the stated uncertainty, in {case.case}"
    return [figure(in_columns(columns, 1.35), title, caption, label("envelope", name))]


def mode_tables(findings: Findings, palette: Mapping[str, str]) -> list[Block]:
    """For each flexible mode and each controller, whether it is gain-stabilised or phase-stabilised."""
    peaks = {
        name: {each.name: each for each in outcome.analyser.nominal.modes}
        for name, outcome in findings.designs.items()
        if outcome.analyser and outcome.analyser.nominal.modes
    }
    if not peaks:
        return []
    every = {mode: peak for own in peaks.values() for mode, peak in own.items()}
    ranges = {name: _ranges(findings.loops[name] or []) for name in peaks}

    def least(mode: str) -> float:
        return min(own[mode].attenuation for own in peaks.values() if mode in own)

    shown = sorted(sorted(every, key=least)[:_MOST_MODES], key=lambda mode: every[mode].frequency)
    caption = (
        "A cell gives the peak of the loop's gain at that mode, on the design model. Below 0 dB "
        "the mode is gain-stabilised, and no error in phase can upset it. Above, it is "
        "phase-stabilised, and rests on the delays and the filters being right."
    )
    if len(every) > len(shown):
        caption += f" results.json has {len(every) - len(shown)} more, with lower peaks."
    blocks, names = [], list(peaks)
    for first in range(0, len(names), _ABREAST):
        own = names[first : first + _ABREAST]
        rows = [
            [
                mode,
                _frequency(every[mode], [each[mode] for each in ranges.values() if mode in each]),
                *(_cell(peaks[name].get(mode), ranges[name].get(mode)) for name in own),
            ]
            for mode in shown
        ]
        header = ["Mode", "In the loop, rad/s", *(Cell(name, colour=palette[name]) for name in own)]
        title, mark = "How each flexible mode is stabilised", label("modes", first)
        blocks.append(table(header, rows, title, "" if first else caption, mark))
        blocks[-1]["aliases"] = [label("modes of", name) for name in own]
    return blocks


def _ranges(cases: Sequence[LoopCase]) -> dict[str, ModeRange]:
    found: dict[str, ModeRange] = {}
    for case in cases:
        for each in case.over_uncertainty.modes if case.over_uncertainty else []:
            found[each.worst.name] = each.joined(found.get(each.worst.name, each))
    return found


def _frequency(peak: ModePeak, ranges: Sequence[ModeRange]) -> str:
    text = number(peak.frequency, 3)
    if not ranges:
        return text
    ends = [end for each in ranges for end in each.frequencies]
    return f"{text}\n{number(min(ends), 3)} to {number(max(ends), 3)} over the ranges"


def _cell(peak: ModePeak | None, over: ModeRange | None) -> Cell:
    if peak is None:
        return Cell("")
    text = _in_words(peak)
    if over:
        text += f"\nat worst {_in_words(over.worst)}"
    return Cell(text, _TONES.get((over.worst if over else peak).stabilisation, "plain"))


def _in_words(peak: ModePeak) -> str:
    if math.isclose(-peak.attenuation, HIGHEST_PEAK):
        return f"undamped, {peak.stabilisation}"
    return f"{-peak.attenuation:+.1f} dB, {peak.stabilisation}"
