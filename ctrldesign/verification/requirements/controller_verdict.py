"""Each controller's own verdict, and what a reader must know whether or not a requirement names it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Literal

from ctrldesign.analysis.loop_cases import LoopCase, least_robust
from ctrldesign.analysis.loop_figures import FROZEN
from ctrldesign.guidance.minimum_time import bound_explains_misses
from ctrldesign.plants.plant import Plant
from ctrldesign.verification.metrics.entries import Entry
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.verdict import Verdict

_LONG = 0.1  # of a run, for a saturation
_LEAST_GAIN_MARGIN = 3.0  # dB: half the classical 6
_LEAST_PHASE_MARGIN = math.radians(15)  # half the classical 30
_HIDDEN = (
    "the same calls gave other commands, so one run can affect the next. Give it a reset() that "
    "clears its state and seeds its random numbers"
)


@dataclass(frozen=True)
class ControllerVerdict:
    verdict: Literal["passed", "failed", "not judged"]
    warnings: Sequence[str]


def verdict_of(
    name: str, verdicts: Sequence[Verdict], unsolved: bool
) -> Literal["passed", "failed", "not judged"]:
    """A requirement that holds by construction judges nothing."""
    own = [each for each in verdicts if name in each.by_controller]
    if unsolved or not all(each.by_controller[name].passed for each in own):
        return "failed"
    return "not judged" if all(each.by_construction for each in own) else "passed"


def stops_at_the_closest(run: Run | Entry) -> bool:
    """Whether the target is out of reach, and the run ends as near to it as the plant can rest."""
    unsettled: list[Entry | Run] = [
        each for each in getattr(run, "targets", ()) if each.metrics["settling_time"] is None
    ]
    return all(
        each.reachable is False
        and (excess := each.metrics["excess_error"]) is not None
        and abs(excess) <= each.settle_within
        for each in unsettled or [run]
    )


def _small_margins(plant: Plant, loops: Sequence[LoopCase]) -> Iterator[str]:
    def least(key: str) -> tuple[float, LoopCase]:
        values = [(each.loop.figures.get(key), each) for each in loops]
        return min(((math.inf if v is None else v, each) for v, each in values), key=itemgetter(0))

    if not loops:
        return
    when = f" {FROZEN}" if any(each.loop.frozen_at is not None for each in loops) else ""
    (gain, at_gain), (phase, at_phase) = least("gain_margin"), least("phase_margin")
    if gain < _LEAST_GAIN_MARGIN:
        yield f"Nearly unstable in {at_gain.case}: a gain margin of {gain:.3g} dB{when}."
    elif phase < _LEAST_PHASE_MARGIN:
        yield f"Nearly unstable in {at_phase.case}: a phase margin of {math.degrees(phase):.3g} deg{when}."
    delay, worst = least("delay_margin")
    if worst.loop.sensitivity and delay < worst.loop.sensitivity.sample_time:
        margin = f"{delay:.3g} {plant.time_unit}".strip()
        yield f"A command one sample late is unstable in {worst.case}: the delay margin is {margin}{when}."


def _is_lost_in_the_search(case: LoopCase) -> bool:
    searched = case.over_uncertainty.worst.values() if case.over_uncertainty else ()
    return any(each.loop.stable is False for each in searched)


def _of_the_ranges(loops: Sequence[LoopCase]) -> Iterator[str]:
    worst = least_robust(loops)
    if worst and (found := worst.loop.robustness) and found.margin < 1:
        where = f"the stated uncertainty in {worst.case}"
        if not found.is_lost:
            finding = f"Not proved stable over {where}"
        elif found.no_loop:
            finding = f"No linear loop on a plant within {where}, because {found.no_loop}"
        else:
            finding = f"Unstable on a plant within {where}"
        when = f" {FROZEN}" if worst.loop.frozen_at is not None else ""
        yield f"{finding}: the stability margin is {found.margin:.3g}{when}."
    elif unstable := next((each for each in loops if _is_lost_in_the_search(each)), None):
        yield f"Unstable on a plant within the stated uncertainty in {unstable.case}."
    for each in loops:
        if each.loop.robustness and (doubt := each.loop.robustness.doubt):
            yield f"The stability margin in {each.case} comes from a search, and is not a proof: {doubt}."
            return


def warnings_of(plant: Plant, loops: Sequence[LoopCase], runs: Sequence[Run]) -> Iterator[str]:
    """One sentence for each kind, which names its worst case."""
    if unstable := [each for each in loops if each.loop.stable is False]:
        first, more = unstable[0], len(unstable) - 1
        others = f" So it is in {_counted(more, 'more case')}." if more else ""
        yield f"{first.case}: the loop is {first.loop.instability}.{others}"
    if untold := [each for each in loops if each.loop.orbit and each.loop.stable is None]:
        first, more = untold[0], len(untold) - 1
        others = f" Nor can it in {_counted(more, 'more case')}." if more else ""
        yield f"{first.case}: {first.loop.why_none('decay_rate')}.{others}"
    for each in loops:
        if each.dispute:
            yield f"{each.case}: the run and the analysis disagree, so neither passes: {each.dispute}."
            break
    searched = [
        replace(each, case=f"{each.case}, within the stated uncertainty", loop=worst.loop)
        for each in loops
        if each.over_uncertainty
        for worst in each.over_uncertainty.worst.values()
    ]
    with_margins = [each for each in [*loops, *searched] if each.loop.margins]
    yield from _small_margins(plant, with_margins)
    yield from _of_the_ranges(loops)
    if grounded := [run.from_the_ground for run in runs if run.from_the_ground]:
        yield f"Every run rests on a plan from the ground: {grounded[0]}."

    def said(
        kind: str, size: Callable[[Run], float | None], detail: Callable[[Run], str]
    ) -> list[str]:
        if not (found := [run for run in runs if size(run)]):
            return []
        worst = max(found, key=lambda run: size(run) or 0)
        count = f" in {len(found)} runs, at worst" if found[1:] else ""
        return [f"{kind}{count} in {worst.case}: {detail(worst)}."]

    def angle(value: float | None) -> str:
        size = value or 0.0
        return f"{math.degrees(size):.3g} deg" if plant.error_unit == "rad" else f"{size:.3g}"

    def time(value: float | None) -> str:
        return f"{value:.4g} {plant.time_unit}".strip()

    def unsettled(run: Run) -> bool:
        return run.has_target and run.metrics["settling_time"] is None and not run.diverged

    def short(run: Run) -> bool:
        return unsettled(run) and not stops_at_the_closest(run)

    def entered(run: Run) -> bool:
        return run.least_error <= run.settle_within

    def ending(run: Run) -> str:
        return f"it ends {angle(run.metrics['final_error'])} off"

    def too_late(run: Run) -> str:
        fault = run.late_faults[0]
        return (
            f"that of wheel {fault['wheel']} at {time(fault['at'])} would begin at the next "
            "sample, and the run is over by then. Bring it forward, or lengthen the run"
        )

    yield from said(
        "Physics limits the actuators", lambda run: len(run.forbidden), _first_forbidden
    )
    yield from said("A fault never acts", lambda run: len(run.late_faults), too_late)
    yield from said("The law fails", lambda run: bool(run.law_failure), lambda run: run.law_failure)
    yield from said("The law does not repeat", lambda run: not run.is_repeatable, lambda _: _HIDDEN)
    yield from said(
        "Diverges",
        lambda run: run.diverged and not run.law_failure,
        lambda run: f"stopped at {time(run.end)}",
    )
    yield from said(
        "Never reaches the target",
        lambda run: short(run) and not entered(run) and run.metrics["final_error"],
        ending,
    )
    yield from said(
        "Reaches the target but does not settle",
        lambda run: short(run) and entered(run) and (run.metrics["final_error"] or 1e-300),
        ending,
    )
    if closest := sum(unsettled(run) and stops_at_the_closest(run) for run in runs):
        count = _counted(closest, "run")
        yield f"The target is out of reach in {count}, and it ends as near as it can."
    scenarios = {run.scenario for run in runs if unsettled(run) and "cost" not in run.metrics}
    stuck = [each for each in loops if each.loop.notes and each.scenario in scenarios]
    stuck = [each for each in stuck if not each.loop.is_withdrawn]
    if stuck and not bound_explains_misses(plant):
        yield f"{stuck[0].case}: it does not settle. {stuck[0].loop.notes[0]}"
    yield from said("Not robust", lambda run: bool(run.shortfall), lambda run: run.shortfall[:-1])
    yield from said(
        "A wheel is full",
        lambda run: 1 / (1 + run.full_wheel.time) if run.full_wheel else None,
        lambda run: str(run.full_wheel),
    )
    yield from said(
        "Breaks a cone",
        lambda run: max(-(run.metrics.get("cone_clearance") or 0), 0),
        lambda run: f"by {angle(-(run.metrics['cone_clearance'] or 0))}",
    )
    yield from said(
        "Long saturation",
        _long_saturation,
        lambda run: f"{time(run.metrics['saturated_time'])} of {time(run.end)}",
    )
    yield from said(
        "Turns the long way round",
        lambda run: run.long_way,
        lambda run: (
            f"through {math.degrees(run.long_way or 0):.0f} deg, for {angle(run.first_error)}"
        ),
    )
    limit = (
        "limit or a constraint"
        if plant.limits.constraints or plant.actuation.rate_limits
        else "state limit"
    )
    for kind, metric in [
        (
            f"Passes a {limit}",
            "limit_violations",
        ),
        ("Solver failures", "solver_failures"),
    ]:

        def samples(run: Run, metric: str = metric) -> float:
            return run.metrics[metric] or 0

        yield from said(kind, samples, lambda run: _counted(samples(run), "sample"))


def _first_forbidden(run: Run) -> str:
    first, more = run.forbidden[0], len(run.forbidden) - 1
    others = f". The run's notes give {more} more" if more else ""
    return first[0].lower() + first[1:].removesuffix(".") + others


def _long_saturation(run: Run) -> float:
    """Its time, or 0. A run with no target has none: an economic optimum often lies on a limit."""
    held = run.metrics["saturated_time"] or 0.0
    return held if run.has_target and held > _LONG * run.end else 0.0


def _counted(count: float, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"
