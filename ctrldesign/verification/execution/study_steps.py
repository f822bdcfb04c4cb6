"""A study's steps in their order: design, fly, analyse and judge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ctrldesign.analysis.analysed_design import DesignOutcome, design
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.cache.reuse import tally
from ctrldesign.errors import DesignError
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.execution.analysed_runs import analysed
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.findings import Findings
from ctrldesign.verification.execution.worker_pool import WorkerPool
from ctrldesign.verification.execution.worst_plant_runs import worst_plant_runs
from ctrldesign.verification.metrics import real_time
from ctrldesign.verification.metrics.runs import Run, RunRequest
from ctrldesign.verification.requirements.campaigns import campaigns
from ctrldesign.verification.requirements.judgement import judge
from ctrldesign.verification.requirements.requirement import proved_scenarios
from ctrldesign.verification.requirements.study import Study


def designed(study: Study, plant: Plant, name: str) -> DesignOutcome:
    """The named controller, or why it has no solution."""
    try:
        return design(plant, study.controllers[name]).with_scalings(study.scalings())
    except DesignError as error:
        return DesignOutcome(None, None, str(error))


def verified(
    study: Study,
    plant: Plant,
    designs: Mapping[str, DesignOutcome],
    cases: Sequence[RunRequest],
    pool: WorkerPool,
    digest: str,
    checkpoint: Checkpoint | None = None,
) -> Findings:
    """Flies these of the study's cases, analyses each design's loops, and judges both."""
    # A time that was measured on a busy machine must not decide a verdict for ever.
    pool = replace(pool, afresh=any(each.metric == "step_time" for each in study.requirements))
    are_kept = tally().results and not pool.afresh
    runs = pool.flown("Flying", cases, None if are_kept else checkpoint)
    found = campaigns(plant, study.requirements, runs)
    runs = pool.with_worst_histories(cases, runs, found)
    every_case, loops = study.cases(plant), dict[str, list[LoopCase] | None]()
    for name, outcome in designs.items():
        pool.progress("Analysing", len(loops), len(designs))
        proved = proved_scenarios(study.requirements, name, list(study.scenarios))
        loops[name] = None
        if outcome.controller:
            loops[name], runs = analysed(
                plant, name, outcome, every_case, proved, runs, study.requirements
            )
    worst = worst_plant_runs(plant, designs, loops, every_case, study.requirements)
    pool.progress("Analysing", len(designs), len(designs))
    designs = {name: real_time.with_gaps(each, _gaps(name, runs)) for name, each in designs.items()}
    judged = (judge(each, plant, loops, runs, study.controllers) for each in study.requirements)
    verdicts = list(filter(None, judged))
    dispersed = {campaign.nominal.group for campaign in found}
    listed = [run for run in runs if run.number or run.group not in dispersed]
    nominal = {run.group: run for run in runs if run.number is None}
    found = [replace(each, nominal=nominal[each.nominal.group]) for each in found]
    return Findings(study, plant, digest, designs, listed, verdicts, found, loops, worst)


def _gaps(name: str, runs: Sequence[Run]) -> dict[str, float | None]:
    return {run.case: run.metrics.get("optimality_gap") for run in runs if run.controller == name}
