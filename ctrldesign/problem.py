"""A problem: read, designed, flown and judged."""

from __future__ import annotations

import copy
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctrldesign.analysis.analysed_design import DesignOutcome
from ctrldesign.cache.reuse import recording, tally
from ctrldesign.controllers.controller import Controller
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant, PlantSettings
from ctrldesign.results import Results, Run
from ctrldesign.simulation.scenario import Scenario
from ctrldesign.spec.document import Document
from ctrldesign.spec.files import Files
from ctrldesign.spec.settings import unknown
from ctrldesign.verification.execution.checkpoint import Checkpoint
from ctrldesign.verification.execution.study_steps import designed, verified
from ctrldesign.verification.execution.worker_pool import WorkerPool, replayed
from ctrldesign.verification.requirements.requirement import Requirement
from ctrldesign.verification.requirements.source import Source
from ctrldesign.verification.requirements.study import Study

Table = Mapping[str, Any]


class Problem:
    """A plant with its controllers, scenarios and requirements.

    Each argument is the settings class of that table of a spec, or a dict with the table's keys.
    """

    def __init__(
        self,
        plant: PlantSettings | Table,
        controllers: Mapping[str, Method | Table] | None = None,
        scenarios: Mapping[str, Scenario | Table] | None = None,
        requirements: Sequence[Requirement | Table] | None = None,
        title: str | None = None,
        source: Source | Table | None = None,
        *,
        history_rows: int | None = None,
    ) -> None:
        given = {"controllers": controllers, "scenarios": scenarios, "requirements": requirements}
        given |= {"plant": plant, "title": title, "source": source}  # type: ignore[dict-item]
        tables = {**given, "history_rows": history_rows}
        study = Study.read({key: value for key, value in tables.items() if value is not None})
        self._adopt(study, json.dumps(study.as_table()).encode())

    def _adopt(self, study: Study, content: bytes) -> None:
        self._study, self._digest = study, hashlib.sha256(content).hexdigest()
        self._designs: dict[str, DesignOutcome] = {}
        self.plant: Plant = study.plant.build()

    def design(self, name: str) -> Controller:
        """A new callable for the named controller. It serves every target and every fault."""
        outcome = self._designed(name)
        if outcome.controller is None:
            raise DesignError(f"{name}: {outcome.error}")
        if outcome.analyser and (instability := outcome.analyser.instability):
            warnings.warn(f"{name}: the loop is {instability}.", RuntimeWarning, stacklevel=2)
        return copy.copy(outcome.controller)

    def run(
        self,
        only: str | None = None,
        jobs: int = 1,
        progress: Callable[[str, int, int], None] | None = None,
        *,
        scheduler: str | None = None,
        replay: int | str | None = None,
        resume: bool = False,
        reuse: bool = False,
    ) -> Results:
        """Designs every controller, or `only` one, flies every case, and judges the runs.

        `jobs` is the number of processes. `progress` is called with (stage, done, total).
        `scheduler` is the address of a Dask cluster to fly on. `replay` flies one run of a campaign
        alone: its number, or "scenario:number". With `resume`, finished runs are kept in the user's
        cache until `Results.forget_progress`, and are not flown again. With `reuse`, as in the
        command, whatever an earlier run found and no edit has changed comes from that cache.
        """
        with recording(reuse):
            return self._results(only, jobs, progress, scheduler, replay, resume)

    def _results(
        self,
        only: str | None,
        jobs: int,
        progress: Callable[[str, int, int], None] | None,
        scheduler: str | None,
        replay: int | str | None,
        resume: bool,
    ) -> Results:
        study, report = self._study, progress or (lambda *_: None)
        study.require_something_to_run()
        if not isinstance(jobs, int) or jobs < 1:
            raise SpecError(f"expected a number of processes, 1 or more, not {jobs!r}.", "jobs")
        cases = study.cases(self.plant)
        cases = cases if replay is None else [replayed(cases, str(replay))]
        names = list(study.controllers) if only is None else [only]
        designs: dict[str, DesignOutcome] = {}
        for name in names:
            report("Designing", len(designs), len(names))
            designs[name] = self._designed(name).with_loop_figures()
        report("Designing", len(names), len(names))
        # The digest cannot tell whether a Python function has changed.
        resume = resume and not any(study.controllers[name].why_not_stored for name in names)
        checkpoint = Checkpoint(repr((self._digest, only, replay))) if resume else None
        pool = WorkerPool.of(designs, jobs, scheduler, report)
        found = verified(study, self.plant, designs, cases, pool, self._digest, checkpoint)
        return Results(
            study,
            self.plant,
            self._digest,
            found.designs,
            [Run(**vars(run)) for run in found.runs],
            found.requirements,
            [replace(each, nominal=Run(**vars(each.nominal))) for each in found.campaigns],
            found.loops,
            [Run(**vars(run)) for run in found.worst_plants],
            checkpoint,
            tally().results,
        )

    def _designed(self, name: str) -> DesignOutcome:
        if name not in self._study.controllers:
            raise SpecError(unknown("controller", str(name), self._study.controllers))
        if name not in self._designs:
            self._designs[name] = designed(self._study, self.plant, name)
        return self._designs[name]

    def __getstate__(self) -> dict[str, Any]:
        # A design holds compiled code. A copy designs again, and comes to the same numbers.
        return vars(self) | {"_designs": {}}

    def __repr__(self) -> str:
        study = self._study
        return (
            f"<Problem {study.title!r}: {study.plant.kind} plant, controllers "
            f"{list(study.controllers)}, scenarios {list(study.scenarios)}>"
        )


def load(path: str | os.PathLike[str]) -> Problem:
    """Reads and checks a spec, and solves nothing. Raises SpecError with all that is wrong."""
    document = Document.open(Path(path))
    files = Files(document.path.parent)
    try:
        study = Study.read(document.tables, files)
    except SpecError as error:
        raise document.located(error) from None
    problem = Problem.__new__(Problem)
    problem._adopt(study, b"".join([document.content, *files.contents.values()]))
    return problem
