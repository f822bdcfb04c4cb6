"""Everything that a study found: what the report prints and results.json holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctrldesign.controllers.controller import Controller
from ctrldesign.evidence import Evidence
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.campaigns import Campaign
from ctrldesign.verification.requirements import Verdict
from ctrldesign.verification.runs import Run
from ctrldesign.verification.study import Study


@dataclass(frozen=True)
class Outcome:
    """A design: its controller and evidence, or the reason why it has none."""

    controller: Controller | None
    evidence: Evidence | None
    error: str | None = None


@dataclass(frozen=True, repr=False)
class Findings:
    study: Study
    plant: Plant
    digest: str  # SHA-256 of the spec
    designs: Mapping[str, Outcome]
    runs: Sequence[Run]
    requirements: Sequence[Verdict]
    campaigns: Sequence[Campaign]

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
    def passed(self) -> bool:
        """Whether every design has a solution and every requirement holds."""
        return not self.errors and all(verdict.passed for verdict in self.requirements)
