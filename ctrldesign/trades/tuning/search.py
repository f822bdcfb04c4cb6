"""Differential evolution over the ranges that a spec marks."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import joblib
import numpy as np
import scipy

from ctrldesign.arrays import Array
from ctrldesign.errors import Key, SpecError
from ctrldesign.methods.base.method import Method
from ctrldesign.spec.ranges import Range, Value, changed, read_ranges
from ctrldesign.spec.settings import unknown
from ctrldesign.trades.tuning.trial import NO_DESIGN, Trial, judged, tried
from ctrldesign.verification.execution.workers import process_pool
from ctrldesign.verification.requirements.study import Study

_WORTH_COMPILING = 6.0  # seconds of processor time for a candidate. The numbers are the same.
_SMALLEST_POPULATION = 5
_RETREATS = 10
_GENERATIONS = 12  # the fewest that a budget is spread over, if it allows


@dataclass(frozen=True)
class Tuning:
    """`values` is empty, and `after` is `before`, if nothing better was found."""

    ranges: Sequence[Range]
    values: Mapping[Key, Value]
    before: Trial
    after: Trial
    candidates: int
    refused: int  # of the candidates: by the method, or for having no design


def tune(
    study: Study,
    name: str,
    seed: int,
    budget: int,
    jobs: int = 1,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> Tuning:
    """Tries at most `budget` candidates, 5 or more. A seed gives one answer for any `jobs`."""
    ranges, method = _ranges(study, name), study.controllers[name]
    size = max(_SMALLEST_POPULATION, min(8 * len(ranges), budget // _GENERATIONS))
    generations = budget // size
    progress("Tuning", 0, size * generations)
    before, compiling = _baseline(study, name, method)
    trials: dict[tuple[Value, ...], Trial] = {}
    asked = 0

    def costs(population: Array) -> Array:
        nonlocal asked
        points = [tuple(map(Range.at, ranges, member)) for member in population.T.tolist()]
        new = [point for point in dict.fromkeys(points) if point not in trials]
        work = (joblib.delayed(_candidate)(study, name, ranges, each, compiling) for each in new)
        for done, trial in enumerate(process_pool(jobs, "generator")(work)):
            trials[new[done]] = trial
            progress("Tuning", asked + done + 1, size * generations)
        asked += len(points)
        return np.array([trials[point].cost for point in points])

    random = np.random.default_rng(seed)
    scipy.optimize.differential_evolution(
        costs,
        [(0, 1)] * len(ranges),
        init=_first_population(ranges, method, size, random),
        maxiter=generations - 1,
        rng=random,
        tol=0,
        atol=-1,  # equal costs are no reason to stop while the candidates differ
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    progress("Tuning", asked, asked)
    point, best = min(trials.items(), key=lambda each: each[1].cost)
    refused = sum(trial.error is not None for trial in trials.values())
    if best.cost >= before.cost:
        return Tuning(ranges, {}, before, before, len(trials), refused)
    return Tuning(ranges, _by_path(ranges, point), before, best, len(trials), refused)


def _ranges(study: Study, name: str) -> list[Range]:
    if name not in study.controllers:
        raise SpecError(unknown("controller", name, study.controllers), "controllers")
    if name not in study.tune:
        remedy = f"Add a [tune.{name}] table with lines such as damping = [0.5, 1.5]."
        raise SpecError(f"no setting is marked with a range. {remedy}", "controllers", name)
    if not judged(study, name):
        cause = "no requirement that a setting can move covers this controller. Add one."
        raise SpecError(cause, "tune", name)
    return read_ranges(study.tune[name], study.controllers[name])


def _baseline(study: Study, name: str, method: Method) -> tuple[Trial, bool]:
    """The spec as it stands, and whether a candidate flies long enough to repay compiling it."""
    for _ in range(2):  # the first pays for imports, and for plans that are then remembered
        start = time.process_time()
        trial = tried(study, name, method, compiling=False)
        if time.process_time() - start < _WORTH_COMPILING:
            return trial, False
    return trial, True


def _first_population(
    ranges: Sequence[Range], method: Method, size: int, random: np.random.Generator
) -> Array:
    """Spread over the ranges, with one member at the spec's own values."""
    population = scipy.stats.qmc.LatinHypercube(len(ranges), rng=random).random(size)
    for index, marked in enumerate(ranges):
        if (present := marked.present(method)) is not None:
            population[0, index] = marked.share(present)
    # Where settings must keep an order most of the box is refused, but not the part near the spec.
    for member in population[1:]:
        for _ in range(_RETREATS):
            try:
                changed(method, _by_path(ranges, tuple(map(Range.at, ranges, member.tolist()))))
                break
            except SpecError:
                member += (population[0] - member) / 3
    return population


def _by_path(ranges: Sequence[Range], point: Sequence[Value]) -> dict[Key, Value]:
    return {marked.path: value for marked, value in zip(ranges, point, strict=True)}


def _candidate(
    study: Study, name: str, ranges: Sequence[Range], point: Sequence[Value], compiling: bool
) -> Trial:
    try:
        method = changed(study.controllers[name], _by_path(ranges, point))
    except SpecError as error:
        return Trial(NO_DESIGN, error=str(error))
    return tried(study, name, method, compiling)
