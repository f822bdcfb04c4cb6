"""From a requirement's cases to its verdict. A case that has no value fails it, and is listed."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.metrics.catalogue import (
    DESIGN_METRICS,
    DETECTION_METRICS,
    OF_THE_ERROR,
)
from ctrldesign.verification.metrics.no_value import Measured, NoValue
from ctrldesign.verification.metrics.pointing import INDICES
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements import outcomes, terms
from ctrldesign.verification.requirements.limits import ROUNDING, Limits
from ctrldesign.verification.requirements.outcomes import Outcome
from ctrldesign.verification.requirements.requirement import Requirement
from ctrldesign.verification.requirements.verdict import Unjudged, ValueKind, Verdict, Worst

Loops = Mapping[str, Sequence[LoopCase] | None]  # by controller, and None where its design failed


def judge(
    requirement: Requirement,
    plant: Plant,
    loops: Loops,
    runs: Sequence[Run],
    controllers: Collection[str] = (),
) -> Verdict | None:
    """None if `--only` or `--replay` left out all that it covers. `controllers` are the spec's."""
    asked = {name: own for name, own in loops.items() if requirement.covers_controller(name)}
    covered = list(filter(requirement.covers, runs))
    found = _outcomes(requirement, asked, covered, _is_a_replay(runs))
    if not found:
        return None
    limits = requirement.limits(plant)
    found.sort(key=lambda each: limits.margin(each.value))
    worst, by_controller = found[0], dict[str, Worst]()
    for each in found:
        own = Worst(limits.allow(each.value), _number(each.value), each.scenario, _kind(each.value))
        by_controller.setdefault(each.controller, own)
    said = [*terms.as_stated(requirement), *_left_out(requirement, asked, runs, controllers)]
    if worst.set_by and len(plant.inputs) > 1:
        said.append(f"set by {worst.set_by}")
    if clipped := _is_clipped(requirement.metric, plant, limits.upper):
        saturated = max((run.metrics["saturated_time"] or 0 for run in covered), default=0)
        said.append(
            f"held by construction; saturated for {saturated:.4g} {plant.time_unit}".strip()
        )
    pooled = [run for run in covered if outcomes.is_pooled(requirement, run)]
    singly = [outcomes.of_run(requirement, run) for run in pooled]
    return Verdict(
        metric=requirement.metric,
        passed=limits.allow(worst.value),
        worst=_number(worst.value),
        min=limits.lower,
        max=limits.upper,
        margin=None if isinstance(worst.value, NoValue) else limits.margin(worst.value),
        unit=limits.unit,
        worst_case=f"{worst.controller}: {worst.case}",
        judged=len(found),
        failed=sum(not limits.allow(each.value) for each in found),
        controllers=requirement.controllers,
        scenarios=requirement.scenarios,
        terms=", ".join(said),
        by_construction=clipped,
        reason=requirement.reason or "",
        by_controller=by_controller,
        failure_counts=requirement.failure_counts,
        at=requirement.at,
        worst_kind=_kind(worst.value),
        worst_reason=worst.value.reason if isinstance(worst.value, NoValue) else "",
        unjudged=_unjudged([*found, *singly], limits),
        over=requirement.over,
        worst_plant=worst.worst.values(plant) if worst.worst else None,
    )


def shares_spare(requirement: Requirement, plant: Plant, runs: Sequence[Run]) -> list[float]:
    """Each run's own margin as a share of the limit. It is negative where the run fails."""
    limits = requirement.limits(plant)
    return [limits.share_spare(outcomes.value_of(requirement, run)) for run in runs]


def unmet_elsewhere(
    requirement: Requirement,
    plant: Plant,
    name: str,
    loops: Sequence[LoopCase] | None,
    runs: Sequence[Run],
) -> list[str]:
    """The scenarios in which a controller misses this limit, and is not held to it."""
    metric, held = requirement.metric, requirement.covers_controller(name)
    if metric in (*DETECTION_METRICS, *INDICES) or (held and not requirement.scenarios):
        return []
    everywhere = requirement.replaced({"controllers": [name], "scenarios": None})
    own = [run for run in runs if everywhere.covers(run) and run.reachable is not False]
    own = [run for run in own if run.has_target or metric not in OF_THE_ERROR]
    found = outcomes.of_loops(everywhere, name, loops or []) + outcomes.of_runs(everywhere, own)
    limits, missed = requirement.limits(plant), []
    for each in found:
        is_known = (
            _kind(each.value) != "unknown" or metric == "settling_time" or "(unstable)" in each.case
        )
        is_held = held and requirement.covers_scenario(each.scenario)
        if each.scenario and is_known and not is_held and not limits.allow(each.value):
            missed.append(each.scenario)
    return list(dict.fromkeys(missed))


def _outcomes(
    requirement: Requirement, loops: Loops, runs: Sequence[Run], is_a_replay: bool
) -> list[Outcome]:
    """Every controller has at least one, so that none passes by having no case."""
    found, of_loops = outcomes.of_runs(requirement, runs), requirement.metric in DESIGN_METRICS
    for name, cases in loops.items():
        if cases is None:
            found.append(Outcome(name, None, "no design", NoValue("the design has no solution")))
        elif of_loops:
            found += outcomes.of_loops(requirement, name, cases)
        if (of_loops or not is_a_replay) and all(each.controller != name for each in found):
            empty = NoValue("the requirement covers none of this controller's cases")
            found.append(Outcome(name, None, "no case", empty))
    return found


def _is_a_replay(runs: Sequence[Run]) -> bool:
    """Nothing else flies a campaign's run without its nominal one."""
    return bool(runs) and all(run.number for run in runs)


def _left_out(
    requirement: Requirement, loops: Loops, runs: Sequence[Run], controllers: Collection[str]
) -> list[str]:
    if requirement.metric in DESIGN_METRICS:
        designed = {name: own for name, own in loops.items() if own}
        said = list(terms.outside_the_loops(requirement, designed))
    elif _is_a_replay(runs):
        said = ["of the replayed run alone"]
    else:
        said = list(terms.outside_the_runs(requirement, runs))
    if any(requirement.covers_controller(name) and name not in loops for name in controllers):
        said.append(f"of {', '.join(loops)} alone")
    return said


def _unjudged(found: Sequence[Outcome], limits: Limits) -> list[Unjudged]:
    return [
        Unjudged(each.controller, each.scenario, each.case, each.value.reason)
        for each in found
        if isinstance(each.value, NoValue) and not (each.value.never or limits.allow(each.value))
    ]


def _number(value: Measured) -> float | None:
    return None if isinstance(value, NoValue) else value


def _kind(value: Measured) -> ValueKind:
    if isinstance(value, NoValue):
        return "never" if value.never else "unknown"
    return "unlimited" if math.isinf(value) else "number"


def _is_clipped(metric: str, plant: Plant, upper: float | None) -> bool:
    """Whether this limits a command's peak to no less than the command's own limit."""
    ends = dict(zip(plant.inputs, abs(np.array(plant.input_limits)).max(axis=0), strict=True))
    return upper is not None and any(
        metric == f"peak_{channel.name}"
        and max(ends[name] for name in channel.columns) <= upper * (1 + ROUNDING)
        for channel in plant.input_channels
    )
