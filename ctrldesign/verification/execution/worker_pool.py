"""Getting a study's cases flown: what is left to fly, and which histories to fetch afterwards."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.controllers.controller import Controller
from ctrldesign.errors import SpecError
from ctrldesign.interrupts import reraise
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.kept_runs import KeptRuns
from ctrldesign.verification.execution.workers import Answer, Order, Task, run_cases
from ctrldesign.verification.metrics.runs import Run, RunRequest
from ctrldesign.verification.requirements.campaigns import Campaign

_MOST_HISTORIES = 60


@dataclass(frozen=True)
class WorkerPool:
    controllers: Mapping[str, Controller]
    jobs: int
    scheduler: str | None
    progress: Callable[[str, int, int], None]
    afresh: bool = False  # whether to fly even what an earlier command has flown

    @classmethod
    def of(
        cls,
        designs: Mapping[str, DesignOutcome],
        jobs: int = 1,
        scheduler: str | None = None,
        progress: Callable[[str, int, int], None] = lambda *_: None,
    ) -> WorkerPool:
        """For the designs that have a solution."""
        controllers = {name: each.controller for name, each in designs.items() if each.controller}
        return cls(controllers, jobs, scheduler, progress)

    def flown(
        self, stage: str, cases: Sequence[RunRequest], checkpoint: Checkpoint | None = None
    ) -> list[Run]:
        """Every controller's run of every case, in the cases' order."""
        each = len(self.controllers)
        by_case = completed(
            cases,
            self._finished,
            lambda done: self.progress(stage, done * each, len(cases) * each),
            checkpoint,
        )
        return [run for runs in by_case for run in runs]

    def _finished(self, cases: Mapping[int, RunRequest]) -> Iterator[tuple[int, list[Run]]]:
        waiting: dict[int, KeptRuns] = {}
        for index, case in cases.items() if self.controllers else ():
            if (kept := KeptRuns(self.controllers, case, afresh=self.afresh)).missing:
                waiting[index] = kept
            else:
                yield index, kept.completed([])
        orders = {index: Order(cases[index], kept.missing) for index, kept in waiting.items()}
        for index, runs in run_cases(self.controllers, orders, self.jobs, self.scheduler):
            yield index, waiting.pop(index).completed(runs)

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


def completed(
    tasks: Sequence[Task],
    finish: Callable[[Mapping[int, Task]], Iterable[tuple[int, Answer]]],
    progress: Callable[[int], None],
    checkpoint: Checkpoint | None,
) -> list[Answer]:
    """The answers in the tasks' order. `finish` is given the tasks that the checkpoint lacks."""
    done = checkpoint.finished() if checkpoint else {}
    left = {index: task for index, task in enumerate(tasks) if index not in done}
    progress(len(done))
    for index, answer in finish(left):
        reraise()
        done[index] = answer
        if checkpoint:
            checkpoint.add(index, answer)
        progress(len(done))
    return [done[index] for index in sorted(done)]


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
