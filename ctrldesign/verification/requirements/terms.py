"""What qualifies a requirement's limit, and what lies outside it, in words."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

from ctrldesign.analysis.break_points import PLACES
from ctrldesign.analysis.loop_cases import LoopCase
from ctrldesign.analysis.loop_figures import FROZEN, OF_SCALED_INPUTS, STABILITY_MARGIN, LoopFigures
from ctrldesign.verification.metrics.catalogue import NOMINAL_METRICS
from ctrldesign.verification.metrics.pointing import INDICES
from ctrldesign.verification.metrics.runs import Run
from ctrldesign.verification.requirements.outcomes import is_certified
from ctrldesign.verification.requirements.requirement import Requirement


def as_stated(requirement: Requirement) -> Iterator[str]:
    if requirement.is_a_share:
        yield "as a share of the first error"
    if requirement.axes:
        yield f"about {', '.join(requirement.axes)}"
    if requirement.window:
        yield f"over {requirement.window:g} s"
    if requirement.separation:
        yield f"{requirement.separation:g} s apart"
    if requirement.during:
        yield f"from {requirement.during[0]:g} to {requirement.during[1]:g} s"
    if requirement.probability:
        reading = requirement.reading or (
            "temporal" if requirement.metric in INDICES else "of runs"
        )
        yield f"{100 * requirement.probability:g} % {reading}"
    if requirement.at:
        yield PLACES[requirement.at]
    if requirement.over:
        yield "over the uncertainty, by a search"
    if requirement.proof:
        yield "by proof"
    if counts := requirement.failure_counts:
        yield f"with {_either(counts)} failed {'wheel' if set(counts) == {1} else 'wheels'}"


def outside_the_loops(
    requirement: Requirement, loops: Mapping[str, Sequence[LoopCase]]
) -> Iterator[str]:
    covered = [each for own in loops.values() for each in own if requirement.covers_loop(each)]
    yield from _counts_not_met(requirement, {each.failure_count for each in covered})
    yield from _of_the_orbit(requirement.metric, [each.loop for each in covered])
    scaling = next((each.loop.scaling for each in covered if each.loop.scaling), None)
    if scaling and requirement.metric in OF_SCALED_INPUTS:
        factors = [f"{name} by {factor:.4g}" for name, factor in scaling.factors.items()]
        yield f"with the inputs scaled: dividing {', '.join(factors)}"
    if certified := [name for name, own in loops.items() if is_certified(requirement, own)]:
        yield f"by the certificate of {', '.join(certified)}, not on each scenario's plant"
    if any(each.flown_in and each.flown_in.scenario.dispersion for each in covered):
        yield "not on a campaign's draws"
    judged = [each for own in loops.values() for each in own if each.is_judged]
    variations = [each for each in judged if not each.scenario and len(each.loop.poles)]
    if variations and (requirement.over or (requirement.metric == STABILITY_MARGIN and covered)):
        yield "not on the design's own variations"


def _of_the_orbit(metric: str, loops: Sequence[LoopFigures]) -> Iterator[str]:
    known = [each for each in loops if each.value(metric) is not None]
    if metric == "decay_rate" and any(each.orbit for each in known):
        yield "over an orbit"
    elif any(each.is_frozen(metric) for each in known):
        yield FROZEN


def outside_the_runs(requirement: Requirement, runs: Sequence[Run]) -> Iterator[str]:
    covered = list(filter(requirement.covers, runs))
    yield from _counts_not_met(requirement, {run.failure_count for run in covered})
    campaigns = {run.group for run in runs if run.number}
    if requirement.metric in NOMINAL_METRICS and any(run.group in campaigns for run in covered):
        yield "of a campaign's nominal run alone"
    entries = [each for run in covered for each in run.targets]
    if requirement.is_a_share and not all(each.is_a_step for each in entries):
        yield "not of entries that start on their target"
    faultless = not any(run.acting_faults or run.failed_wheels for run in covered)
    if requirement.metric in ("detection_delay", "missed_faults") and covered and faultless:
        yield "though no run has a fault"


def _counts_not_met(requirement: Requirement, met: Collection[int]) -> Iterator[str]:
    absent = [each for each in requirement.failure_counts or [] if each not in met]
    if absent and met:
        yield f"though no case has {_either(absent)}"


def _either(counts: Sequence[int]) -> str:
    return " or ".join(map(str, sorted(set(counts))))
