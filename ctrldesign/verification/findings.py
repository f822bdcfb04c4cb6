"""Everything that a study found: what the report prints and results.json holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctrldesign.controllers.design import DesignOutcome
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.campaigns import Campaign
from ctrldesign.verification.loops import LoopCase
from ctrldesign.verification.requirements import Verdict
from ctrldesign.verification.runs import Run
from ctrldesign.verification.study import Study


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

    @property
    def warnings(self) -> list[str]:
        """What a reader must know, whether or not a requirement names it."""
        found = []
        for name in self.unstable:
            first, *others = (each for each in self.loops[name] or [] if each.loop.stable is False)
            more = f" So it is in {len(others)} more case{'s' * (len(others) > 1)}." * bool(others)
            found.append(f"{name}: {first.case}: the loop is {first.loop.instability}.{more}")
        for name, cases in self.loops.items():
            unsettled = {
                run.scenario
                for run in self.all_runs
                if run.controller == name and run.metrics["settling_time"] is None
            }
            stuck = [each for each in cases or [] if each.loop.notes and each.scenario in unsettled]
            if stuck and not self.plant.wheel_count:  # for wheels, reachability says more
                found.append(
                    f"{name}: {stuck[0].case}: it does not settle. {stuck[0].loop.notes[0]}"
                )
            if filled := [
                run for run in self.all_runs if run.controller == name and run.full_wheel
            ]:
                more = f" A wheel filled in {len(filled)} runs." * (len(filled) > 1)
                found.append(f"{name}: {filled[0].case}: {filled[0].full_wheel}.{more}")
        return found

    @property
    def passed(self) -> bool:
        """Whether every design has a solution and every requirement holds."""
        return not self.errors and all(verdict.passed for verdict in self.requirements)
