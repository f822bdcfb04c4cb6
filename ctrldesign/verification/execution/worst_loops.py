"""The loops that requirements judge over the uncertainty, each with its search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ctrldesign.analysis.holding import Holding
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.rough_figures import Sought
from ctrldesign.analysis.uncertain_loop import UncertainLoop, over_uncertainty
from ctrldesign.arrays import Array
from ctrldesign.plants.plant import Plant
from ctrldesign.progress import activity
from ctrldesign.verification.requirements.requirement import Requirement


def with_worst_loops(
    plant: Plant,
    name: str,
    analyser: LoopAnalyser | None,
    cases: Sequence[LoopCase],
    requirements: Sequence[Requirement],
) -> list[LoopCase]:
    """A controller that a requirement leaves out is searched in one case, for the comparison."""
    wanted: list[list[Sought]] = [[] for _ in cases]
    for requirement in (each for each in requirements if each.over):
        covered = [
            index
            for index, case in enumerate(cases)
            if requirement.covers_loop(case) and case.loop.is_linearised
        ]
        for index in covered if requirement.covers_controller(name) else covered[:1]:
            if requirement.metric in cases[index].loop.figures:
                wanted[index] += requirement.sought
    proofs = filter(None, (each.loop.robustness for each in cases))
    lost = [each.to_fly for each in proofs if each.is_lost and each.to_fly is not None]
    found: dict[object, UncertainLoop] = {}

    def searched(case: LoopCase, sought: list[Sought]) -> LoopCase:
        if not (sought and analyser and case.flown_in and case.holding):
            return case
        middle = case.flown_in.in_the_middle(plant)
        if (key := (analyser.key_of_alike(middle, case.holding), *sought)) not in found:
            # Cases are mostly worst on the same plants, and a descent from there is short.
            seeds = [*lost, *next((each.valleys for each in found.values()), ())]
            found[key] = _searched(analyser, middle, case.holding, sought, seeds)
        return replace(case, over_uncertainty=found[key])

    return list(map(searched, cases, wanted))


def _searched(
    analyser: LoopAnalyser,
    plant: Plant,
    holding: Holding,
    sought: Sequence[Sought],
    seeds: Sequence[Array],
) -> UncertainLoop:
    def search() -> UncertainLoop:
        with activity("searching for the worst plant"):
            found = over_uncertainty(analyser, plant, holding, sought, seeds)
        return replace(found, plant=None, holding=None)  # which hold functions, and cannot be kept

    asked = sought, seeds, holding.start
    found = analyser.reused("worst-case search", plant, holding, asked, search)
    return replace(found, plant=plant, holding=holding)
