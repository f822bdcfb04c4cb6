"""A requirement's value in each case that it covers, or why that case has none."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import FROZEN, STABILITY_MARGIN, LoopFigures
from ctrldesign.analysis.uncertain_loop import WorstLoop
from ctrldesign.spec.quantities import Unit
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.observed import UNRESOLVED
from ctrldesign.verification.metrics.pointing import INDICES, pooled_quantile, quantile
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.requirement import Requirement

_LEAST_TIMES = ("minimum_time", "rigid_minimum_time")
_STABILITY = {True: "", False: " (unstable)", None: " (no linearisation)"}
_NOT_OVER_AN_ORBIT = NoValue(
    "the loop varies along the orbit, and its decay over an orbit is not searched over the ranges. "
    "Give the extreme plants as true_plant"
)


class Outcome(NamedTuple):
    controller: str
    scenario: str | None
    case: str
    value: Measured
    set_by: str = ""  # the broken loop that has this margin
    worst: WorstLoop | None = None  # over the uncertainty


def of_loops(requirement: Requirement, name: str, cases: Sequence[LoopCase]) -> list[Outcome]:
    """A scenario's case that lacks the figure has no value, unless a certificate stands for it."""
    metric, found = requirement.metric, []
    certified = is_certified(requirement, cases)
    for each in filter(requirement.covers_loop, cases):
        if requirement.over and each.loop.orbit and metric == "decay_rate":
            found.append(Outcome(name, each.scenario, each.case, _NOT_OVER_AN_ORBIT))
        elif requirement.over and each.loop.is_linearised and metric in each.loop.figures:
            found += _over_uncertainty(requirement, name, each)
        elif metric in each.loop.figures:
            found.append(_of_loop(requirement, name, each, each.loop))
        elif each.scenario and not certified:
            lacking = NoValue(each.loop.set_by.get(metric, f"this method's design has no {metric}"))
            found.append(Outcome(name, each.scenario, each.case, lacking))
    return found


def _of_loop(requirement: Requirement, name: str, case: LoopCase, loop: LoopFigures) -> Outcome:
    value = _figure(requirement, loop)
    set_by = "" if isinstance(value, NoValue) else loop.where(requirement.metric, requirement.at)
    return Outcome(
        name, case.scenario, case.case + _remark(requirement.metric, loop), value, set_by
    )


def _over_uncertainty(requirement: Requirement, name: str, case: LoopCase) -> list[Outcome]:
    """One for each limit. The case's own figure never stands in for one that was not searched for."""
    searched = case.over_uncertainty.worst if case.over_uncertainty else {}
    if not all(each in searched for each in requirement.sought):
        return [Outcome(name, case.scenario, case.case, NoValue("its ranges were not searched"))]
    found = []
    for worst in (searched[each] for each in requirement.sought):
        outcome = _of_loop(requirement, name, case, worst.loop)._replace(worst=worst)
        if isinstance(outcome.value, NoValue):
            reason = f"on a plant within the ranges, {outcome.value.reason}"
            outcome = outcome._replace(value=NoValue(reason))
        found.append(outcome)
    return found


def is_certified(requirement: Requirement, cases: Sequence[LoopCase]) -> bool:
    """Whether the design alone has this figure, and none of the scenarios' loops."""
    having = [each for each in cases if requirement.metric in each.loop.figures]
    return bool(having) and not requirement.over and not any(each.scenario for each in having)


def _remark(metric: str, loop: LoopFigures) -> str:
    if loop.is_withdrawn or (loop.orbit and loop.stable is None):
        return ""
    remark = _STABILITY[loop.stable] if loop.value(metric) is None or loop.stable is False else ""
    return f"{remark} (not a proof)" if _doubt(metric, loop) else remark


def _doubt(metric: str, loop: LoopFigures) -> str:
    return loop.robustness.doubt if metric == STABILITY_MARGIN and loop.robustness else ""


def _figure(requirement: Requirement, loop: LoopFigures) -> Measured:
    value = loop.value(requirement.metric, requirement.at)
    if value is None:
        return NoValue(loop.why_none(requirement.metric, requirement.at))
    if requirement.proof and loop.is_frozen(requirement.metric):
        return NoValue(
            f"its figure of {value:.3g} is taken {FROZEN}, and is no proof for the loop that varies "
            "along the orbit"
        )
    if requirement.proof and (doubt := _doubt(requirement.metric, loop)):
        return NoValue(
            f"its figure of {value:.3g} comes from a search, and is not a proof: {doubt}"
        )
    return value


def of_runs(requirement: Requirement, runs: Sequence[Run]) -> list[Outcome]:
    """One for each run, or for each campaign where a share of it is judged."""
    campaigns, found = defaultdict(list), []
    for run in runs:
        if is_pooled(requirement, run):
            case = f"{replace(run, number=None).case}, all runs"
            campaigns[run.controller, run.scenario, case].append(run)
        else:
            found.append(of_run(requirement, run))
    pooled = [Outcome(*key, _of_campaign(requirement, own)) for key, own in campaigns.items()]
    return found + pooled


def is_pooled(requirement: Requirement, run: Run) -> bool:
    """Whether the run counts only through a share of its campaign."""
    temporal = requirement.metric in INDICES and requirement.reading in (None, "temporal")
    return bool(run.number and requirement.probability) and not temporal


def of_run(requirement: Requirement, run: Run) -> Outcome:
    remark = f" ({run.full_wheel})" if _overflows(requirement, run) else ""
    return Outcome(run.controller, run.scenario, run.case + remark, value_of(requirement, run))


def value_of(requirement: Requirement, run: Run) -> Measured:
    if run.law_failure:
        return NoValue(run.law_failure)
    if _overflows(requirement, run):  # it fails whatever the limit, which the clamp would meet
        needed = run.full_wheel and run.full_wheel.needed
        if needed and needed > Unit("N m s").read(requirement.max):
            return needed
        return NoValue(f"{run.full_wheel}, so its peak says nothing")
    if run.diverged:
        return NoValue(f"the run diverged, and was stopped at t = {run.end:.4g}")
    if run.dispute:
        return NoValue(run.dispute)
    if requirement.metric in INDICES:
        if (summary := run.pointing[requirement.index_key]) is None:
            return UNRESOLVED
        return summary.peak if requirement.reading == "ensemble" else summary.quantile
    if (value := run.metrics.get(requirement.metric)) is None:
        return run.missing[requirement.metric]
    if requirement.metric in _LEAST_TIMES and _is_too_close(requirement, value, run.time_leeway):
        doubt = f"{100 * run.time_leeway:.1g} %"
        return NoValue(f"its {value:.4g} s may be off by {doubt}, which is too close to the limit")
    return _as_a_share(requirement.metric, run, value) if requirement.is_a_share else value


def _is_too_close(requirement: Requirement, time: float, leeway: float) -> bool:
    limits = [
        Unit("s").read(each) for each in (requirement.min, requirement.max) if each is not None
    ]
    return any(abs(limit - time) < leeway * time for limit in limits)


def _as_a_share(metric: str, run: Run, value: float) -> Measured:
    if not run.targets:
        shares = [value / run.first_error] if run.first_error else []
    else:
        steps = [each for each in run.targets if each.is_a_step]
        shares = [
            own / each.first_error for each in steps if (own := each.metrics[metric]) is not None
        ]
    return max(shares) if shares else NoValue("it starts on its target, so there is no first error")


def _overflows(requirement: Requirement, run: Run) -> bool:
    limited = requirement.metric == "peak_wheel_momentum" and requirement.max is not None
    return limited and bool(run.full_wheel)


def _of_campaign(requirement: Requirement, runs: Sequence[Run]) -> Measured:
    """A run that has no value counts as one that does not comply."""
    probability = requirement.probability or 1.0
    values = [value_of(requirement, run) for run in runs]
    if requirement.reading == "mixed":
        lacking = next((each for each in values if isinstance(each, NoValue)), None)
        summaries = [each for run in runs if (each := run.pointing[requirement.index_key])]
        return lacking or pooled_quantile(summaries, probability)

    def badness(value: Measured) -> float:
        if requirement.max is None:
            return -value.at_least if isinstance(value, NoValue) else -value
        return math.inf if isinstance(value, NoValue) else value

    ranked = [badness(each) for each in values]
    return values[ranked.index(quantile(ranked, probability))]
