"""A design's loop: its margins in each case, its frequency response and its poles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ctrldesign.analysis.break_points import PLACES, TOGETHER
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import AT_A_BREAK, FIGURES, FROZEN, LoopFigures
from ctrldesign.analysis.loop_shape import Figure
from ctrldesign.report.blocks import Block, Cell, figure, label, paragraph, table
from ctrldesign.report.figures.charts import in_columns
from ctrldesign.report.wording import figure_of, quantity, shown_unit
from ctrldesign.synthesis.charts import frequency_charts, pole_map
from ctrldesign.verification.execution.findings import Findings

_MOST_CASES = 40
_ALIKE = 0.005
_SAME_MARGIN = 0.02
_NOMINAL = "the design model"
_OVER_AN_ORBIT = (
    "The loop varies along the orbit. The multiplier is the most that a small perturbation keeps of "
    "itself in an orbit, as estimated by perturbed runs over the number of orbits in brackets. The "
    "slowest decay allows for it. The "
    f"other figures are taken {FROZEN}, with any rods and thrusters idle. A case in which those "
    "hold an axis has none."
)
_COLUMNS = {
    "decay_rate": "Slowest decay",
    "gain_margin": "Gain margin",
    "phase_margin": "Phase margin",
    "delay_margin": "Delay margin",
    "disk_margin": "Disk margin",
    "peak_sensitivity": "Peak of S",
    "peak_complementary_sensitivity": "Peak of T",
    "crossover_frequency": "Crossover",
    "gamma": "Gamma",
}


def loop_pages(findings: Findings, name: str, explained: dict[str, str]) -> list[Block]:
    """`explained` gathers each design's caption, so that a later one need not repeat it."""
    nominal = _nominal(findings, name)
    if nominal is None:
        return []
    cases = [LoopCase(None, _NOMINAL, nominal), *(findings.loops[name] or [])]
    cases = [
        each
        for each in cases
        if any(value is not None for value in each.loop.figures.values()) or each.loop.notes
    ]
    if all(each.loop.stable is None and not each.loop.orbit for each in cases):
        return []
    blocks = [_margins(findings, name, cases, explained), *_by_place(name, cases)]
    blocks += _notes(cases, nominal)
    if _can_be_drawn(nominal):
        blocks.append(_drawn_once(findings, name, nominal))
    required = required_figures(findings, name)
    failing = [
        each
        for each in cases[1:]
        if _can_be_drawn(each.loop) and _shortfall(each.loop, required) < 1
    ]
    if failing and _shortfall(nominal, required) >= 1:
        worst = min(failing, key=lambda each: _shortfall(each.loop, required))
        blocks.append(_figure(findings, name, worst.case, worst.loop))
    return blocks


def _can_be_drawn(loop: LoopFigures) -> bool:
    """The response of a loop that grows several times over in one sample is all rounding."""
    decay = loop.figures.get("decay_rate") or 0.0
    return loop.sensitivity is not None and decay * loop.sensitivity.sample_time > -2


def _nominal(findings: Findings, name: str) -> LoopFigures | None:
    analyser = findings.designs[name].analyser
    return analyser.nominal if analyser else None


def required_figures(findings: Findings, name: str, held_or_not: bool = False) -> dict[str, float]:
    """The tightest limit on each figure of this controller's loop, or of any controller's."""
    found: dict[str, float] = {}
    for each in findings.requirements:
        from_above = each.metric.startswith("peak_")
        limit = each.max if from_above else each.min
        if (held_or_not or name in each.by_controller) and each.metric in FIGURES and limit:
            found[each.metric] = (min if from_above else max)(limit, found.get(each.metric, limit))
    return found


def _shortfall(loop: LoopFigures, required: dict[str, float]) -> float:
    """Below 1 if the loop is unstable, or misses a limit."""
    if loop.stable is False:
        return 0.0
    shares = [
        ((loop.figures.get(key) or 1e-30) / limit) ** (-1 if key.startswith("peak_") else 1)
        for key, limit in required.items()
    ]
    return min(shares, default=1.0)


def _margins(
    findings: Findings, name: str, cases: Sequence[LoopCase], explained: dict[str, str]
) -> Block:
    """Cases with the same figures share a row."""
    keys = [key for key in _COLUMNS if key in cases[0].loop.figures]
    units = {key: FIGURES[key][1] for key in keys}
    is_periodic = any(each.loop.orbit or each.loop.frozen_at is not None for each in cases)
    rows: dict[tuple[Cell, ...], list[LoopCase]] = defaultdict(list)
    for each in cases:
        unstable, values = each.loop.stable is False, [each.loop.figures.get(key) for key in keys]
        missing = "unstable" if unstable else ""
        texts = [
            missing if v is None else figure_of(v, units[key])
            for key, v in zip(keys, values, strict=True)
        ]
        if is_periodic:
            texts.insert(0, _multiplier(each.loop))
        rows[tuple(Cell(text, "bad" if unstable else "plain") for text in texts)].append(each)
    shown = list(rows.items())
    caption = _margins_caption(findings, name, cases)
    if same := next((other for other, text in explained.items() if text == caption), None):
        caption = f"They are taken as for {same}."
    else:
        explained[name] = caption
    if len(shown) > _MOST_CASES:
        shown = sorted(shown, key=lambda row: row[1][0].loop.figures.get("disk_margin") or 0.0)[
            :_MOST_CASES
        ]
        caption += f" These are the {_MOST_CASES} with the least disk margin."
    header = ["Case", *map(_heading, keys)]
    body = [[listed(alike), *cells] for cells, alike in shown]
    title = f"{name}: Stability margins at rest on the target"
    if is_periodic:
        header.insert(1, "Floquet multiplier")
        title = f"{name}: Stability over an orbit, and margins {FROZEN}"
    return table(header, body, title, caption, label("loops", name))


def _multiplier(loop: LoopFigures) -> str:
    if not loop.orbit:
        return ""
    if loop.orbit.multiplier is None:
        return "unknown"
    return f"{loop.orbit.size_in_words} ({loop.orbit.orbits})"


def _margins_caption(findings: Findings, name: str, cases: Sequence[LoopCase]) -> str:
    caption = (
        "Gain, phase and delay are the least of the places where the loop can be broken. "
        "Each gain and delay margin is borne out by the simulator's own sample, on both sides."
    )
    if any(each.loop.orbit for each in cases):
        caption = f"{_OVER_AN_ORBIT} {caption}"
    if scaling := cases[0].loop.scaling:
        factors = ", ".join(f"{key} by {value:.4g}" for key, value in scaling.factors.items())
        caption += f" The disk margin, S and T are of scaled inputs, dividing {factors}."
    if findings.study.controllers[name].navigates(findings.plant):
        caption += (
            " The slowest decay may be that of the navigation filter's estimate of the gyro bias."
        )
    if any(each.loop.notes for each in cases):
        caption += " A hidden mode that a note names is left out, but not an observer's copy of it."
    if "delay_margin" in cases[0].loop.figures:
        caption += " The time that computing a command takes must come out of the delay margin."
    return caption


def _by_place(name: str, cases: Sequence[LoopCase]) -> list[Block]:
    """The least of each margin over the scenarios' cases, if it matters where the loop is broken."""
    flown = [each.loop.margins for each in cases if each.scenario and each.loop.margins]
    places = list(flown[0]) if flown else []
    least = {
        place: [_least([each[place][key] for each in flown]) for key in AT_A_BREAK]
        for place in places
    }
    if all(map(_are_alike, zip(*least.values(), strict=True))):
        return []
    rows = []
    for place, margins in least.items():
        row = [PLACES[place].capitalize()]
        for key, (value, where) in zip(AT_A_BREAK, margins, strict=True):
            text = "none" if value is None else figure_of(value, FIGURES[key][1])
            row.append(f"{text} ({where})" if where and place != "together" else text)
        rows.append(row)
    header = ["Broken", *(_heading(key) for key in AT_A_BREAK)]
    caption = "Each is the least over the stable cases that have it, with the loop that sets it."
    if any(each.loop.frozen_at is not None for each in cases):
        caption += f" All are taken {FROZEN}."
    return [table(header, rows, f"{name}: Margins by where the error enters", caption)]


def _least(margins: Sequence[Figure]) -> Figure:
    return min((each for each in margins if each.value is not None), default=Figure(None))


def _are_alike(margins: Sequence[Figure]) -> bool:
    values = [each.value or 0.0 for each in margins]
    return max(values) <= (1 + _SAME_MARGIN) * min(values)


def _heading(key: str) -> str:
    return ", ".join(filter(None, [_COLUMNS[key], shown_unit(FIGURES[key][1])[1]]))


def listed(cases: Sequence[LoopCase]) -> str:
    names = list(dict.fromkeys(each.case for each in cases))
    more = [f"{len(names) - 4} more"] if len(names) > 4 else []
    return "; ".join(names[:4] + more)


def _notes(cases: Sequence[LoopCase], nominal: LoopFigures) -> list[Block]:
    noted = defaultdict(list)
    for each in cases:
        orbit = each.loop.orbit
        in_the_table = [orbit.note] if orbit and orbit.stable and not orbit.leaves_out_modes else []
        own = [note for note in each.loop.notes if note not in [*nominal.notes, *in_the_table]]
        if notes := [*own, *(each.loop.caveats if each.case != _NOMINAL else ())]:
            noted[" ".join(dict.fromkeys(notes))].append(each)
    if len(noted) > 3:
        count = sum(map(len, noted.values()))
        first = next(iter(noted.items()))
        text = (
            f"{first[1][0].case}: {first[0]} results.json has such notes on {count - 1} more cases."
        )
        return [paragraph(text, small=True)]
    return [paragraph(f"{listed(alike)}: {note}", small=True) for note, alike in noted.items()]


def _drawn_once(findings: Findings, name: str, loop: LoopFigures) -> Block:
    """A loop that looks like an earlier controller's is referred to, and not drawn again."""
    for other in list(findings.designs)[: list(findings.designs).index(name)]:
        if required_figures(findings, other) == required_figures(findings, name) and _alike(
            _nominal(findings, other), loop
        ):
            text = f"On the design model, its frequency response is within {100 * _ALIKE:g} % of that in"
            return paragraph(text, see=[label("frequency", other)]) | {
                "label": label("frequency", name)
            }
    return _figure(findings, name, _NOMINAL, loop)


def _alike(one: LoopFigures | None, other: LoopFigures) -> bool:
    mine, theirs = one and one.sensitivity, other.sensitivity
    if not (one and mine and theirs) or (mine.sample_time, one.stable) != (
        theirs.sample_time,
        other.stable,
    ):
        return False
    apart = np.linalg.norm(theirs.at(mine.frequencies) - mine.values, 2, axis=(1, 2))
    return bool((apart <= _ALIKE * np.linalg.norm(mine.values, 2, axis=(1, 2))).all())


def _figure(findings: Findings, name: str, case: str, loop: LoopFigures) -> Block:
    assert loop.sensitivity
    required = required_figures(findings, name)
    gain, phase, nichols, both = frequency_charts(loop.sensitivity, loop.shown, required)
    poles = pole_map(loop.poles, loop.sensitivity.sample_time, required)
    caption = "The loop is broken where each curve's name says, with the rest of it closed."
    if any(each.name == TOGETHER for each in loop.shown):
        caption += " For all actuators together, a curve is one of the characteristic loci."
    marked = [
        f"{quantity(value, FIGURES[key][1])} at {quantity(at.frequency)} rad/s on {each.name}"
        for each in loop.shown
        for key, at in [("gain_margin", each.gain_at), ("phase_margin", each.phase_at)]
        if at and (value := loop.figures[key]) is not None
    ]
    if marked:
        caption += f" Orange bars are the least margins: {' and '.join(marked)}."
    if loop.frozen_at is not None:
        caption += f" All of it is taken {FROZEN}, so its poles leave out what the orbit does."
    if loop.stable is False:
        caption += " It is unstable: a pole lies right of the dashed line."
    if {"gain_margin", "phase_margin"} & set(required):
        caption += (
            " Dashed lines and the box are what is required. Margins lie on its centre lines."
        )
    if len(findings.plant.inputs) > 1:
        caption += (
            " S and T are of all inputs together, "
            "so coupling can make them larger than any one loop shows."
        )
    caption += " Poles faster than the Nyquist frequency are folded below it."
    title = f"{name}: Frequency response and poles, on {case}"
    drawn = in_columns([[gain, phase], [nichols], [both, poles]])
    return figure(drawn, title, caption, label("frequency", name) if case == _NOMINAL else "")
