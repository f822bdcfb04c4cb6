"""One candidate: designed, flown, judged, and reduced to a cost."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ctrldesign.analysis.analysed_design import design
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.errors import DesignError, SpecError
from ctrldesign.methods.base.method import Method
from ctrldesign.simulation.flight import Simulator
from ctrldesign.verification.execution.analysed_runs import analysed
from ctrldesign.verification.metrics.catalogue import DESIGN_METRICS
from ctrldesign.verification.metrics.runs import Run, run_case
from ctrldesign.verification.requirements.judgement import judge, shares_spare
from ctrldesign.verification.requirements.requirement import Requirement, proved_scenarios
from ctrldesign.verification.requirements.study import Study
from ctrldesign.verification.requirements.verdict import Verdict

# Two are the plant's and no setting moves them. The third differs from one call to the next.
UNTUNABLE = {"minimum_time", "rigid_minimum_time", "step_time"}
NO_DESIGN = 1e9
_NO_VALUE = 100.0  # as a miss: more than the logarithm of any that has a value
_MEAN_SHARE = 0.1  # every case counts a little, so that the search sees more than the worst


@dataclass(frozen=True)
class Trial:
    """`cost` is at most 0 if every requirement holds, and above 1 if not. Lower is better."""

    cost: float
    verdicts: Sequence[Verdict] = ()
    error: str | None = None

    @property
    def passed(self) -> bool:
        return self.cost <= 0


def covering(study: Study, name: str) -> list[Requirement]:
    return [each for each in study.requirements if name in (each.controllers or [name])]


def judged(study: Study, name: str) -> list[Requirement]:
    return [each for each in covering(study, name) if each.metric not in UNTUNABLE]


def tried(study: Study, name: str, method: Method, compiling: bool) -> Trial:
    """Flies only the scenarios that a requirement looks at."""
    plant, requirements = study.plant.build(), judged(study, name)
    of_runs = [each for each in requirements if each.metric not in DESIGN_METRICS]
    flown = {scenario for each in of_runs for scenario in each.scenarios or study.scenarios}
    try:
        with _compiler(compiling), threadpool_limits(1):
            for scenario in flown:
                study.scenarios[scenario].check(plant, [method.sample_time])
            outcome = design(plant, method)
            assert outcome.controller
            simulators = {name: Simulator(outcome.controller)}
            proved = proved_scenarios(requirements, name, list(study.scenarios))
            cases, loops = (
                [case for case in study.cases(plant) if case.name in flown],
                list[LoopCase](),
            )
            runs = [run for case in cases for run in run_case(plant, case, simulators, timed=False)]
            if len(of_runs) < len(requirements):
                every = study.cases(plant)
                loops, runs = analysed(
                    plant, name, outcome, every, proved or None, runs, requirements
                )
    except (SpecError, DesignError) as error:
        return Trial(NO_DESIGN, error=str(error))
    if unplanned := next((run for run in runs if run.no_plan), None):
        return Trial(NO_DESIGN, error=f"{unplanned.case}: {unplanned.no_plan}")
    verdicts, misses = [], []
    for requirement in requirements:
        if verdict := judge(requirement, plant, {name: loops}, runs):
            covered = list(filter(requirement.covers, runs))
            each = [
                _run_miss(verdict, run, spare, study.scenarios[run.scenario].duration)
                for run, spare in zip(
                    covered, shares_spare(requirement, plant, covered), strict=True
                )
            ]
            verdicts.append(verdict)
            misses.append(_miss(verdict, each))
    if all(verdict.passed for verdict in verdicts):
        return Trial(float(np.mean(misses)), verdicts)
    return Trial(1 + sum(max(miss, 0.0) for miss in misses), verdicts)


def _miss(verdict: Verdict, of_runs: Sequence[float]) -> float:
    """How far a requirement is from holding, as a share of its limit. A margin is negative."""
    worst = _beyond(verdict, verdict.worst)
    if verdict.passed and verdict.worst is None:  # as a wheel that never fills
        worst = -1.0
    if of_runs:
        mean = float(np.mean(of_runs if verdict.passed else np.maximum(of_runs, 0)))
        worst = max(of_runs) if verdict.worst is None else worst
        worst += _MEAN_SHARE * (mean - worst)
    return min(worst, 0.0) if verdict.passed else worst


def _run_miss(verdict: Verdict, run: Run, spare: float, duration: float) -> float:
    if run.diverged:
        return _NO_VALUE * (2 - float(run.times[-1]) / duration)
    if spare == -math.inf and verdict.metric == "settling_time":
        # Of two runs that never settle, the one with less error late on is the nearer to it.
        late = np.linalg.norm(run.traces["error"].values[len(run.times) * 3 // 4 :], axis=1)
        at_the_end = max(_beyond(verdict, duration), 0.0)
        return at_the_end + math.log1p(float(np.sqrt(np.mean(late**2))) / run.settle_within)
    return _damped(-spare)


def _beyond(verdict: Verdict, value: float | None) -> float:
    if value is None:
        return _NO_VALUE
    sides = [(1, verdict.max), (-1, verdict.min)]
    share = max(sign * (value - at) / (abs(at) or 1.0) for sign, at in sides if at is not None)
    return _damped(share)


def _damped(share: float) -> float:
    """A miss counts by its logarithm, so that none drowns the others, and a margin up to 100 %."""
    return min(math.log1p(share), _NO_VALUE) if share > 0 else max(share, -1.0)


@contextmanager
def _compiler(allowed: bool) -> Iterator[None]:
    before = os.environ.get("CTRLDESIGN_CC")
    if not allowed:
        os.environ["CTRLDESIGN_CC"] = "none"
    try:
        yield
    finally:
        os.environ.pop("CTRLDESIGN_CC", None)
        if before is not None:
            os.environ["CTRLDESIGN_CC"] = before
