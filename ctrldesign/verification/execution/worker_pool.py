"""Getting a study's cases flown: what is left to fly, and which histories to fetch afterwards."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from ctrldesign.controllers.controller import Controller
from ctrldesign.errors import SpecError
from ctrldesign.interrupts import reraise
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.workers import run_cases
from ctrldesign.verification.metrics.runs import Run, RunRequest
from ctrldesign.verification.requirements.campaigns import Campaign

_MOST_HISTORIES = 60


@dataclass(frozen=True)
class WorkerPool:
    controllers: Mapping[str, Controller]
    jobs: int
    scheduler: str | None
    progress: Callable[[str, int, int], None]

    def flown(
        self, stage: str, cases: Sequence[RunRequest], checkpoint: Checkpoint | None = None
    ) -> list[Run]:
        """Every controller's run of every case, in the cases' order."""
        done, each = checkpoint.finished() if checkpoint else {}, len(self.controllers)
        left = {index: case for index, case in enumerate(cases) if index not in done}
        self.progress(stage, len(done) * each, len(cases) * each)
        for index, runs in run_cases(self.controllers, left, self.jobs, self.scheduler):
            reraise()
            done[index] = runs
            if checkpoint:
                checkpoint.add(index, runs)
            self.progress(stage, len(done) * each, len(cases) * each)
        return [run for index in sorted(done) for run in done[index]]

    def with_worst_histories(
        self, cases: Sequence[RunRequest], runs: Sequence[Run], campaigns: Sequence[Campaign]
    ) -> list[Run]:
        """The worst runs are flown again for their histories, so that memory stays flat."""
        worst = {(each.nominal.group, number) for each in campaigns for number in each.worst}
        wanted = [
            (r.scenario, r.number) for r in runs if (r.group, r.number) in worst and not r.traces
        ]
        chosen = set(wanted[:_MOST_HISTORIES])
        again = [
            replace(case, keep_history=True) for case in cases if (case.name, case.number) in chosen
        ]
        whole = (
            {(run.group, run.number): run for run in self.flown("Replaying", again)}
            if again
            else {}
        )
        return [
            whole.get(key, run) if (key := (run.group, run.number)) in worst else run
            for run in runs
        ]


def replayed(cases: Sequence[RunRequest], wanted: str) -> RunRequest:
    """The one dispersed case that "number" or "scenario:number" names."""
    dispersed = [case for case in cases if case.number]
    found = [
        case for case in dispersed if wanted in (str(case.number), f"{case.name}:{case.number}")
    ]
    if len(found) == 1:
        return replace(found[0], keep_history=True)
    last = {case.name: case.number for case in dispersed}
    known = ", ".join(f'"{name}:1" to "{name}:{number}"' for name, number in last.items())
    remedy = f"Name one of {known}." if known else "No scenario has a dispersion."
    raise SpecError(f'"{wanted}" names {len(found) or "no"} runs. {remedy}', "replay")
