"""Everything that a study found: what the report prints and results.json holds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.plants.plant import Plant
from ctrldesign.simulation.targets import file_notes
from ctrldesign.verification.execution.frequency_sweep import FrequencySweep, frequency_sweep
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.campaigns import Campaign
from ctrldesign.verification.requirements.controller_verdict import (
    ControllerVerdict,
    verdict_of,
    warnings_of,
)
from ctrldesign.verification.requirements.judgement import judge, unmet_elsewhere
from ctrldesign.verification.requirements.requirement import Requirement
from ctrldesign.verification.requirements.study import Study
from ctrldesign.verification.requirements.verdict import Verdict


@dataclass(frozen=True, repr=False)
class Findings:
    study: Study
    plant: Plant
    digest: str  # SHA-256 of the spec
    designs: Mapping[str, DesignOutcome]
    runs: Sequence[Run]
    requirements: Sequence[Verdict]
    campaigns: Sequence[Campaign]
    loops: Mapping[str, Sequence[LoopCase] | None]
    worst_plants: Sequence[Run]  # flown for a `stability_margin`, and judged by no requirement

    @property
    def all_runs(self) -> list[Run]:
        """`runs`, and each campaign's nominal run too."""
        return [*(campaign.nominal for campaign in self.campaigns), *self.runs]

    @property
    def errors(self) -> list[str]:
        """Why each design, or each plan that is a design, has no solution."""
        designs = [f"{name}: {each.error}" for name, each in self.designs.items() if each.error]
        plans = [
            f"{run.controller}: {run.case}: {run.no_plan}" for run in self.all_runs if run.no_plan
        ]
        return designs + plans

    @property
    def unstable(self) -> list[str]:
        """The controllers whose loop is unstable in any case."""
        return [
            name
            for name, cases in self.loops.items()
            if any(c.loop.stable is False for c in cases or [])
        ]

    @cached_property
    def standings(self) -> dict[str, ControllerVerdict]:
        found = {}
        for name, design in self.designs.items():
            runs = [run for run in self.all_runs if run.controller == name]
            unsolved = bool(design.error) or any(run.no_plan for run in runs)
            found[name] = ControllerVerdict(
                verdict_of(name, self.requirements, unsolved),
                [*warnings_of(self.plant, self.loops[name] or [], runs), *self._of_the_files],
            )
        return found

    @cached_property
    def frequency_sweep(self) -> FrequencySweep | None:
        """Flown when it is first asked for, since only the report shows it."""
        return frequency_sweep(self.study, self.plant, self.designs)

    def unmet_elsewhere(self, name: str) -> dict[str, list[int]]:
        """By scenario, the numbers of the requirements that a controller misses but is not held to."""
        found = defaultdict(list)
        for number, each in enumerate(self._judged, start=1):
            for scenario in unmet_elsewhere(
                each, self.plant, name, self.loops[name], self.all_runs
            ):
                found[scenario].append(number)
        return found

    @cached_property
    def _judged(self) -> list[Requirement]:
        """One for each of `requirements`."""
        return [
            each
            for each in self.study.requirements
            if judge(each, self.plant, self.loops, self.all_runs)
        ]

    @property
    def warnings(self) -> list[str]:
        """What a reader must know, whether or not a requirement names it."""
        return self._of_the_files + [
            f"{name}: {text}"
            for name, own in self.standings.items()
            for text in own.warnings
            if text not in self._of_the_files
        ]

    @cached_property
    def _of_the_files(self) -> list[str]:
        """These warnings bear on every controller."""
        return file_notes.warnings(self.plant, self.study.target_entries)

    @property
    def passed(self) -> bool:
        """Whether every design has a solution and every requirement holds."""
        return not self.errors and all(verdict.passed for verdict in self.requirements)
