"""The worst plant of each design's analysis, flown through the scenario in which it was found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.loop_cases import LoopCase, least_robust
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.execution.kept_runs import flown_here
from ctrldesign.verification.metrics.runs import Run, RunRequest
from ctrldesign.verification.requirements.requirement import Requirement, proved_scenarios


def worst_plant_runs(
    plant: Plant,
    designs: Mapping[str, DesignOutcome],
    loops: Mapping[str, Sequence[LoopCase] | None],
    cases: Sequence[RunRequest],
    requirements: Sequence[Requirement],
) -> list[Run]:
    """For each design whose `stability_margin` is required, or is known to be below 1."""
    runs = []
    for name, outcome in designs.items():
        worst = least_robust(loops[name] or [])
        found = worst and worst.loop.robustness
        if not (worst and found and outcome.controller) or found.to_fly is None:
            continue
        if found.is_lost or proved_scenarios(requirements, name, [each.name for each in cases]):
            case, deviations = worst.flown_in or cases[0], tuple(found.to_fly.tolist())
            request = RunRequest(
                case.name, case.scenario, case.failed_wheels, deviations=deviations
            )
            (run,) = flown_here(plant, request, {name: Simulator(outcome.controller)}, timed=False)
            runs.append(replace(run, scenario=f"{run.scenario}, worst plant"))
    return runs
