"""A design with the analysis of its loop, which softens the defaults where the margins are poor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctrldesign.analysis.kept_margins import kept_margins
from ctrldesign.analysis.loop_analysis import LoopAnalyser
from ctrldesign.arrays import Designed
from ctrldesign.cache.reuse import Entry, tally
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.design import designed_controller
from ctrldesign.controllers.saved_controller import SavedController
from ctrldesign.errors import DesignError
from ctrldesign.evidence import Evidence, Scaling
from ctrldesign.methods.base.method import MarginGoal, Method, Norm
from ctrldesign.plants.plant import Plant
from ctrldesign.progress import activity, step

_SOFTENINGS_WHEN_LATE = 6  # halvings of the default bandwidths
_GOOD_GAIN_MARGIN = 6.5  # dB: a little above the 6 that a review asks for
_GOOD_DISK_MARGIN = 0.4
_ROUNDS_FOR_MARGINS = 8


@dataclass(frozen=True)
class DesignOutcome:
    """A design: its controller and evidence, or the reason why it has none."""

    controller: Controller | None
    evidence: Evidence | None
    error: str | None = None
    analyser: LoopAnalyser | None = None

    def with_loop_figures(self) -> DesignOutcome:
        """With those of the design model in its evidence. A caller who only flies it needs none."""
        if not (self.evidence and self.analyser):
            return self
        return replace(self, evidence=self.evidence + self.analyser.nominal.evidence())

    def with_scalings(self, scalings: list[Scaling]) -> DesignOutcome:
        return replace(self, evidence=self.evidence and self.evidence + Evidence(scalings=scalings))


def design(plant: Plant, method: Method) -> DesignOutcome:
    """Raises DesignError if there is none.

    Behind a delay or a lag, the defaults are softened until the loop that flies has good margins.
    Without either, they are softened a little if that mends a poor gain margin.
    """
    method.check(plant)
    plant = plant.as_flown(method.sample_time)
    entry = None
    if tally().results and not method.why_not_stored:
        entry = Entry[_Kept]("design", (plant.settings, method))
    if entry and (kept := entry.found()):
        numbers, evidence, norm = kept[0]
        saved = SavedController(plant=plant.settings, controller=method, numbers=dict(numbers))
        controller = Controller(saved)
        return DesignOutcome(controller, evidence, None, _analyser(controller, norm))
    with activity("trying designs"):
        goal = method.margin_goal
        found = _to_its_margins(plant, method, goal) if goal else _softened(plant, method)
    if entry:
        entry.keep(_Kept(found.controller._saved.numbers, found.evidence, found.analyser.norm))
    return DesignOutcome(found.controller, found.evidence, None, found.analyser)


class _Kept(NamedTuple):
    numbers: Designed
    evidence: Evidence
    norm: Norm | None


def _softened(plant: Plant, method: Method) -> _Candidate:
    found = [_analysed(plant, method, 1.0)]
    if plant.sensing.latency(method.sample_time) > 0:
        merit, softenings = _merit, _SOFTENINGS_WHEN_LATE
    else:
        merit, softenings = _has_gain_margin, plant.defaults.softenings
    for softening in range(1, softenings + 1) if method.has_default_bandwidth else ():
        if merit(found[-1]) >= 1:
            break
        try:
            softer = _analysed(plant, method, 0.5**softening)
        except DesignError:
            break
        if _law_is_same(softer, found[0]):  # the user has set every gain
            break
        found.append(softer)
    controller, evidence, analyser, softness = max(found, key=merit) if found[1:] else found[0]
    if softness < 1:
        reason = (
            "They are multiplied by this, since the loop that flies has poor margins at full size."
        )
        softened = Scaling("default bandwidths", reason, {"bandwidth": softness})
        evidence += Evidence(scalings=[softened])
    return _Candidate(controller, evidence, analyser, softness)


def _to_its_margins(plant: Plant, method: Method, goal: MarginGoal) -> _Candidate:
    """It is designed again, with what the check has shown, until the loop that flies keeps them."""
    aim = goal
    for _ in range(_ROUNDS_FOR_MARGINS):
        controller, evidence, analyser, _softness = _analysed(plant, method.aiming_at(aim), 1.0)
        if (kept := kept_margins(analyser, plant, goal)).meet(goal):
            return _Candidate(controller, evidence + kept.evidence(goal), analyser, 1.0)
        aim = kept.next_aim(goal, aim, controller._saved.numbers)
    raise DesignError(kept.why_not(goal))


class _Candidate(NamedTuple):
    controller: Controller
    evidence: Evidence
    analyser: LoopAnalyser
    softness: float


def _analysed(plant: Plant, method: Method, softness: float) -> _Candidate:
    controller, evidence, norm = designed_controller(plant, method, softness)
    step()
    return _Candidate(controller, evidence, _analyser(controller, norm), softness)


def _analyser(controller: Controller, norm: Norm | None) -> LoopAnalyser:
    identity = controller._identity if tally().results else None
    return LoopAnalyser(controller, norm, identity)


def _merit(candidate: _Candidate) -> float:
    """1 or more for good margins, and 0 for an unstable loop. A law with no loop is left as it is."""
    if (margins := candidate.analyser.rough_margins) is None:
        return 1.0
    return min(margins.gain / _GOOD_GAIN_MARGIN, margins.disk / _GOOD_DISK_MARGIN)


def _has_gain_margin(candidate: _Candidate) -> float:
    margins = candidate.analyser.rough_margins
    return 1.0 if margins is None or margins.gain >= _GOOD_GAIN_MARGIN else 0.0


def _law_is_same(one: _Candidate, other: _Candidate) -> bool:
    first, second = (each.controller._saved.numbers for each in (one, other))
    own = [key for key in first if not key.startswith("predictor") and key != "settling_time"]
    return all(np.array_equal(first[key], second.get(key, [])) for key in own)
