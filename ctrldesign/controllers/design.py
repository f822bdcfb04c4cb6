"""From a plant and a method to a controller, with the analysis of its loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrldesign.controllers import filter_chain
from ctrldesign.controllers.controller import Controller
from ctrldesign.controllers.loop_analysis import LoopAnalyser
from ctrldesign.controllers.saved_controller import SavedController
from ctrldesign.errors import DesignError
from ctrldesign.evidence import Evidence
from ctrldesign.methods.base.method import Method
from ctrldesign.plants.plant import Plant

_SOFTENINGS, _SLIGHT = 7, 3
_GOOD_GAIN_MARGIN, _GOOD_DISK_MARGIN = 6.5, 0.4


@dataclass(frozen=True)
class DesignOutcome:
    """A design: its controller and evidence, or the reason why it has none."""

    controller: Controller | None
    evidence: Evidence | None
    error: str | None = None
    analyser: LoopAnalyser | None = None


def design(plant: Plant, method: Method) -> DesignOutcome:
    """Raises DesignError if there is none.

    Behind a delay or a lag, the defaults are softened until the loop that flies has good margins.
    Without either, they are softened a little if that mends a poor gain margin.
    """
    method.check(plant)
    plant = plant.as_flown(method.sample_time)
    found = [_designed(plant, method, method)]
    late = plant.latency(method.sample_time) > 0
    merit = _merit if late else _has_gain_margin
    for softening in range(1, _SOFTENINGS if late else _SLIGHT * plant.error_is_a_turn):
        if merit(found[-1]) >= 1:
            break
        try:
            softer = _designed(plant, method, method.softened(0.5**softening))
        except DesignError:
            break
        if _law_is_same(softer, found[0]):  # the user has set every gain
            break
        found.append(softer)
    controller, evidence, analyser = max(found, key=merit)
    return DesignOutcome(controller, evidence + analyser.nominal.evidence(), None, analyser)


class _Candidate(NamedTuple):
    controller: Controller
    evidence: Evidence
    analyser: LoopAnalyser


def _designed(plant: Plant, method: Method, softened: Method) -> _Candidate:
    try:
        estimator = filter_chain.design_estimator(plant, method)
        designed = softened.design(filter_chain.seen_by_law(plant, estimator.numbers))
        numbers = {**designed.numbers, **estimator.numbers}
        numbers |= filter_chain.design(plant, softened, numbers)
    except np.linalg.LinAlgError:
        raise DesignError(
            "the design met a singular matrix. Check that the inputs can move every state, and that "
            "the plant's numbers are in consistent units."
        ) from None
    numbers |= plant.designed_numbers()
    if method.guidance.plans and not method.why_on_the_ground(plant):
        numbers["on_board"] = np.array(1.0)
    evidence = (
        designed.evidence + estimator.evidence + method.guidance.evidence(plant, method.sample_time)
    )
    if plant.dead_times.any():
        notes = ["A predictor carries the state over the dead time."]
        notes += ["Each input is held back to the longest dead time."] * bool(
            np.ptp(plant.dead_times)
        )
        evidence += Evidence(notes)
    if method.strain_rate_feedback:
        gain, damping = method.strain_rate_feedback.design(plant, method.sample_time)
        numbers, evidence = {**numbers, **gain}, evidence + damping
    if not all(np.isfinite(value).all() for value in numbers.values()):
        raise DesignError("the design overflowed. Check the plant's numbers and sample_time.")
    controller = Controller(
        SavedController(plant=plant.settings, controller=method, numbers=numbers)
    )
    return _Candidate(
        controller,
        evidence,
        LoopAnalyser(controller._control_step, controller._function, designed.norm),
    )


def _merit(candidate: _Candidate) -> float:
    """1 or more for good margins, and 0 for an unstable loop. A law with no loop is left as it is."""
    loop = candidate.analyser.nominal
    if loop.figures["gain_margin"] is None:
        return 0.0 if loop.stable is False else 1.0
    gain, disk = (loop.figures[key] or 0.0 for key in ("gain_margin", "disk_margin"))
    return min(gain / _GOOD_GAIN_MARGIN, disk / _GOOD_DISK_MARGIN)


def _has_gain_margin(candidate: _Candidate) -> float:
    loop = candidate.analyser.nominal
    return float(loop.stable is None or (loop.figures["gain_margin"] or 0.0) >= _GOOD_GAIN_MARGIN)


def _law_is_same(one: _Candidate, other: _Candidate) -> bool:
    first, second = (each.controller._saved.numbers for each in (one, other))
    own = [key for key in first if not key.startswith("predictor") and key != "settling_time"]
    return all(np.array_equal(first[key], second.get(key, [])) for key in own)
