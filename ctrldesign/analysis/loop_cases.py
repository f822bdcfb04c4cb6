"""A design's loop in each case that the scenarios hold: their failure sets, true plants and targets."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.loop_figures import FIGURES, STABILITY_MARGIN, LoopFigures
from ctrldesign.analysis.rest_point import Holding
from ctrldesign.analysis.robust_stability import Robustness
from ctrldesign.arrays import Array
from ctrldesign.guidance.plan import as_key
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.case import Case
from ctrldesign.simulation.faults import FaultSchedule

_UNASKED = 0.25  # the effort on a `stability_margin` that no requirement names


@dataclass(frozen=True)
class LoopCase:
    """`scenario` is None for what belongs to the design itself, such as a variation."""

    scenario: str | None
    case: str
    loop: LoopFigures
    flown_in: Case | None = None
    failure_count: int = 0  # of the wheels that give no torque in this case


def loop_cases(
    plant: Plant,
    outcome: DesignOutcome,
    cases: Sequence[Case],
    proved: Collection[str] | None = None,
) -> list[LoopCase]:
    """Before and after each fault. A campaign's random draws are flown, and not analysed.

    The `proved` scenarios get a `stability_margin`. If that list is empty, the design model gets one.
    """
    if not (outcome.analyser and outcome.controller and outcome.evidence):
        return []
    analyser, method, found = outcome.analyser, outcome.controller._saved.controller, []
    for case in (each for each in cases if each.number is None):
        drawn, entries = case.drawn(plant), case.scenario.timeline(plant).entries
        targets = {as_key(leg.target): leg for leg in entries[::-1]}
        schedule = FaultSchedule(plant, case.health(plant), drawn.faults, method.sample_time)
        healths = {as_key(each): each for each in schedule.at([0, *schedule.starts]).strength}
        aware = method.fault_detection or case.scenario.tells(False)
        for health, leg in product(
            healths.values(), sorted(targets.values(), key=lambda each: each.number)
        ):
            words = [case.name]
            if len(targets) > 1:
                words.append(f"target {leg.number}")
            words += _failures(health)
            if not aware and (health < 1).any():
                words.append("unnoticed")
            name = ", ".join(words)
            holding = Holding(drawn.start, leg.target, health, aware)
            loop = analyser.at(drawn.plant, holding)
            if case.name in (proved or ()):
                middle = (
                    replace(case, deviations=(0.0,) * len(plant.variation.uncertain))
                    .drawn(plant)
                    .plant
                )
                loop = _with_margin(loop, analyser.robustness(middle, holding, 1.0))
            found.append(LoopCase(case.name, name, loop, case, int(np.sum(health == 0))))
    unasked = plant.variation.uncertain and proved is not None and not proved
    if unasked and (robustness := analyser.robustness(plant, analyser.typical, _UNASKED)):
        found.append(LoopCase(None, "the design model", _with_margin(analyser.nominal, robustness)))
    found += [
        LoopCase(None, name, analyser.on(each)) for name, each in method.true_plants(plant).items()
    ]
    labels = [label for label, _ in FIGURES.values()]
    certified = {
        c.metric: c.value for c in outcome.evidence.checks if c.metric and c.label not in labels
    }
    if certified:
        found.append(LoopCase(None, "as certified", LoopFigures(None, certified)))
    return found


def least_robust(cases: Sequence[LoopCase]) -> LoopCase | None:
    known = [each for each in cases if each.loop.robustness]
    return min(known, key=lambda each: each.loop.figures[STABILITY_MARGIN] or 0, default=None)


def _with_margin(loop: LoopFigures, robustness: Robustness | None) -> LoopFigures:
    figures = {**loop.figures, STABILITY_MARGIN: robustness.margin if robustness else None}
    return replace(loop, figures=figures, robustness=robustness)


def _failures(health: Array) -> list[str]:
    failed = [str(i + 1) for i in np.flatnonzero(health == 0)]
    weak = [f"wheel {i + 1} at {100 * health[i]:g} %" for i in np.flatnonzero(health % 1)]
    if not failed:
        return weak
    noun = "wheels" if len(failed) > 1 else "wheel"
    return [f"{noun} {', '.join(failed)} failed", *weak]
